//! A change is refused beforehand, or it ends as it was foretold.

use super::settled_places;
use crate::support::{Lab, MIB, Volume, each_node, wait_until, write_noise};

#[test]
fn a_new_disk_needs_room_for_the_reserve_and_for_what_is_on_its_way_there() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[24; 6]).and_mount("");
    write_noise(volume.path("file"), 1, 24 * MIB);
    volume.remount();
    let holds = volume.status()["nodes"][2]["stored_bytes"].as_u64().unwrap();
    lab.sh(&format!("mkdir tight; mount -t tmpfs -o size={} none tight", holds + 100_000));
    for rest in ["tight/gfr --dry-run", "tight/gfr", "tight/deep/down/gfr"] {
        lab.run(&format!("gfrfs replace vol 3 {rest}"))
            .fails(1, &["needs room", "nothing was changed"]);
    }
    assert_eq!(lab.sh("ls tight"), "");
    lab.disk("one", holds * 3 / 2 / MIB);
    lab.sh("gfrfs set vol job_rate=1; gfrfs replace vol 3 one/a --no-wait");
    lab.run("gfrfs replace vol 4 one/b --no-wait").fails(1, &["needs room"]);
}

#[test]
fn a_full_pool_takes_an_equal_disk_for_a_dead_one() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[16; 4]).and_mount("");
    volume.fill_up("file");
    lab.sh("sync mnt");
    volume.umount();
    lab.disk("new", 16);
    lab.sh("umount disk3; gfrfs replace vol 3 new/gfr");
    assert_eq!(settled_places(&volume), ["disk1", "disk2", "new", "disk4"]);
}

#[test]
fn the_reshape_of_a_full_pool_of_unequal_disks_is_not_begun_or_ends() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[16, 16, 32, 32, 48, 64]);
    // What is written while the largest disk is away is spread over few.
    lab.sh("mv disk6/gfr disk6/away; touch disk6/gfr");
    volume.mount();
    volume.fill_up("narrow");
    lab.sh("sync mnt");
    volume.umount();
    lab.sh("rm disk6/gfr; mv disk6/away disk6/gfr; gfrfs repair vol");
    volume.mount();
    volume.fill_up("rest");
    lab.sh("sync mnt");
    lab.run("gfrfs reshape vol --survive 3").fails(1, &["does not fit"]);
    lab.sh("gfrfs reshape vol --survive 2");
    assert_eq!(volume.status()["changing"], false);
}

#[test]
fn a_reshape_that_is_advised_ends_and_gains_what_was_said() {
    let lab = Lab::new();
    let volume =
        Volume::on_disks(&lab, "-n 4 --point msr", &[16, 16, 24, 24, 32, 32]).and_mount("");
    volume.fill_up("file");
    lab.sh("sync mnt");
    let foretold = loop {
        let status = volume.status();
        if let Some(gain) = status["reshape_gain_bytes"].as_u64() {
            break status["size_bytes"].as_u64().unwrap() + gain;
        }
        assert!(status["used_bytes"].as_u64() > Some(48 * MIB), "{status}");
        lab.sh("truncate -s -2M mnt/file");
        volume.remount();
    };
    lab.sh("gfrfs reshape vol --survive 2");
    let size = volume.status()["size_bytes"].as_u64().unwrap();
    assert!(size > foretold - foretold / 50, "{size} of {foretold}");
}

#[test]
fn no_node_gets_a_place_that_cannot_be_recorded_and_other_changes_go_on() {
    for is_mounted in [true, false] {
        let lab = Lab::new();
        lab.disk("vol", 1);
        let volume = Volume::on_disks(&lab, "", &[32; 6]).and_mount("").filled(2);
        volume.umount();
        lab.sh("mv disk2/gfr disk2/moved");
        if is_mounted {
            volume.mount();
        }
        lab.run("cat /dev/zero >vol/filler").fails(1, &["No space"]);
        for command in ["add vol new", "replace vol 3 new", "replace vol 2 disk2/moved"] {
            lab.run(&format!("gfrfs {command}")).fails(1, &["No space", "Nothing was changed"]);
            let status = volume.status();
            assert_eq!(each_node(&status, "number"), [1, 2, 3, 4, 5, 6], "{command}");
            assert_eq!(Volume::nodes_in(&status, "offline"), [2], "{command}");
            assert_eq!(status["changing"], false, "{command}");
        }
        assert!(!lab.path("new").exists());
        lab.sh("mv disk2/moved disk2/gfr; gfrfs remove vol 6; rm vol/filler");
        if is_mounted {
            wait_until("node 6 is forgotten", || !lab.sh("cat vol/volume.json").contains("disk6"));
        }
        lab.sh("gfrfs add vol new");
        if is_mounted {
            volume.umount();
        }
        volume.mount();
        assert_eq!(settled_places(&volume), ["disk1", "disk2", "disk3", "disk4", "disk5", "new"]);
        volume.assert_files();
    }
}
