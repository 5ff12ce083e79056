//! One handler for each request: convert, call, reply.
//!
//! The kernel's references to an inode, counted by lookups, keep an open file alive. Only files that
//! can be mapped for writing have state here. Locks are the kernel's, and so is `flush`.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo,
    InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxAttr,
    StatxMask, TimeOrNow, WriteFlags,
};

use super::caller::{clears_set_id, empty_change_clears_set_id, is_outsider, may_set_flags, stamp};
use super::convert::{file_attr, generation, inode_errno, statfs};
use super::handler::Handler;
use super::ioctl::{self, Ioctl};
use super::kernel::Kernel;
use super::mapped::has_holes;
use super::reads::ReadRequest;
use super::replies::{MAPPABLE, SYNCHRONOUS, check_open, empty, written, xattr};
use super::threads::Wait;
use super::writes::Write;
use crate::fs::{
    Allocate, Attr, Changes, Error, Listed, NewFile, RenameRule, SetTime, Whiteout, WriteOptions,
    XattrRule,
};
use crate::tree::{ACCESS_ACL, Ino, Inode};

const MAX_REQUEST: u32 = 1 << 20;
/// The reply counts in 32 bits.
const MAX_COPY: u64 = 1 << 31;

pub struct Dispatcher(pub Arc<Kernel>);

fn new_file(mode: u32, umask: u32, owner: Owner) -> NewFile<'static> {
    NewFile { mode, umask, uid: owner.uid, gid: owner.gid, ..NewFile::default() }
}

