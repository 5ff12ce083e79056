//! A filesystem's id: the same wherever space is shared and after a remount, and never a stranger's.
//!
//! A device number will not do, since the next disk gets it. Where nothing lasts, the id holds for one
//! mount only. That is safe: an emptied node is then not made again until the admin asks.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, StatxFlags};

use super::mounts::{self, Mount};
use super::{BOOT_ID, BTRFS, ZFS, open_directory};
use crate::node::block::checksum;

const XFS: u32 = 0x5846_5342;
/// How many FUSE filesystems are followed down to the directories that they show.
const MAX_LAYERS: usize = 4;

/// An ioctl that needs no privilege, and puts a UUID at `offset` in a struct of `LEN` bytes.
struct Query<const LEN: usize> {
    group: u8,
    number: u8,
    offset: usize,
}

const XFS_IOC_FSGEOMETRY_V4: Query<112> = Query { group: b'X', number: 124, offset: 64 };
const BTRFS_IOC_FS_INFO: Query<1024> = Query { group: 0x94, number: 31, offset: 16 };
const FS_IOC_GETFSUUID: Query<17> = Query { group: 0x15, number: 0, offset: 1 };

impl<const LEN: usize> Query<LEN> {
    /// Any directory of the filesystem will do, and some may not be readable.
    fn ask(&self, path: &Path, mount: &Path) -> Option<u64> {
        let mut inside = path.ancestors().take_while(|dir| dir.starts_with(mount));
        let dir = inside.find_map(|dir| open_directory(dir).ok())?;
        let request = libc::_IOR::<[u8; LEN]>(self.group.into(), self.number.into());
        let mut answer = [0; LEN];
        // SAFETY: the request carries the buffer's length, and the kernel writes no more than that.
        let result = unsafe { libc::ioctl(dir.as_raw_fd(), request, answer.as_mut_ptr()) };
        digest(&answer[self.offset..][..16]).filter(|_| result == 0)
    }
}

/// A filesystem that was given no id has zeros.
fn digest(id: &[u8]) -> Option<u64> {
    id.iter().any(|&byte| byte != 0).then(|| checksum(0, id))
}

/// The id of the filesystem at `mount`, which holds the canonical `path`.
pub fn of(path: &Path, mount: &Path) -> io::Result<u64> {
    through_layers(path, mount, MAX_LAYERS)
}

fn through_layers(path: &Path, mount: &Path, layers: usize) -> io::Result<u64> {
    let device = path.metadata()?.dev();
    let lasting = match rustix::fs::statfs(path)?.f_type as u32 {
        XFS => XFS_IOC_FSGEOMETRY_V4.ask(path, mount),
        BTRFS => BTRFS_IOC_FS_INFO.ask(path, mount),
        ZFS => mounts::holding(path).and_then(|mount| zfs_pool(&mount.source)),
        _ => match rustix::fs::statvfs(path)?.f_fsid {
            // ext4 and others derive this from their UUID, and released volumes have stored it.
            id if id != 0 && id != device => Some(id),
            _ => mounts::holding(path).and_then(|mount| by_source(path, &mount, layers)),
        },
    };
    Ok(lasting.unwrap_or_else(|| this_mount(path, device)))
}

/// Datasets share their pool's space. Only later releases of OpenZFS show its GUID.
fn zfs_pool(dataset: &Path) -> Option<u64> {
    let pool = dataset.iter().next()?;
    let guid = std::fs::read(Path::new("/proc/spl/kstat/zfs").join(pool).join("guid"));
    digest(guid.as_deref().unwrap_or(pool.as_bytes()))
}

fn by_source(path: &Path, mount: &Mount, layers: usize) -> Option<u64> {
    let Mount { point, kind, source, .. } = mount;
    let name = source.as_os_str().as_bytes();
    if name.starts_with(b"//") || !source.is_absolute() {
        return names_a_share(kind, name).then(|| checksum(0, name));
    }
    if source.starts_with(point) {
        return None;
    }
    let found = source.metadata().ok()?;
    if found.file_type().is_block_device() {
        let known = || FS_IOC_GETFSUUID.ask(path, point);
        return udev_uuid(found.rdev()).or_else(known).or_else(|| serial_number(source));
    }
    // bindfs and the like show a directory, and live on its disk. A gfrfs volume does not.
    if !found.is_dir() || !kind.starts_with("fuse") || kind == "fuse.gfrfs" {
        return None;
    }
    let below = source.canonicalize().ok()?;
    through_layers(&below, &mounts::point(&below).ok()?, layers.checked_sub(1)?).ok()
}

/// Whether the source says which share this is, and not only which program serves it.
fn names_a_share(kind: &str, source: &[u8]) -> bool {
    source.contains(&b':') || source.starts_with(b"//") || matches!(kind, "virtiofs" | "9p")
}

fn udev_uuid(device: u64) -> Option<u64> {
    let mut links = std::fs::read_dir("/dev/disk/by-uuid").ok()?.flatten();
    let link = links.find(|link| link.path().metadata().is_ok_and(|to| to.rdev() == device))?;
    digest(link.file_name().as_bytes())
}

/// From the boot sector of an exFAT, NTFS or FAT. While the device is mounted, the page cache keeps it.
fn serial_number(device: &Path) -> Option<u64> {
    let mut sector = [0; 512];
    File::open(device).ok()?.read_exact_at(&mut sector, 0).ok()?;
    let kinds = [
        (3, "EXFAT   ", 100..104),
        (3, "NTFS    ", 72..80),
        (82, "FAT32", 67..71),
        (54, "FAT", 39..43),
    ];
    let (.., serial) =
        kinds.into_iter().find(|(at, mark, _)| sector[*at..].starts_with(mark.as_bytes()))?;
    digest(&sector[serial])
}

/// Since Linux 6.8 a mount has a number that is not used again before the next boot.
fn this_mount(path: &Path, device: u64) -> u64 {
    let wanted = StatxFlags::MNT_ID | StatxFlags::from_bits_retain(libc::STATX_MNT_ID_UNIQUE);
    let mount = rustix::fs::statx(CWD, path, AtFlags::empty(), wanted).map(|stat| stat.stx_mnt_id);
    let boot = BOOT_ID.as_deref().unwrap_or_default();
    checksum(device, &[boot, &mount.unwrap_or(0).to_le_bytes()].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn share(kind: &str, source: &str) -> Option<u64> {
        let mount = Mount {
            root: "/".into(),
            point: "/mnt".into(),
            kind: kind.into(),
            source: source.into(),
            device: String::new(),
            options: String::new(),
        };
        by_source(&mount.point, &mount, MAX_LAYERS)
    }

    #[test]
    fn a_share_is_known_by_its_name_unless_that_is_only_a_program() {
        assert_eq!(share("nfs", "nas:/a"), share("nfs4", "nas:/a"));
        assert_ne!(share("nfs4", "nas:/a"), share("nfs4", "nas:/b"));
        assert_ne!(share("cifs", "//nas/a"), share("cifs", "//other/a"));
        assert_eq!(share("fuse.s3fs", "s3fs"), None);
        assert_eq!(share("fuse", "/dev/null"), None);
    }

    #[test]
    fn the_datasets_of_a_pool_are_one_disk() {
        assert_eq!(zfs_pool("tank/a/b".as_ref()), zfs_pool("tank".as_ref()));
        assert_ne!(zfs_pool("tank/a".as_ref()), zfs_pool("other/a".as_ref()));
    }
}
