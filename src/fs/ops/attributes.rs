//! A file's attributes, extended attributes and ACLs.

use super::flags::refuse;
use super::limits::{MAX_FILE_SIZE, MAX_NAME};
use super::write::{CAPABILITY, Hole, unprivileged_mode};
use crate::fs::error::{Error, Result};
use crate::fs::space::{Admission, ENTRY_COST};
use crate::fs::state::{Attr, Edit, View, attr};
use crate::tree::{ACCESS_ACL, Acl, DEFAULT_ACL, FileKind, Flags, Ino, Inode, LABEL, Time, TreeId};

pub(super) const MAX_XATTR: usize = 64 << 10;
/// All of a file's names must fit in one `listxattr`.
const MAX_XATTR_NAMES: usize = 64 << 10;
const MAX_XATTRS: usize = 1 << 20;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SetTime {
    /// The moment of the change, by the same clock as every other time.
    Now,
    To(Time),
}

/// What to change; `None` leaves a field alone.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Changes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<SetTime>,
    pub mtime: Option<SetTime>,
    pub drop_privileges: bool,
    /// Whether the caller is outside the file's group, and so drops set-group-id whatever it means.
    pub outsider: bool,
}

impl Changes {
    /// Whether it does no more than an append would.
    fn is_like_an_append(&self) -> bool {
        let is_now = |time| matches!(time, None | Some(SetTime::Now));
        self.mode.or(self.uid).or(self.gid).is_none()
            && self.size.is_none()
            && is_now(self.atime)
            && is_now(self.mtime)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum XattrRule {
    Any,
    Create,
    Replace,
}

pub(super) fn check_xattr_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME {
        Err(Error::NameTooLong)
    } else if name == ACCESS_ACL
        || name == DEFAULT_ACL
        || NAMESPACES.iter().any(|space| name.starts_with(space))
    {
        Ok(())
    } else {
        Err(Error::Unsupported)
    }
}

pub struct Attributes<'a>(pub(in crate::fs) &'a Admission);

