//! A source directory. Nothing in it is reached through a symbolic link, however it changes meanwhile.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self as sys, Mode, OFlags, ResolveFlags, SeekFrom};
use rustix::io::Errno;
use serde_bytes::ByteBuf;

use super::fiemap::begins_shared;
use crate::control::api::import::{BLOCK, digest};
use crate::fs::{Facts, join};
use crate::node::filesystem_id;
use crate::tree::Time;

const PIECE: u64 = 1 << 20;
/// Asking whether a file is shared costs a hard disk a seek or two.
const WORTH_ASKING: u64 = 256 << 10;
const LONGEST_XATTR: usize = 64 << 10;
pub const CHANGED: &str = "it has changed meanwhile";

/// What changes when a file does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    pub id: (u64, u64),
    pub mode: u32,
    pub size: u64,
    pub links: u64,
    mtime: Time,
    ctime: Time,
}

impl Stamp {
    // The types of these fields differ between architectures.
    #[allow(clippy::unnecessary_cast)]
    pub fn of(stat: &sys::Stat) -> Stamp {
        Stamp {
            id: (stat.st_dev as u64, stat.st_ino as u64),
            mode: stat.st_mode,
            size: stat.st_size as u64,
            links: stat.st_nlink as u64,
            mtime: Time { seconds: stat.st_mtime as i64, nanos: stat.st_mtime_nsec as u32 },
            ctime: Time { seconds: stat.st_ctime as i64, nanos: stat.st_ctime_nsec as u32 },
        }
    }

    pub fn is(&self, kind: u32) -> bool {
        self.mode & libc::S_IFMT == kind
    }

    /// Whether a file with these facts may be a copy of it.
    pub fn resembles(&self, facts: &Facts) -> bool {
        (self.mode, self.mtime) == (facts.mode, facts.mtime)
            && (self.size == facts.size || !self.is(libc::S_IFREG))
    }
}

/// A file of any kind. Only a regular one can be read.
pub struct Opened {
    pub file: File,
    pub stamp: Stamp,
}

impl Opened {
    /// The calls for extended attributes take no descriptor of a special file, but do take this.
    pub fn by_path(&self) -> String {
        format!("/proc/self/fd/{}", self.file.as_raw_fd())
    }

    pub fn facts(&self) -> io::Result<Facts> {
        let (stat, stamp) = (sys::fstat(&self.file)?, self.stamp);
        let mut facts = Facts {
            mode: stamp.mode,
            uid: stat.st_uid,
            gid: stat.st_gid,
            mtime: stamp.mtime,
            ..Facts::default()
        };
        let (major, minor) = (sys::major(stat.st_rdev), sys::minor(stat.st_rdev));
        match stamp.mode & libc::S_IFMT {
            libc::S_IFREG => facts.size = stamp.size,
            libc::S_IFCHR | libc::S_IFBLK => {
                facts.device = minor & 0xff | major << 8 | (minor & !0xff) << 12
            }
            libc::S_IFLNK => {
                facts.target = sys::readlinkat(&self.file, "", Vec::new())?.into_bytes().into();
                facts.size = facts.target.len() as u64;
            }
            _ => {}
        }
        let list = |out: &mut [u8]| match stamp.is(libc::S_IFREG) {
            true => sys::flistxattr(&self.file, out),
            false => sys::listxattr(self.by_path(), out),
        };
        // No name fits in one byte. With none at all, rustix would give 0 whatever the file has.
        if matches!(list(&mut [0]), Ok(0) | Err(Errno::NOTSUP)) {
            return Ok(facts);
        }
        let (mut names, mut value) = (vec![0; LONGEST_XATTR], vec![0; LONGEST_XATTR]);
        let len = list(&mut names)?;
        for name in names[..len].split(|&byte| byte == 0).filter(|name| Facts::keeps_xattr(name)) {
            let len = sys::getxattr(self.by_path(), name, &mut value[..])?;
            facts.xattrs.insert(ByteBuf::from(name), ByteBuf::from(&value[..len]));
        }
        Ok(facts)
    }

