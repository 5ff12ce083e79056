//! The machine that the docs speak of, with `/srv`, `/mnt`, and disks at `/disk1` and so on.

use crate::support::{Disk, Filesystem, Lab, Volume};

/// A lab whose `/` is its own. It has the system's programs, and nothing in `/srv` and `/mnt`.
pub fn lab() -> Lab {
    let lab = Lab::new();
    lab.disk("root", 2048);
    lab.sh(r#"mount --make-unbindable root; mkdir root/{srv,mnt,old}
        for path in /{bin,sbin,lib*,usr,etc,dev,proc,sys,run,var,tmp} \
                "$REPO" "$(dirname "$(command -v gfrfs)")" "$(dirname "$PWD")"; do
            mkdir -p "root$path"; mount --rbind "$path" "root$path"
        done
        ln -s /srv/vol logs
        pivot_root root root/old; umount -l /old"#);
    lab.sh("for n in $(seq 6); do echo /disk$n.img /disk$n auto loop; done >/fstab");
    lab.set_env("LIBMOUNT_FSTAB", "/fstab");
    lab
}

/// Mounts a new disk at `/diskNUMBER`.
pub fn new_disk(lab: &Lab, number: u64) -> Disk<'_> {
    let (filesystem, mib) = match number {
        1 | 4 => (Filesystem::Xfs, 300),
        5 | 6 => (Filesystem::Btrfs, 128),
        _ => (Filesystem::Ext4, 128),
    };
    lab.real_disk(&format!("/disk{number}"), filesystem, mib)
}

/// Names the docs' volume, and makes nothing.
pub fn pool(lab: &Lab) -> Volume<'_> {
    Volume { lab, dir: "/srv/vol".into(), mnt: "/mnt/pool".into(), options: "allow_other".into() }
}

/// Asserts that the mounted volume is healthy, and leaves it mounted without `nodes`, which are as
/// many as it says that it can lose.
#[track_caller]
pub fn assert_healthy_and_lose(volume: &Volume, nodes: [u64; 2]) {
    let status = volume.status();
    assert!(status["state"] == "healthy" && status["can_lose"] == nodes.len(), "{status}");
    assert_eq!(volume.run("gfrfs scrub /srv/vol --json").succeeds().json()["blocks_mended"], 0);
    volume.umount();
    volume.sh(&format!("umount /disk{} /disk{}", nodes[0], nodes[1]));
    volume.try_mount("ro").succeeds();
}

/// The docs' volume, on nodes inside it, and mounted.
pub fn mounted_pool(lab: &Lab) -> Volume<'_> {
    lab.sh("gfrfs mount --create -o allow_other,dev,suid /srv/vol /mnt/pool");
    pool(lab)
}