impl Attributes<'_> {
    pub fn attr(&self, ino: Ino) -> Result<Attr> {
        attr(self.0.lock().forest(), ino)
    }

    /// Fails if the file is in a snapshot, or in a dataset that is read-only.
    pub fn check_changeable(&self, ino: Ino) -> Result<()> {
        self.0.lock().changeable(ino).map(drop)
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        let state = self.0.lock();
        let view = View::of(state.forest(), ino)?;
        view.files.target(view.ino).map(<[u8]>::to_vec).ok_or(Error::Invalid)
    }

    pub fn change(&self, ino: Ino, changes: &Changes) -> Result<Attr> {
        let hole =
            changes.size.map(|size| Hole::prepare(self.0, ino, size..u64::MAX)).transpose()?;
        let mut state = self.0.begin(0)?;
        let now = state.now();
        let (mut edit, ino) = Edit::of(&mut state, ino)?;
        let mut inode = edit.inode(ino)?;
        refuse(
            &inode,
            if changes.is_like_an_append() { Flags::IMMUTABLE } else { Flags::PROTECTED },
        )?;
        if changes.drop_privileges && !inode.is_dir() {
            inode.mode = unprivileged_mode(&inode, changes.outsider)?;
        }
        if let Some((size, hole)) = changes.size.zip(hole.as_ref()) {
            match inode.kind() {
                FileKind::File if size > MAX_FILE_SIZE => return Err(Error::TooLarge),
                FileKind::File => hole.punch(&mut edit, &mut inode)?,
                FileKind::Directory => return Err(Error::IsDirectory),
                _ => return Err(Error::Invalid),
            }
            inode.size = size;
            inode.mtime = now;
        }
        let changes_owner = changes.uid.or(changes.gid).is_some();
        if (changes.drop_privileges || changes_owner || changes.size.is_some()) && !inode.is_dir() {
            edit.files_mut().remove_xattr(ino, CAPABILITY);
        }
        if let Some(mode) = changes.mode {
            inode.mode = inode.mode & libc::S_IFMT | mode & !libc::S_IFMT;
            if let Some(mut acl) = edit.files().xattr(ino, ACCESS_ACL).and_then(Acl::parse) {
                acl.set_mode(mode);
                edit.files_mut().set_xattr(ino, ACCESS_ACL, acl.bytes());
            }
        }
        inode.uid = changes.uid.unwrap_or(inode.uid);
        inode.gid = changes.gid.unwrap_or(inode.gid);
        let time = |time| match time {
            SetTime::Now => now,
            SetTime::To(time) => time,
        };
        inode.atime = changes.atime.map_or(inode.atime, time);
        inode.mtime = changes.mtime.map_or(inode.mtime, time);
        inode.ctime = now;
        edit.files_mut().set_inode(ino, &inode);
        edit.attr(ino, inode)
    }

    pub fn set_flags(&self, ino: Ino, flags: Flags) -> Result<()> {
        if flags.0 & !(Flags::PROTECTED.0 | Flags::NO_DUMP.0) != 0 {
            return Err(Error::Unsupported);
        }
        // Whoever must make room on a full volume may have to clear a flag first.
        let mut state = self.0.begin(0)?;
        let (mut edit, ino) = Edit::of(&mut state, ino)?;
        let inode = Inode { flags, ctime: edit.state.now(), ..edit.inode(ino)? };
        edit.files_mut().set_inode(ino, &inode);
        Ok(())
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_xattr_name(name)?;
        let state = self.0.lock();
        let view = View::of(state.forest(), ino)?;
        // Unlike "no such attribute", this answer keeps `ls -l` from asking again for every file.
        if name == LABEL
            && view.files.is_unlabelled()
            && state.forest().files(TreeId::ROOT)?.is_unlabelled()
        {
            return Err(Error::Unsupported);
        }
        view.files.xattr(view.ino, name).map(<[u8]>::to_vec).ok_or(Error::NoXattr)
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let state = self.0.lock();
        let view = View::of(state.forest(), ino)?;
        Ok(view.files.xattrs(view.ino).map(|(name, _)| name.to_vec()).collect())
    }

    /// An access ACL also sets the mode, and clears set-group-id unless `may_setgid`.
    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        rule: XattrRule,
        may_setgid: bool,
    ) -> Result<()> {
        check_xattr_name(name)?;
        if value.len() > MAX_XATTR {
            return Err(Error::XattrTooLarge);
        }
        let mut state = self.0.begin(ENTRY_COST + 4 * value.len() as u64)?;
        let now = state.now();
        let (mut edit, ino) = Edit::of(&mut state, ino)?;
        let mut inode = edit.inode(ino)?;
        refuse(&inode, Flags::PROTECTED)?;
        let files = edit.files_mut();
        match (rule, files.xattr(ino, name)) {
            (XattrRule::Create, Some(_)) => return Err(Error::Exists),
            (XattrRule::Replace, None) => return Err(Error::NoXattr),
            _ => {}
        }
        let others = files.xattrs(ino).filter(|(other, _)| *other != name).chain([(name, value)]);
        let (names, values) = others.fold((0, 0), |(names, values), (name, value)| {
            (names + name.len() + 1, values + value.len())
        });
        if names > MAX_XATTR_NAMES || values > MAX_XATTRS {
            return Err(Error::NoSpace);
        }
        let mut keep = true;
        if name == ACCESS_ACL || name == DEFAULT_ACL {
            let acl = Acl::parse(value).ok_or(Error::Invalid)?;
            if name == ACCESS_ACL {
                inode.mode = inode.mode & !0o777 & !(if may_setgid { 0 } else { libc::S_ISGID })
                    | acl.mode();
                keep = acl.is_extended();
            }
        }
        if keep {
            files.set_xattr(ino, name, value);
        } else {
            files.remove_xattr(ino, name);
        }
        inode.ctime = now;
        files.set_inode(ino, &inode);
        if name == LABEL {
            // Programs take the answer for one file as that for its whole device.
            Edit::of_dataset(&mut state, TreeId::ROOT)?.files_mut().note_label();
        }
        Ok(())
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        check_xattr_name(name)?;
        let mut state = self.0.begin(0)?;
        let now = state.now();
        let (mut edit, ino) = Edit::of(&mut state, ino)?;
        let inode = edit.inode(ino)?;
        // The kernel asks for this before an append, and goes on after no other error. The append
        // itself then removes the attribute.
        if name == CAPABILITY && inode.flags.has_any(Flags::APPEND_ONLY) {
            refuse(&inode, Flags::IMMUTABLE)?;
            return Err(Error::Unsupported);
        }
        refuse(&inode, Flags::PROTECTED)?;
        if edit.files_mut().remove_xattr(ino, name) {
            edit.files_mut().set_inode(ino, &Inode { ctime: now, ..inode });
        } else if name != ACCESS_ACL && name != DEFAULT_ACL {
            return Err(Error::NoXattr);
        }
        Ok(())
    }
}
