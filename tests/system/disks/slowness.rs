//! Slow is not dead, and a node that hangs costs one wait.

use std::time::Duration;

use rustix::process::Signal;

use super::{Reached, disks, volume};
use crate::support::{Filesystem, Job, Lab, MIB, Volume, each_node, wait_until, write_noise};

fn record_alerts(lab: &Lab) {
    lab.sh(r#"printf '#!/bin/sh\necho $GFRFS_EVENT >>%s/alerts\n' "$PWD" >tell; chmod +x tell; touch alerts"#);
}

/// Makes each of the daemon's `calls` on `path` take `millis` longer.
fn delay(lab: &Lab, pid: i32, calls: &str, path: &str, millis: u32) -> Job {
    let job = lab.spawn(&format!(
        "strace -f -o /dev/null -p {pid} -P $PWD/{path} -e trace={calls} -e inject={calls}:delay_exit={millis}ms"
    ));
    wait_until("strace has attached", || job.stderr().contains("attached"));
    job
}

#[test]
fn disks_that_take_their_time_to_wake_have_not_failed() {
    let lab = Lab::new();
    record_alerts(&lab);
    let disks = disks(&lab, Filesystem::Ext4, 6);
    let volume = volume(&lab, 6, Reached::Directly).and_mount("on_change=tell");
    disks.iter().for_each(|disk| disk.freeze());
    let mut writing = lab.spawn("head -c 1M /dev/urandom | dd of=mnt/file conv=fsync");
    std::thread::sleep(Duration::from_secs(7));
    assert!(writing.is_running());
    disks[..4].iter().for_each(|disk| disk.thaw());
    writing.wait().succeeds();

    let status = volume.status();
    assert_eq!((&status["can_lose"], &status["nodes"][5]["slow"]), (&0.into(), &true.into()));
    assert!(status["next"].is_null(), "{status}");
    disks[4..].iter().for_each(|disk| disk.thaw());
    assert_eq!(each_node(&volume.wait_healthy(), "failures"), [0; 6]);
    volume.umount();
    assert_eq!(lab.sh("cat alerts"), "");
    assert!(!volume.log().contains("WARN"), "{}", volume.log());
}

#[test]
fn a_minute_of_silence_is_a_failure_and_takes_no_more_threads() {
    let lab = Lab::new();
    record_alerts(&lab);
    let disk = lab.flaky_disk("real", "disk1");
    let volume = volume(&lab, 6, Reached::Directly).and_mount("on_change=tell");
    // FUSE's control filesystem counts the calls that wait for this disk.
    lab.sh("mkdir control; mount -t fusectl none control");
    let connection = lab.sh("mountpoint -d disk1 | cut -d: -f2");
    let hung = || lab.sh(&format!("cat control/{connection}/waiting"));
    disk.signal(Signal::STOP);
    let status = volume.wait_for("it is out of use", |status| status["can_lose"] == 1);
    assert_eq!(
        (&status["nodes"][0]["slow"], &status["nodes"][0]["failures"]),
        (&true.into(), &0.into())
    );
    let at_first = hung();
    wait_until("the alert comes", || lab.sh("cat alerts") == "state");
    let status = volume.status();
    assert_eq!(
        (&status["nodes"][0]["slow"], &status["nodes"][0]["failures"]),
        (&false.into(), &1.into())
    );
    assert!(status["next"].as_str().unwrap().contains("replace"));
    assert!(at_first != "0" && hung() == at_first, "{at_first} calls hung, and then {}", hung());
    disk.signal(Signal::CONT);
    volume.wait_healthy();
}

#[test]
fn a_disk_that_answers_slowly_is_online() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    let pid = volume.pid().as_raw_nonzero().get();
    let _slow = delay(&lab, pid, "openat", "vol/node1/gfrfs-node", 1500);
    assert_eq!(volume.status()["state"], "healthy");
}

#[test]
fn a_long_listing_is_progress() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "-n 2 -k 1 -d 1", &[]);
    // Each call lists some 500 names.
    lab.sh("for n in 1 2; do seq -f vol/node$n/segments/stranger-with-a-name-of-forty-bytes-%g 9000 | xargs touch; done");
    lab.sh("strace -f --seccomp-bpf -o /dev/null -e trace=getdents64 -e inject=getdents64:delay_enter=150ms \
            -P $PWD/vol/node1/segments -P $PWD/vol/node2/segments \
            gfrfs mount -f -o deadline=2,patience=2 vol mnt &
            until mountpoint -q mnt; do kill -0 $!; sleep 0.1; done");
    assert_eq!(each_node(&volume.wait_healthy(), "failures"), [0; 2]);
}

#[test]
fn a_disk_that_keeps_hanging_is_left_out_for_longer_each_time() {
    let lab = Lab::new();
    let disk = disks(&lab, Filesystem::Ext4, 1).remove(0);
    let volume = volume(&lab, 6, Reached::Directly).and_mount("deadline=1");
    let hang = |seed| {
        disk.freeze();
        write_noise(volume.path("file"), seed, MIB);
        lab.sh("sync mnt");
        disk.thaw();
    };
    for seed in 0..3 {
        volume.wait_healthy();
        hang(seed);
    }
    // Now it rests for 10 s, and no write waits for it meanwhile.
    std::thread::sleep(Duration::from_secs(2));
    assert_eq!(Volume::nodes_in(&volume.status(), "offline"), [1]);
    lab.sh("gfrfs repair vol");
}

#[test]
fn a_read_only_mount_leaves_idle_disks_alone() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(1);
    volume.umount();
    volume.try_mount("ro").succeeds();
    let pid = volume.pid().as_raw_nonzero();
    wait_until("it reads no journal for three seconds", || {
        let trace =
            lab.run(&format!("timeout 3 strace -f -y -p {pid} -e trace=read,pread64")).stderr;
        trace.contains("gfrfs-node") && !trace.contains("journals/")
    });
}
