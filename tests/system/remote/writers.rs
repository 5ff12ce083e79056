//! One writer among several machines, and readers beside it. The scenarios serve buckets too.

use std::fs;

use rustix::process::{Signal, kill_process};

use super::cluster::Cluster;
use super::{elsewhere, lab};
use crate::support::{MIB, Volume, assert_noise, each_node, wait_until, write_noise};

/// `second` takes over with `options` while `first` is paused, and `first` then wakes with changes.
pub fn a_paused_writer_can_damage_nothing(first: &Volume, second: &Volume, options: &str) {
    write_noise(first.path("kept"), 1, 4 * MIB);
    first.sh(r#"sync "$MNT/kept""#);
    second.try_mount("").fails(1, &["another writer"]);
    first.sh(r#"echo still mine >"$MNT/note"; sync "$MNT/note""#);

    let paused = first.pid();
    kill_process(paused, Signal::STOP).unwrap();
    let late = first.spawn(r#"cd "$MNT"; rm kept; head -c 2M /dev/zero >late; sync late"#);
    second.try_mount(options).succeeds();
    write_noise(second.path("new"), 2, 2 * MIB);
    second.sh(r#"sync "$MNT/new""#);
    kill_process(paused, Signal::CONT).unwrap();
    late.wait().exits(1);
    assert_eq!(each_node(&second.status(), "failures").iter().max(), Some(&0));

    // The deposed writer is still there, and must not keep the next one out either.
    second.remount();
    assert_eq!(second.sh(r#"ls "$MNT"; cat "$MNT/note""#), "kept\nnew\nnote\nstill mine");
    assert_noise(second.path("kept"), 1, 4 * MIB);
    assert_noise(second.path("new"), 2, 2 * MIB);
    assert_eq!(second.run(r#"gfrfs scrub "$VOL" --json"#).succeeds().json()["blocks_mended"], 0);
}

pub fn a_reader_follows_the_writer(writer: &Volume, reader: &Volume) {
    reader.try_mount("ro").succeeds();
    reader.run(r#"touch "$MNT/mine""#).fails(1, &["Read-only"]);
    for (seed, len) in [(1, 100), (2, 3 * MIB), (3, 5000)] {
        write_noise(writer.path("draft"), seed, len);
        writer.sh(r#"cd "$MNT"; mv draft shared; sync ."#);
        let expected = Some(crate::support::noise(seed, len));
        wait_until("the reader sees it", || fs::read(reader.path("shared")).ok() == expected);
        if seed == 2 {
            writer.remount();
        }
    }
    reader.umount();
}

#[test]
fn a_paused_writer_is_fenced_off() {
    let lab = lab();
    let cluster = Cluster::new(&lab, 6, "--lease 4");
    let first = cluster.volume("").and_mount("deadline=3,patience=3");
    a_paused_writer_can_damage_nothing(&first, &elsewhere(&lab, "other", &cluster.urls), "");
}

#[test]
fn a_dead_machine_is_taken_over_by_a_plain_mount() {
    let lab = lab();
    let mut cluster = Cluster::new(&lab, 6, "");
    let first = cluster.volume("").and_mount("");
    write_noise(first.path("synced"), 1, 8 * MIB);
    first.sh("sync mnt/synced; head -c 40M /dev/zero >mnt/unsynced");
    first.crash();
    cluster.kill(1);
    cluster.kill(4);
    let second = elsewhere(&lab, "other", &cluster.urls).and_mount("");
    assert_noise(second.path("synced"), 1, 8 * MIB);
    second.sh(r#"echo alive >"$MNT/next"; sync "$MNT/next""#);
}

#[test]
fn another_machine_reads_beside_the_writer() {
    let lab = lab();
    let cluster = Cluster::new(&lab, 6, "");
    let writer = cluster.volume("").and_mount("");
    a_reader_follows_the_writer(&writer, &elsewhere(&lab, "other", &cluster.urls));
}
