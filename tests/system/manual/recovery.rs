//! The procedures of `docs/guide/recovery.md`. Each test causes the trouble, and the page ends it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use super::machine::{self, assert_healthy_and_lose, new_disk, pool};
use super::page::{Procedure, sections};
use crate::support::{Disk, Lab, MIB, Volume, assert_noise, noise, write_noise};

const PAGE: &str = "docs/guide/recovery.md";

/// Makes a test of each function, which gets the blocks under its heading.
macro_rules! procedures {
    ($($heading:literal => $name:ident,)*) => {
        const TESTED: &[&str] = &[$($heading),*];
        mod procedure {
            $(#[test]
            fn $name() {
                let lab = super::machine::lab();
                super::$name(&lab, &mut super::Procedure::under(super::PAGE, $heading));
            })*
        }
    };
}

procedures! {
    "When something dies" => status_comes_first,
    "A node was deleted" => a_node_was_deleted,
    "A disk dropped out" => a_disk_dropped_out,
    "A disk is dead" => a_disk_is_dead,
    "A disk must go" => a_disk_must_go,
    "A node has moved" => a_node_has_moved,
    "Bad blocks" => bad_blocks,
    "Damaged files" => damaged_files,
    "Two disks are dead" => two_disks_are_dead,
    "There is no majority" => there_is_no_majority,
    "Too many disks are away" => too_many_disks_are_away,
    "Too many disks are dead" => too_many_disks_are_dead,
    "Every fast node is dead" => every_fast_node_is_dead,
    "After a crash" => after_a_crash,
    "The machine is gone" => the_machine_is_gone,
    "A fork" => a_fork,
}

#[test]
fn every_block_and_table_row_has_a_procedure_that_is_run() {
    let link = |heading: &&str| format!("](#{}) |", heading.to_lowercase().replace(' ', "-"));
    let links: Vec<String> = TESTED.iter().map(link).collect();
    for section in sections(PAGE) {
        let heading = section.heading.as_str();
        assert_eq!(TESTED.contains(&heading), !section.blocks.is_empty(), "{heading}");
        for row in section.prose.iter().filter(|line| line.starts_with('|')).skip(2) {
            assert!(links.iter().any(|link| row.ends_with(link)), "no test runs {row}");
        }
        for line in &section.prose {
            assert!(!line.contains("`gfrfs "), "a command outside a block is not run: {line}");
        }
    }
}

/// The page's volume, mounted and with files in it, and its disks.
fn in_use<'a>(lab: &'a Lab, nodes: u64, layout: &str) -> (Volume<'a>, Vec<Disk<'a>>) {
    let disks = (1..=nodes).map(|number| new_disk(lab, number)).collect();
    lab.sh(&format!("gfrfs init /srv/vol {layout} /disk{{1..{nodes}}}/gfr; mkdir /mnt/pool"));
    (pool(lab).and_mount("").filled(4), disks)
}

fn six_disks(lab: &Lab) -> (Volume<'_>, Vec<Disk<'_>>) {
    in_use(lab, 6, "-n 6")
}

fn four_disks(lab: &Lab) -> (Volume<'_>, Vec<Disk<'_>>) {
    in_use(lab, 4, "-n 4 -k 2 -d 2")
}

fn wait_offline(volume: &Volume, numbers: &[u64]) {
    volume.wait_for("nodes are offline", |status| Volume::nodes_in(status, "offline") == numbers);
}

/// Shuts disks down, and writes a file that they miss.
fn drop_out(volume: &Volume, disks: &[Disk], numbers: &[u64]) {
    numbers.iter().for_each(|&number| disks[number as usize - 1].shut_down());
    write_noise(volume.path("missed"), 1, 2 * MIB);
    volume.sh("sync /mnt/pool/missed");
    wait_offline(volume, numbers);
}

fn swap(lab: &Lab, disks: &[Disk], numbers: &[u64]) {
    for &number in numbers {
        disks[number as usize - 1].unmount();
        new_disk(lab, number);
    }
}

/// The volume is healthy, and has its files, also without `nodes`.
#[track_caller]
fn assert_recovered(volume: &Volume, nodes: [u64; 2]) {
    assert_healthy_and_lose(volume, nodes);
    volume.assert_files();
}

/// Spoils the same block of each of the four packets in the newest of a node's largest segments.
fn rot(lab: &Lab, number: u64) {
    let path = lab.sh(&format!(
        "stat -c '%s %n' /disk{number}/gfr/segments/* | sort -n | sed -n '$s/.* //p'"
    ));
    let file = File::options().write(true).open(path).unwrap();
    let packet = file.metadata().unwrap().len() / 4;
    (0..4).for_each(|index| file.write_all_at(b"rotten", index * packet + 10_000).unwrap());
    file.sync_all().unwrap();
}

