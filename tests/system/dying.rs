//! Daemons that end while one of their threads waits: for nodes, or for ever on a frozen disk.

use std::fs::{self, File};

use rustix::process::Signal;

use crate::support::{Filesystem, Job, Lab, MIB, Volume, assert_noise, wait_until, write_noise};

#[test]
fn a_daemon_that_is_killed_in_an_outage_ends_and_frees_its_programs() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    volume.sh("echo kept >mnt/file; sync mnt/file");
    volume.take_away(&[1, 2, 3, 4]);
    volume.wait_for("writes are held up", |status| status["writable"] == false);
    let writer = lab.spawn("exec dd if=/dev/zero of=mnt/file count=1 conv=notrunc");
    wait_until("the write waits", || is_in(&writer, libc::SYS_write));
    volume.crash();
    writer.wait().exits(1);
    volume.bring_back(&[1, 2, 3, 4]);
    volume.mount();
    assert_eq!(volume.sh("cat mnt/file"), "kept");
}

fn is_in(job: &Job, call: libc::c_long) -> bool {
    let found = fs::read_to_string(format!("/proc/{}/syscall", job.pid())).unwrap();
    found.starts_with(&format!("{call} "))
}

/// Has `end` end a daemon that has a thread stuck on a frozen disk, and mounts the volume again.
fn with_a_frozen_disk(end: impl FnOnce(&Volume)) {
    let lab = Lab::new();
    let disk = lab.real_disk("disk", Filesystem::Ext4, 64);
    let nodes = ["disk/node", "b", "c", "d", "e", "f"].map(String::from);
    let mut volume = Volume::init(&lab, "", &nodes);
    let said = volume.try_mount("deadline=1,metrics=127.0.0.1:0").succeeds().stderr.clone();
    let address = said.split('/').find(|part| part.starts_with("127.0.0.1:")).unwrap();
    volume.options += &format!(",deadline=1,metrics={address}");
    let daemon = volume.pid().as_raw_pid();
    disk.freeze();
    write_noise(volume.path("file"), 1, MIB);
    lab.sh("sync mnt/file");

    end(&volume);
    volume.status();
    volume.mount();
    assert_noise(volume.path("file"), 1, MIB);
    let threads = fs::read_dir(format!("/proc/{daemon}/task")).unwrap();
    assert!(threads.count() > 1, "no thread was stuck");
    disk.thaw();
    let scrape = format!("curl --noproxy '*' -fsS -m 5 http://{address}/metrics");
    wait_until("the metrics are back", || lab.run(&scrape).code == Some(0));
    volume.umount();
}

/// Kills the daemon, and returns a program that waits on its mount.
fn kill_under_a_program(volume: &Volume) -> Job {
    let daemon = volume.pid();
    rustix::process::kill_process(daemon, Signal::KILL).unwrap();
    let stat = format!("/proc/{}/stat", daemon.as_raw_pid());
    wait_until("it is a zombie", || fs::read_to_string(&stat).unwrap().contains(") Z "));
    let program = volume.spawn("exec stat -f mnt");
    wait_until("the program waits", || is_in(&program, libc::SYS_statfs));
    program
}

#[test]
fn a_frozen_disk_does_not_hold_up_umount() {
    with_a_frozen_disk(|volume| volume.umount());
}

#[test]
fn a_frozen_disk_does_not_hold_up_the_mount_after_a_plain_umount() {
    with_a_frozen_disk(|volume| drop(volume.sh("umount mnt")));
}

#[test]
fn a_frozen_disk_does_not_keep_programs_waiting_on_a_stopped_daemon() {
    with_a_frozen_disk(|volume| {
        let open = File::open(volume.path("file")).unwrap();
        rustix::process::kill_process(volume.pid(), Signal::TERM).unwrap();
        wait_until("calls fail", || rustix::fs::fstatfs(&open).is_err());
    });
}

#[test]
fn umount_frees_the_programs_of_a_killed_daemon_that_a_frozen_disk_keeps() {
    with_a_frozen_disk(|volume| {
        let program = kill_under_a_program(volume);
        volume.run("gfrfs umount mnt").fails(0, &["had died"]);
        program.wait().exits(1);
    });
}

#[test]
fn mount_frees_the_programs_of_a_killed_daemon_that_a_frozen_disk_keeps() {
    with_a_frozen_disk(|volume| {
        let program = kill_under_a_program(volume);
        volume.mount();
        program.wait().exits(1);
        volume.umount();
    });
}
