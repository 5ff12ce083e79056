//! Servers that freeze, are cut off, slow down, restart and lose their disks.

use std::time::Duration;

use rustix::process::Signal;

use super::cluster::Cluster;
use super::lab;
use super::proxy::Proxy;
use crate::support::{MIB, Volume, assert_noise, each_node, write_noise};

/// Node 3 falls silent between `silence` and `revive`, twice.
fn outlast_silence(cluster: &Cluster, silence: impl Fn(), revive: impl Fn()) {
    let volume = cluster.volume("").and_mount("");
    write_noise(volume.path("old"), 1, 24 * MIB);
    volume.umount();

    // With so long a deadline, a read can end before the node fails only by turning elsewhere.
    volume.try_mount("deadline=200").succeeds();
    silence();
    assert_noise(volume.path("old"), 1, 24 * MIB);
    assert_eq!(each_node(&volume.status(), "failures"), [0; 6]);
    revive();
    volume.wait_healthy();
    volume.remount();

    let (before, had) = (cluster.segments(3), cluster.segment_bytes(3));
    silence();
    write_noise(volume.path("new"), 2, 4 * MIB);
    volume
        .sh("sync mnt/new; for n in {1..100}; do echo $n >mnt/small; sync mnt/small; done; df mnt");
    let status = volume.status();
    assert_eq!(
        (Volume::nodes_in(&status, "offline"), each_node(&status, "failures")),
        (vec![3], vec![0; 6])
    );
    assert_eq!(status["nodes"][2]["slow"], true);

    revive();
    let sent = volume.wait_healthy()["last_repair"]["bytes_written"].as_u64().unwrap_or(0);
    let after = cluster.segments(3);
    assert!(before.lines().all(|segment| after.contains(segment)), "{before}\n\n{after}");
    assert!(sent < had / 4, "it was sent {sent}");
    volume.umount();
    volume.sh("mv disk1/node gone1; mv disk4/node gone4");
    volume.try_mount("ro").succeeds();
    assert_noise(volume.path("new"), 2, 4 * MIB);
}

#[test]
fn a_frozen_server_costs_one_wait() {
    let lab = lab();
    let cluster = Cluster::new(&lab, 6, "");
    let signal = |signal| cluster.job(3).signal(signal);
    outlast_silence(&cluster, || signal(Signal::STOP), || signal(Signal::CONT));
}

#[test]
fn a_cut_link_costs_one_wait() {
    let lab = lab();
    let link = |change| drop(lab.sh(&format!("ip link set link3 {change}")));
    outlast_silence(&Cluster::apart(&lab, 6), || link("nomaster"), || link("master switch"));
}

