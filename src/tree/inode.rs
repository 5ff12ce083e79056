//! A file's attributes.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::{Malformed, Result, decode, encode};

/// An inode number. Only one that a crash has kept out of every commit is handed out again.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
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

impl Time {
    pub fn is_valid(&self) -> bool {
        i128::from(self.nanos) < BILLION
    }
}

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

/// The flags of chattr(1), by their numbers in Linux.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flags(pub u32);

impl Flags {
    pub const IMMUTABLE: Flags = Flags(0x10);
    pub const APPEND_ONLY: Flags = Flags(0x20);
    pub const NO_DUMP: Flags = Flags(0x40);
    /// With either, a file keeps its names, its attributes and the bytes that it has.
    pub const PROTECTED: Flags = Flags(Flags::IMMUTABLE.0 | Flags::APPEND_ONLY.0);

    pub fn has_any(self, flags: Flags) -> bool {
        self.0 & flags.0 != 0
    }
}

/// A birth time as it is stored. Reads move no access time, so that is mostly the same.
#[derive(Serialize, Deserialize)]
enum Birth {
    Unknown,
    AsAccessed,
    At(Time),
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
    /// These two are stored behind the rest, where an inode of format 1 ends.
    #[serde(skip)]
    pub born: Option<Time>,
    #[serde(skip)]
    pub flags: Flags,
}

impl Inode {
    pub fn new(mode: u32, uid: u32, gid: u32, now: Time) -> Inode {
        let links = if mode & libc::S_IFMT == libc::S_IFDIR { 2 } else { 1 };
        let (atime, mtime, ctime, born) = (now, now, now, Some(now));
        Inode { mode, uid, gid, links, atime, mtime, ctime, born, ..Inode::default() }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let birth = match self.born {
            None => Birth::Unknown,
            Some(born) if born == self.atime => Birth::AsAccessed,
            Some(born) => Birth::At(born),
        };
        encode(&(self, birth, self.flags))
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Inode> {
        let (inode, rest): (Inode, _) =
            postcard::take_from_bytes(bytes).map_err(|_| Malformed("inode"))?;
        if rest.is_empty() {
            return Ok(inode);
        }
        let (birth, flags) = decode(rest, "inode")?;
        let born = match birth {
            Birth::Unknown => None,
            Birth::AsAccessed => Some(inode.atime),
            Birth::At(born) => Some(born),
        };
        Ok(Inode { born, flags, ..inode })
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

    /// What counts toward a quota: its data, in the blocks that `stat` reports.
    pub fn used(&self) -> u64 {
        self.allocated.div_ceil(512).saturating_mul(512)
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
