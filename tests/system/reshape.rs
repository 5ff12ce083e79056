//! Changing a volume's shape.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::main_job::assert_traffic;
use crate::nodes::under_load;
use crate::space::free;
use crate::support::{
    Job, Lab, MIB, Volume, assert_noise, assert_same_tree, assert_tree, manifest, write_noise,
};

fn shape(status: &Value) -> Value {
    let layout = &status["layout"];
    json!([layout["n"], layout["k"], layout["d"], layout["point"], layout["groups"]])
}

#[test]
fn a_volume_in_use_goes_through_many_shapes() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(6);
    lab.sh("gfrfs snapshot create vol kept");
    for (arguments, expected) in [
        ("--add vol/node7 --add vol/node8 -k 6 -d 2 --groups 4,4", json!([8, 6, 2, "mbr", [4, 4]])),
        ("--groups 8", json!([8, 6, 2, "mbr", [8]])),
        ("--remove 2 -k 4 -d 4", json!([7, 4, 4, "mbr", [7]])),
        (
            "--remove 1 --remove 3 --add vol/node9 -k 4 -d 5 --point msr",
            json!([6, 4, 5, "msr", [6]]),
        ),
    ] {
        under_load(&volume, || drop(lab.sh(&format!("gfrfs reshape mnt {arguments}"))));
        let status = volume.status();
        assert_eq!((shape(&status), &status["state"]), (expected, &json!("healthy")));
    }
    assert_eq!(Volume::nodes_in(&volume.status(), "online"), [4, 5, 6, 7, 8, 9]);
    lab.delete_nodes("vol/node[123]");
    lab.sh("rm mnt/load*");
    volume.remount_without(&[4, 9]);
    volume.assert_files();
    assert_same_tree(lab.path("files"), volume.path(".snapshots/kept/files"));
    let snapshots = lab.run("gfrfs snapshot list vol --json").json();
    assert_eq!(snapshots[0]["unique_bytes"], 0);
    assert!(!lab.path("vol/node1").exists());
}

#[test]
fn after_a_change_of_point_storage_and_repair_are_the_new_layouts() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(24);
    lab.sh("gfrfs snapshot create vol kept; gfrfs umount mnt");
    let before = manifest(lab.path("vol/node1/segments"));
    lab.run("gfrfs reshape vol --point msr -d 5 --dry-run").succeeds().prints("needs room");
    assert_tree(lab.path("vol/node1/segments"), &before);
    lab.sh("gfrfs reshape vol --point msr -d 5");
    let ratio = lab.size_of("vol/node*") as f64 / (24 * MIB) as f64;
    assert!((1.5..1.65).contains(&ratio), "{ratio} bytes are stored per byte");
    volume.destroy_node(6);
    let report = lab.run("gfrfs repair vol --json").succeeds().json();
    assert_traffic(&report, 6, &json!([1, 2, 3, 4, 5]), 2.5);
}

#[test]
fn every_stated_minimum_storage_layout_repairs_at_the_bound() {
    let lab = Lab::new();
    write_noise(lab.path("file"), 1, 24 * MIB);
    for (n, k, d) in [(8, 6, 7), (10, 8, 9), (12, 9, 11), (6, 4, 4)] {
        lab.sh(&format!(
            "rm -rf vol; gfrfs mount --create -n {n} -k {k} -d {d} --point msr vol mnt
             cp file mnt; gfrfs umount mnt; rm -r vol/node2"
        ));
        let volume = Volume::at(&lab, "vol");
        let report = lab.run("gfrfs repair vol --json").succeeds().json();
        let helpers = &volume.status()["nodes"][1]["helpers"];
        assert_traffic(&report, 2, helpers, f64::from(d) / f64::from(d - k + 1));
        (3..3 + n - k).for_each(|node| volume.destroy_node(node as u64));
        lab.sh("gfrfs mount -o ro vol mnt; cmp file mnt/file; gfrfs umount mnt");
    }
}

/// A volume on six disks of 32 MiB that is 80% full, and how many files of 1 MiB that took.
fn nearly_full(lab: &Lab) -> (Volume<'_>, u64) {
    let volume = Volume::on_disks(lab, "-n 6", &[32; 6]).and_mount("");
    let files = free(&volume) * 8 / 10 / MIB;
    (0..files).for_each(|file| write_noise(volume.path(file.to_string()), file, MIB));
    volume.remount();
    (volume, files)
}

