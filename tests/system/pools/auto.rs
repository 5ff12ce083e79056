//! The point that follows the free space.

use std::fs;

use serde_json::{Value, json};

use super::Pool;
use crate::space::{fill, free};
use crate::support::{Filesystem, Lab, MIB, Volume, assert_noise, write_noise};

fn stored_at(status: &Value, point: &str) -> u64 {
    let mut points = status["points"].as_array().unwrap().iter();
    points.find(|at| at["point"] == point).unwrap()["bytes"].as_u64().unwrap()
}

/// Fills a pool on ext4 disks with files of 1 MiB, and returns how many fit. `df` must be right throughout.
fn holds(args: &str, sizes: &[u64]) -> u64 {
    let lab = Lab::new();
    let node = |(number, &mib)| {
        lab.real_disk(&format!("disk{number}"), Filesystem::Ext4, mib);
        format!("disk{number}/gfr")
    };
    let nodes = Vec::from_iter((1..).zip(sizes).map(node));
    let volume = Volume::init(&lab, args, &nodes).and_mount("");
    let promised = free(&volume);
    let mut files = 0;
    for percent in [40, 50, 60, 70, 80, 90] {
        while files * MIB < promised * percent / 100 {
            write_noise(volume.path(files.to_string()), files, MIB);
            files += 1;
        }
        volume.sh("sync mnt");
        if percent == 40 && args.is_empty() {
            let status = volume.status();
            assert_eq!(
                (stored_at(&status, "msr"), &status["sent_per_byte_lost"]),
                (0, &json!(1.0))
            );
        }
        let left = free(&volume);
        let error = (left + files * MIB).abs_diff(promised);
        assert!(error < promised / 33, "{left} of {promised} bytes are free at {percent}%");
    }
    let all = files + fill(&volume, "rest");
    assert!(all * MIB > promised / 100 * 97, "{all} MiB fit, of {promised} bytes");
    volume.remount();
    (0..files).for_each(|file| assert_noise(volume.path(file.to_string()), file, MIB));
    assert_eq!(volume.status()["can_lose"], 2);
    all
}

fn holds_what_msr_does(sizes: &[u64]) {
    let [auto, msr] = ["", "--point msr"].map(|args| holds(args, sizes));
    println!("disks of {sizes:?} MiB hold {auto} MiB at auto, and {msr} at msr");
    assert!(auto * 100 >= msr * 97);
}

#[test]
fn equal_disks_hold_what_they_do_at_msr() {
    holds_what_msr_does(&[128; 6]);
}

#[test]
fn unequal_disks_hold_what_they_do_at_msr() {
    holds_what_msr_does(&[64, 64, 128, 128, 192, 256]);
}

#[test]
fn status_and_plan_agree_on_what_is_at_each_point() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "", &[96; 6], 60);
    let status = pool.volume.status();
    assert_eq!(
        status["policy"],
        json!({"survive": 2, "point": "mbr", "cold_point": "msr", "layout": null})
    );
    let plan = lab.run("gfrfs plan disk? --fill 60% --json").succeeds().json();
    let planned = &plan["auto"]["fills"][0];
    let share = |mbr: u64, msr: u64| mbr as f64 / (mbr + msr) as f64;
    let [mbr, msr] = ["mbr_bytes", "msr_bytes"].map(|field| planned[field].as_u64().unwrap());
    let found = share(stored_at(&status, "mbr"), stored_at(&status, "msr"));
    assert!((found - share(mbr, msr)).abs() < 0.04, "{found} and {planned}");
    lab.run("gfrfs status vol").succeeds().prints(" at mbr, ").prints("cannot heal by itself");

    let expected = super::node(&status, 3)["rebuild_read_bytes"].as_u64().unwrap();
    pool.volume.umount();
    let report = lab.run("rm -r disk3/gfr; gfrfs repair vol --json").succeeds().json();
    let sent = super::sum(&report["bytes_sent"]);
    assert!(sent.abs_diff(expected) < expected / 100, "{sent} and {expected}");
}