fn status_comes_first(lab: &Lab, procedure: &mut Procedure) {
    six_disks(lab);
    for outcome in procedure.run_next(lab) {
        outcome.prints("healthy");
    }
}

fn a_node_was_deleted(lab: &Lab, procedure: &mut Procedure) {
    let (volume, _) = six_disks(lab);
    lab.delete_nodes("/disk3/gfr");
    procedure.run_next(lab);
    assert_recovered(&volume, [1, 2]);
}

fn a_disk_dropped_out(lab: &Lab, procedure: &mut Procedure) {
    let (volume, disks) = six_disks(lab);
    drop_out(&volume, &disks, &[3]);
    procedure.run_next(lab);
    assert_recovered(&volume, [1, 2]);
    assert_noise(volume.path("missed"), 1, 2 * MIB);
}

fn a_disk_is_dead(lab: &Lab, procedure: &mut Procedure) {
    let (volume, disks) = six_disks(lab);
    drop_out(&volume, &disks, &[3]);
    procedure.run_next(lab);
    new_disk(lab, 3).unmount();
    procedure.run_next(lab);
    assert_recovered(&volume, [1, 2]);
}

fn a_disk_must_go(lab: &Lab, procedure: &mut Procedure) {
    let (volume, _) = six_disks(lab);
    new_disk(lab, 7);
    let replace = procedure.run_next(lab).remove(0);
    assert!(replace.to_string().contains("pulled"), "{replace}");
    assert_recovered(&volume, [1, 2]);
}

fn a_node_has_moved(lab: &Lab, procedure: &mut Procedure) {
    let (volume, _) = six_disks(lab);
    lab.sh("mkdir /disk7; mount --move /disk3 /disk7");
    wait_offline(&volume, &[3]);
    procedure.run_next(lab);
    let written = volume.status()["last_repair"]["bytes_written"].as_u64();
    assert!(written < Some(MIB), "{written:?} bytes were sent to a node that missed no file");
    assert_recovered(&volume, [1, 2]);
}

fn bad_blocks(lab: &Lab, procedure: &mut Procedure) {
    let (volume, _) = six_disks(lab);
    rot(lab, 3);
    procedure.run_next(lab)[0].prints("4 blocks repaired");
    assert_recovered(&volume, [1, 2]);
}

fn damaged_files(lab: &Lab, procedure: &mut Procedure) {
    let (volume, _) = six_disks(lab);
    lab.sh("mkdir /mnt/pool/photos");
    write_noise(volume.path("photos/cat.jpg"), 1, 8 * MIB);
    volume.remount();
    (1..=6).for_each(|number| rot(lab, number));
    procedure.run_next(lab)[0].prints("1 file damaged").prints("photos/cat.jpg");
    let saved = fs::read("/rescue/photos/cat.jpg.partial").unwrap();
    let same = saved.iter().zip(noise(1, 8 * MIB)).filter(|(a, b)| *a == b).count();
    assert!(same as u64 > 7 * MIB, "{same} bytes were saved");
    procedure.run_next(lab);
    assert_recovered(&volume, [1, 2]);
}

fn two_disks_are_dead(lab: &Lab, procedure: &mut Procedure) {
    let (volume, disks) = six_disks(lab);
    drop_out(&volume, &disks, &[3, 5]);
    swap(lab, &disks, &[3, 5]);
    procedure.run_next(lab);
    assert_recovered(&volume, [1, 2]);
    assert_noise(volume.path("missed"), 1, 2 * MIB);
}

fn there_is_no_majority(lab: &Lab, procedure: &mut Procedure) {
    let (volume, disks) = four_disks(lab);
    volume.umount();
    swap(lab, &disks, &[3, 4]);
    volume.try_mount("").fails(1, &["degraded"]);
    procedure.run_next(lab);
    assert_recovered(&volume, [1, 2]);
}

/// The daemon is left holding a file that it has accepted, and cannot store.
fn lose_three(volume: &Volume, disks: &[Disk]) {
    write_noise(volume.path("accepted"), 1, 2 * MIB);
    disks[..3].iter().for_each(Disk::shut_down);
    wait_offline(volume, &[1, 2, 3]);
    volume.wait_for("it is unreadable", |status| status["state"] == "unreadable");
}

