//! Listing directories.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{
    FileHandle, FopenFlags, INodeNo, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyOpen,
};

use crate::fs::{Listed, Result, SNAPSHOTS, is_snapshots, snapshots_of};
use crate::fuse::convert::{file_attr, generation, inode_errno};
use crate::fuse::handler::Handler;
use crate::tree::Ino;

impl Handler<'_> {
    pub fn open_dir(&self, dir: Ino, reply: ReplyOpen) {
        match self.check_directory(&self.fs(), dir) {
            Ok(_) => reply.opened(self.open_listing(dir, self.request.pid()), FopenFlags::empty()),
            Err(error) => reply.error(inode_errno(error)),
        }
    }

    pub fn release_dir(&self, handle: FileHandle, reply: ReplyEmpty) {
        self.listings.lock().remove(&handle.0);
        reply.ok();
    }

    pub fn read_dir(&self, dir: Ino, handle: FileHandle, after: u64, mut reply: ReplyDirectory) {
        let add = |Listed { name, cookie, attr }: Listed| {
            reply.add(INodeNo(attr.ino.0), cookie, file_attr(&attr).kind, OsStr::from_bytes(name))
        };
        match self.list(dir, handle, after, false, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(inode_errno(error)),
        }
    }

    pub fn read_dir_plus(
        &self,
        dir: Ino,
        handle: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let add = |Listed { name, cookie, attr }: Listed| {
            let ttl = self.ttl(dir, &attr).min(self.attr_ttl(&attr));
            let (ino, name) = (INodeNo(attr.ino.0), OsStr::from_bytes(name));
            reply.add(ino, cookie, name, &ttl, &self.file_attr(&attr), generation(&attr))
        };
        match self.list(dir, handle, after, true, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(inode_errno(error)),
        }
    }

    /// Passes the entries after the cookie `after` to `add`, until that says that the reply is full.
    fn list(
        &self,
        dir: Ino,
        handle: FileHandle,
        after: u64,
        counts_lookups: bool,
        mut add: impl FnMut(Listed) -> bool,
    ) -> Result<()> {
        let fs = self.fs();
        let next = fs.names().next_cookie();
        let mut below = u64::MAX;
        let mut shows_snapshots = false;
        if let Some(listing) = self.listings.lock().get_mut(&handle.0) {
            listing.below = if after == 0 { next } else { listing.below };
            below = listing.below;
            shows_snapshots = listing.shows_snapshots && after == 0;
        }
        if shows_snapshots {
            add(Listed {
                name: SNAPSHOTS,
                cookie: 1,
                attr: fs.attributes().attr(snapshots_of(dir))?,
            });
        }
        fs.names().list(dir, after, counts_lookups, |entry| {
            (entry.cookie < below || is_snapshots(dir)) && !add(entry)
        })?;
        if self.read_only { self.check_directory(&fs, dir).map(drop) } else { Ok(()) }
    }
}
