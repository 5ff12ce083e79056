//! How much a filesystem can still take, where `statfs` does not simply say.
//!
//! Some count a write only seconds after its `fsync`, and would hand the same room out twice. And room
//! is no use without inodes.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::StatVfs;
use rustix::ioctl::{Getter, Opcode, ioctl, opcode};

use super::{BTRFS, ZFS};
use crate::node::{Disk, Result};

/// ZFS, bcachefs, NFS, SMB, SMB2 and CephFS.
const OTHERS_THAT_LAG: [u32; 6] = [ZFS, 0xca45_1a4e, 0x6969, 0xff53_4d42, 0xfe53_4d42, 0x00c3_6400];
/// Those count a write within this time.
const LAG: Duration = Duration::from_secs(30);
/// A btrfs that mixes data with metadata refuses writes while it still calls 3 to 6 MB free.
const MIXED_MARGIN: u64 = 8 << 20;
/// What a filesystem that reports no size, as ramfs does, is taken to hold.
const UNBOUNDED: u64 = 1 << 50;
/// The inodes that are kept for journals, packs and what is in flight.
const SPARE_INODES: u64 = 256;

/// The key is the filesystem's id, since nodes may share one.
static BY_FILESYSTEM: Mutex<BTreeMap<u64, Arc<UncountedWrites>>> = Mutex::new(BTreeMap::new());

/// What this process has done to one filesystem, and `statfs` may not show yet.
pub struct UncountedWrites {
    /// Whether `syncfs` brings the count up to date. If not, only time does.
    is_btrfs: bool,
    recent: Mutex<RecentWrites>,
}

struct RecentWrites {
    /// The bytes written in each second.
    writes: VecDeque<(Instant, u64)>,
    /// Whether anything else may have changed the count: a delete, or an earlier process.
    in_doubt: bool,
}

impl UncountedWrites {
    /// `None` for a filesystem that counts at once.
    pub(super) fn of(path: &Path, id: u64) -> Result<Option<Arc<UncountedWrites>>> {
        let kind = rustix::fs::statfs(path)?.f_type as u32;
        if kind != BTRFS && !OTHERS_THAT_LAG.contains(&kind) {
            return Ok(None);
        }
        let recent = Mutex::new(RecentWrites { writes: VecDeque::new(), in_doubt: true });
        let writes = UncountedWrites { is_btrfs: kind == BTRFS, recent };
        Ok(Some(BY_FILESYSTEM.lock().entry(id).or_insert(writes.into()).clone()))
    }

    pub fn note_write(&self, bytes: u64) {
        let now = Instant::now();
        let writes = &mut self.recent.lock().writes;
        match writes.back_mut() {
            Some((at, sum)) if self.is_btrfs || now - *at < Duration::from_secs(1) => *sum += bytes,
            _ => writes.push_back((now, bytes)),
        }
    }

    pub fn note_delete(&self) {
        self.recent.lock().in_doubt = true;
    }

    /// The bytes that `space` may yet lose. btrfs is made to count when that matters.
    fn bytes(&self, path: &Path, space: &StatVfs) -> Result<u64> {
        let mut recent = self.recent.lock();
        recent.writes.retain(|(at, _)| self.is_btrfs || at.elapsed() < LAG);
        let written = recent.writes.iter().map(|(_, bytes)| bytes).sum();
        let free = space.f_bavail.saturating_mul(space.f_frsize);
        let matters = written > free / 32 || recent.in_doubt && free < 64 << 30;
        if !self.is_btrfs || !matters {
            return Ok(written);
        }
        let began = Instant::now();
        recent.in_doubt = false;
        recent.writes.push_back((began + Duration::from_nanos(1), 0));
        drop(recent);
        rustix::fs::syncfs(File::open(path)?)?;
        // Until here, another probe still had to count them.
        self.recent.lock().writes.retain(|&(at, _)| at > began);
        Ok(0)
    }
}

/// `path` must be on btrfs.
fn has_mixed_groups(path: &Path) -> Result<bool> {
    const GET_FEATURES: Opcode = opcode::read::<[u64; 3]>(0x94, 57);
    const MIXED_GROUPS: u64 = 1 << 2;
    let file = File::open(path)?;
    // SAFETY: btrfs answers this call with three words of flags, the incompatible features last.
    let [_, _, features] = unsafe { ioctl(file, Getter::<GET_FEATURES, [u64; 3]>::new()) }?;
    Ok(features & MIXED_GROUPS != 0)
}

/// What the free inodes can hold, at the usual size of a segment on such a disk.
fn room_by_inodes(space: &StatVfs) -> u64 {
    // A filesystem that makes inodes as it goes reports none.
    if space.f_files == 0 {
        return u64::MAX;
    }
    let segment = (space.f_blocks.saturating_mul(space.f_frsize) / 128).min(4 << 20);
    space.f_favail.saturating_sub(SPARE_INODES.min(space.f_files / 8)).saturating_mul(segment)
}

/// Its size and what is free, in a [`Disk`] that has yet to be named.
pub(super) fn measure(path: &Path, writes: Option<&UncountedWrites>) -> Result<Disk> {
    let mut space = rustix::fs::statvfs(path)?;
    if space.f_blocks == 0 {
        return Ok(Disk { total: UNBOUNDED, free: UNBOUNDED, ..Disk::default() });
    }
    let mut uncounted = 0;
    if let Some(writes) = writes {
        uncounted = writes.bytes(path, &space)?;
        space = rustix::fs::statvfs(path)?;
        uncounted += if writes.is_btrfs && has_mixed_groups(path)? { MIXED_MARGIN } else { 0 };
    }
    let free = space.f_bavail.saturating_mul(space.f_frsize).saturating_sub(uncounted);
    let by_inodes = room_by_inodes(&space);
    Ok(Disk {
        total: space.f_blocks.saturating_mul(space.f_frsize),
        free: free.min(by_inodes),
        lacks_inodes: by_inodes < free / 2,
        ..Disk::default()
    })
}
