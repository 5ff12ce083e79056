//! A disk that drops out is let go, and taken back when it returns.

use rustix::process::Signal;

use super::{Reached, disks, volume};
use crate::support::{
    Filesystem, Lab, MIB, Volume, assert_noise, each_node, wait_until, write_noise,
};

fn disks_that_drop_out_are_taken_back(reached: Reached) {
    let lab = Lab::new();
    let kinds = [Filesystem::Ext4, Filesystem::Xfs, Filesystem::Btrfs];
    let disk = |(number, kind)| lab.real_disk(&format!("disk{number}"), kind, 300);
    let disks: Vec<_> = (1..).zip(kinds).map(disk).collect();
    let volume = volume(&lab, 3, reached).and_mount("");
    for (seed, disk) in (1..).zip(&disks) {
        disk.shut_down();
        write_noise(volume.path(seed.to_string()), seed, MIB);
        lab.sh("sync mnt");
        disk.unmount();
        disk.mount();
        volume.wait_healthy();
    }

    // All at once, with a write on its way.
    write_noise(volume.path("4"), 4, MIB);
    disks.iter().for_each(|disk| disk.shut_down());
    let syncing = lab.spawn("echo last >mnt/last; sync mnt");
    disks.iter().for_each(|disk| disk.unmount());
    disks.iter().for_each(|disk| disk.mount());
    syncing.wait().succeeds();
    let status = volume.wait_healthy();
    assert!(each_node(&status, "failures").iter().all(|&failures| failures >= 2), "{status}");
    volume.remount();
    (1..=4).for_each(|seed| assert_noise(volume.path(seed.to_string()), seed, MIB));
    lab.sh("gfrfs scrub vol");
}

#[test]
fn directories_on_disks_that_drop_out_are_taken_back() {
    disks_that_drop_out_are_taken_back(Reached::Directly);
}

#[test]
fn servers_on_disks_that_drop_out_are_taken_back() {
    disks_that_drop_out_are_taken_back(Reached::ThroughServers);
}

#[test]
fn a_read_waits_for_servers_that_restart_together() {
    let lab = Lab::new();
    let start = |number, address: &str| lab.serve(&format!("node{number}"), address);
    let (jobs, urls): (Vec<_>, Vec<_>) = (1..=3).map(|n| start(n, "127.0.0.1:0")).unzip();
    let volume = Volume::init(&lab, "--token-file token", &urls).and_mount("").filled(2);
    jobs.into_iter().for_each(|job| drop(job.kill()));
    let mut reading = lab.spawn("diff -r --no-dereference -x fifo files mnt/files");
    volume.wait_for("all are offline", |status| Volume::nodes_in(status, "offline").len() == 3);
    assert!(reading.is_running(), "{}", reading.stderr());
    for (number, url) in (1..).zip(&urls) {
        start(number, url.strip_prefix("http://").unwrap());
    }
    assert_eq!(reading.wait().stderr, "");
    volume.assert_files();
}

#[test]
fn a_disk_that_hangs_beyond_a_killed_daemon_does_not_keep_the_others_from_mounting() {
    let lab = Lab::new();
    let disk = disks(&lab, Filesystem::Ext4, 1).remove(0);
    let volume = volume(&lab, 6, Reached::Directly).and_mount("");
    disk.freeze();
    write_noise(volume.path("first"), 1, MIB);
    lab.sh("sync mnt");
    let pid = volume.pid().as_raw_nonzero();
    lab.sh(&format!("kill -9 {pid}"));
    // Beside the write, the delete of the last mount's journal may hang.
    let states = format!("cut -d ' ' -f 3 /proc/{pid}/task/*/stat | sort -u");
    wait_until("only threads that hang are left", || lab.run(&states).stdout == "D\nZ\n");
    volume.mount();
    write_noise(volume.path("second"), 2, MIB);
    lab.sh("sync mnt");
    disk.thaw();
    volume.wait_healthy();
    volume.umount();
    lab.sh("rm -r disk2/gfr disk3/gfr");
    volume.try_mount("ro").succeeds();
    assert_noise(volume.path("first"), 1, MIB);
    assert_noise(volume.path("second"), 2, MIB);
}

#[test]
fn a_deleted_node_on_fuse_is_rebuilt() {
    let lab = Lab::new();
    lab.disk("real", 128);
    let _share = lab.flaky_disk("real", "share");
    let nodes: Vec<String> = (1..=6).map(|number| format!("share/{number}")).collect();
    let volume = Volume::init(&lab, "", &nodes).and_mount("").filled(1);
    lab.delete_nodes("share/3");
    lab.run("gfrfs repair vol").succeeds();
    volume.umount();
    lab.sh("rm -r share/1 share/2");
    volume.try_mount("ro").succeeds();
    volume.assert_files();
}

#[test]
fn a_disk_on_which_even_a_path_hangs_keeps_no_command_from_the_others() {
    let lab = Lab::new();
    lab.sh("mkdir real disk1");
    let disk = lab.spawn("bindfs -f -o attr_timeout=0,entry_timeout=0 real disk1");
    wait_until("bindfs has mounted", || lab.is_mounted("disk1"));
    let volume = volume(&lab, 6, Reached::Directly).and_mount("").filled(1);
    lab.sh("touch mnt/note");
    volume.umount();
    disk.signal(Signal::STOP);
    let _export = lab.spawn("gfrfs export vol saved note");
    volume.mount();
    volume.assert_files();
    let _replace = lab.spawn("gfrfs replace vol disk1/gfr new");
    volume.wait_healthy();
    wait_until("the export is done", || lab.path("saved/note").exists());
}
