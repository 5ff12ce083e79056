//! Telling a node's own disk from a stranger's, on each kind of filesystem.

use crate::support::{Lab, Volume};

/// `mount` is a command that takes a device and a mount point.
fn a_disk_is_known_again_and_a_stranger_is_not(mkfs: &str, mount: &str) {
    let lab = Lab::new();
    // Detaching waits for the umount, and then frees the device.
    let plug = |image: &str| {
        lab.sh(&format!(
            "device=$(losetup -f --show {image}); trap 'losetup -d $device' EXIT
             {mount} $device disk"
        ))
    };
    lab.sh(&format!("mkdir disk; for n in own other; do truncate -s 320M $n; {mkfs} $n; done"));
    plug("own");
    let nodes = ["a", "b", "disk/gfr"].map(String::from);
    let volume = Volume::init(&lab, "", &nodes).and_mount("").filled(1);
    volume.umount();

    // The stranger usually gets the device that has just become free.
    lab.sh("rm -r disk/gfr; umount disk");
    plug("other");
    lab.run("gfrfs repair vol");
    assert_eq!(lab.sh("find disk -name gfr"), "");

    // It keeps that device, so the node's own disk returns under another number.
    lab.sh("mkdir aside; mount --move disk aside");
    plug("own");
    lab.sh("gfrfs repair vol; gfrfs status vol; rm -r a; gfrfs mount -o ro vol mnt");
    volume.assert_files();
}

#[test]
fn xfs_is_known_by_its_uuid() {
    a_disk_is_known_again_and_a_stranger_is_not("mkfs.xfs -q", "mount");
}

#[test]
fn btrfs_is_known_by_its_uuid() {
    a_disk_is_known_again_and_a_stranger_is_not("mkfs.btrfs -q", "mount");
}

#[test]
fn exfat_is_known_by_its_serial_number() {
    a_disk_is_known_again_and_a_stranger_is_not("mkfs.exfat", "mount.exfat-fuse");
}

#[test]
fn bindfs_is_known_by_the_disk_below_it() {
    let lab = Lab::new();
    lab.ext4_disk("below", 32);
    lab.sh("mkdir disk; bindfs below disk");
    Volume::init(&lab, "", &["a", "b", "disk/gfr"].map(String::from));
    lab.sh("rm -r disk/gfr; umount disk; mount -t tmpfs none below; bindfs below disk");
    lab.run("gfrfs repair vol");
    assert_eq!(lab.sh("ls disk"), "");
    lab.sh("mkdir aside; mount --move disk aside; umount -l below; bindfs below disk
        gfrfs repair vol; gfrfs status vol");
}

#[test]
fn the_subvolumes_of_one_btrfs_are_one_disk() {
    let lab = Lab::new();
    lab.sh("mkdir disk; truncate -s 400M image; mkfs.btrfs -q image; mount -o loop image disk
        for n in 1 2 3; do btrfs subvolume create disk/sub$n; done
        gfrfs init plain disk/dir{1..3}; gfrfs init vol disk/sub{1..3}");
    let (plain, volume) = (Volume::at(&lab, "plain").status(), Volume::at(&lab, "vol").status());
    let size = |status: &serde_json::Value| status["size_bytes"].as_f64().unwrap();
    assert!(size(&volume) < 1.1 * size(&plain), "{volume}\n{plain}");
    assert_eq!(volume["warnings"], plain["warnings"]);
    lab.sh("btrfs subvolume delete disk/sub2; gfrfs repair vol; gfrfs status vol");
}
