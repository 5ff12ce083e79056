//! The entry point of each kernel request. It converts the arguments, and passes them on to `ops`.
//!
//! The kernel's references to an inode, counted by lookups, keep an open file alive. File locks are left to
//! the kernel, and so is `flush`.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, INodeNo, InitFlags,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxMask, TimeOrNow,
    WriteFlags,
};

use super::convert::statfs;
use super::handler::Handler;
use super::kernel::Kernel;
use crate::fs::{Changes, NewFile, SetTime, Whiteout};
use crate::tree::Ino;

const MAX_REQUEST: u32 = 1 << 20;

pub struct Dispatcher(pub Arc<Kernel>);

fn new_file(mode: u32, umask: u32, owner: Owner) -> NewFile<'static> {
    NewFile { mode, umask, uid: owner.uid, gid: owner.gid, ..NewFile::default() }
}

fn set_time(time: TimeOrNow) -> SetTime {
    match time {
        TimeOrNow::SpecificTime(time) => SetTime::To(time.into()),
        TimeOrNow::Now => SetTime::Now,
    }
}

impl Dispatcher {
    fn handle<'a>(&'a self, request: &'a Request) -> Handler<'a> {
        Handler::new(&self.0, request, 0)
    }
}

impl Filesystem for Dispatcher {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let caching =
            if self.0.read_only { InitFlags::FUSE_AUTO_INVAL_DATA } else { InitFlags::empty() };
        let needed = caching | InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_DONT_MASK;
        // With FUSE_ASYNC_DIO, a direct write through AIO would complete before its fsync, and leave
        // stale pages in the cache.
        let welcome = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_HAS_IOCTL_DIR
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        let lacking = |what: String| {
            io::Error::other(format!("this kernel's FUSE lacks {what}; use Linux 4.9 or later"))
        };
        config
            .add_capabilities(needed | welcome & config.capabilities())
            .map_err(|flags| lacking(format!("{flags:?}")))?;
        config.set_max_write(MAX_REQUEST).map_err(|_| lacking("large writes".into()))?;
        config.set_max_background(32).map_err(|_| lacking("background requests".into()))?;
        Ok(())
    }

    fn lookup(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.handle(request).lookup(Ino(dir.0), name.as_bytes(), reply);
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        if let Err(error) = self.0.fs().names().forget(Ino(ino.0), count) {
            log::error!("cannot let go of inode {}: {error}", ino.0);
        }
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.handle(request).get_attr(Ino(ino.0), reply);
    }

    fn statx(
        &self,
        request: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.handle(request).statx(Ino(ino.0), reply);
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        data: &[u8],
        len: u32,
        reply: ReplyIoctl,
    ) {
        self.handle(request).ioctl(Ino(ino.0), command, data, len, reply);
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let (atime, mtime) = (atime.map(set_time), mtime.map(set_time));
        let changes = Changes { mode, uid, gid, size, atime, mtime, ..Changes::default() };
        self.handle(request).set_attr(Ino(ino.0), Changes { drop_privileges, ..changes }, reply);
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.handle(request).read_link(Ino(ino.0), reply);
    }

    fn mknod(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let file = NewFile { device, ..new_file(mode, umask, owner) };
        self.handle(request).make(Ino(dir.0), name.as_bytes(), file, &[], reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let file = new_file(libc::S_IFDIR | mode & 0o7777, umask, owner);
        self.handle(request).make(Ino(dir.0), name.as_bytes(), file, &[], reply);
    }

    fn symlink(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let file = new_file(libc::S_IFLNK | 0o777, 0, owner);
        let target = target.as_os_str().as_bytes();
        self.handle(request).make(Ino(dir.0), name.as_bytes(), file, target, reply);
    }

    fn create(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let file = new_file(mode, umask, owner);
        self.handle(request).create(Ino(dir.0), name.as_bytes(), file, flags, reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        dir: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.handle(request).create_unnamed(Ino(dir.0), new_file(mode, umask, owner), flags, reply);
    }

    fn unlink(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.handle(request).remove(Ino(dir.0), name.as_bytes(), false, reply);
    }

    fn rmdir(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.handle(request).remove(Ino(dir.0), name.as_bytes(), true, reply);
    }

    fn rename(
        &self,
        request: &Request,
        from_dir: INodeNo,
        from: &OsStr,
        to_dir: INodeNo,
        to: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let whiteout = whiteout.map(|Owner { uid, gid }| Whiteout { uid, gid });
        let (from, to) = ((Ino(from_dir.0), from.as_bytes()), (Ino(to_dir.0), to.as_bytes()));
        self.handle(request).rename(from, to, flags.bits(), whiteout, reply);
    }

    fn link(&self, request: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.handle(request).link(Ino(ino.0), Ino(dir.0), name.as_bytes(), reply);
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.handle(request).open(Ino(ino.0), flags.0, reply);
    }

    fn release(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.handle(request).release(Ino(ino.0), handle, reply);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // Only a direct read, which bypasses the kernel's cache, has an owner.
        let (len, is_cached) = (len as usize, owner.is_none());
        Handler::new(&self.0, request, len).read(Ino(ino.0), offset, len, is_cached, reply);
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        Handler::new(&self.0, request, data.len()).write(Ino(ino.0), offset, data, flags, reply);
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        handle: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (from, to) = ((Ino(from.0), from_offset), (Ino(to.0), to_offset));
        self.handle(request).copy(from, to, handle, len, reply);
    }

    fn fsync(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.handle(request).sync(reply);
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.handle(request).sync(reply);
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.handle(request).sync(reply);
    }

    fn opendir(&self, request: &Request, dir: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.handle(request).open_dir(Ino(dir.0), reply);
    }

    fn readdir(
        &self,
        request: &Request,
        dir: INodeNo,
        handle: FileHandle,
        after: u64,
        reply: ReplyDirectory,
    ) {
        self.handle(request).read_dir(Ino(dir.0), handle, after, reply);
    }

    fn readdirplus(
        &self,
        request: &Request,
        dir: INodeNo,
        handle: FileHandle,
        after: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.handle(request).read_dir_plus(Ino(dir.0), handle, after, reply);
    }

    fn releasedir(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.handle(request).release_dir(handle, reply);
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        statfs(&self.handle(request).fs(), Ino(ino.0), reply);
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        self.handle(request).set_xattr(Ino(ino.0), name.as_bytes(), value, flags, reply);
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, len: u32, reply: ReplyXattr) {
        self.handle(request).get_xattr(Ino(ino.0), name.as_bytes(), len, reply);
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        self.handle(request).list_xattrs(Ino(ino.0), size, reply);
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.handle(request).remove_xattr(Ino(ino.0), name.as_bytes(), reply);
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.handle(request).allocate(Ino(ino.0), offset, len, mode, reply);
    }

    fn lseek(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.handle(request).seek(Ino(ino.0), offset, whence, reply);
    }
}
