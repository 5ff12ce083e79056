//! Names: looking up, listing, making, linking, removing and renaming.
//!
//! Permissions are the kernel's to check. Every rule that keeps the tree whole is checked here.

use super::admission::ENTRY_COST;
use super::snapshot::{self, SNAPSHOTS};
use super::{Attr, Error, Fs, MAX_NAME, Result, State, stored};
use crate::store::Store;
use crate::tree::{ACCESS_ACL, Acl, DEFAULT_ACL, Entry, FileKind, Ino, Inode, Time};

const MAX_TARGET: usize = 4095;

#[derive(Debug, Clone, Copy, Default)]
pub struct NewFile<'a> {
    /// The type and permission bits.
    pub mode: u32,
    /// Applies unless the directory has a default ACL.
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// For a symbolic link.
    pub target: &'a [u8],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RenameRule {
    Replace,
    NoReplace,
    Exchange,
}

/// An entry of a listing.
pub struct Listed<'a> {
    pub name: &'a [u8],
    /// Where the listing goes on after this entry.
    pub cookie: u64,
    pub attr: Attr,
}

fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME {
        Err(Error::NameTooLong)
    } else if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        Err(Error::Invalid)
    } else {
        Ok(())
    }
}

impl State {
    /// A directory that can take changes, and its entry of that name.
    fn find<'a>(&self, dir: Ino, name: &'a [u8]) -> Result<(Inode, Option<Entry<'a>>)> {
        check_name(name)?;
        let inode = self.inode(dir)?;
        if !inode.is_dir() {
            Err(Error::NotDirectory)
        } else if inode.links == 0 {
            Err(Error::NotFound)
        } else if dir == Ino::ROOT && name == SNAPSHOTS {
            Err(Error::ReadOnly)
        } else {
            Ok((inode, self.tree.files.entry(dir, name)?))
        }
    }

    fn add_entry(&mut self, dir: Ino, name: &[u8], ino: Ino) {
        let cookie = self.tree.counters.cookie;
        self.tree.counters.cookie += 1;
        self.tree.files.set_entry(dir, Entry { name, ino, cookie });
    }

    /// Notes that a directory's entries changed, and that it gained or lost subdirectories.
    fn touch_dir(&mut self, dir: Ino, subdirectories: i32, now: Time) -> Result<()> {
        let mut inode = self.inode(dir)?;
        inode.links = inode.links.saturating_add_signed(subdirectories);
        inode.touch(now);
        self.tree.files.set_inode(dir, &inode);
        Ok(())
    }

    fn hand_out(&mut self, attr: Attr) -> Attr {
        if !snapshot::is_frozen(attr.ino) {
            *self.references.entry(attr.ino).or_default() += 1;
        }
        attr
    }

    /// Makes an inode in `parent`, with what it inherits from there.
    fn make_inode(&mut self, dir: Ino, parent: &Inode, file: &NewFile, now: Time) -> Result<Attr> {
        let ino = Ino(self.tree.counters.inode);
        if snapshot::is_frozen(ino) {
            return Err(Error::NoSpace);
        }
        self.tree.counters.inode += 1;
        let mut inode =
            Inode { device: file.device, ..Inode::new(file.mode, file.uid, file.gid, now) };
        if parent.mode & libc::S_ISGID != 0 {
            inode.gid = parent.gid;
            inode.mode |= if inode.is_dir() { libc::S_ISGID } else { 0 };
        }
        inode.parent = inode.is_dir().then_some(dir);
        let files = &mut self.tree.files;
        if inode.kind() == FileKind::Symlink {
            inode.size = file.target.len() as u64;
            files.set_target(ino, file.target);
        } else if let Some(mut acl) = files.xattr(dir, DEFAULT_ACL).and_then(Acl::parse) {
            if inode.is_dir() {
                files.set_xattr(ino, DEFAULT_ACL, acl.bytes());
            }
            inode.mode &= !0o777 | acl.mode();
            acl.set_mode(inode.mode);
            if acl.is_extended() {
                files.set_xattr(ino, ACCESS_ACL, acl.bytes());
            }
        } else {
            inode.mode &= !(file.umask & 0o777);
        }
        files.set_inode(ino, &inode);
        Ok(self.hand_out(Attr { ino, inode }))
    }

    /// Whether an entry for `victim` may go, to make way for a directory or for something else.
    fn check_removal(&self, ino: Ino, victim: &Inode, directory: bool) -> Result<()> {
        match (directory, victim.is_dir()) {
            (true, false) => Err(Error::NotDirectory),
            (false, true) => Err(Error::IsDirectory),
            (true, true) if self.tree.files.entries(ino, 0).next().is_some() => {
                Err(Error::NotEmpty)
            }
            _ => Ok(()),
        }
    }

    /// Notes that an inode has lost a name.
    fn unname(&mut self, ino: Ino, mut inode: Inode, now: Time) {
        inode.links = if inode.is_dir() { 0 } else { inode.links.saturating_sub(1) };
        inode.ctime = now;
        if inode.links == 0 && !self.references.contains_key(&ino) {
            return self.destroy(ino, &inode);
        }
        self.tree.files.set_inode(ino, &inode);
        if inode.links == 0 {
            self.tree.files.set_orphan(ino, true);
        }
    }

    fn destroy(&mut self, ino: Ino, inode: &Inode) {
        self.add_garbage(inode.allocated);
        self.tree.files.remove_inode(ino);
    }

    /// Removes the files that were open without a name, when nothing can have them open.
    pub(super) fn drop_orphans(&mut self, store: &Store) -> Result<()> {
        for ino in self.tree.files.orphans()? {
            self.destroy(ino, &self.inode(ino)?);
            self.changed(store);
        }
        Ok(())
    }

    fn is_within(&self, mut dir: Ino, ancestor: Ino) -> Result<bool> {
        let mut seen = std::collections::HashSet::new();
        while seen.insert(dir) {
            match self.inode(dir)?.parent {
                _ if dir == ancestor => return Ok(true),
                Some(parent) => dir = parent,
                None => return Ok(false),
            }
        }
        Err(crate::tree::Malformed("directory's parent").into())
    }

    /// Notes that an inode now has its name in `dir`.
    fn rehome(&mut self, ino: Ino, mut inode: Inode, dir: Ino, now: Time) {
        inode.parent = inode.parent.and(Some(dir));
        inode.ctime = now;
        self.tree.files.set_inode(ino, &inode);
    }
}