#[test]
fn a_full_volume_at_mbr_becomes_auto_and_recodes_only_what_it_must() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "--point mbr", &[96; 6], 80);
    let (segments, size) = (pool.segments(), pool.number("size_bytes"));
    assert_eq!(pool.volume.status()["policy"]["cold_point"], Value::Null);
    lab.run("gfrfs reshape vol --point auto").succeeds().prints("no data needs to move");
    lab.run("gfrfs reshape vol --point auto").succeeds().prints("(auto)");
    pool.volume.remount();
    assert_eq!(pool.segments(), segments);
    assert!(pool.number("size_bytes") > size / 10 * 14);

    lab.sh("gfrfs snapshot create vol before; cp mnt/0 mnt/twin");
    assert!((pool.files + fill(&pool.volume, "more")) * MIB > size / 10 * 14);
    pool.assert_survives(&[2, 5]);
    for name in ["twin", ".snapshots/before/0"] {
        assert_noise(pool.volume.path(name), 0, MIB);
    }
}

#[test]
fn a_fixed_layout_becomes_auto_only_when_it_is_told_to() {
    let lab = Lab::new();
    lab.run("gfrfs init vol -n 6 --point auto").fails(2, &["a fixed layout has one point"]);
    let volume = Volume::mounted(&lab, "-k 4").filled(4);
    assert_eq!(volume.status()["policy"]["cold_point"], Value::Null);
    lab.run("gfrfs reshape vol --point auto").succeeds().prints("no data needs to move");
    assert_eq!(volume.status()["policy"]["layout"], Value::Null);
    lab.sh("gfrfs reshape vol --survive 1");
    let policy = &volume.status()["policy"];
    assert_eq!((&policy["survive"], &policy["cold_point"]), (&json!(1), &json!("msr")));
    volume.assert_files();
}

#[test]
fn disks_are_added_replaced_and_removed_while_data_is_at_both_points() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "", &[64; 9], 75);
    let status = pool.volume.status();
    assert!(stored_at(&status, "mbr") > 0 && stored_at(&status, "msr") > 0);
    // The data fits on eight only once more of it is recoded.
    lab.sh("gfrfs remove vol 9");
    lab.disk("disk10", 64);
    lab.disk("disk11", 64);
    lab.sh("gfrfs replace vol 2 disk10/gfr; gfrfs add vol disk11/gfr");
    let left = free(&pool.volume);
    let size = pool.number("size_bytes");
    assert!(left.abs_diff(fill(&pool.volume, "more") * MIB) < size / 25);
    fs::remove_dir_all(pool.volume.path("more")).unwrap();
    pool.assert_survives(&[1, 10]);
}

#[test]
fn a_removal_that_recodes_leaves_room_for_the_recoding_of_hot_data() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "", &[128; 8], 78);
    lab.run("gfrfs remove vol 2").succeeds().prints("no longer needs");
    pool.assert_survives(&[1, 3]);
}

#[test]
fn a_full_pool_says_what_keeps_it_from_recoding() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "--point mbr", &[48; 6]).and_mount("");
    volume.fill_up("first");
    lab.run("gfrfs status vol").prints("--point auto` makes room");
    lab.sh("gfrfs reshape vol --point auto; gfrfs umount mnt; umount -l disk2");
    volume.mount();
    volume.fill_up("second");
    lab.run("gfrfs status vol").prints("more room once node 2 is back or replaced");
}

#[test]
fn a_pool_with_little_room_heals_by_recoding() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "", &[48; 10], 78);
    lab.sh("gfrfs set vol spare_after=1s");
    pool.unplug(&[4]);
    pool.volume.wait_for("it has healed", |status| super::node(status, 4)["spared"] == true);
    pool.assert_survives(&[1, 2]);
}
