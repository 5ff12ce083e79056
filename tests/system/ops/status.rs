//! What `status` and the log tell a person.

use super::{on_disks, plug, pull, write_program};
use crate::support::{Lab, MIB, Volume, wait_until, write_noise};

#[test]
fn status_says_what_is_wrong_and_what_to_do() {
    let lab = Lab::new();
    let volume = on_disks(&lab).and_mount("");
    write_noise(volume.path("file"), 1, MIB);
    lab.sh("sync mnt/file");
    let status = || lab.run("gfrfs status vol");
    status().exits(0).prints("healthy: any 2 more nodes may fail").prints("1.00 MiB used");
    status().prints("mbr, survives the loss of any 2 nodes");
    pull(&lab, 2);
    status()
        .exits(3)
        .prints("node 2 is offline")
        .prints("next: gfrfs replace")
        .prints("gone for good");
    lab.sh("echo more >mnt/more; sync mnt/more");
    volume.crash();
    plug(&lab, 2);
    status()
        .exits(3)
        .prints("has died")
        .prints("node 2 is out of date")
        .prints("next: gfrfs repair");
    [1, 3, 5].into_iter().for_each(|number| pull(&lab, number));
    let unreadable = status();
    unreadable.exits(4).prints("next: gfrfs export");
    assert!(!unreadable.stdout.contains("-o degraded"), "that would not help: {unreadable}");
    [2, 4, 6].into_iter().for_each(|number| pull(&lab, number));
    let unknown = status();
    unknown.exits(4).prints("next: gfrfs attach");
    assert!(!unknown.stdout.contains("0 B") && !unknown.stdout.contains("never"), "{unknown}");
}

#[test]
fn a_nodes_loss_and_return_are_one_line_each() {
    let lab = Lab::new();
    let volume = on_disks(&lab).and_mount("");
    write_noise(volume.path("file"), 1, 4 * MIB);
    volume.remount();
    let before = volume.log().lines().count();
    pull(&lab, 2);
    volume.status();
    lab.sh("for n in {1..20}; do cp mnt/file mnt/copy; sync mnt/copy; sleep 0.1; done");
    plug(&lab, 2);
    wait_until("it is whole", || volume.log().contains("whole"));
    volume.umount();
    let log = volume.log();
    let lines: Vec<&str> =
        log.lines().skip(before).filter(|line| !line.contains("mounted")).collect();
    let [lost, whole] = lines[..] else { panic!("{log}") };
    assert!(lost.contains("WARN node 2") && lost.contains("is offline"), "{log}");
    assert!(whole.contains("INFO node 2") && whole.contains("is whole again"), "{log}");
}

#[test]
fn a_disk_that_takes_no_writes_is_not_healthy() {
    let lab = Lab::new();
    lab.ext4_disk("disk1", 64);
    lab.disk("disk2", 64);
    lab.disk("disk3", 64);
    let volume = Volume::init(&lab, "", &[1, 2, 3].map(|number| format!("disk{number}/node")));
    let status = || lab.run("gfrfs status vol");
    for (number, harm, cure) in [
        (2, "mount -o remount,ro disk2", "mount -o remount,rw disk2"),
        (1, "chattr +i disk1/node", "chattr -i disk1/node"),
    ] {
        lab.sh(harm);
        status().exits(3).prints(&format!("node {number} is read-only"));
        lab.sh(cure);
        status().exits(0);
    }
    // As ext4 does when it meets an error.
    lab.sh(r#"mount -o remount,errors=remount-ro disk1
              echo test >"/sys/fs/ext4/$(basename "$(findmnt -no SOURCE disk1)")/trigger_fs_error""#);
    status().exits(3).prints("node 1 is read-only");

    write_program(&lab, "hook", "touch told");
    volume.and_mount("ro,on_change=hook").umount();
    assert!(!lab.path("told").exists(), "a read-only mount needs no writable disk");
}