impl Fs {
    /// Like every call that returns a file by name, it counts as a reference until [`Fs::forget`].
    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Attr> {
        check_name(name)?;
        let mut state = self.state.lock();
        let ino = match dir {
            Ino::ROOT if name == SNAPSHOTS => Ino::SNAPSHOTS,
            Ino::SNAPSHOTS => snapshot::handle(state.tree.find_snapshot(name), Ino::ROOT)
                .ok_or(Error::NotFound)?,
            _ => {
                let view = state.view(dir)?;
                view.handle(view.files.entry(view.ino, name)?.ok_or(Error::NotFound)?.ino)
            }
        };
        let attr = state.attr(ino)?;
        Ok(if self.is_read_only() { attr } else { state.hand_out(attr) })
    }

    pub fn forget(&self, ino: Ino, count: u64) -> Result<()> {
        let mut state = self.state.lock();
        let Some(references) = state.references.get_mut(&ino) else { return Ok(()) };
        *references = references.saturating_sub(count);
        if *references == 0 {
            state.references.remove(&ino);
            if let Some(inode) = state.tree.files.inode(ino)?.filter(|inode| inode.links == 0) {
                state.destroy(ino, &inode);
                state.changed(&self.store);
            }
        }
        Ok(())
    }

    /// The cookie of the next entry to be made. A listing that stops below it is sure to end.
    pub fn next_cookie(&self) -> u64 {
        self.state.lock().tree.counters.cookie
    }

    /// Offers `take` the entries after the cookie `after`, from `.` and `..` on, until it returns
    /// false. With `refer`, each entry that it takes counts as a reference, those two apart.
    pub fn list(
        &self,
        dir: Ino,
        after: u64,
        refer: bool,
        mut take: impl FnMut(Listed) -> bool,
    ) -> Result<()> {
        let state = &mut *self.state.lock();
        let own = state.attr(dir)?;
        if !own.inode.is_dir() {
            return Err(Error::NotDirectory);
        }
        // The parent of a removed directory may be gone.
        let parent =
            own.inode.parent.and_then(|parent| state.attr(parent).ok()).unwrap_or(own.clone());
        for (cookie, name, attr) in [(1, &b"."[..], own), (2, b"..", parent)] {
            if cookie > after && !take(Listed { name, cookie, attr }) {
                return Ok(());
            }
        }
        if dir == Ino::SNAPSHOTS {
            return state.list_snapshots(after, take);
        }
        let (view, mut taken) = (state.view(dir)?, Vec::new());
        for entry in view.files.entries(view.ino, after) {
            let Entry { name, ino, cookie } = entry?;
            if !take(Listed { name, cookie, attr: view.attr(ino, stored(view.files, ino)?) }) {
                break;
            }
            taken.push(ino);
        }
        if refer && !snapshot::is_frozen(dir) && !self.is_read_only() {
            taken.into_iter().for_each(|ino| *state.references.entry(ino).or_default() += 1);
        }
        Ok(())
    }

