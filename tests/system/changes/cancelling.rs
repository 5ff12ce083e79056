//! A change can be taken back, and loses nothing that was written or moved meanwhile.

use rustix::process::Signal;

use super::{numbered, settled_places};
use crate::support::{Filesystem, Lab, MIB, Volume, assert_noise, wait_until, write_noise};

/// With 8 MiB in small segments, and background work that takes minutes.
fn slow(volume: Volume) -> Volume {
    volume.sh("gfrfs set vol segment_size=128K job_rate=100K");
    write_noise(volume.path("before"), 1, 8 * MIB);
    volume.sh("sync mnt");
    volume
}

fn write_meanwhile(volume: &Volume) {
    write_noise(volume.path("meanwhile"), 2, MIB);
    volume.sh("sync mnt");
}

fn wait_for_progress(volume: &Volume) {
    volume.wait_for("some work is done", |status| {
        status["jobs"][0]["done_bytes"].as_u64() > Some(MIB / 8)
    });
}

/// Both files can be read without these nodes.
#[track_caller]
fn assert_survives(volume: &Volume, numbers: &[u64]) {
    assert_eq!(volume.status()["can_lose"], numbers.len());
    volume.remount_without(numbers);
    assert_noise(volume.path("before"), 1, 8 * MIB);
    assert_noise(volume.path("meanwhile"), 2, MIB);
}

#[test]
fn an_interrupted_remove_names_the_command_that_keeps_the_node_and_add_does_not_pretend_to() {
    // The first moves the node's data, and the second has to recode it.
    for layout in ["-n 4", ""] {
        let lab = Lab::new();
        let volume = slow(Volume::init(&lab, layout, &numbered("vol/node", 6)).and_mount(""));
        let policy = volume.status()["policy"].clone();
        let command = lab.spawn("exec gfrfs remove vol 3");
        wait_for_progress(&volume);
        command.signal(Signal::INT);
        let said = command.wait().stderr;
        write_meanwhile(&volume);
        lab.run("gfrfs add vol vol/node3").fails(1, &["leaving", "job cancel"]);
        lab.run(said.split('`').nth(1).unwrap()).succeeds().prints("stays");
        volume.crash();
        volume.mount();
        assert_eq!(settled_places(&volume), numbered("node", 6));
        assert_eq!(volume.status()["policy"], policy);
        assert_survives(&volume, &[1, 2]);
    }
}

#[test]
fn a_reshape_that_is_cancelled_after_a_crash_gives_back_the_protection_and_the_new_node() {
    let lab = Lab::new();
    let volume = slow(Volume::mounted(&lab, ""));
    lab.sh("gfrfs reshape vol --survive 1 --add new --no-wait");
    wait_for_progress(&volume);
    write_meanwhile(&volume);
    volume.crash();
    lab.run("gfrfs job cancel vol reshape").succeeds().prints("is given up");
    volume.mount();
    lab.sh("gfrfs set vol job_rate=none");
    assert_eq!(settled_places(&volume), numbered("node", 6));
    assert_survives(&volume, &[1, 6]);
}

#[test]
fn a_cancelled_reshape_recodes_no_more_and_leaves_what_is_as_safe_as_before() {
    let lab = Lab::new();
    let volume = slow(Volume::mounted(&lab, ""));
    lab.sh("gfrfs reshape vol --point msr --no-wait");
    wait_for_progress(&volume);
    write_meanwhile(&volume);
    lab.sh("gfrfs job cancel vol reshape");
    let segments = || lab.sh("ls vol/node1/segments | head -n 20");
    let oldest = segments();
    lab.sh("gfrfs set vol job_rate=none; gfrfs repair vol; sleep 2");
    let status = volume.status();
    assert_eq!((segments(), status["layouts"].as_array().unwrap().len()), (oldest, 2));
    assert!(status["policy"]["point"] == "mbr" && status["changing"] == false, "{status}");
    assert_survives(&volume, &[3, 4]);
}

#[test]
fn a_cancelled_replace_fails_its_command_and_first_gives_the_old_node_what_it_missed() {
    let lab = Lab::new();
    let volume = slow(Volume::encrypted(&lab, "").and_mount(""));
    let command = lab.spawn("exec gfrfs replace vol 3 new");
    wait_for_progress(&volume);
    volume.take_away(&[3]);
    volume.wait_offline(&[3]);
    write_meanwhile(&volume);
    lab.run("gfrfs job cancel vol repair").fails(1, &["cannot be cancelled"]);
    volume.bring_back(&[3]);
    volume.wait_for("it is back", |status| Volume::nodes_in(status, "offline").is_empty());
    lab.sh("gfrfs job cancel vol repair; gfrfs set vol job_rate=none");
    command.wait().fails(1, &["cancelled"]);
    assert_eq!(settled_places(&volume), numbered("node", 6));
    assert_survives(&volume, &[1, 2]);
}