fn assert_all(volume: &Volume, files: u64) {
    volume.remount();
    (0..files).for_each(|file| assert_noise(volume.path(file.to_string()), file, MIB));
}

#[test]
fn a_nearly_full_volume_grows_and_refuses_to_shrink() {
    let lab = Lab::new();
    let (volume, files) = nearly_full(&lab);
    let (room, before) = (free(&volume), manifest(lab.path("disk1/gfr/segments")));
    lab.run("gfrfs reshape vol --remove 5 --remove 6")
        .fails(1, &["does not fit", "nothing was changed"]);
    lab.disk("tiny", 8);
    lab.run("gfrfs reshape vol --add tiny/gfr").fails(1, &["does not fit", "tiny"]);
    assert_eq!(lab.sh("ls tiny"), "");
    assert_tree(lab.path("disk1/gfr/segments"), &before);

    lab.disk("disk7", 32);
    lab.disk("disk8", 32);
    lab.sh("gfrfs reshape vol --add disk7/gfr --add disk8/gfr");
    assert!(free(&volume) > room + 15 * MIB, "{room} bytes were free, and {} are", free(&volume));
    assert_all(&volume, files);
}

/// Begins to swap node 6 for two new ones, and pauses the daemon once it has recoded something.
fn pause_in_the_middle(volume: &Volume) -> (Job, rustix::process::Pid) {
    let (lab, daemon) = (volume.lab, volume.pid());
    lab.disk("disk7", 32);
    lab.disk("disk8", 32);
    let job = lab.spawn("gfrfs reshape vol --add disk7/gfr --add disk8/gfr --remove 6");
    let segments = || std::fs::read_dir(lab.path("disk8/gfr/segments")).map_or(0, Iterator::count);
    // The daemon runs only in short steps, so that it cannot finish between two looks.
    crate::support::wait_until("it has begun", || {
        (0..100).any(|_| {
            rustix::process::kill_process(daemon, Signal::CONT).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(2));
            rustix::process::kill_process(daemon, Signal::STOP).unwrap();
            segments() >= 10
        })
    });
    assert!(lab.size_of("disk6") > 4 * MIB, "it had almost finished");
    (job, daemon)
}

fn assert_it_finishes(volume: &Volume, files: u64) {
    volume.wait_for("the reshape has finished", |status| {
        status["state"] == "healthy" && Volume::nodes_in(status, "online") == [1, 2, 3, 4, 5, 7, 8]
    });
    volume.umount();
    volume.sh("rm -r disk{1,6,7}/gfr");
    volume.mount();
    assert_all(volume, files);
}

#[test]
fn a_reshape_resumes_after_kill_9() {
    let lab = Lab::new();
    let (volume, files) = nearly_full(&lab);
    let (job, daemon) = pause_in_the_middle(&volume);
    Volume::stop(daemon, Signal::KILL);
    job.wait().fails(1, &["gfrfs status"]);
    let status = volume.status();
    assert!(status["reshape"]["total_bytes"].as_u64() > Some(0), "{status}");
    volume.mount();
    assert_it_finishes(&volume, files);
}

#[test]
fn a_reshape_outlives_an_old_and_a_new_node() {
    let lab = Lab::new();
    let (volume, files) = nearly_full(&lab);
    let (job, daemon) = pause_in_the_middle(&volume);
    lab.delete_nodes("disk{2,8}/gfr");
    rustix::process::kill_process(daemon, Signal::CONT).unwrap();
    job.wait().succeeds();
    assert_it_finishes(&volume, files);
}

#[test]
fn a_lost_node_can_be_removed_instead_of_replaced() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(4);
    volume.take_away(&[3]);
    lab.run("gfrfs reshape vol -k 3").fails(1, &["node 3", "offline"]);
    lab.sh("gfrfs reshape vol --remove 3");
    let status = volume.status();
    assert_eq!((&status["state"], &status["can_lose"]), (&json!("healthy"), &json!(2)));
    volume.remount_without(&[1, 6]);
    volume.assert_files();
}