impl Dispatcher {
    fn turn(&self) -> Handler<'_> {
        Handler::new(&self.0, 0)
    }

    fn make(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        file: NewFile<'static>,
        target: &[u8],
        reply: ReplyEntry,
    ) {
        let name = name.as_bytes().to_vec();
        let target = target.to_vec();
        self.turn().changing(request, move |kernel| {
            kernel.entry(
                dir,
                kernel.naming(|fs| {
                    fs.names().make(Ino(dir.0), &name, &NewFile { target: &target, ..file })
                }),
                reply,
            );
        });
    }

    fn remove(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        directory: bool,
        reply: ReplyEmpty,
    ) {
        let name = name.as_bytes().to_vec();
        self.turn().changing(request, move |kernel| {
            empty(kernel.naming(|fs| fs.names().remove(Ino(dir.0), &name, directory)), reply)
        });
    }

    fn sync(&self, request: &Request, reply: ReplyEmpty) {
        self.turn().killable(request, |kernel| empty(kernel.live.fs().sync(), reply));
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
        let kernel = self.turn();
        let admitted =
            kernel.open_by_handle.admit_lookup(request.pid(), Ino(dir.0), name.as_bytes());
        if !admitted {
            return reply.error(Errno::ESTALE);
        }
        let fs = kernel.live.fs();
        match fs.names().resolve(Ino(dir.0), name.as_bytes()) {
            Err(Error::NotFound) => match kernel.check_directory(&fs, dir) {
                // Inode 0 lets the kernel remember that there is no such name.
                Ok(()) => kernel.entry(dir, Ok(Attr::new(Ino(0), Inode::default())), reply),
                Err(error) => reply.error(inode_errno(error)),
            },
            found => kernel.entry(dir, found, reply),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        if let Err(error) = self.0.live.fs().names().forget(Ino(ino.0), count) {
            log::error!("cannot let go of inode {}: {error}", ino.0);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let kernel = self.turn();
        kernel.attr(kernel.live.fs().attributes().attr(Ino(ino.0)), reply);
    }

    fn statx(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let kernel = self.turn();
        match kernel.live.fs().attributes().attr(Ino(ino.0)) {
            Ok(attr) => {
                let btime = attr.inode.born.map(Into::into);
                let found = StatxAttr { btime, ..kernel.file_attr(&attr).into() };
                reply.statx(&kernel.trust_attr(&attr), &found);
            }
            Err(error) => reply.error(inode_errno(error)),
        }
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
        let kernel = self.turn();
        let attr = kernel.live.fs().attributes().attr(Ino(ino.0)).map_err(inode_errno);
        match Ioctl::parse(command, data).and_then(|ioctl| Ok((ioctl, attr?))) {
            Ok((Ioctl::Get { extended }, attr)) => {
                reply.ioctl(0, &ioctl::encode(attr.inode.flags, extended, len))
            }
            Ok((Ioctl::Set(flags), attr)) if may_set_flags(request, &attr, flags) => kernel
                .changing(request, move |kernel| {
                    match kernel.live.fs().attributes().set_flags(attr.ino, flags) {
                        Ok(()) => {
                            kernel.expire_attributes(attr.ino);
                            reply.ioctl(0, &[]);
                        }
                        Err(error) => reply.error(inode_errno(error)),
                    }
                }),
            Ok(_) => reply.error(Errno::EPERM),
            Err(errno) => reply.error(errno),
        }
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
        let kernel = self.turn();
        let ino = Ino(ino.0);
        let time = |time| match time {
            TimeOrNow::SpecificTime(time) => SetTime::To(time.into()),
            TimeOrNow::Now => SetTime::Now,
        };
        let atime = atime.map(time);
        let mtime = mtime.map(time);
        let mut changes = Changes { mode, uid, gid, size, atime, mtime, ..Changes::default() };
        changes.drop_privileges = drop_privileges
            || changes == Changes::default() && empty_change_clears_set_id(&kernel, request, ino);
        changes.outsider = changes.drop_privileges && is_outsider(&self.0, request, ino);
        kernel.changing(request, move |kernel| {
            let changed = kernel.live.fs().attributes().change(ino, &changes);
            if let (Ok(_), Some(size)) = (&changed, size) {
                kernel.mapped.evict(ino, size..u64::MAX);
            }
            kernel.attr(changed, reply);
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let kernel = self.turn();
        match kernel.live.fs().attributes().read_link(Ino(ino.0)) {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(inode_errno(error)),
        }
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
        self.make(
            request,
            dir,
            name,
            NewFile { device, ..new_file(mode, umask, owner) },
            &[],
            reply,
        );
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
        self.make(
            request,
            dir,
            name,
            new_file(libc::S_IFDIR | mode & 0o7777, umask, owner),
            &[],
            reply,
        );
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
        self.make(
            request,
            dir,
            name,
            new_file(libc::S_IFLNK | 0o777, 0, owner),
            target.as_os_str().as_bytes(),
            reply,
        );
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
        let name = name.as_bytes().to_vec();
        let file = new_file(mode, umask, owner);
        self.turn().changing(request, move |kernel| {
            kernel.created(
                kernel.naming(|fs| fs.names().make(Ino(dir.0), &name, &file)),
                flags,
                reply,
            )
        });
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
        self.turn().changing(request, move |kernel| {
            let file = new_file(mode, umask, owner);
            kernel.created(kernel.live.fs().names().make_unnamed(Ino(dir.0), &file), flags, reply);
        });
    }

    fn unlink(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, dir, name, false, reply);
    }

    fn rmdir(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, dir, name, true, reply);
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
        let rule = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => RenameRule::Replace,
            libc::RENAME_NOREPLACE => RenameRule::NoReplace,
            libc::RENAME_EXCHANGE => RenameRule::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let from = from.as_bytes().to_vec();
        let to = to.as_bytes().to_vec();
        self.turn().changing(request, move |kernel| {
            empty(
                kernel.naming(|fs| {
                    fs.names().rename(
                        (Ino(from_dir.0), &from),
                        (Ino(to_dir.0), &to),
                        rule,
                        whiteout,
                    )
                }),
                reply,
            );
        });
    }

    fn link(&self, request: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        self.turn().changing(request, move |kernel| {
            kernel.entry(
                dir,
                kernel.naming(|fs| fs.names().link(Ino(ino.0), Ino(dir.0), &name)),
                reply,
            )
        });
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let kernel = self.turn();
        let attr = kernel.live.fs().attributes().attr(Ino(ino.0));
        match attr.and_then(|attr| check_open(&attr, flags.0).map(|()| attr)) {
            Ok(attr) => {
                let (handle, caching) = kernel.open(&attr, flags.0);
                reply.opened(handle, caching);
            }
            Err(error) => reply.error(inode_errno(error)),
        }
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let kernel = self.turn();
        if handle.0 & MAPPABLE != 0 {
            kernel.mapped.release(Ino(ino.0));
        }
        reply.ok();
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
        let kernel = Handler::new(&self.0, len as usize);
        let ino = Ino(ino.0);
        // Only a direct read, which passes the cache by, has an owner.
        if owner.is_none()
            && kernel.mapped.has(ino)
            && kernel.live.fs().attributes().attr(ino).is_ok_and(|attr| has_holes(&attr))
        {
            kernel.mapped.cache(ino, offset..offset.saturating_add(len.into()));
        }
        let asked = ReadRequest { ino, offset, len: len as usize, reply, _watched: None };
        match kernel.live.fs().reader().begin(ino, offset, asked.len) {
            Ok(read) if read.is_ready() => asked.answer(&kernel.live, read.finish()),
            Ok(read) => {
                let asked =
                    ReadRequest { _watched: Some(kernel.waiters.add(request, None)), ..asked };
                kernel.waiting(Wait::Watched, |kernel| kernel.serve_read(asked, read))
            }
            Err(error) => asked.reply.error(inode_errno(error)),
        }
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
        let kernel = Handler::new(&self.0, data.len());
        let mapped = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let drop_privileges = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let stamp = WriteOptions { mapped, ..stamp(&kernel, request, Ino(ino.0), drop_privileges) };
        Write::serve(&kernel, request, (Ino(ino.0), offset), data, stamp, reply);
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
        let kernel = self.turn();
        let from = (Ino(from.0), from_offset);
        let to = (Ino(to.0), to_offset);
        if kernel.mapped.shares_a_page(&kernel.live.fs(), to.0, to.1..to.1.saturating_add(len)) {
            // The kernel then copies the bytes itself.
            return reply.error(Errno::EOPNOTSUPP);
        }
        let stamp = stamp(&kernel, request, to.0, clears_set_id(&kernel, request, to.0));
        // The kernel follows a synchronous write with an fsync, and a copy with none.
        let is_synchronous = handle.0 & SYNCHRONOUS != 0 || kernel.dirsync;
        kernel.killable(request, move |kernel| {
            let fs = kernel.live.fs();
            let copied = fs.writer().copy(from, to, len.min(MAX_COPY), stamp);
            // After an error, the kernel keeps the pages and the size that the copy has replaced.
            let undurable = |len: u64| kernel.drop_stale_pages(to.0, to.1..to.1 + len);
            let sync = |len| match is_synchronous && len > 0 {
                true => kernel.sync().map(|()| len).inspect_err(|_| undurable(len)),
                false => Ok(len),
            };
            written(copied.and_then(sync), reply);
        });
    }

    fn fsync(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(request, reply);
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(request, reply);
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.sync(request, reply);
    }

    fn opendir(&self, request: &Request, dir: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let kernel = self.turn();
        if let Err(error) = kernel.check_directory(&kernel.live.fs(), dir) {
            return reply.error(inode_errno(error));
        }
        reply.opened(kernel.open_listing(dir, request.pid()), FopenFlags::empty());
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        handle: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        let kernel = self.turn();
        let add = |Listed { name, cookie, attr }: Listed| {
            reply.add(INodeNo(attr.ino.0), cookie, file_attr(&attr).kind, OsStr::from_bytes(name))
        };
        match kernel.list(dir, handle, after, false, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(inode_errno(error)),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        handle: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let kernel = self.turn();
        let add = |Listed { name, cookie, attr }: Listed| {
            let trust = kernel.trust(Ino(dir.0)).min(kernel.trust_attr(&attr));
            reply.add(
                INodeNo(attr.ino.0),
                cookie,
                OsStr::from_bytes(name),
                &trust,
                &kernel.file_attr(&attr),
                generation(&attr),
            )
        };
        match kernel.list(dir, handle, after, true, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(inode_errno(error)),
        }
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        let kernel = self.turn();
        kernel.listings.lock().remove(&handle.0);
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        statfs(&self.turn().live.fs(), reply);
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
        let rule = match flags {
            0 => XattrRule::Any,
            libc::XATTR_CREATE => XattrRule::Create,
            libc::XATTR_REPLACE => XattrRule::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let ino = Ino(ino.0);
        let name = name.as_bytes().to_vec();
        let value = value.to_vec();
        let may_setgid = name != ACCESS_ACL || !is_outsider(&self.0, request, ino);
        self.turn().changing(request, move |kernel| {
            empty(
                kernel.live.fs().attributes().set_xattr(ino, &name, &value, rule, may_setgid),
                reply,
            )
        });
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        size: u32,
        reply: ReplyXattr,
    ) {
        let kernel = self.turn();
        let fs = kernel.live.fs();
        let found = fs.attributes().xattr(Ino(ino.0), name.as_bytes());
        if let Some(value) = found.as_ref().ok().filter(|_| size > 0) {
            kernel.open_by_handle.note_xattr(
                request.pid(),
                (&fs, Ino(ino.0)),
                name.as_bytes(),
                value,
            );
        }
        xattr(found, size, reply);
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let kernel = self.turn();
        let visible = |name: &Vec<u8>| request.uid() == Some(0) || !name.starts_with(b"trusted.");
        let join = |names: Vec<Vec<u8>>| {
            names.into_iter().filter(visible).flat_map(|name| name.into_iter().chain([0])).collect()
        };
        xattr(kernel.live.fs().attributes().xattr_names(Ino(ino.0)).map(join), size, reply);
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.turn().changing(request, move |kernel| {
            empty(kernel.live.fs().attributes().remove_xattr(Ino(ino.0), &name), reply)
        });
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
        const ZERO: i32 = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(ZERO | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return reply.error(Errno::EOPNOTSUPP);
        }
        let how =
            Allocate { zero: mode & ZERO != 0, keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0 };
        let clears = clears_set_id(&self.0, request, Ino(ino.0));
        let stamp = stamp(&self.0, request, Ino(ino.0), clears);
        self.turn().changing(request, move |kernel| {
            let result = kernel.live.fs().writer().allocate(Ino(ino.0), offset, len, how, stamp);
            if how.zero && result.is_ok() {
                kernel.mapped.punch(Ino(ino.0), offset..offset + len);
            }
            empty(result, reply);
        });
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let kernel = self.turn();
        let Ok(offset) = u64::try_from(offset) else { return reply.error(Errno::ENXIO) };
        match kernel.mapped.seek(&kernel.live.fs(), Ino(ino.0), offset, whence == libc::SEEK_HOLE) {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(inode_errno(error)),
        }
    }
}
