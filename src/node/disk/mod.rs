//! Which filesystem a directory is on, and how full that is.
//!
//! Every probe asks, so the answers come from the kernel's memory, and no descriptor is kept.

mod devices;
mod drives;
mod identity;
mod mounts;
mod smart;
mod smartctl;
mod space;

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use super::{Disk, Result};
pub use drives::smart_interval;
pub use mounts::{holding as mount_holding, mount_table};
pub use smart::{Drive, Verdict};
pub use space::UncountedWrites;

const BTRFS: u32 = 0x9123_683e;
const ZFS: u32 = 0x2fc1_2fc1;

static BOOT_ID: LazyLock<Option<Vec<u8>>> =
    LazyLock::new(|| std::fs::read("/proc/sys/kernel/random/boot_id").ok());

/// Tells apart equal filesystem ids on different machines, as cloned images have.
static MACHINE: LazyLock<u64> = LazyLock::new(|| {
    super::block::checksum(0, &std::fs::read("/etc/machine-id").unwrap_or_default())
});

pub fn open_directory(path: &Path) -> std::io::Result<File> {
    File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path)
}

fn name(id: u64) -> String {
    format!("{:016x}-{id:016x}", *MACHINE)
}

/// Equal for directories that share their space.
pub fn filesystem_id(path: &Path) -> Result<String> {
    let path = path.canonicalize()?;
    Ok(name(identity::of(&path, &mounts::point(&path)?)?))
}

/// Also returns where to note writes, if the filesystem is late to count them.
pub fn describe(path: &Path) -> Result<(Disk, Option<Arc<UncountedWrites>>)> {
    let path = path.canonicalize()?;
    let mount = mounts::point(&path)?;
    let id = identity::of(&path, &mount)?;
    let uncounted = UncountedWrites::of(&path, id)?;
    let measured = space::measure(&path, uncounted.as_deref())?;
    let id = name(id);
    let read_only = mounts::is_read_only(&path)?;
    let device = devices::in_sysfs(&path)?;
    let disks = devices::disks(&device);
    // Of the disks under an array, the worst speaks for all.
    let drive =
        disks.iter().rev().map(|it| drives::describe(it)).max_by_key(|it| it.health.severity());
    let devices = devices::names(disks);
    let rotational = devices::is_rotational(&device);
    let mount = mount.to_string_lossy().into_owned();
    Ok((Disk { id, devices, drive, mount, read_only, rotational, ..measured }, uncounted))
}

/// Where a directory would lie, whether or not it exists yet.
pub struct MountInfo {
    /// The nearest directory on its path that exists.
    pub nearest: PathBuf,
    /// The mount point of the filesystem that would hold it.
    pub mount: PathBuf,
    /// Whether that filesystem is the one at `/`.
    pub on_system_disk: bool,
    /// A directory on its path where `/etc/fstab` has a filesystem, and none is mounted.
    pub unmounted: Option<PathBuf>,
}

impl MountInfo {
    pub fn of(path: &Path) -> Result<MountInfo> {
        let path = std::path::absolute(path)?;
        let nearest = path.ancestors().find(|dir| dir.is_dir()).unwrap_or(&path).canonicalize()?;
        let mount = mounts::point(&nearest)?;
        let root = Path::new("/");
        let on_system_disk = identity::of(&nearest, &mount)? == identity::of(root, root)?;
        let is_missing = |planned: &PathBuf| {
            (nearest.starts_with(planned) || path.starts_with(planned))
                && !mount.starts_with(planned.canonicalize().as_ref().unwrap_or(planned))
        };
        let unmounted = mounts::planned().into_iter().find(is_missing);
        Ok(MountInfo { nearest, mount, on_system_disk, unmounted })
    }
}
