//! Many readers at once, and readers beside a hung disk.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use crate::support::{Lab, MIB, Volume, noise, wait_until, write_noise};

const LEN: u64 = 44 * MIB;

/// The bytes that the daemon reads for each that it delivers to readers who go in step.
fn amplification(volume: &Volume, streams: u64) -> f64 {
    let pid = volume.pid().as_raw_nonzero();
    let read = || volume.sh(&format!("awk '/^rchar/ {{ print $2 }}' /proc/{pid}/io"));
    let before: f64 = read().parse().unwrap();
    let mut files =
        Vec::from_iter((0..streams).map(|at| File::open(volume.path(at.to_string())).unwrap()));
    let mut part = vec![0; 128 << 10];
    for expected in noise(1, LEN).chunks(part.len()) {
        for file in &mut files {
            file.read_exact(&mut part).unwrap();
            assert!(part == expected);
        }
    }
    (read().parse::<f64>().unwrap() - before) / (streams * LEN) as f64
}

fn streams_read_the_nodes_about_once(args: &str, streams: u64) {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, args);
    let bytes = noise(1, LEN);
    for at in 0..streams {
        std::fs::write(volume.path(at.to_string()), &bytes).unwrap();
    }
    volume.remount();
    let healthy = amplification(&volume, streams);
    volume.remount_without(&[1, 3]);
    let degraded = amplification(&volume, streams);
    println!("{healthy:.2} bytes read for each delivered, and {degraded:.2} with two nodes lost");
    assert!((1.0..1.15).contains(&healthy) && degraded < 1.6, "{healthy} and {degraded}");
}

#[test]
fn twelve_streams_read_the_nodes_about_once() {
    streams_read_the_nodes_about_once("", 12);
}

#[test]
fn thirty_two_streams_read_the_nodes_about_once_at_msr() {
    streams_read_the_nodes_about_once("--point msr", 32);
}

#[test]
fn a_small_read_is_answered_from_the_other_copy_and_the_mount_ends_while_a_disk_hangs() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    write_noise(volume.path("file"), 1, 22 * MIB);
    volume.remount();
    let pid = volume.pid().as_raw_nonzero();
    let file = File::open(volume.path("file")).unwrap();
    let expected = noise(1, 22 * MIB);
    let trap = lab.spawn(&format!(
        "strace -f -o /dev/null -p {pid} -e trace=pread64 -e inject=pread64:delay_enter=200s \
         $(printf -- '-P %s ' $PWD/vol/node1/segments/*)"
    ));
    wait_until("strace has attached", || trap.stderr().contains("attached"));
    let mut page = [0; 4096];
    for offset in (1..200).rev().map(|step| step * 27 * 4096) {
        file.read_exact_at(&mut page, offset as u64).unwrap();
        assert!(page == expected[offset..][..4096]);
    }
    let stuck =
        lab.sh(&format!("grep -l 'tracing stop' /proc/{pid}/task/*/status | xargs grep -h ^Name"));
    assert!(stuck.contains("fuser-"), "{stuck}");
    volume.wait_for("the node is out of use", |status| status["can_lose"] == 1);
    drop(file);
    lab.sh("umount -i mnt");
    wait_until("it closes", || volume.log().matches("unmounted").count() == 2);
    trap.signal(Signal::KILL);
}
