//! Filesystems whose `statfs` says that they have more room than they do.

use super::{Reached, volume};
use crate::support::{Filesystem, Lab, MIB, Volume};

/// Moves files of `size` in until one is refused. All that `mv` took must be whole after a crash.
fn move_in_until_full(volume: &Volume, size: &str, between: &str, least: u64) {
    let moved = volume.sh(&format!(
        "for number in $(seq 2000); do
             head -c {size} /dev/urandom >$number; sum=$(md5sum $number)
             mv $number mnt/ 2>complaint || break
             echo \"$sum\" >>sums; {between}
         done
         grep -q 'No space' complaint; sync mnt; wc -l <sums"
    ));
    assert!(moved.parse::<u64>().unwrap() >= least, "only {moved} files fit");
    let status = volume.status();
    assert!(status["state"] == "healthy" && !volume.log().contains("offline"), "{status}");
    volume.crash();
    volume.mount();
    volume.sh(&format!(
        "cd mnt; md5sum --quiet -c ../sums; rm *; head -c {size} /dev/urandom >again; sync again"
    ));
}

fn on_six_disks<'a>(lab: &'a Lab, mkfs: &str, reached: Reached) -> Volume<'a> {
    lab.sh(&format!("for disk in disk{{1..6}}; do mkdir $disk; truncate -s 128M $disk.img; {mkfs} $disk.img; mount -o loop $disk.img $disk; done"));
    volume(lab, 6, reached).and_mount("")
}

#[test]
fn btrfs_counts_a_write_only_at_its_next_commit() {
    let lab = Lab::new();
    move_in_until_full(&on_six_disks(&lab, "mkfs.btrfs -q", Reached::Directly), "2M", "", 50);
}

#[test]
fn btrfs_does_so_behind_a_server_too() {
    let lab = Lab::new();
    lab.isolate_network();
    move_in_until_full(&on_six_disks(&lab, "mkfs.btrfs -q", Reached::ThroughServers), "2M", "", 50);
}

#[test]
fn inodes_run_out_before_blocks_do() {
    let lab = Lab::new();
    move_in_until_full(
        &on_six_disks(&lab, "mkfs.ext4 -q -m0 -N 128", Reached::Directly),
        "300K",
        "sync mnt",
        40,
    );
}

#[test]
fn a_disk_has_hardly_any_inodes() {
    let lab = Lab::new();
    move_in_until_full(
        &on_six_disks(&lab, "mkfs.ext4 -q -m0 -N 48", Reached::Directly),
        "3M",
        "",
        5,
    );
}

#[test]
fn what_status_calls_free_on_a_small_btrfs_can_be_written() {
    let lab = Lab::new();
    let _disk = lab.real_disk("disk1", Filesystem::Btrfs, 300);
    lab.sh("fallocate -l 250M disk1/ballast");
    let volume = Volume::init(&lab, "", &["disk1/gfr".into(), "other".into()]);
    let free = volume.status()["nodes"][0]["free_bytes"].as_u64().unwrap();
    assert!(free > 20 * MIB, "{free}");
    lab.sh(&format!(
        "for n in $(seq {}); do
             dd if=/dev/zero of=disk1/$n bs=256K count=1 oflag=direct conv=fsync status=none
         done",
        free >> 18
    ));
}
