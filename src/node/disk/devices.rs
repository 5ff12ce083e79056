//! The physical disks under a filesystem, as far as sysfs shows them.
//!
//! A partition leads to its disk, and a device of the device mapper or of md to those that it is made
//! of. The names hold for one boot of one machine, and are never stored.

use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{major, minor};

use super::{BOOT_ID, mounts};
use crate::node::block::checksum;

pub const UDEV: &str = "/run/udev/data";
/// Deeper than any real stack of partitions, RAID, encryption and logical volumes.
const MAX_LAYERS: usize = 8;

/// The names of the whole disks under the block device whose directory in sysfs is `device`.
fn disks_under(device: &Path, layers: usize) -> Vec<String> {
    let Ok(mut device) = device.canonicalize() else { return Vec::new() };
    if device.join("partition").exists() {
        device.pop();
    }
    let parts = std::fs::read_dir(device.join("slaves")).into_iter().flatten().flatten();
    let parts = parts.take_while(|_| layers > 0);
    let below: Vec<String> = parts.flat_map(|part| disks_under(&part.path(), layers - 1)).collect();
    // A mapping whose disk has been pulled is no disk itself.
    if below.is_empty() && !device.join("dm").exists() {
        // The next disk gets the same name. Since Linux 5.15 it gets another sequence number.
        let sequence = std::fs::read_to_string(device.join("diskseq")).unwrap_or_default();
        let name = device.file_name().unwrap_or_default().to_string_lossy();
        vec![format!("{name}#{}", sequence.trim())]
    } else {
        below
    }
}

fn numbered(device: u64) -> PathBuf {
    format!("/sys/dev/block/{}:{}", major(device), minor(device)).into()
}

/// What udev, whose records are in `udev`, knows of the device whose directory in sysfs is `device`.
pub fn udev_record(udev: &Path, device: &Path) -> Option<String> {
    let number = std::fs::read_to_string(device.join("dev")).ok()?;
    std::fs::read_to_string(udev.join(format!("b{}", number.trim()))).ok()
}

/// Finds `source`, which may be a link of udev's, among `all` devices of sysfs. It is for a process that
/// has no such file in its `/dev`.
fn named(all: &Path, udev: &Path, source: &Path) -> Option<PathBuf> {
    let name = source.strip_prefix("/dev").ok()?;
    let is_link = |line: &str| line.strip_prefix("S:").is_some_and(|link| Path::new(link) == name);
    let has_name = |device: &PathBuf| {
        device.ends_with(name)
            || udev_record(udev, device).is_some_and(|it| it.lines().any(is_link))
    };
    std::fs::read_dir(all).ok()?.flatten().map(|it| it.path()).find(has_name)
}

/// btrfs gives each subvolume a device number of its own, and names its disk only as the mount's source.
fn source_device(path: &Path) -> Option<PathBuf> {
    let source =
        mounts::holding(path).map(|mount| mount.source).filter(|it| it.starts_with("/dev"))?;
    match source.metadata() {
        Ok(found) => found.file_type().is_block_device().then(|| numbered(found.rdev())),
        Err(_) => named(Path::new("/sys/class/block"), Path::new(UDEV), &source),
    }
}

/// The directory in sysfs of the block device under the canonical `path`. It need not exist.
pub fn in_sysfs(path: &Path) -> io::Result<PathBuf> {
    let own = path.metadata()?.dev();
    Ok((major(own) == 0).then(|| source_device(path)).flatten().unwrap_or_else(|| numbered(own)))
}

/// The disks under `device`. A filesystem with no block device has none.
pub fn disks(device: &Path) -> Vec<String> {
    let mut names = disks_under(device, MAX_LAYERS);
    names.sort_unstable();
    names.dedup();
    names
}

/// Names for those that no other machine has.
pub fn names(names: Vec<String>) -> Vec<String> {
    let Some(boot) = BOOT_ID.as_ref().map(|id| checksum(0, id)) else { return Vec::new() };
    names.into_iter().map(|name| format!("{boot:016x}-{name}")).collect()
}

/// A partition has the queue of its disk, and a stacked device says so if any under it does.
pub fn is_rotational(device: &Path) -> bool {
    let queue = if device.join("partition").exists() { "../queue" } else { "queue" };
    std::fs::read(device.join(queue).join("rotational")).is_ok_and(|flag| flag.starts_with(b"1"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stack_of_devices_leads_to_the_whole_disks_under_it() {
        let sys = tempfile::tempdir().unwrap();
        let at = |path: &str| sys.path().join(path);
        for dir in ["sda/sda1/partition", "sdb/slaves", "md0/slaves", "dm-0/slaves"] {
            std::fs::create_dir_all(at(dir)).unwrap();
        }
        for (link, to) in
            [("md0/slaves/a", "sda/sda1"), ("md0/slaves/b", "sdb"), ("dm-0/slaves/m", "md0")]
        {
            std::os::unix::fs::symlink(at(to), at(link)).unwrap();
        }
        let mut disks = disks_under(&at("dm-0"), MAX_LAYERS);
        disks.sort_unstable();
        assert_eq!(disks, ["sda#", "sdb#"]);

        std::fs::create_dir_all(at("dm-1/dm")).unwrap();
        std::fs::write(at("dm-1/dev"), "253:1\n").unwrap();
        std::fs::write(at("b253:1"), "S:mapper/pulled\nS:disk/by-id/dm-name-pulled\n").unwrap();
        let find = |source| named(sys.path(), sys.path(), Path::new(source));
        assert_eq!(find("/dev/disk/by-id/dm-name-pulled"), Some(at("dm-1")));
        assert_eq!((find("/dev/sdb"), find("/dev/mapper/other")), (Some(at("sdb")), None));
        assert_eq!(disks_under(&at("dm-1"), MAX_LAYERS), [""; 0]);
    }
}