#[test]
fn a_hung_disk_behind_a_live_server_costs_one_wait() {
    let lab = lab();
    lab.ext4_disk("disk3", 256);
    let volume = Cluster::new(&lab, 6, "").volume("").and_mount("deadline=3");
    // A frozen filesystem cannot be freed by a kill, so it is thawed whatever happens.
    volume.sh("trap 'fsfreeze -u disk3' EXIT; fsfreeze -f disk3
               timeout -s KILL 50 dd if=/dev/urandom of=mnt/file bs=1M count=8 conv=fsync");
    assert!(volume.log().contains("no answer for 3 s"), "{}", volume.log());
    assert_eq!(each_node(&volume.wait_healthy(), "failures"), [0; 6]);
}

#[test]
fn a_slow_link_is_no_failure() {
    let lab = lab();
    let mut cluster = Cluster::new(&lab, 6, "");
    let proxy = Proxy::new("127.0.0.1", &cluster.urls[0]);
    cluster.urls[0] = proxy.url.clone();
    let volume = cluster.volume("").and_mount("deadline=3");
    // Its share takes 7 s, and all of it fits in the sockets' buffers at once.
    proxy.limit(100_000);
    write_noise(volume.path("file"), 1, 2 * MIB);
    volume.sh("sync mnt/file");
    assert_eq!(each_node(&volume.status(), "failures"), [0; 6]);
    assert_eq!(cluster.segment_bytes(1), cluster.segment_bytes(2));
}

#[test]
fn writers_wait_while_all_servers_take_15_seconds() {
    let lab = lab();
    let cluster = Cluster::new(&lab, 6, "");
    let volume = cluster.volume("").and_mount("");
    let signal_all = |signal| (1..=6).for_each(|number| cluster.job(number).signal(signal));
    signal_all(Signal::STOP);
    let mut writer = volume.spawn("dd if=/dev/urandom of=mnt/file bs=1M count=4 conv=fsync");
    std::thread::sleep(Duration::from_secs(15));
    assert!(writer.is_running());
    signal_all(Signal::CONT);
    writer.wait().succeeds();
    assert_eq!(each_node(&volume.status(), "failures"), [0; 6]);
}

#[test]
fn servers_come_back_whole_empty_or_late() {
    let lab = lab();
    let mut cluster = Cluster::new(&lab, 6, "");
    let volume = cluster.volume("");
    cluster.stop(6);
    volume.mount();
    write_noise(volume.path("file"), 1, 8 * MIB);
    volume.sh("sync mnt/file");
    assert_eq!(Volume::nodes_in(&volume.status(), "offline"), [6]);
    cluster.start(6);
    volume.wait_healthy();

    let before = cluster.segments(1);
    for number in [1, 2] {
        cluster.kill(number);
    }
    lab.sh("mv disk2/node before; mkdir disk2/node");
    for number in [1, 2] {
        cluster.start(number);
    }
    volume.sh("echo more >mnt/small; sync mnt/small");
    volume.wait_healthy();
    assert_eq!(cluster.segments(1), before);
    lab.sh("for s in $(ls before/segments); do cmp {before,disk2/node}/segments/$s; done");

    (1..=6).for_each(|number| cluster.kill(number));
    let writer = volume.spawn("echo last >mnt/small; sync mnt/small");
    (1..=6).for_each(|number| cluster.start(number));
    writer.wait().succeeds();
    volume.wait_healthy();
    volume.remount();
    assert_noise(volume.path("file"), 1, 8 * MIB);
    assert_eq!(volume.sh("cat mnt/small"), "last");
}

#[test]
fn the_mount_point_of_an_absent_disk_stays_empty() {
    let lab = lab();
    lab.ext4_disk("disk2", 256);
    let mut cluster = Cluster::new(&lab, 6, "");
    let volume = cluster.volume("-n 6").and_mount("");
    cluster.stop(2);
    lab.sh("umount disk2");
    cluster.start(2);
    write_noise(volume.path("file"), 1, 4 * MIB);
    volume.sh("sync mnt/file");
    volume.wait_for("the disk is missed", |status| {
        status.to_string().contains("its disk may be absent")
    });
    lab.run("gfrfs repair vol").exits(1);
    assert_eq!(lab.sh("ls -A disk2"), "");
    lab.sh("mount -o loop disk2.img disk2");
    volume.wait_healthy();
    assert_eq!(cluster.segment_bytes(2), cluster.segment_bytes(1));
}

#[test]
fn a_disk_moves_between_a_server_and_a_local_mount() {
    let lab = lab();
    let mut cluster = Cluster::new(&lab, 6, "");
    let volume = cluster.volume("").and_mount("");
    write_noise(volume.path("served"), 1, 4 * MIB);
    let local = super::elsewhere(&lab, "local", &["disk?/node".into()]);
    local.try_mount("").fails(1, &["another writer"]);
    volume.umount();

    local.mount();
    assert_noise(local.path("served"), 1, 4 * MIB);
    write_noise(local.path("local"), 2, 4 * MIB);
    volume.try_mount("").fails(1, &["another writer"]);
    local.umount();

    cluster.kill(5);
    volume.mount();
    let (_, spare) = lab.serve("spare", "127.0.0.1:0");
    lab.sh(&format!("gfrfs replace vol 5 {spare}; diff -r disk5/node/segments spare/segments"));
    assert_noise(volume.path("local"), 2, 4 * MIB);
}
