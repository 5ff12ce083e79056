//! One name in a directory of the destination, which may be on any filesystem.
//!
//! Everything is relative to an open directory, and no symbolic link is followed. So whatever names
//! are stored, nothing is written outside the destination, nor over what is in it.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result};
use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Stat, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use crate::control::api::escape_name;
use crate::fs::{Attr, Fs, MAX_NAME};
use crate::tree::{DEFAULT_ACL, FileKind, Time};

/// What can be read of a damaged file goes under its name and this ending, with zeros for the rest.
const PARTIAL: &[u8] = b".partial";
const FUSE: u32 = 0x6573_5546;

#[derive(Clone)]
pub struct Entry {
    pub dir: Rc<File>,
    pub name: Vec<u8>,
    /// From the top of the destination.
    pub path: PathBuf,
}

fn timespec(time: Time) -> Timespec {
    Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() }
}

impl Entry {
    /// The directory `dir` itself.
    pub fn top(dir: Rc<File>, path: PathBuf) -> Entry {
        Entry { dir, name: b".".into(), path }
    }

    /// For an entry that is a directory itself.
    pub fn child(&self, name: &[u8]) -> Entry {
        let path = self.path.join(OsStr::from_bytes(name));
        Entry { dir: self.dir.clone(), name: name.into(), path }
    }

    pub fn beside(&self, name: Vec<u8>) -> Entry {
        let path = self.path.with_file_name(OsStr::from_bytes(&name));
        Entry { dir: self.dir.clone(), name, path }
    }

    pub fn partial(&self) -> Entry {
        let stem = &self.name[..self.name.len().min(MAX_NAME - PARTIAL.len())];
        self.beside([stem, PARTIAL].concat())
    }

    pub fn stat(&self) -> Result<Option<Stat>> {
        match fs::statat(&self.dir, &self.name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    pub fn open(&self, flags: OFlags) -> Result<File> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Ok(fs::openat(&self.dir, &self.name, flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    /// Opens the directory that this names.
    pub fn enter(&self) -> Result<Entry> {
        Ok(Entry::top(self.open(OFlags::DIRECTORY)?.into(), self.path.clone()))
    }

    pub fn remove(&self) -> Result<()> {
        match fs::unlinkat(&self.dir, &self.name, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Deletes it, and leaves its directory's times as they are.
    pub fn remove_keeping_times(&self) -> Result<()> {
        let modified = self.dir.metadata()?.modified()?;
        self.remove()?;
        // Only the owner may, and then the directory is one that an export has made.
        match self.dir.set_modified(modified) {
            Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => Ok(()),
            set => Ok(set?),
        }
    }

    /// Takes a name that must be free, by the safest way that the filesystem has.
    pub fn rename(&self, to: &Entry) -> Result<()> {
        let from = &self.name;
        let dir = &self.dir;
        match fs::renameat_with(dir, from, dir, &to.name, fs::RenameFlags::NOREPLACE) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => {}
            renamed => return Ok(renamed?),
        }
        if fs::linkat(dir, from, dir, &to.name, AtFlags::empty()).is_ok() {
            return self.remove();
        }
        if to.stat()?.is_some() {
            return Err(Errno::EXIST.into());
        }
        Ok(fs::renameat(dir, from, dir, &to.name)?)
    }

    /// For a directory. Other filesystems are left to `syncfs`, which does not reach a FUSE daemon.
    pub fn sync_if_fuse(&self) -> Result<()> {
        if fs::fstatfs(&self.dir)?.f_type as u32 != FUSE {
            return Ok(());
        }
        match fs::fsync(&self.dir) {
            Ok(()) | Err(Errno::INVAL | Errno::OPNOTSUPP) => Ok(()),
            Err(errno) => Err(errno).context("cannot sync it"),
        }
    }

    /// Takes back from a directory those attributes that would hinder or alter what is made in it.
    pub fn reopen_for_filling(&self) -> Result<()> {
        if fs::accessat(&self.dir, ".", fs::Access::WRITE_OK, AtFlags::empty()).is_err() {
            fs::fchmod(&self.dir, Mode::RWXU)?;
        }
        if fs::fgetxattr(&self.dir, DEFAULT_ACL, &mut [0_u8; 0]).is_ok() {
            fs::fremovexattr(&self.dir, DEFAULT_ACL)?;
        }
        Ok(())
    }

    /// Sets all that can be set, and returns the first error.
    pub fn set_attributes(&self, volume: &Fs, Attr { ino, inode, .. }: &Attr) -> Result<()> {
        let dir = &self.dir;
        let name = &self.name;
        let id = |id: u32| Some(id).filter(|&id| id != u32::MAX);
        let uid = id(inode.uid).map(Uid::from_raw);
        let gid = id(inode.gid).map(Gid::from_raw);
        let owner = fs::chownat(dir, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW);
        // Like cp, an ordinary user gets files of their own, which must then not be set-id.
        let mode = inode.mode & if owner.is_ok() { 0o7777 } else { 0o1777 };
        let mut results = Vec::new();
        if rustix::process::geteuid().is_root() {
            results.push(owner.context("its owner"));
        }
        let path =
            Path::new(&format!("/proc/self/fd/{}", dir.as_raw_fd())).join(OsStr::from_bytes(name));
        for key in volume.attributes().xattr_names(*ino)? {
            let set = fs::lsetxattr(
                &path,
                &key,
                &volume.attributes().xattr(*ino, &key)?,
                XattrFlags::empty(),
            );
            results.push(set.with_context(|| format!("its attribute {}", escape_name(&key))));
        }
        let times = Timestamps {
            last_access: timespec(inode.atime),
            last_modification: timespec(inode.mtime),
        };
        let dated = fs::utimensat(dir, name, &times, AtFlags::SYMLINK_NOFOLLOW);
        results.push(dated.context("its times"));
        if inode.kind() != FileKind::Symlink {
            let set = fs::chmodat(dir, name, Mode::from_raw_mode(mode), AtFlags::empty());
            results.push(set.context("its mode"));
        }
        results.into_iter().collect::<Result<()>>().context("it is saved without")
    }
}
