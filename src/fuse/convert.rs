//! Our types in the kernel's terms.

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, ReplyStatfs};

use crate::fs::{Attr, Error, Fs, MAX_NAME, Quota};
use crate::store;
use crate::tree::{FileKind, Ino};

/// Every write is a round trip, so programs that heed `st_blksize` should make few.
const PREFERRED_IO: u32 = 128 << 10;

/// For a request that names an inode and no entry. If that is not found it has gone, with its
/// snapshot or under a reader. The C library would take `ENOENT` for the end of a directory.
pub fn inode_errno(error: Error) -> Errno {
    if error == Error::NotFound { Errno::ESTALE } else { errno(error) }
}

/// The one place where errors become errno.
pub fn errno(error: Error) -> Errno {
    match error {
        Error::NotFound => Errno::ENOENT,
        Error::Stale => Errno::ESTALE,
        Error::Exists => Errno::EEXIST,
        Error::NotDirectory => Errno::ENOTDIR,
        Error::IsDirectory => Errno::EISDIR,
        Error::NotEmpty => Errno::ENOTEMPTY,
        Error::NameTooLong => Errno::ENAMETOOLONG,
        Error::Invalid => Errno::EINVAL,
        Error::NotPermitted => Errno::EPERM,
        Error::CrossesTrees => Errno::EXDEV,
        Error::IsDataset => Errno::EBUSY,
        Error::OverQuota => Errno::EDQUOT,
        Error::TooManyLinks => Errno::EMLINK,
        Error::TooLarge => Errno::EFBIG,
        Error::NoXattr => Errno::ENODATA,
        Error::XattrTooLarge => Errno::E2BIG,
        Error::Unsupported => Errno::EOPNOTSUPP,
        Error::PastEnd => Errno::ENXIO,
        Error::NoSpace | Error::Store(store::Error::Full) => Errno::ENOSPC,
        Error::ReadOnly | Error::Store(store::Error::NoQuorum) => Errno::EROFS,
        // The store has logged which nodes are to blame.
        Error::Store(store::Error::Unreadable) => Errno::EIO,
        Error::NoSnapshot { .. } => Errno::ENOENT,
        Error::SnapshotExists { .. } => Errno::EEXIST,
        Error::SnapshotName { .. } | Error::Dataset { .. } => Errno::EINVAL,
        Error::TooManyTrees => Errno::ENOSPC,
        Error::Cancelled => Errno::EINTR,
        Error::Stopped
        | Error::Unrecorded
        | Error::InDoubt
        | Error::NoCheckpoint
        | Error::NoCheckpointOnFastNodes
        | Error::NotOnBulkNodes
        | Error::Replica(_)
        | Error::FlushHeld(_)
        | Error::Store(_)
        | Error::Malformed(_) => {
            log::error!("an operation failed: {error}");
            Errno::EIO
        }
    }
}

pub fn file_attr(Attr { ino, inode, .. }: &Attr) -> FileAttr {
    FileAttr {
        ino: INodeNo(ino.0),
        size: inode.size,
        blocks: inode.allocated.div_ceil(512),
        atime: inode.atime.into(),
        mtime: inode.mtime.into(),
        ctime: inode.ctime.into(),
        crtime: inode.born.unwrap_or_default().into(),
        kind: match inode.kind() {
            FileKind::File => FileType::RegularFile,
            FileKind::Directory => FileType::Directory,
            FileKind::Symlink => FileType::Symlink,
            FileKind::Fifo => FileType::NamedPipe,
            FileKind::Socket => FileType::Socket,
            FileKind::CharDevice => FileType::CharDevice,
            FileKind::BlockDevice => FileType::BlockDevice,
        },
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: PREFERRED_IO,
        flags: 0,
    }
}

pub fn generation(attr: &Attr) -> Generation {
    Generation(attr.generation.into())
}

/// Every count fits in 32 bits, or an older program would get `EOVERFLOW` in place of them all.
pub fn statfs(fs: &Fs, ino: Ino, reply: ReplyStatfs) {
    const MOST: u64 = i32::MAX as u64;
    let mut space = fs.admission().space();
    if let Some(Quota { used, room, limit }) = fs.datasets().quota(ino) {
        space.free = space.free.min(room);
        space.total = used.saturating_add(space.free).min(limit);
    }
    let block = space.total.div_ceil(MOST).next_power_of_two().clamp(4096, 1 << 30);
    let blocks = (space.total / block).min(MOST);
    let free = (space.free / block).min(blocks);
    // There is no table of inodes to fill up; each needs only a little room.
    let made = fs.names().files_made().min(MOST / 2);
    let more_files = (space.free / 1024).min(MOST - made);
    let block = block as u32;
    reply.statfs(blocks, free, free, made + more_files, more_files, block, MAX_NAME as u32, block);
}