fn too_many_disks_are_away(lab: &Lab, procedure: &mut Procedure) {
    let (volume, disks) = six_disks(lab);
    lose_three(&volume, &disks);
    procedure.run_next(lab);
    assert_recovered(&volume, [4, 5]);
    assert_noise(volume.path("accepted"), 1, 2 * MIB);
}

fn too_many_disks_are_dead(lab: &Lab, procedure: &mut Procedure) {
    const FILES: u64 = 44;
    let (volume, disks) = six_disks(lab);
    lab.sh("rm -r /mnt/pool/files");
    let name = |number: u64| format!("-file {number}\n");
    (0..FILES).for_each(|number| write_noise(volume.path(name(number)), number, 100_000));
    volume.remount();
    lose_three(&volume, &disks);
    procedure.run_next(lab);
    let is_saved = |number: &u64| lab.path("/rescue").join(name(*number)).exists();
    let saved: Vec<u64> = (0..FILES).filter(is_saved).collect();
    assert!((20..FILES).contains(&(saved.len() as u64)), "{saved:?} were saved");
    procedure.run_next(lab);
    swap(lab, &disks, &[1, 2, 3]);
    procedure.run_next(lab);
    assert_healthy_and_lose(&volume, [4, 5]);
    let is_kept = |number: &u64| volume.path(name(*number)).exists();
    assert_eq!(Vec::from_iter((0..FILES).filter(is_kept)), saved);
    for number in saved {
        assert_noise(lab.path("/rescue").join(name(number)), number, 100_000);
        assert_noise(volume.path(name(number)), number, 100_000);
    }
}

fn every_fast_node_is_dead(lab: &Lab, procedure: &mut Procedure) {
    let (volume, _disks) = six_disks(lab);
    lab.sh("for disk in /ssd{1,2}; do mkdir $disk; mount -t tmpfs -o size=64m none $disk; done
        gfrfs add /srv/vol --fast /ssd{1,2}/gfr; gfrfs flush /srv/vol; echo lost >/mnt/pool/later; sync /mnt/pool/later");
    volume.crash();
    // A machine that was only not told of them must not advise giving them up.
    lab.sh("umount /mnt/pool; rm -r /srv/vol; gfrfs attach /srv/vol /disk{1..6}");
    assert_eq!(volume.status()["next"], "gfrfs attach /srv/vol NODE...");
    lab.sh("gfrfs attach /srv/vol /disk{1..6} /ssd{1,2}; rm -r /ssd?/gfr");
    assert_eq!(volume.status()["next"], "gfrfs mount --accept-loss /srv/vol MOUNTPOINT");
    procedure.run_next(lab);
    volume.assert_files();
    procedure.run_next(lab);
    assert!(!volume.path("later").exists());
    assert_recovered(&volume, [1, 2]);
}

fn after_a_crash(lab: &Lab, procedure: &mut Procedure) {
    let (volume, _) = six_disks(lab);
    write_noise(volume.path("synced"), 1, MIB);
    lab.sh("sync /mnt/pool/synced");
    volume.crash();
    procedure.run_next(lab);
    assert_recovered(&volume, [1, 2]);
    assert_noise(volume.path("synced"), 1, MIB);
}

fn the_machine_is_gone(lab: &Lab, procedure: &mut Procedure) {
    let (volume, disks) = six_disks(lab);
    volume.crash();
    // The disks that are left come up on other devices, and two of them trade places.
    disks.iter().for_each(Disk::unmount);
    lab.sh("umount /mnt/pool; rm -r /srv/vol /mnt/pool");
    lab.exchange("/disk1.img", "/disk6.img");
    [5, 3, 1, 0].into_iter().for_each(|index| disks[index].mount());
    new_disk(lab, 3);
    new_disk(lab, 5);
    procedure.run_next(lab);
    assert_recovered(&volume, [1, 2]);
}

fn a_fork(lab: &Lab, procedure: &mut Procedure) {
    let (volume, disks) = four_disks(lab);
    volume.umount();
    for (absent, name, seed) in [(&disks[2..], "ours", 1), (&disks[..2], "report.txt", 2)] {
        absent.iter().for_each(Disk::unmount);
        volume.try_mount("degraded").succeeds();
        write_noise(volume.path(name), seed, MIB);
        volume.umount();
        absent.iter().for_each(Disk::mount);
    }
    volume.try_mount("").fails(1, &["fork"]);
    procedure.run_next(lab);
    procedure.run_next(lab);
    assert_recovered(&volume, [1, 2]);
    assert_noise(volume.path("ours"), 1, MIB);
    assert_noise(volume.path("report.txt"), 2, MIB);
}
