//! Names: looking up, listing, making, linking, removing and renaming.

use std::collections::HashSet;

use super::flags::refuse;
use super::limits::MAX_NAME;
use crate::fs::error::{Error, Result};
use crate::fs::space::{Admission, ENTRY_COST};
use crate::fs::state::{Attr, Edit, SNAPSHOTS, View, attr};
use crate::tree::{
    ACCESS_ACL, Acl, DEFAULT_ACL, Entry, FileKind, Flags, Forest, Ino, Inode, Malformed, Time,
    TreeId,
};

pub(super) const MAX_TARGET: usize = 4095;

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

/// What overlayfs leaves in the place of a name, to hide that of a lower layer.
#[derive(Debug, Clone, Copy)]
pub struct Whiteout {
    pub uid: u32,
    pub gid: u32,
}

/// An entry of a listing.
pub struct Listed<'a> {
    pub name: &'a [u8],
    /// Where the listing goes on after this entry.
    pub cookie: u64,
    pub attr: Attr,
}

pub(super) fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME {
        Err(Error::NameTooLong)
    } else if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        Err(Error::Invalid)
    } else {
        Ok(())
    }
}

/// A directory that can take changes, and its entry of that name.
fn find<'a>(edit: &Edit, dir: Ino, name: &'a [u8]) -> Result<(Inode, Option<Entry<'a>>)> {
    check_name(name)?;
    let inode = edit.inode(dir).map_err(Error::into_stale)?;
    if !inode.is_dir() {
        Err(Error::NotDirectory)
    } else if inode.links == 0 {
        Err(Error::NotFound)
    } else if dir == Ino::ROOT && name == SNAPSHOTS {
        Err(Error::ReadOnly)
    } else {
        refuse(&inode, Flags::IMMUTABLE)?;
        Ok((inode, edit.files().entry(dir, name)?))
    }
}

/// The same, for a name that is about to go, or to lead elsewhere.
fn find_to_change<'a>(edit: &Edit, dir: Ino, name: &'a [u8]) -> Result<Option<Entry<'a>>> {
    let (inode, entry) = find(edit, dir, name)?;
    if let Some(entry) = entry {
        refuse(&inode, Flags::PROTECTED)?;
        refuse(&edit.inode(entry.ino)?, Flags::PROTECTED)?;
    }
    Ok(entry)
}

/// Makes an inode in `parent`, with what it inherits from there.
pub(super) fn make_inode(
    edit: &mut Edit,
    dir: Ino,
    parent: &Inode,
    file: &NewFile,
    now: Time,
) -> Result<(Ino, Inode)> {
    let ino = edit.new_ino()?;
    let mut inode = Inode { device: file.device, ..Inode::new(file.mode, file.uid, file.gid, now) };
    if parent.mode & libc::S_ISGID != 0 {
        inode.gid = parent.gid;
        inode.mode |= if inode.is_dir() { libc::S_ISGID } else { 0 };
    }
    inode.parent = inode.is_dir().then_some(dir);
    let files = edit.files_mut();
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
    Ok((ino, inode))
}

/// Whether an entry for `victim` may go, to make way for a directory or for something else.
fn check_removal(edit: &Edit, ino: Ino, victim: &Inode, directory: bool) -> Result<()> {
    match (directory, victim.is_dir()) {
        (true, false) => Err(Error::NotDirectory),
        (false, true) => Err(Error::IsDirectory),
        (true, true) if edit.is_stub(ino) => Err(Error::IsDataset),
        (true, true) if edit.files().entries(ino, 0).next().is_some() => Err(Error::NotEmpty),
        _ => Ok(()),
    }
}

fn is_within(edit: &Edit, mut dir: Ino, ancestor: Ino) -> Result<bool> {
    let mut seen = HashSet::new();
    while !seen.contains(&dir) {
        seen.insert(dir);
        match edit.inode(dir)?.parent {
            _ if dir == ancestor => return Ok(true),
            Some(parent) => dir = parent,
            None => return Ok(false),
        }
    }
    Err(Malformed("directory's parent").into())
}

