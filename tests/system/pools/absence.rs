//! Writing, cleaning and recoding while nodes are away.

use crate::space::{fill, free};
use crate::support::{Lab, MIB, Volume, assert_noise, write_noise};

/// The nodes come back whole, and then two others are lost before anything is rebuilt.
fn lose_two_others(volume: &Volume, away: &[u64]) {
    volume.umount();
    volume.bring_back(away);
    volume.take_away(&[2, 3]);
    volume.try_mount("ro").succeeds();
}

#[test]
fn a_reshape_waits_for_nodes_that_are_away() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(30);
    lab.sh("gfrfs set vol job_rate=100K; gfrfs reshape vol --point msr --no-wait; gfrfs job pause vol reshape");
    volume.take_away(&[1, 4]);
    volume.wait_offline(&[1, 4]);
    lab.sh("gfrfs set vol job_rate=none");
    lab.run("gfrfs repair vol").fails(1, &["waiting for a node"]);
    let status = volume.status();
    assert!(status["problems"].to_string().contains("recoding waits"), "{status}");
    lose_two_others(&volume, &[1, 4]);
    volume.assert_files();

    volume.umount();
    volume.bring_back(&[2, 3]);
    lab.sh("gfrfs repair vol");
    assert_eq!(volume.status()["changing"], false);
}

#[test]
fn a_full_volume_is_not_cleaned_at_the_cost_of_its_last_protection() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[8; 6]).and_mount("");
    let swap = |disks: [u64; 2]| {
        for disk in disks {
            lab.exchange(&format!("disk{disk}/gfr"), &format!("disk{disk}/away"));
        }
    };
    lab.sh("touch disk{1..4}/away");
    let write = |number: u64| {
        std::fs::write(volume.path(number.to_string()), crate::support::noise(number, 20_000))
    };
    let full = (0..).find(|&number| write(number).is_err()).unwrap();
    volume.remount();
    swap([1, 4]);
    volume.wait_offline(&[1, 4]);
    (0..full).step_by(2).for_each(|n| std::fs::remove_file(volume.path(n.to_string())).unwrap());
    lab.run("head -c 5M /dev/urandom >mnt/more").fails(1, &["No space"]);
    volume.umount();
    swap([1, 4]);
    swap([2, 3]);
    volume.try_mount("ro").succeeds();
    (1..full).step_by(2).for_each(|n| assert_noise(volume.path(n.to_string()), n, 20_000));
}

#[test]
fn what_only_the_journals_hold_stays_there_at_an_unmount_without_some_nodes() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    write_noise(volume.path("small"), 1, 100_000);
    lab.sh("sync mnt");
    volume.take_away(&[1, 4]);
    volume.wait_offline(&[1, 4]);
    lose_two_others(&volume, &[1, 4]);
    assert_noise(volume.path("small"), 1, 100_000);
}

#[test]
fn an_open_segment_leaves_a_set_that_has_failed() {
    let lab = Lab::new();
    let nodes = Vec::from_iter((1..=7).map(|number| format!("vol/node{number}")));
    let volume = Volume::init(&lab, "-n 3", &nodes).and_mount("patience=3");
    lab.sh("echo first >mnt/first; sync mnt");
    let set: Vec<u64> =
        serde_json::from_value(volume.status()["layout"]["numbers"].clone()).unwrap();
    volume.take_away(&set[..2]);
    write_noise(volume.path("second"), 2, 30 * MIB);
    lab.sh("sync mnt");
    volume.crash();
    volume.mount();
    assert_eq!(lab.sh("cat mnt/first"), "first");
    assert_noise(volume.path("second"), 2, 30 * MIB);
}

#[test]
fn df_says_what_fits_while_the_largest_disk_is_away() {
    ["--point mbr", "--point auto"].into_iter().for_each(fill_without_the_largest_disk);
}

fn fill_without_the_largest_disk(args: &str) {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, args, &[16, 16, 32, 32, 48, 64]);
    lab.sh("mv disk6/gfr disk6/away; touch disk6/gfr");
    let volume = volume.and_mount("");
    let promised = free(&volume);
    let files = fill(&volume, "files");
    let ratio = promised as f64 / (files * MIB) as f64;
    assert!((0.9..1.1).contains(&ratio), "df promised {promised} bytes, and {files} MiB fit");
    lab.sh("rm disk6/gfr; mv disk6/away disk6/gfr");
    volume.wait_healthy();
}