    /// Makes a file of any type.
    pub fn make(&self, dir: Ino, name: &[u8], file: &NewFile) -> Result<Attr> {
        if file.target.len() > MAX_TARGET {
            return Err(Error::NameTooLong);
        }
        let (mut state, now) = (self.begin(ENTRY_COST + file.target.len() as u64)?, self.now());
        let (parent, None) = state.find(dir, name)? else { return Err(Error::Exists) };
        let attr = state.make_inode(dir, &parent, file, now)?;
        state.add_entry(dir, name, attr.ino);
        state.touch_dir(dir, attr.inode.is_dir().into(), now)?;
        Ok(attr)
    }

    /// Makes a file with no name, as `O_TMPFILE` does.
    pub fn make_unnamed(&self, dir: Ino, file: &NewFile) -> Result<Attr> {
        let (mut state, now) = (self.begin(ENTRY_COST)?, self.now());
        let parent = state.inode(dir)?;
        let attr = state.make_inode(dir, &parent, file, now)?;
        state.unname(attr.ino, attr.inode.clone(), now);
        Ok(attr)
    }

    pub fn link(&self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Attr> {
        let (mut state, now) = (self.begin(ENTRY_COST)?, self.now());
        let (_, None) = state.find(dir, name)? else { return Err(Error::Exists) };
        if snapshot::is_frozen(ino) {
            return Err(Error::CrossesSnapshot);
        }
        let mut inode = state.inode(ino)?;
        if inode.is_dir() {
            return Err(Error::NotPermitted);
        }
        inode.links = inode.links.checked_add(1).ok_or(Error::TooManyLinks)?;
        if inode.links == 1 {
            state.tree.files.set_orphan(ino, false);
        }
        inode.ctime = now;
        state.tree.files.set_inode(ino, &inode);
        state.add_entry(dir, name, ino);
        state.touch_dir(dir, 0, now)?;
        Ok(state.hand_out(Attr { ino, inode }))
    }

    /// Removes a name: of an empty directory, or of anything else.
    pub fn remove(&self, dir: Ino, name: &[u8], directory: bool) -> Result<()> {
        let (mut state, now) = (self.begin(0)?, self.now());
        let entry = state.find(dir, name)?.1.ok_or(Error::NotFound)?;
        let victim = state.inode(entry.ino)?;
        state.check_removal(entry.ino, &victim, directory)?;
        state.tree.files.remove_entry(dir, entry);
        state.unname(entry.ino, victim, now);
        state.touch_dir(dir, -i32::from(directory), now)
    }

    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), rule: RenameRule) -> Result<()> {
        let longer = to.1.len() > from.1.len();
        let mut state = if longer { self.begin_on_reserve()? } else { self.begin(0)? };
        let now = self.now();
        let source = state.find(from.0, from.1)?.1.ok_or(Error::NotFound)?;
        let target = state.find(to.0, to.1)?.1;
        let moved = state.inode(source.ino)?;
        match (rule, target) {
            (RenameRule::NoReplace, Some(_)) => return Err(Error::Exists),
            (RenameRule::Exchange, None) => return Err(Error::NotFound),
            (_, Some(target)) if target.ino == source.ino => return Ok(()),
            _ if moved.is_dir() && state.is_within(to.0, source.ino)? => {
                return Err(Error::Invalid);
            }
            _ => {}
        }
        let (mut left, mut arrived) = (i32::from(moved.is_dir()), i32::from(moved.is_dir()));
        if let Some(target) = target {
            let other = state.inode(target.ino)?;
            arrived -= i32::from(other.is_dir());
            if rule == RenameRule::Exchange {
                if other.is_dir() && state.is_within(from.0, target.ino)? {
                    return Err(Error::Invalid);
                }
                left = arrived;
                state.tree.files.set_entry(from.0, Entry { ino: target.ino, ..source });
                state.rehome(target.ino, other, from.0, now);
            } else {
                state.check_removal(target.ino, &other, moved.is_dir())?;
                state.tree.files.remove_entry(from.0, source);
                state.unname(target.ino, other, now);
            }
            state.tree.files.set_entry(to.0, Entry { ino: source.ino, ..target });
        } else {
            state.tree.files.remove_entry(from.0, source);
            state.add_entry(to.0, to.1, source.ino);
        }
        state.rehome(source.ino, moved, to.0, now);
        state.touch_dir(to.0, arrived, now)?;
        state.touch_dir(from.0, -left, now)
    }
}