/// Whether a dataset hangs at `ino`, or anywhere below it.
fn holds_dataset(edit: &Edit, ino: Ino) -> Result<bool> {
    for (stub, ..) in edit.state.forest().catalog().children(edit.dataset()) {
        if is_within(edit, stub, ino)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Notes that an inode now has its name in `dir`.
fn rehome(edit: &mut Edit, ino: Ino, mut inode: Inode, dir: Ino, now: Time) {
    inode.parent = inode.parent.and(Some(dir));
    inode.ctime = now;
    edit.files_mut().set_inode(ino, &inode);
}

fn list_snapshots(
    forest: &Forest,
    dataset: TreeId,
    after: u64,
    mut take: impl FnMut(Listed) -> bool,
) -> Result<()> {
    for (id, snapshot) in forest.catalog().snapshots(dataset).filter(|(_, it)| it.cookie > after) {
        let (cookie, attr) = (snapshot.cookie, View::top(forest, id)?.attr()?);
        let taken = take(Listed { name: snapshot.name.as_bytes(), cookie, attr });
        if !taken {
            break;
        }
    }
    Ok(())
}

/// `inode` with `count` more names, which the caller must then store and enter.
pub(super) fn with_more_links(
    edit: &mut Edit,
    ino: Ino,
    inode: Inode,
    count: usize,
) -> Result<Inode> {
    if inode.is_dir() || count == 0 {
        return Err(Error::NotPermitted);
    }
    refuse(&inode, Flags::PROTECTED)?;
    let links = u32::try_from(count).ok().and_then(|more| inode.links.checked_add(more));
    let links = links.ok_or(Error::TooManyLinks)?;
    if inode.links == 0 {
        edit.files_mut().set_orphan(ino, false);
    }
    Ok(Inode { links, ..inode })
}

pub struct Names<'a>(pub(in crate::fs) &'a Admission);

impl Names<'_> {
    /// Like every call that returns a file by name, it counts as a reference until [`Names::forget`].
    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Attr> {
        check_name(name).and_then(|()| self.resolve(dir, name))
    }

    /// [`Names::lookup`], where `.` is any file by its number and `..` its parent, as file handles need.
    pub fn resolve(&self, dir: Ino, name: &[u8]) -> Result<Attr> {
        let mut state = self.0.lock();
        let forest = state.forest();
        let attr = match name {
            b"." => attr(forest, dir)?,
            b".." => attr(forest, attr(forest, dir)?.inode.parent.unwrap_or(Ino::ROOT))?,
            _ if name.len() > MAX_NAME => return Err(Error::NameTooLong),
            _ => View::of(forest, dir)?.lookup(name)?.attr()?,
        };
        // Only the writer's own programs can have a file open that has no name.
        if attr.inode.links == 0 && (self.0.is_read_only() || attr.is_frozen) {
            return Err(Error::NotFound);
        }
        Ok(if self.0.is_read_only() { attr } else { state.hand_out(attr) })
    }

    pub fn forget(&self, ino: Ino, count: u64) -> Result<()> {
        self.0.lock().forget(ino, count)
    }

    /// `None` for a file that has several. One that does not link back to its name is not found.
    pub fn only_name(&self, ino: Ino) -> Result<Option<Vec<u8>>> {
        let state = self.0.lock();
        let view = View::of(state.forest(), ino)?;
        let inode = view.attr()?.inode;
        if inode.links > 1 && !inode.is_dir() {
            return Ok(None);
        }
        let (_, entry) = view.files.links(view.ino).next().ok_or(Error::NotFound)??;
        Ok(Some(entry.name.to_vec()))
    }

    /// How many files have ever been made.
    pub fn files_made(&self) -> u64 {
        self.0.lock().tree().counters.inode
    }

    /// The cookie of the next entry to be made. A listing that stops below it is sure to end.
    pub fn next_cookie(&self) -> u64 {
        self.0.lock().tree().counters.cookie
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
        let state = &mut *self.0.lock();
        let own = attr(state.forest(), dir)?;
        if !own.inode.is_dir() {
            return Err(Error::NotDirectory);
        }
        // The parent of a removed directory may be gone.
        let parent = own
            .inode
            .parent
            .and_then(|parent| attr(state.forest(), parent).ok())
            .unwrap_or(own.clone());
        for (cookie, name, attr) in [(1, &b"."[..], own), (2, b"..", parent)] {
            if cookie > after && !take(Listed { name, cookie, attr }) {
                return Ok(());
            }
        }
        let view = View::of(state.forest(), dir)?;
        if view.ino == Ino::SNAPSHOTS {
            return list_snapshots(state.forest(), view.tree, after, take);
        }
        let mut taken = Vec::new();
        for entry in view.files.entries(view.ino, after) {
            let Entry { name, ino, cookie } = entry?;
            let attr = view.follow(ino)?.attr()?;
            let ino = attr.ino;
            if !take(Listed { name, cookie, attr }) {
                break;
            }
            taken.push(ino);
        }
        if refer && !view.is_frozen() && !self.0.is_read_only() {
            for ino in taken {
                state.refer(ino);
            }
        }
        Ok(())
    }

    /// Makes a file of any type.
    pub fn make(&self, dir: Ino, name: &[u8], file: &NewFile) -> Result<Attr> {
        if file.target.len() > MAX_TARGET {
            return Err(Error::NameTooLong);
        }
        let mut state = self.0.begin(ENTRY_COST + file.target.len() as u64)?;
        let now = state.now();
        let (mut edit, dir) = Edit::of(&mut state, dir)?;
        let (parent, None) = find(&edit, dir, name)? else { return Err(Error::Exists) };
        let (ino, inode) = make_inode(&mut edit, dir, &parent, file, now)?;
        edit.add_entry(dir, name, ino);
        edit.touch_dir(dir, inode.is_dir().into(), now)?;
        let attr = edit.attr(ino, inode)?;
        Ok(state.hand_out(attr))
    }

    /// Makes a file with no name, as `O_TMPFILE` does.
    pub fn make_unnamed(&self, dir: Ino, file: &NewFile) -> Result<Attr> {
        let mut state = self.0.begin(ENTRY_COST)?;
        let now = state.now();
        let (mut edit, dir) = Edit::of(&mut state, dir)?;
        let parent = edit.inode(dir)?;
        refuse(&parent, Flags::IMMUTABLE)?;
        let (ino, inode) = make_inode(&mut edit, dir, &parent, file, now)?;
        let attr = edit.attr(ino, inode.clone())?;
        edit.state.refer(attr.ino);
        edit.unname(ino, inode, now)?;
        Ok(attr)
    }

    pub fn link(&self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Attr> {
        let mut state = self.0.begin(ENTRY_COST)?;
        let now = state.now();
        let (mut edit, dir) = Edit::of(&mut state, dir)?;
        let (_, None) = find(&edit, dir, name)? else { return Err(Error::Exists) };
        let source = View::of(edit.state.forest(), ino)?;
        if source.is_frozen() || source.tree != edit.dataset() {
            return Err(Error::CrossesTrees);
        }
        let ino = source.ino;
        let inode = edit.inode(ino)?;
        let inode = Inode { ctime: now, ..with_more_links(&mut edit, ino, inode, 1)? };
        edit.files_mut().set_inode(ino, &inode);
        edit.add_entry(dir, name, ino);
        edit.touch_dir(dir, 0, now)?;
        let attr = edit.attr(ino, inode)?;
        Ok(state.hand_out(attr))
    }

    /// Removes a name: of an empty directory, or of anything else.
    pub fn remove(&self, dir: Ino, name: &[u8], directory: bool) -> Result<()> {
        let mut state = self.0.begin(0)?;
        let now = state.now();
        let (mut edit, dir) = Edit::of(&mut state, dir)?;
        let entry = find_to_change(&edit, dir, name)?.ok_or(Error::NotFound)?;
        let victim = edit.inode(entry.ino)?;
        check_removal(&edit, entry.ino, &victim, directory)?;
        edit.files_mut().remove_entry(dir, entry);
        edit.unname(entry.ino, victim, now)?;
        edit.touch_dir(dir, -i32::from(directory), now)
    }

    pub fn rename(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        rule: RenameRule,
        whiteout: Option<Whiteout>,
    ) -> Result<()> {
        let grows = to.1.len() > from.1.len() || whiteout.is_some();
        let mut state = if grows { self.0.begin_on_reserve()? } else { self.0.begin(0)? };
        let now = state.now();
        let (mut edit, from_dir) = Edit::of(&mut state, from.0)?;
        let (dataset, to_dir) = edit.state.changeable(to.0)?;
        let (from, to) = ((from_dir, from.1), (to_dir, to.1));
        let source = find_to_change(&edit, from.0, from.1)?.ok_or(Error::NotFound)?;
        if dataset != edit.dataset() {
            // After EXDEV, `mv` would copy a whole dataset and then empty it.
            let has_dataset = holds_dataset(&edit, source.ino)?;
            return Err(if has_dataset { Error::IsDataset } else { Error::CrossesTrees });
        }
        let target = find_to_change(&edit, to.0, to.1)?;
        let moved = edit.inode(source.ino)?;
        match (rule, target) {
            (RenameRule::NoReplace, Some(_)) => return Err(Error::Exists),
            (RenameRule::Exchange, _) if whiteout.is_some() => return Err(Error::Invalid),
            (RenameRule::Exchange, None) => return Err(Error::NotFound),
            (_, Some(target)) if target.ino == source.ino => return Ok(()),
            _ if moved.is_dir() && is_within(&edit, to.0, source.ino)? => {
                return Err(Error::Invalid);
            }
            _ => {}
        }
        let mut left = i32::from(moved.is_dir());
        let mut arrived = i32::from(moved.is_dir());
        if let Some(target) = target {
            let other = edit.inode(target.ino)?;
            arrived -= i32::from(other.is_dir());
            if rule == RenameRule::Exchange {
                if other.is_dir() && is_within(&edit, from.0, target.ino)? {
                    return Err(Error::Invalid);
                }
                left = arrived;
                edit.files_mut().redirect_entry(from.0, source, target.ino);
                rehome(&mut edit, target.ino, other, from.0, now);
            } else {
                check_removal(&edit, target.ino, &other, moved.is_dir())?;
                edit.files_mut().remove_entry(from.0, source);
                edit.unname(target.ino, other, now)?;
            }
            edit.files_mut().redirect_entry(to.0, target, source.ino);
        } else {
            edit.files_mut().remove_entry(from.0, source);
            edit.add_entry(to.0, to.1, source.ino);
        }
        rehome(&mut edit, source.ino, moved, to.0, now);
        if let Some(Whiteout { uid, gid }) = whiteout {
            let file = NewFile { mode: libc::S_IFCHR, uid, gid, ..NewFile::default() };
            let parent = edit.inode(from.0)?;
            let (made, _) = make_inode(&mut edit, from.0, &parent, &file, now)?;
            edit.add_entry(from.0, from.1, made);
        }
        edit.touch_dir(to.0, arrived, now)?;
        edit.touch_dir(from.0, -left, now)
    }
}
