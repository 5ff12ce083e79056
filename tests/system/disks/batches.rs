//! Work that is done in batches must still be durable when it is committed, and must hold nothing up.

use std::time::Duration;

use crate::support::{Disk, Filesystem, Lab, MIB, Volume, assert_noise, wait_until, write_noise};

/// Makes the kernel take their loop devices for hard disks.
fn mark_rotational(lab: &Lab, disks: &[Disk]) {
    for Disk { name, .. } in disks {
        lab.sh(&format!(
            r#"echo 1 >"/sys/block/$(basename "$(findmnt -no SOURCE -M {name})")/queue/rotational""#
        ));
    }
}

fn on_hard_disks(lab: &Lab) -> (Vec<Disk<'_>>, Volume<'_>) {
    let kinds = [Filesystem::Ext4, Filesystem::Xfs].into_iter().cycle();
    let disks: Vec<Disk> =
        (1..=6).zip(kinds).map(|(n, kind)| lab.real_disk(&format!("disk{n}"), kind, 400)).collect();
    mark_rotational(lab, &disks);
    let nodes = Vec::from_iter(disks.iter().map(|disk| format!("{}/gfr", disk.name)));
    let volume = Volume::init(lab, "", &nodes).and_mount("");
    // So that a node's reserve covers many of them.
    lab.sh("gfrfs set vol segment_size=1M");
    (disks, volume)
}

#[test]
fn a_power_cut_in_a_stream_of_batches_keeps_what_was_synced_and_leaves_no_torn_file() {
    let lab = Lab::new();
    let (disks, volume) = on_hard_disks(&lab);
    write_noise(lab.path("piece"), 1, 6 * MIB);
    for round in 0..4 {
        lab.sh("rm -f mnt/*; : >synced");
        let writer = lab.spawn(
            "for n in $(seq 1000); do
                 cp piece mnt/$n && sync mnt/$n && echo $n >>synced || exit; rm -f mnt/$((n - 3))
             done",
        );
        wait_until("some files are synced", || lab.sh("cat synced").lines().count() >= 2);
        std::thread::sleep(round * Duration::from_millis(17));
        lab.sh("for n in 1 2 3 4 5 6; do xfs_io -x -c shutdown disk$n & done; wait");
        volume.crash();
        writer.kill();
        lab.sh("umount -l mnt");
        disks.iter().for_each(Disk::unmount);
        disks.iter().for_each(Disk::mount);
        mark_rotational(&lab, &disks);
        volume.mount();
        volume.wait_healthy();
        assert_noise(volume.path(lab.sh("tail -n 1 synced")), 1, 6 * MIB);
        let scrub = lab.run("gfrfs scrub vol --json").succeeds().json();
        assert_eq!(scrub["blocks_mended"], 0, "{scrub}");
    }
}

#[test]
fn a_frozen_hard_disk_that_is_needed_is_still_read() {
    let lab = Lab::new();
    let (disks, volume) = on_hard_disks(&lab);
    write_noise(volume.path("old"), 1, 8 * MIB);
    volume.remount();
    disks.iter().for_each(Disk::freeze);
    let mut writer = lab.spawn("head -c 4M /dev/urandom >mnt/new; sync mnt/new");
    wait_until("the segments are sealed", || lab.sh("stat -c %s mnt/new || true") == "4194304");
    assert_noise(volume.path("old"), 1, 8 * MIB);
    assert!(writer.is_running(), "{}", writer.wait());
    disks.iter().for_each(Disk::thaw);
    writer.wait().succeeds();
}

#[test]
fn a_scrub_of_slow_disks_stops_soon_after_it_is_paused() {
    let lab = Lab::new();
    lab.disk("real", 256);
    lab.sh("mkdir slow");
    let _slow = lab.spawn("exec bindfs -f --multithreaded --read-rate=4M real slow");
    wait_until("bindfs has mounted", || lab.is_mounted("slow"));
    let nodes = Vec::from_iter((1..=6).map(|number| format!("slow/{number}")));
    let volume = Volume::init(&lab, "", &nodes).and_mount("");
    lab.sh("gfrfs set vol segment_size=1M");
    write_noise(volume.path("file"), 1, 24 * MIB);
    volume.remount();
    lab.sh("gfrfs scrub vol --no-wait; gfrfs job pause vol scrub");
    volume.umount();
    let jobs = lab.run("gfrfs job list vol --json").succeeds().json();
    assert_eq!(jobs[0]["state"], "paused", "{jobs}");
    assert!(jobs[0]["done_bytes"].as_u64() < Some(26 * MIB), "{jobs}");
}
