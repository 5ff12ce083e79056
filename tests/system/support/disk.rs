//! Real filesystems on loop devices, and what happens to real disks.
//!
//! A loop device goes with its last mount, and the lab's watchdog thaws what a test leaves frozen.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::time::SystemTime;

use super::{Lab, Outcome, quoted, wait_until};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Filesystem {
    Ext4,
    /// At least 300 MiB, of which it keeps 80 for itself.
    Xfs,
    /// At least 16 MiB.
    Btrfs,
}

/// The image `NAME.img`, mounted at `NAME`.
pub struct Disk<'a> {
    lab: &'a Lab,
    pub name: String,
    pub filesystem: Filesystem,
}

impl Lab {
    /// Makes a filesystem on a loop device, and mounts it at `name`.
    #[track_caller]
    pub fn real_disk(&self, name: &str, filesystem: Filesystem, mib: u64) -> Disk<'_> {
        let disk = Disk { lab: self, name: name.into(), filesystem };
        let mkfs = match filesystem {
            Filesystem::Ext4 => "mkfs.ext4 -q -m 0",
            Filesystem::Xfs => "mkfs.xfs -q",
            // As btrfs advises for small disks, where separate block groups would waste most of one.
            Filesystem::Btrfs => "mkfs.btrfs -q --mixed",
        };
        // A new file, since a loop device may still hold an earlier disk of this name.
        disk.sh(&format!(
            r#"mkdir -p "$disk"; rm -f "$image"; truncate -s {mib}M "$image"; {mkfs} "$image""#
        ));
        disk.mount();
        disk
    }
}

impl Disk<'_> {
    pub fn path(&self) -> PathBuf {
        self.lab.path(&self.name)
    }

    fn run(&self, script: &str) -> Outcome {
        self.lab.run(&format!(r#"disk={}; image=$disk.img; {script}"#, quoted(&self.name)))
    }

    #[track_caller]
    fn sh(&self, script: &str) -> String {
        self.run(script).succeeds().stdout.trim_end().to_owned()
    }

    /// The disk drops out: what was not synced is lost, and writes fail until it is mounted again.
    /// On btrfs, the kernel's cache still answers what reads it can.
    #[track_caller]
    pub fn shut_down(&self) {
        if self.filesystem != Filesystem::Btrfs {
            self.sh(r#"xfs_io -x -c shutdown "$disk""#);
            return;
        }
        // Not every kernel's btrfs has that call. So the device loses all but its first sector, and
        // btrfs gives up at its next commit.
        let device = File::open(self.sh(r#"findmnt -no SOURCE -M "$disk""#)).unwrap();
        // Opening it later could need the device.
        let root = File::open(self.path()).unwrap();
        limit_size(&device, 512);
        wait_until("btrfs has given up", || {
            // The commit fails, or does nothing once btrfs is read-only.
            let _commit = rustix::fs::syncfs(&root);
            root.set_modified(SystemTime::now()).is_err()
        });
    }

    /// Writes to it hang, unkillably, until it is thawed.
    #[track_caller]
    pub fn freeze(&self) {
        self.sh(r#"fsfreeze --freeze "$disk""#);
    }

    #[track_caller]
    pub fn thaw(&self) {
        self.sh(r#"fsfreeze --unfreeze "$disk""#);
    }

    /// Unmounts it as soon as everyone has let go of it.
    #[track_caller]
    pub fn unmount(&self) {
        self.lab.when_not_busy(&format!("umount {}", quoted(&self.name)));
    }

    /// Mounts it on whichever loop device is free, as a disk that is plugged in gets a name.
    #[track_caller]
    pub fn mount(&self) {
        wait_until("the old loop device is gone", || self.sh(r#"losetup -j "$image""#).is_empty());
        self.sh(r#"mount -o loop "$image" "$disk""#);
    }
}

/// `losetup --sizelimit`, which that program refuses for a device in use.
fn limit_size(device: &File, bytes: u64) {
    const LOOP_SET_STATUS64: libc::Ioctl = 0x4C04;
    const LOOP_GET_STATUS64: libc::Ioctl = 0x4C05;
    const SIZE_LIMIT: usize = 4;
    let mut info = [0u64; 29];
    // SAFETY: `info` has the size and alignment of the kernel's `struct loop_info64`.
    assert_eq!(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_GET_STATUS64, &mut info) }, 0);
    info[SIZE_LIMIT] = bytes;
    // SAFETY: as above.
    assert_eq!(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_SET_STATUS64, &info) }, 0);
}
