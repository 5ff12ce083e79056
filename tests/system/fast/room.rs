//! Full fast nodes, and a full pool.

use super::{pool, unflushed};
use crate::space::free;
use crate::support::{Lab, MIB, assert_noise, write_noise};

#[test]
fn a_pool_with_small_fast_nodes_is_filled_emptied_and_filled_again() {
    let lab = Lab::new();
    let volume = pool(&lab, "", 48, 24);
    let promised = free(&volume);
    for name in ["first", "second"] {
        volume.fill_up(name);
        let held = lab.size_of(&format!("mnt/{name}"));
        assert!(held > promised * 9 / 10, "{held} of {promised}");
        lab.sh(&format!("gfrfs flush vol; gfrfs scrub vol; rm -r mnt/{name}"));
    }
}

#[test]
fn half_full_fast_nodes_are_flushed_and_what_dies_first_never_reaches_the_bulk_nodes() {
    let lab = Lab::new();
    let volume = pool(&lab, "", 128, 64);
    write_noise(volume.path("gone"), 1, 8 * MIB);
    lab.sh("sync mnt/gone; rm mnt/gone; gfrfs flush vol");
    assert_eq!(lab.sh("find disk?/gfr/segments -type f"), "");
    let flushed = volume.status()["flushed"].clone();
    // Each mount begins a new burst, so none of this is a long stream.
    for file in 0..4 {
        volume.remount();
        write_noise(volume.path(file.to_string()), file, 9 * MIB);
    }
    volume.wait_for("it is flushed", |it| it["flushed"] != flushed && unflushed(it) < 10 * MIB);
    lab.sh("grep -q 'half full' vol/gfrfs.log");
    volume.remount();
    (0..4).for_each(|file| assert_noise(volume.path(file.to_string()), file, 9 * MIB));
}

#[test]
fn a_flush_is_a_job_and_waits_for_bulk_nodes_that_it_needs() {
    let lab = Lab::new();
    let volume = pool(&lab, "", 64, 128);
    write_noise(volume.path("file"), 1, 12 * MIB);
    lab.sh("gfrfs set vol job_rate=100K; gfrfs flush vol --no-wait; gfrfs job pause vol flush");
    volume.remount();
    lab.run("gfrfs job list vol").succeeds().prints("flush").prints("paused");
    lab.sh("gfrfs job cancel vol flush; gfrfs set vol job_rate=none; umount -l disk1 disk2");
    lab.run("gfrfs flush vol").fails(1, &["too few bulk nodes", "replace"]);
    assert!(unflushed(&volume.status()) > 8 * MIB);
    assert!(volume.status()["alarms"].to_string().contains("the last flush could not finish"));
    lab.disk("new1", 64);
    lab.sh("gfrfs replace vol 1 new1/gfr; gfrfs flush vol");
    assert_eq!(unflushed(&volume.status()), 0);
    assert_noise(volume.path("file"), 1, 12 * MIB);
}

#[test]
fn metadata_that_fills_the_fast_nodes_goes_to_the_bulk_nodes() {
    let lab = Lab::new();
    let volume = pool(&lab, "", 256, 6);
    for number in 0..5000 {
        std::os::unix::fs::symlink("x".repeat(3000), volume.path(number.to_string())).unwrap();
        if number % 200 == 0 {
            std::fs::File::open(volume.path("")).unwrap().sync_all().unwrap();
        }
    }
    volume.remount();
    assert_eq!(lab.sh("ls mnt | wc -l").trim(), "5000");
}
