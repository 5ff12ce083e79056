//! A sector that gives `EIO` costs its own block, and no more.

use super::{Reached, damaged_files, disks, spoil_sectors, volume};
use crate::support::{Filesystem, Lab, MIB, assert_noise, each_node, write_noise};

fn bad_sectors_on_every_node_lose_nothing(reached: Reached) {
    let lab = Lab::new();
    let disks = disks(&lab, Filesystem::Btrfs, 6);
    let volume = volume(&lab, 6, reached).and_mount("");
    write_noise(volume.path("file"), 1, 3 * MIB);
    volume.umount();
    let segment = lab.largest("disk1/gfr/segments");
    let strip = segment.metadata().unwrap().len() as usize / 4 / 4096;
    for (index, disk) in disks.iter().enumerate() {
        let own = disk.path().join("gfr/segments").join(segment.file_name().unwrap());
        let sectors = [0, 1, 2, 3].map(|slot| (own.clone(), slot * strip + 3 * index));
        spoil_sectors(&lab, disk, &sectors);
    }
    volume.mount();
    assert_noise(volume.path("file"), 1, 3 * MIB);
    lab.sh("gfrfs scrub vol");
    let status = volume.wait_healthy();
    assert!(each_node(&status, "bad_blocks").iter().all(|&bad| bad > 0), "{status}");
    assert_eq!(each_node(&status, "failures"), [0; 6]);
    volume.umount();
    lab.sh("cat disk?/gfr/segments/* >/dev/null");
}

#[test]
fn bad_sectors_on_every_disk_lose_nothing() {
    bad_sectors_on_every_node_lose_nothing(Reached::Directly);
}

#[test]
fn bad_sectors_behind_every_server_lose_nothing() {
    bad_sectors_on_every_node_lose_nothing(Reached::ThroughServers);
}

#[test]
fn a_bad_sector_in_any_kind_of_file_is_mended() {
    let lab = Lab::new();
    let disks = disks(&lab, Filesystem::Btrfs, 4);
    let volume = volume(&lab, 6, Reached::Directly).and_mount("").filled(1);
    volume.umount();
    for (disk, place) in disks.iter().zip(["gfrfs-node", "gfrfs-fence", "packs", "journals"]) {
        spoil_sectors(&lab, disk, &[(lab.largest(&format!("{}/gfr/{place}", disk.name)), 0)]);
    }
    volume.mount();
    volume.assert_files();
    lab.sh("gfrfs scrub vol");
    volume.wait_healthy();
    volume.umount();
    lab.sh("find disk?/gfr -type f -exec cat {} + >/dev/null");
}

#[test]
fn with_no_node_to_spare_a_bad_sector_costs_only_the_files_in_its_blocks() {
    let lab = Lab::new();
    let disk = disks(&lab, Filesystem::Btrfs, 1).remove(0);
    let volume = volume(&lab, 6, Reached::Directly).and_mount("");
    (0..30).for_each(|seed| write_noise(volume.path(seed.to_string()), seed, 100_000));
    volume.umount();
    spoil_sectors(&lab, &disk, &[(lab.largest("disk1/gfr/segments"), 7)]);
    lab.sh("rm -r disk3/gfr disk5/gfr");
    volume.mount();
    let damaged = damaged_files(&volume);
    assert!((1..=4).contains(&damaged.len()), "{damaged:?}");
    for seed in (0..30).filter(|seed| !damaged.contains(&seed.to_string())) {
        assert_noise(volume.path(seed.to_string()), seed, 100_000);
    }
    damaged.iter().for_each(|name| std::fs::remove_file(volume.path(name)).unwrap());
    volume.wait_healthy();
}
