//! What `init` makes, and how much really fits.

use std::fs;

use serde_json::json;

use crate::space::{fill, free};
use crate::support::{Lab, MIB, Volume, assert_noise};

fn planned(lab: &Lab, sizes: &[u64], args: &str) -> u64 {
    let sizes = Vec::from_iter(sizes.iter().map(|mib| format!("{mib}M"))).join(",");
    let plan = lab.run(&format!("gfrfs plan --sizes {sizes} {args} --json")).succeeds().json();
    plan["usable_bytes"].as_u64().unwrap()
}

/// Fills `dir`, checks that `df` had been right to a twentieth of `size`, and returns the MiB.
#[track_caller]
fn fill_as_promised(volume: &Volume, dir: &str, size: u64) -> u64 {
    let (promised, files) = (free(volume), fill(volume, dir));
    assert!(
        promised.abs_diff(files * MIB) <= size / 20,
        "df promised {promised} bytes, and {files} MiB fit"
    );
    files
}

fn fills_up(args: &str) {
    let (lab, sizes) = (Lab::new(), [128, 128, 256, 256, 384, 512]);
    let (volume, size) =
        (Volume::on_disks(&lab, args, &sizes).and_mount(""), planned(&lab, &sizes, args));
    let first = fill_as_promised(&volume, "first", size);
    assert!(first * MIB >= size * 9 / 10, "{first} MiB fit, of {size} bytes");

    let mut random = fastrand::Rng::with_seed(1);
    let (kept, deleted): (Vec<u64>, Vec<u64>) = (0..first).partition(|_| random.bool());
    deleted.iter().for_each(|file| fs::remove_file(volume.path(format!("first/{file}"))).unwrap());
    volume
        .wait_for("df shows the room", |_| free(&volume) >= deleted.len() as u64 * MIB - size / 20);
    let held = kept.len() as u64 + fill_as_promised(&volume, "second", size);
    assert!(held * MIB >= size * 9 / 10, "{held} MiB fit the second time, of {size} bytes");

    volume.remount();
    kept.iter().for_each(|&file| assert_noise(volume.path(format!("first/{file}")), file, MIB));
    assert_eq!(volume.status()["can_lose"], 2);
}

#[test]
fn unequal_disks_hold_what_plan_says() {
    fills_up("--point mbr");
}

#[test]
fn unequal_disks_hold_what_plan_says_at_auto() {
    fills_up("--point auto");
}

#[test]
fn unequal_disks_hold_what_plan_says_at_msr() {
    fills_up("--point msr");
}

#[test]
fn a_pool_follows_disks_that_grow_or_that_others_use() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[128; 6]).and_mount("");
    lab.sh("head -c 100M /dev/urandom >mnt/early; sync mnt/early
            mount -o remount,size=256m disk1; mount -o remount,size=256m disk2; mount -o remount,size=256m disk3
            fallocate -l 48M disk6/others; gfrfs repair vol");
    let size = planned(&lab, &[256, 256, 256, 128, 128, 80], "--point auto");
    let held = 100 + fill_as_promised(&volume, "late", size);
    // What was written before the change keeps its width.
    assert!(held * MIB >= size * 85 / 100, "{held} MiB fit, of {size} bytes");
    assert_eq!(volume.status()["state"], "healthy");
}

#[test]
fn equal_disks_get_one_layout_unless_they_can_heal_in_as_much_room() {
    let lab = Lab::new();
    for nodes in 2..=9 {
        let made = lab.run(&format!("gfrfs init vol{nodes} --point mbr n{nodes}-{{1..{nodes}}}"));
        made.succeeds().prints("with --point msr");
        let status = Volume::at(&lab, &format!("vol{nodes}")).status();
        let heals = [3, 8, 9].contains(&nodes);
        assert_eq!(status["can_heal"], heals);
        made.prints(if heals { "it can heal by itself" } else { "cannot heal" });
        if !heals {
            let plan = lab.run(&format!("gfrfs plan -n {nodes} --json")).json();
            assert!(
                ["n", "k", "d"].iter().all(|field| status["layout"][field] == plan[field]),
                "{status}"
            );
        }
    }
    lab.run("gfrfs init auto a{1..8}").succeeds().prints("heal by itself while its data is at mbr");
}

#[test]
fn sixty_four_nodes_are_the_most() {
    let lab = Lab::new();
    let nodes = Vec::from_iter((1..=64).map(|number| format!("vol/node{number}")));
    let volume = Volume::init(&lab, "", &nodes).and_mount("").filled(8);
    lab.run("gfrfs add vol more").fails(1, &["2 to 64"]);
    let used = volume.status()["layout"]["numbers"].clone();
    lab.sh(&format!("gfrfs remove vol {}; gfrfs add vol more", used[0]));
    assert_eq!(volume.status()["can_lose"], json!(2));
    volume.remount_without(&[1, 2].map(|position| used[position].as_u64().unwrap()));
    volume.assert_files();
}

#[test]
fn what_the_nodes_cannot_keep_is_refused_before_anything_is_made() {
    let lab = Lab::new();
    lab.run("gfrfs init vol --survive 3 a b c").fails(2, &["1 to 2 losses"]);
    lab.run("gfrfs init vol --survive 0 a b c").fails(2, &["1 to 2 losses"]);
    lab.run("gfrfs init vol -n 4 a b c").fails(2, &["there are 3 nodes"]);
    lab.run("gfrfs init vol --domain shelf=1,4 a b c").fails(2, &["node 4"]);
    lab.run("gfrfs init vol --domain x=1,2 --domain y=2 a b c").fails(2, &["node 2 is in both"]);
    lab.run("gfrfs init vol --domain shelf=1,2,3 a b c").fails(2, &["whole domain"]);
    assert_eq!(lab.sh("ls"), "");
}

#[test]
fn df_does_not_count_dead_data_on_a_disk_that_is_away() {
    ["--point mbr", "--point msr", "--point auto"].into_iter().for_each(refill_with_a_disk_away);
}

fn refill_with_a_disk_away(args: &str) {
    let lab = Lab::new();
    let sizes = [64, 64, 96, 96, 128, 128];
    let (volume, size) =
        (Volume::on_disks(&lab, args, &sizes).and_mount(""), planned(&lab, &sizes, args));
    fs::create_dir(volume.path("small")).unwrap();
    let files = free(&volume) * 9 / 10 / 100_000;
    (0..files).for_each(|file| {
        crate::support::write_noise(volume.path(format!("small/{file}")), file, 100_000)
    });
    lab.sh("sync mnt; rm mnt/small/*[147]; gfrfs umount mnt; umount -l disk6");
    volume.mount();
    let used = |status: &serde_json::Value| status["size_bytes"].as_u64().unwrap() - free(&volume);
    volume.wait_for("the cleaner has looked", |status| used(status) < files * 100_000 * 9 / 10);
    fill_as_promised(&volume, "more", size);
}
