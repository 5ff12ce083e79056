//! Opening, reading, copying, allocating and syncing files.

use std::sync::Arc;

use fuser::{
    Errno, FileHandle, FopenFlags, ReplyData, ReplyEmpty, ReplyLseek, ReplyOpen, ReplyWrite,
};

use crate::fs::{Allocate, Attr, Error, Fs, Result};
use crate::fuse::caller::{clears_set_id, write_options};
use crate::fuse::convert::inode_errno;
use crate::fuse::handler::Handler;
use crate::fuse::kernel::Kernel;
use crate::fuse::mapped::has_holes;
use crate::fuse::reads::ReadRequest;
use crate::fuse::replies::{empty, written};
use crate::tree::{Flags, Ino};

/// The reply counts in 32 bits.
const MAX_COPY: u64 = 1 << 31;

/// The bits of a file handle, which says only how its file was opened: with `O_RDWR`, and for synchronous writes.
const MAPPABLE: u64 = 1;
const SYNCHRONOUS: u64 = 2;

/// Fails if the file may not be opened with the `flags` of open(2).
fn check_open(fs: &Fs, Attr { ino, inode, .. }: &Attr, flags: i32) -> Result<()> {
    let forbidding = if flags & libc::O_APPEND == 0 { Flags::PROTECTED } else { Flags::IMMUTABLE };
    if flags & libc::O_ACCMODE == libc::O_RDONLY {
        return Ok(());
    }
    fs.attributes().check_changeable(*ino)?;
    if inode.flags.has_any(forbidding) { Err(Error::NotPermitted) } else { Ok(()) }
}

impl Kernel {
    /// Notes that a file is opened with the `flags` of open(2).
    pub(in crate::fuse) fn note_open(&self, attr: &Attr, flags: i32) -> (FileHandle, FopenFlags) {
        let handle = if flags & libc::O_DSYNC == 0 { 0 } else { SYNCHRONOUS };
        if self.read_only {
            // The cached pages are dropped, since the writer may have changed the file.
            return (FileHandle(handle), FopenFlags::empty());
        }
        if flags & libc::O_ACCMODE != libc::O_RDWR {
            return (FileHandle(handle), FopenFlags::FOPEN_KEEP_CACHE);
        }
        if attr.inode.flags.has_any(Flags::APPEND_ONLY) {
            // Without the cache there is no shared mapping to overwrite it through.
            return (FileHandle(handle), FopenFlags::FOPEN_DIRECT_IO);
        }
        let handle = FileHandle(handle | MAPPABLE);
        let first = self.mapped.open(attr.ino);
        if first && has_holes(attr) {
            // Nobody has noted which of its holes are cached, so the kernel must read them again.
            self.expire_attributes(attr.ino);
            return (handle, FopenFlags::empty());
        }
        (handle, FopenFlags::FOPEN_KEEP_CACHE)
    }
}

impl Handler<'_> {
    pub fn open(&self, ino: Ino, flags: i32, reply: ReplyOpen) {
        let fs = self.fs();
        match fs
            .attributes()
            .attr(ino)
            .and_then(|attr| check_open(&fs, &attr, flags).map(|()| self.note_open(&attr, flags)))
        {
            Ok((handle, caching)) => reply.opened(handle, caching),
            Err(error) => reply.error(inode_errno(error)),
        }
    }

    pub fn release(&self, ino: Ino, handle: FileHandle, reply: ReplyEmpty) {
        if handle.0 & MAPPABLE != 0 {
            self.mapped.release(ino);
        }
        reply.ok();
    }

    pub fn read(&self, ino: Ino, offset: u64, len: usize, is_cached: bool, reply: ReplyData) {
        let is_sparse = || self.fs().attributes().attr(ino).is_ok_and(|attr| has_holes(&attr));
        if is_cached && self.mapped.has(ino) && is_sparse() {
            self.mapped.cache(ino, offset..offset.saturating_add(len as u64));
        }
        let mut request = ReadRequest { ino, offset, len, reply, _waiter: None };
        match self.fs().reader().begin(ino, offset, len) {
            Ok(read) if read.is_ready() => request.answer(&self.volume, read.finish()),
            Ok(read) => {
                request._waiter = Some(self.waiters.add(self.request, None));
                if let Some(_permit) = self.threads.permit_to_read() {
                    self.serve_read(request, read);
                } else {
                    let kernel = Arc::clone(self);
                    self.spawn(move || kernel.serve_read(request, read));
                }
            }
            Err(error) => request.reply.error(inode_errno(error)),
        }
    }

    /// `handle` is that of the file that is written to.
    pub fn copy(
        &self,
        from: (Ino, u64),
        (ino, offset): (Ino, u64),
        handle: FileHandle,
        len: u64,
        reply: ReplyWrite,
    ) {
        if self.mapped.shares_a_page(&self.fs(), ino, offset..offset.saturating_add(len)) {
            // The kernel then copies the bytes itself.
            return reply.error(Errno::EOPNOTSUPP);
        }
        let options = write_options(self, ino, clears_set_id(self, ino));
        // The kernel follows a synchronous write with an fsync, but not a synchronous copy.
        let is_synchronous = handle.0 & SYNCHRONOUS != 0 || self.dirsync;
        self.run_killable(move |call| {
            let copied = call.fs().writer().copy(from, (ino, offset), len.min(MAX_COPY), options);
            let sync = |len| {
                if is_synchronous && len > 0 {
                    // After an error, the kernel would keep the pages and the size that the copy has replaced.
                    call.sync()
                        .inspect_err(|_| call.drop_stale_pages(ino, offset..offset + len))?;
                }
                Ok(len)
            };
            written(copied.and_then(sync), reply);
        });
    }

    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, mode: i32, reply: ReplyEmpty) {
        const ZERO: i32 = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(ZERO | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return reply.error(Errno::EOPNOTSUPP);
        }
        let how =
            Allocate { zero: mode & ZERO != 0, keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0 };
        let options = write_options(self, ino, clears_set_id(self, ino));
        self.run_change(move |call| {
            let result = call.fs().writer().allocate(ino, offset, len, how, options);
            if how.zero && result.is_ok() {
                call.mapped.punch(ino, offset..offset + len);
            }
            empty(result, reply);
        });
    }

    pub fn seek(&self, ino: Ino, offset: i64, whence: i32, reply: ReplyLseek) {
        let Ok(offset) = u64::try_from(offset) else { return reply.error(Errno::ENXIO) };
        match self.mapped.seek(&self.fs(), ino, offset, whence == libc::SEEK_HOLE) {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(inode_errno(error)),
        }
    }

    pub fn sync(&self, reply: ReplyEmpty) {
        self.run_killable(|call| empty(call.fs().sync(), reply));
    }
}