    /// The first piece of data from `offset` on. It begins with a block, and may have zeros.
    pub fn piece(&self, mut offset: u64) -> io::Result<Option<(u64, Vec<u8>)>> {
        let size = if self.stamp.is(libc::S_IFREG) { self.stamp.size } else { 0 };
        if offset < size && size > PIECE {
            offset = match sys::seek(&self.file, SeekFrom::Data(offset)) {
                Err(Errno::NXIO) => size,
                found => found? / BLOCK as u64 * BLOCK as u64,
            };
        }
        if offset >= size {
            return Ok(None);
        }
        let mut bytes = vec![0; PIECE.min(size - offset) as usize];
        match self.file.read_exact_at(&mut bytes, offset) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Err(io::Error::other(CHANGED))
            }
            read => read.map(|()| Some((offset, bytes))),
        }
    }

    /// Fails unless its data still has the digest `expected`.
    pub fn check_data(&self, expected: u64) -> io::Result<()> {
        let (mut at, mut sum) = (0, 0u64);
        while let Some((offset, bytes)) = self.piece(at)? {
            (at, sum) = (offset + bytes.len() as u64, sum.wrapping_add(digest(offset, &bytes)));
        }
        if sum == expected { Ok(()) } else { Err(io::Error::other(CHANGED)) }
    }

    pub fn check_unchanged(&self) -> io::Result<()> {
        if Stamp::of(&sys::fstat(&self.file)?) == self.stamp {
            Ok(())
        } else {
            Err(io::Error::other(CHANGED))
        }
    }

    /// Fails if a program has it open for writing.
    pub fn check_no_writers(&self) -> io::Result<()> {
        self.exclude_writers()?;
        // SAFETY: the command takes a number. It fails only where there was no lease.
        unsafe { libc::fcntl(self.file.as_raw_fd(), libc::F_SETLEASE, libc::F_UNLCK) };
        Ok(())
    }

    /// The same. Until this is closed, one that opens it so has to wait.
    pub fn exclude_writers(&self) -> io::Result<()> {
        const SET_SIGNAL: libc::c_int = 10;
        let fd = self.file.as_raw_fd();
        // SAFETY: these commands take a number. The signal for a lease becomes one that is ignored.
        let failed = unsafe {
            libc::fcntl(fd, SET_SIGNAL, libc::SIGURG) != 0
                || libc::fcntl(fd, libc::F_SETLEASE, libc::F_RDLCK) != 0
        };
        // Any other failure means that it can have no lease, as on a network share.
        if failed && io::Error::last_os_error().raw_os_error() == Some(libc::EAGAIN) {
            return Err(io::Error::other("a program has it open for writing"));
        }
        Ok(())
    }
}

pub struct Source {
    pub path: PathBuf,
    /// Equal for the directories of one filesystem.
    pub disk: String,
    root: OwnedFd,
    /// Whether its filesystem has snapshots or reflinks that FIEMAP tells of.
    may_share: bool,
    /// On tmpfs, a write through a mapping changes no time.
    pub hides_writes: bool,
}

/// The directory that `path` is in, and its last name.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    path.iter()
        .rposition(|&byte| byte == b'/')
        .map_or((b"", path), |at| (&path[..at], &path[at + 1..]))
}

impl Source {
    pub fn open(path: &Path) -> anyhow::Result<Source> {
        let path = path.canonicalize()?;
        let root = sys::open(&path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let kind = sys::fstatfs(&root)?.f_type;
        let may_share = [libc::BTRFS_SUPER_MAGIC, libc::XFS_SUPER_MAGIC].contains(&kind);
        Ok(Source {
            disk: filesystem_id(&path)?,
            path,
            root,
            may_share,
            hides_writes: kind == libc::TMPFS_MAGIC,
        })
    }

    /// Says `false` if another move has it. Some network filesystems cannot lock a directory, and tell nothing.
    pub fn claim(&self) -> bool {
        sys::flock(&self.root, sys::FlockOperation::NonBlockingLockExclusive)
            != Err(Errno::WOULDBLOCK)
    }

    /// Whether a snapshot or another file has the data of a large file too, so that deleting it frees nothing.
    pub fn is_shared(&self, path: &[u8], stamp: Stamp) -> bool {
        self.may_share
            && stamp.is(libc::S_IFREG)
            && stamp.size >= WORTH_ASKING
            && self.file(path, stamp).is_ok_and(|opened| begins_shared(&opened.file))
    }

    /// For people.
    pub fn show(&self, path: &[u8]) -> Vec<u8> {
        join(self.path.as_os_str().as_bytes(), path)
    }

    pub fn free(&self) -> io::Result<u64> {
        let space = sys::fstatvfs(&self.root)?;
        Ok(space.f_bavail.saturating_mul(space.f_frsize))
    }

    fn at(&self, path: &[u8], flags: OFlags) -> io::Result<OwnedFd> {
        let (path, flags) =
            (if path.is_empty() { b"." } else { path }, flags | OFlags::CLOEXEC | OFlags::NOFOLLOW);
        Ok(sys::openat2(
            &self.root,
            path,
            flags,
            Mode::empty(),
            ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS,
        )?)
    }

    pub fn directory(&self, path: &[u8]) -> io::Result<Opened> {
        let file = File::from(self.at(path, OFlags::DIRECTORY)?);
        Ok(Opened { stamp: Stamp::of(&sys::fstat(&file)?), file })
    }

    /// Fails unless the file at `path` is as `stamp` says.
    pub fn file(&self, path: &[u8], stamp: Stamp) -> io::Result<Opened> {
        let flags =
            if stamp.is(libc::S_IFREG) { OFlags::NONBLOCK | OFlags::NOCTTY } else { OFlags::PATH };
        let opened = Opened { file: self.at(path, flags)?.into(), stamp };
        opened.check_unchanged().map(|()| opened)
    }

    pub fn has(&self, path: &[u8]) -> bool {
        self.at(path, OFlags::PATH).is_ok()
    }

    /// Removes a name, if it still leads to the file `id`.
    pub fn remove(&self, path: &[u8], id: (u64, u64), flags: sys::AtFlags) -> io::Result<()> {
        let (dir, name) = split(path);
        let dir = self.at(dir, OFlags::DIRECTORY | OFlags::PATH)?;
        if Stamp::of(&sys::statat(&dir, name, sys::AtFlags::SYMLINK_NOFOLLOW)?).id != id {
            return Err(io::Error::other(CHANGED));
        }
        Ok(sys::unlinkat(&dir, name, flags)?)
    }
}
