//! What `status`, `scrub`, `df` and the commands that change nodes say.

use std::os::unix::fs::MetadataExt;

use super::{Reached, disks, volume};
use crate::support::{Filesystem, Lab, MIB, Volume, each_node, wait_until, write_noise};

fn vanished_files_are_noticed(reached: Reached) {
    let lab = Lab::new();
    lab.sh("mkdir disk{1..6}");
    let volume = volume(&lab, 6, reached).and_mount("").filled(2);
    // With nobody asking.
    lab.sh("ls disk1/gfr/segments >listed; rm disk1/gfr/segments/*");
    wait_until("they are back", || lab.run("ls disk1/gfr/segments | cmp - listed").code == Some(0));
    lab.sh("rm -f disk2/gfr/journals/*");
    wait_until("it has a journal", || !lab.sh("ls disk2/gfr/journals").is_empty());
    volume.wait_healthy();
    lab.sh(&format!(
        "kill -STOP {0}; rm -rf disk[135]/gfr/segments; kill -CONT {0}",
        volume.pid().as_raw_nonzero()
    ));
    let status = volume.wait_for("it says so", |status| status["state"] == "unreadable");
    assert_eq!(status["can_lose"], 0);
}

#[test]
fn files_that_vanish_from_directories_are_noticed() {
    vanished_files_are_noticed(Reached::Directly);
}

#[test]
fn files_that_vanish_behind_servers_are_noticed() {
    vanished_files_are_noticed(Reached::ThroughServers);
}

#[test]
fn a_scrub_that_could_not_check_a_node_says_so() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(1);
    volume.take_away(&[2]);
    let scrub = lab.run("gfrfs scrub vol --json");
    assert_eq!(scrub.fails(1, &["node 2", "offline"]).json()["unchecked_nodes"][0], 2);
    volume.bring_back(&[2]);
    volume.remount();
    lab.run("gfrfs status vol").prints("could not check node 2");
    lab.sh("gfrfs scrub vol; ! gfrfs status vol | grep 'could not check'");
}

#[test]
fn status_names_the_disk_that_others_have_filled() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[64, 64, 64]).and_mount("");
    lab.run("cat /dev/zero >disk2/junk").exits(1);
    lab.run("gfrfs status vol").prints("node 2 takes no new data").prints("other files");
    lab.sh("head -c 4M /dev/urandom >mnt/file; sync mnt");
    lab.run("cat /dev/zero >disk3/junk").exits(1);
    lab.run("gfrfs status vol").prints("the volume is full").prints("other files");
    lab.sh("rm disk?/junk");
    volume.wait_for("no warning is left", |status| status["warnings"] == serde_json::json!([]));
}

#[test]
fn a_disk_that_is_away_still_limits_the_volume() {
    let lab = Lab::new();
    let small = disks(&lab, Filesystem::Ext4, 1).remove(0);
    write_noise(small.path().join("others"), 1, 50 * MIB);
    lab.disk("disk2", 200);
    lab.disk("disk3", 200);
    let volume = volume(&lab, 3, Reached::Directly).and_mount("");
    let size = volume.status()["size_bytes"].as_u64().unwrap();
    volume.umount();
    small.unmount();
    volume.mount();
    assert!(volume.status()["size_bytes"].as_u64().unwrap().abs_diff(size) < size / 50);
    volume.fill_up("file");
    assert!(volume.path("file").metadata().unwrap().len() > size * 9 / 10);
    small.mount();
    lab.sh("gfrfs repair vol");
}

#[test]
fn a_change_of_nodes_says_what_it_costs_and_what_it_has_done() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "-n 3", &[200, 200, 200]).and_mount("");
    write_noise(volume.path("file"), 1, 8 * MIB);
    lab.disk("small", 60);
    lab.disk("large", 200);
    lab.run("gfrfs replace vol 2 small/gfr --dry-run").fails(0, &["shrinks the volume"]);
    lab.run("gfrfs reshape vol --add small/gfr --dry-run").fails(0, &["shrinks the volume"]);
    assert_eq!(lab.sh("ls small"), "");

    let replace = lab.run("gfrfs replace --deadline 10s mnt disk2/ large/gfr");
    replace.succeeds().prints("no longer needs the old node 2").prints("can be pulled");
    assert!(!replace.stderr.contains("shrinks"), "{replace}");
    lab.run("gfrfs reshape vol --add small/gfr").succeeds().prints("8.00 MiB recoded");
    lab.run("gfrfs reshape vol --remove 3,4")
        .succeeds()
        .prints("needs node 3")
        .prints("needs node 4");
    assert_eq!(each_node(&volume.status(), "number"), [1, 2]);
    lab.run("gfrfs replace vol nowhere small/new").fails(2, &["nowhere"]);
}

#[test]
fn a_bare_status_shows_every_mounted_volume() {
    let lab = Lab::new();
    lab.run("gfrfs status").fails(1, &["no volume is mounted"]);
    let volume = Volume::mounted(&lab, "");
    lab.sh("gfrfs mount --create second second.mnt");
    lab.run("gfrfs status").succeeds().prints("/vol\n").prints("/second\n");
    volume.take_away(&[1]);
    assert_eq!(lab.run("gfrfs status --json").exits(3).stdout.lines().count(), 2);
}

#[test]
fn roots_work_on_a_users_volume_leaves_it_that_users() {
    let lab = Lab::new();
    let as_user = "setpriv --reuid=1234 --regid=1234 --clear-groups ./gfrfs";
    lab.sh(&format!(
        "cp $(command -v gfrfs) .; install -d -o 1234 home; {as_user} init home/vol
         gfrfs mount home/vol $(mktemp -d -p .); gfrfs umount tmp.*
         gfrfs scrub home/vol; gfrfs snapshot create home/vol one
         rm -r home/vol/node2; gfrfs repair home/vol
         gfrfs replace home/vol 3 new3; gfrfs reshape home/vol --add new7"
    ));
    assert_eq!(lab.sh("find home new3 new7 ! -user 1234"), "");
    assert_eq!(lab.path("new3/gfrfs-node").metadata().unwrap().mode() & 0o777, 0o600);
    lab.sh(&format!("{as_user} scrub home/vol; {as_user} status home/vol"));
}
