//! A file's attributes.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

/// An inode number. It is never reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Ino = Ino(1);
    /// The directory `.snapshots`, which is not stored.
    pub const SNAPSHOTS: Ino = Ino(2);
    pub const FIRST: Ino = Ino(3);
}

/// Seconds since 1970, which may be negative, plus nanoseconds, which never are.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

const BILLION: i128 = 1_000_000_000;

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Time { seconds: nanos.div_euclid(BILLION) as i64, nanos: nanos.rem_euclid(BILLION) as u32 }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        let epoch = SystemTime::UNIX_EPOCH;
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole =
            if time.seconds < 0 { epoch.checked_sub(seconds) } else { epoch.checked_add(seconds) };
        whole
            .and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into())))
            .unwrap_or(epoch)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileKind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    /// The type and permission bits, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    /// The bytes in extents, which leaves holes out.
    pub allocated: u64,
    /// A device's number, as the kernel encodes it in 32 bits.
    pub device: u32,
    /// A directory's parent.
    pub parent: Option<Ino>,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
}

impl Inode {
    pub fn new(mode: u32, uid: u32, gid: u32, now: Time) -> Inode {
        let links = if mode & libc::S_IFMT == libc::S_IFDIR { 2 } else { 1 };
        Inode { mode, uid, gid, links, atime: now, mtime: now, ctime: now, ..Inode::default() }
    }

    pub fn kind(&self) -> FileKind {
        match self.mode & libc::S_IFMT {
            libc::S_IFDIR => FileKind::Directory,
            libc::S_IFLNK => FileKind::Symlink,
            libc::S_IFIFO => FileKind::Fifo,
            libc::S_IFSOCK => FileKind::Socket,
            libc::S_IFCHR => FileKind::CharDevice,
            libc::S_IFBLK => FileKind::BlockDevice,
            _ => FileKind::File,
        }
    }

    pub fn is_dir(&self) -> bool {
        self.kind() == FileKind::Directory
    }

    /// Records a change of contents.
    pub fn touch(&mut self, now: Time) {
        self.mtime = now;
        self.ctime = now;
    }
}
