//! A volume that fills up: the alarm, and the cause that it names.

use serde_json::{Value, json};

use super::write_program;
use crate::support::{Lab, MIB, Volume, wait_until, write_noise};

#[track_caller]
fn wait_for_causes(volume: &Volume, causes: Value) -> String {
    let status = volume.wait_for("the cause is named", |status| status["space_causes"] == causes);
    status["alarms"][0].as_str().unwrap().into()
}

#[test]
fn each_level_is_told_once_and_snapshots_are_blamed_when_they_hold_the_room() {
    let lab = Lab::new();
    write_program(
        &lab,
        "hook",
        "echo $GFRFS_EVENT $GFRFS_SPACE >>events; echo $GFRFS_PROBLEMS >said",
    );
    let volume = Volume::on_disks(&lab, "", &[64; 3]).and_mount("on_change=hook");
    let hear = |all: &str| wait_until(all, || lab.run("cat events").stdout == all);
    let size = volume.status()["size_bytes"].as_u64().unwrap();
    write_noise(volume.path("most"), 1, size * 88 / 100);
    for _ in 0..3 {
        write_noise(volume.path("more"), 2, size * 4 / 100);
        hear("space low\n");
        lab.sh("sync mnt; sleep 1; rm mnt/more; sync mnt; sleep 1");
    }
    write_noise(volume.path("more"), 2, size * 4 / 100);
    lab.sh("gfrfs snapshot create vol all");
    volume.fill_up("rest");
    hear("space low\nspace full\n");
    assert!(lab.sh("cat said").contains("full, so writes fail; files take"));

    lab.sh("rm mnt/*");
    let warning = wait_for_causes(&volume, json!(["snapshots"]));
    assert!(warning.contains("gfrfs snapshot list") && !warning.contains("node"), "{warning}");
    lab.sh("gfrfs snapshot delete vol all");
    wait_until("it has room", || lab.sh("tail -1 events") == "space ok");
    assert_eq!(volume.status()["alarms"], json!([]));
}

#[test]
fn other_files_and_a_lack_of_inodes_are_told_apart() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "-n 3 -k 2 -d 2", &[64; 3]).and_mount("");
    write_noise(volume.path("file"), 1, 4 * MIB);
    volume.umount();
    lab.run("cat /dev/zero >disk2/junk").exits(1);
    assert!(wait_for_causes(&volume, json!(["other_files", "files"])).contains("disk2/gfr"));
    lab.sh("rm disk2/junk; mount -o remount,nr_inodes=100 disk3");
    lab.run("touch disk3/{1..100}").exits(1);
    assert!(wait_for_causes(&volume, json!(["inodes", "files"])).contains("disk3/gfr"));
}

#[test]
fn a_disk_that_is_smaller_than_the_others_is_named() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "-n 3 -k 2 -d 2", &[96, 48, 96]).and_mount("");
    volume.fill_up("file");
    let warning = wait_for_causes(&volume, json!(["unequal_disks", "files"]));
    assert!(warning.contains("disk2/gfr") && warning.contains(" 2 NEW_NODE"), "{warning}");
}
