//! Results as replies, with how long the kernel may trust them.

use std::time::Duration;

use fuser::{
    Errno, FileAttr, ReplyAttr, ReplyCreate, ReplyEmpty, ReplyEntry, ReplyWrite, ReplyXattr,
};

use super::convert::{errno, file_attr, generation, inode_errno};
use super::kernel::Kernel;
use super::mapped::has_holes;
use crate::fs::{Attr, Error, Fs, Result, is_snapshots};
use crate::tree::Ino;

impl Kernel {
    /// How long the kernel may trust what it is told of `ino`, or of a name in it. `attr` is what it is told.
    pub(super) fn ttl(&self, ino: Ino, attr: &Attr) -> Duration {
        if is_snapshots(ino) {
            Duration::ZERO
        } else if self.read_only || attr.is_frozen && !is_snapshots(attr.ino) {
            // The writer can change these files, or delete their snapshot, and the kernel not know.
            Duration::from_secs(1)
        } else {
            Duration::from_secs(365 * 86_400)
        }
    }

    /// A write may clear set-id bits, and a mapping fill holes, and the kernel would not look again.
    pub(super) fn attr_ttl(&self, attr: &Attr) -> Duration {
        let privileged =
            !attr.inode.is_dir() && attr.inode.mode & (libc::S_ISUID | libc::S_ISGID) != 0;
        if privileged || has_holes(attr) && self.mapped.has(attr.ino) {
            Duration::ZERO
        } else {
            self.ttl(attr.ino, attr)
        }
    }

    pub(super) fn file_attr(&self, attr: &Attr) -> FileAttr {
        FileAttr { blocks: self.mapped.allocated(attr).div_ceil(512), ..file_attr(attr) }
    }

    pub(super) fn reply_created(&self, result: Result<Attr>, flags: i32, reply: ReplyCreate) {
        match result {
            Ok(attr) => {
                let (handle, caching) = self.note_open(&attr, flags);
                let ttl = self.attr_ttl(&attr);
                reply.created(&ttl, &self.file_attr(&attr), generation(&attr), handle, caching);
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    pub(super) fn reply_entry(&self, dir: Ino, result: Result<Attr>, reply: ReplyEntry) {
        match result {
            Ok(attr) => reply.entry_with_ttls(
                &self.attr_ttl(&attr),
                &self.ttl(dir, &attr),
                &self.file_attr(&attr),
                generation(&attr),
            ),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub(super) fn reply_attr(&self, result: Result<Attr>, reply: ReplyAttr) {
        match result {
            Ok(attr) => reply.attr(&self.attr_ttl(&attr), &self.file_attr(&attr)),
            Err(error) => reply.error(inode_errno(error)),
        }
    }

    /// Fails if the directory has gone. One that the writer has removed may linger there, empty.
    pub(super) fn check_directory(&self, fs: &Fs, dir: Ino) -> Result<Attr> {
        let attr = fs.attributes().attr(dir)?;
        if attr.inode.links == 0 && self.read_only { Err(Error::NotFound) } else { Ok(attr) }
    }
}

pub(super) fn empty(result: Result<()>, reply: ReplyEmpty) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

pub(super) fn written(result: Result<u64>, reply: ReplyWrite) {
    match result {
        Ok(len) => reply.written(len as u32),
        Err(error) => reply.error(inode_errno(error)),
    }
}

pub(super) fn xattr(result: Result<Vec<u8>>, size: u32, reply: ReplyXattr) {
    match result {
        Ok(value) if size == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() > size as usize => reply.error(Errno::ERANGE),
        Ok(value) => reply.data(&value),
        Err(error) => reply.error(inode_errno(error)),
    }
}