#[test]
fn the_old_nodes_go_on_when_four_replacements_die_also_at_the_next_mount() {
    let lab = Lab::new();
    let volume = slow(Volume::mounted(&lab, ""));
    lab.sh(
        "mkdir new; for n in 1 2 3 4; do gfrfs replace vol $n new/$n --no-wait; done; touch dead",
    );
    lab.exchange("new", "dead");
    wait_until("they are out", || Volume::nodes_in(&volume.status(), "offline").len() == 4);
    write_meanwhile(&volume);
    volume.crash();
    volume.mount();
    let next = volume.status()["next"].as_str().unwrap().to_owned();
    assert!(next.contains("job cancel"), "{next}");
    lab.sh(&next);
    assert_eq!(settled_places(&volume), numbered("node", 6));
    assert_survives(&volume, &[5, 6]);
}

#[test]
fn the_old_nodes_go_on_when_more_new_ones_than_they_are_die_during_an_add() {
    let lab = Lab::new();
    let volume = slow(Volume::mounted(&lab, "-n 3"));
    // An add ends once nothing is left to rebuild, so this keeps it under way.
    lab.delete_nodes("vol/node1");
    wait_for_progress(&volume);
    lab.sh("mkdir new; gfrfs add vol new/{4..8} --no-wait; touch dead");
    lab.exchange("new", "dead");
    wait_until("they are out", || Volume::nodes_in(&volume.status(), "offline").len() == 5);
    write_meanwhile(&volume);
    volume.remount();
    lab.sh("gfrfs job cancel vol rebalance; gfrfs set vol job_rate=none");
    assert_eq!(settled_places(&volume), numbered("node", 3));
    assert_survives(&volume, &[2]);
}

#[test]
fn old_nodes_cannot_go_back_once_the_replacements_have_taken_over() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "-n 3").filled(1);
    lab.sh(
        "gfrfs set vol job_rate=1; for n in 1 2 3; do gfrfs replace vol $n new$n --no-wait; done",
    );
    lab.sh("gfrfs set vol job_rate=none");
    assert_eq!(settled_places(&volume), numbered("new", 3));
    lab.sh("gfrfs attach old vol/node{1..3} || test -e old/volume.json");
    lab.run("gfrfs job cancel old repair").fails(1, &["more than half"]);
}

#[test]
fn a_change_that_an_outage_refuses_does_not_begin_when_the_nodes_return() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "", &[]).and_mount("patience=1");
    volume.take_away(&[1, 2, 3, 4]);
    volume.wait_for("writes are held up", |status| status["writable"] == false);
    for command in ["add vol spare", "replace vol 5 spare"] {
        lab.run(&format!("gfrfs {command}")).fails(1, &["too few nodes are online"]);
    }
    volume.bring_back(&[1, 2, 3, 4]);
    let status = volume.wait_healthy();
    assert_eq!(status["nodes"].as_array().unwrap().len(), 6);
    assert!(status["changing"] == false && !lab.path("spare").exists(), "{status}");
}

#[test]
fn a_command_that_fails_as_an_outage_begins_says_if_it_may_still_take_effect() {
    let lab = Lab::new();
    // A node that is only moved away would still take records, through its open journal.
    let disk = lab.real_disk("disk", Filesystem::Ext4, 100);
    let nodes = ["disk/1", "disk/2", "disk/3", "disk/4", "node5", "node6"].map(String::from);
    let volume = Volume::init(&lab, "-n 6", &nodes).and_mount("patience=1");
    lab.sh("gfrfs snapshot create vol delete");
    for (command, check) in [("create", "test -e"), ("delete", "test ! -e")] {
        disk.shut_down();
        let outcome = lab.run(&format!("gfrfs snapshot {command} vol {command}"));
        outcome.fails(1, &["too few nodes"]);
        disk.unmount();
        disk.mount();
        volume.wait_healthy();
        // If a probe was first to notice the outage, the command changed nothing.
        let took_effect = lab.run(&format!("{check} mnt/.snapshots/{command} && echo yes"));
        assert_eq!(
            took_effect.stdout.contains("yes"),
            outcome.stderr.contains("may still take effect"),
            "{outcome}"
        );
    }
}

#[test]
fn the_place_of_a_replaced_node_does_not_stand_for_its_replacement() {
    let lab = Lab::new();
    let volume = slow(Volume::mounted(&lab, ""));
    lab.sh("gfrfs replace vol 3 new --no-wait");
    lab.run("gfrfs remove vol vol/node3").fails(2, &["several places", "give the number"]);
    lab.sh("gfrfs set vol job_rate=none");
    assert_eq!(settled_places(&volume), ["node1", "node2", "new", "node4", "node5", "node6"]);
}
