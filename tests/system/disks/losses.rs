//! Damage beyond what the layout survives: it stays known, and ends with the files that it hit.

use super::damaged_files;
use crate::support::{Lab, MIB, Volume, assert_noise, edit, write_noise};

const FILES: u64 = 30;

/// An unmounted volume of small files, in which node 1 has one bad block.
fn with_a_bad_block(lab: &Lab) -> Volume<'_> {
    let volume = Volume::mounted(lab, "");
    (0..FILES).for_each(|seed| write_noise(volume.path(seed.to_string()), seed, 100_000));
    volume.umount();
    edit(&lab.largest("vol/node1/segments"), |bytes| bytes[100] ^= 1);
    volume
}

fn assert_files_but(volume: &Volume, damaged: &[String]) {
    for seed in (0..FILES).filter(|seed| !damaged.contains(&seed.to_string())) {
        assert_noise(volume.path(seed.to_string()), seed, 100_000);
    }
}

#[test]
fn a_disk_that_may_hold_the_last_good_copy_is_never_released() {
    let lab = Lab::new();
    let volume = with_a_bad_block(&lab);
    volume.take_away(&[3, 5]);
    lab.run("gfrfs replace vol 3 new3").fails(1, &["--accept-loss"]);
    lab.run("gfrfs replace vol 5 new5").fails(1, &["--accept-loss"]);
    lab.run("gfrfs repair vol").exits(1);
    // Nor does the knowledge depend on this machine.
    lab.sh("gfrfs attach elsewhere vol/node{1,2,4,6} new3 new5");
    for status in [volume.status(), Volume::at(&lab, "elsewhere").status()] {
        assert_eq!((&status["state"], &status["can_lose"]), (&"degraded".into(), &0.into()));
    }
    volume.bring_back(&[3]);
    lab.sh("gfrfs repair vol");
    assert_eq!(volume.status()["nodes"].as_array().unwrap().len(), 6);
    volume.mount();
    volume.remount_without(&[1, 2]);
    assert_files_but(&volume, &[]);
}

#[test]
fn damage_that_a_reader_finds_counts_until_a_writer_mends_it() {
    let lab = Lab::new();
    let volume = with_a_bad_block(&lab);
    volume.take_away(&[3]);
    lab.sh("gfrfs export vol out");
    volume.bring_back(&[3]);
    let status = volume.status();
    assert_eq!((&status["state"], &status["can_lose"]), (&"degraded".into(), &1.into()));
    lab.run("gfrfs repair vol").succeeds().prints("node 1 rebuilt");
    assert_eq!(volume.status()["can_lose"], 2);
    assert_eq!(lab.sh("ls vol | grep -v -e ^node -e ^gfrfs.log"), "volume.json");
}

#[test]
fn deleting_the_damaged_files_heals_the_volume() {
    let lab = Lab::new();
    let volume = with_a_bad_block(&lab);
    lab.sh("rm -r vol/node3 vol/node5");
    volume.mount();
    lab.run("gfrfs repair vol").exits(1);
    let damaged = damaged_files(&volume);
    volume.crash();
    assert_eq!(volume.status()["can_lose"], 0);
    volume.mount();
    lab.run("gfrfs replace vol 1 newer1").fails(1, &["--accept-loss"]);
    damaged.iter().for_each(|name| std::fs::remove_file(volume.path(name)).unwrap());
    volume.wait_for("it has healed by itself", |status| {
        status["state"] == "healthy" && status["nodes"].as_array().unwrap().len() == 6
    });
    lab.sh("gfrfs scrub vol; gfrfs replace vol 1 new1; gfrfs reshape vol --add new7");
    volume.remount_without(&[4, 6]);
    assert_files_but(&volume, &damaged);
}

#[test]
fn after_accepting_a_loss_deleting_the_damaged_files_heals_the_volume() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    (0..FILES).for_each(|seed| write_noise(volume.path(seed.to_string()), seed, 100_000));
    volume.umount();
    volume.take_away(&[1, 3, 5]);
    lab.sh("for n in 1 3 5; do gfrfs replace --degraded --accept-loss vol $n new$n; done");
    assert_eq!(volume.status()["next"], format!("gfrfs scrub {}", lab.path("vol").display()));
    volume.mount();
    let damaged = damaged_files(&volume);
    assert!((1..FILES as usize).contains(&damaged.len()), "{damaged:?}");
    damaged.iter().for_each(|name| std::fs::remove_file(volume.path(name)).unwrap());
    lab.sh("gfrfs repair vol; gfrfs replace vol 1 newer1; gfrfs reshape vol --add new7");
    write_noise(volume.path("new"), 99, MIB);
    volume.remount_without(&[2, 4]);
    assert_files_but(&volume, &damaged);
    assert_noise(volume.path("new"), 99, MIB);
}
