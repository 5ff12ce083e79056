//! The main job: copy files in, delete a disk, lose nothing, and rebuild it from its helpers alone.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::support::{Filesystem, Lab, MIB, Volume, assert_same_tree, sample_tree};

/// Asserts that a repair rebuilt `node` from `helpers` alone, in equal shares, and that they sent
/// `ratio` bytes per byte written, to within 5%.
#[track_caller]
pub fn assert_traffic(report: &Value, node: u64, helpers: &Value, ratio: f64) {
    assert_eq!(report["nodes"], serde_json::json!([node]), "{report}");
    let helpers = helpers.as_array().unwrap();
    assert_eq!(report["bytes_sent"].as_object().unwrap().len(), helpers.len(), "{report}");
    let share = report["bytes_written"].as_f64().unwrap() * ratio / helpers.len() as f64;
    for helper in helpers {
        let sent = report["bytes_sent"][helper.to_string()].as_f64().unwrap();
        assert!((sent / share - 1.0).abs() < 0.05, "{helper} should send {share}: {report}");
    }
}

/// Returns the helpers that rebuilt node 3.
fn lose_a_disk(layout: &str, ratio: f64) -> Value {
    let lab = Lab::new();
    sample_tree(&lab, "files", 40 * MIB);
    lab.sh(&format!(
        r#"cp -a "$REPO/src" files/
           gfrfs mount --create {layout} vol mnt
           cp -a files mnt/
           gfrfs umount mnt
           cp -a vol/node3 before
           gfrfs mount vol mnt"#
    ));
    let volume = Volume::at(&lab, "vol");
    volume.destroy_node(3);
    let status = volume.status();
    assert!(status["state"] != "healthy" || lab.path("vol/node3").exists(), "{status}");
    assert_same_tree(lab.path("files"), volume.path("files"));

    let status = volume.wait_healthy();
    let helpers = status["nodes"][2]["helpers"].clone();
    assert_traffic(&status["last_repair"], 3, &helpers, ratio);
    lab.sh("diff -r before/segments vol/node3/segments");

    // The newcomer now has to stand in for others.
    volume.umount();
    let spare = status["can_lose"].as_u64().unwrap();
    (1..).filter(|&node| node != 3).take(spare as usize).for_each(|n| volume.destroy_node(n));
    volume.try_mount("ro").succeeds();
    assert_same_tree(lab.path("files"), volume.path("files"));
    helpers
}

#[test]
fn the_default_layout() {
    assert_eq!(lose_a_disk("", 1.0), serde_json::json!([1, 2, 5, 6]));
}

#[test]
fn a_repair_stays_inside_its_group() {
    let helpers = lose_a_disk("-n 12 -k 9 -d 3", 1.0);
    assert_eq!(helpers, serde_json::json!([4, 5, 6]));
}

#[test]
fn a_layout_with_dashed_edges() {
    assert_eq!(lose_a_disk("-n 7 -k 4 -d 4", 1.0).as_array().unwrap().len(), 4);
}

#[test]
fn minimum_storage_repairs_at_the_bound() {
    let helpers = lose_a_disk("-n 6 -k 4 -d 5 --point msr", 2.5);
    assert_eq!(helpers, serde_json::json!([1, 2, 4, 5, 6]));
}

/// Moves copies of the system's own files in until many do not fit. Returns those that `mv` moved.
fn move_in_until_full(lab: &Lab) -> Vec<String> {
    let found = lab.sh("find /usr -xdev -type f -size +128k -size -16384k -print0 | sort -z");
    let mut files: Vec<&str> = found.split_terminator('\0').collect();
    fastrand::Rng::with_seed(1).shuffle(&mut files);
    let (mut moved, mut refusals) = (Vec::new(), 0);
    for file in files {
        fs::copy(file, lab.path("outbox")).unwrap();
        let outcome = lab.run(&format!("mv outbox mnt/{}", moved.len()));
        if outcome.code == Some(0) {
            moved.push(file.into());
            continue;
        }
        outcome.fails(1, &["No space left"]);
        assert_same_bytes(file, &lab.path("outbox"));
        refusals += 1;
        if refusals == 20 {
            return moved;
        }
    }
    panic!("/usr did not fill the volume");
}

#[track_caller]
fn assert_same_bytes(original: &str, copy: &Path) {
    assert!(fs::read(original).unwrap() == fs::read(copy).unwrap(), "{copy:?} is not {original}");
}

#[test]
fn what_mv_put_on_six_full_disks_outlives_three_of_them() {
    let lab = Lab::new();
    let kinds = [(Filesystem::Ext4, 96), (Filesystem::Xfs, 300), (Filesystem::Btrfs, 128)];
    let new_disk = |number: usize| {
        let (filesystem, mib) = kinds[(number - 1) % 3];
        lab.real_disk(&format!("disk{number}"), filesystem, mib)
    };
    let disks: Vec<_> = (1..=6).map(new_disk).collect();
    lab.sh("gfrfs init vol disk{1..6}/gfr");
    let volume = Volume::at(&lab, "vol").and_mount("");
    let moved = move_in_until_full(&lab);
    assert!(lab.size_of("mnt") > 150 * MIB, "only {} files fit", moved.len());

    disks[3].shut_down();
    volume.wait_offline(&[4]);
    disks[3].unmount();
    new_disk(4);
    lab.sh("gfrfs replace vol 4 disk4/gfr");
    let status = volume.status();
    assert!(status["state"] == "healthy" && status["can_lose"] == 2, "{status}");

    volume.umount();
    disks[0].unmount();
    disks[4].unmount();
    volume.mount();
    for (number, file) in moved.iter().enumerate() {
        assert_same_bytes(file, &volume.path(number.to_string()));
    }
}
