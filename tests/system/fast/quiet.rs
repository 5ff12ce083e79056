//! Between flushes, nothing touches a bulk node.

use std::fs::File;
use std::io::Read;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use super::{pool, unflushed};
use crate::support::{Lab, MIB, Volume, assert_noise, noise, wait_until, write_noise};

/// Sees every open, listing, read and write in the bulk nodes.
struct Watch(OwnedFd);

impl Watch {
    fn new(lab: &Lab) -> Watch {
        let folders = lab.sh("find disk?/gfr -type d");
        let fd = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
        for folder in folders.lines() {
            inotify::add_watch(&fd, lab.path(folder), WatchFlags::ALL_EVENTS).unwrap();
        }
        Watch(fd)
    }

    /// What has happened since the last call.
    fn take(&self) -> Vec<String> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(&self.0, &mut buffer);
        let next =
            || reader.next().ok().map(|it| format!("{:?} {:?}", it.events(), it.file_name()));
        std::iter::from_fn(next).collect()
    }

    /// Waits until nothing has happened for longer than a probe takes to come.
    fn await_rest(&self) {
        wait_until("the bulk nodes rest", || {
            self.take();
            std::thread::sleep(Duration::from_millis(1500));
            self.take().is_empty()
        });
    }
}

/// Has the kernel forget what it has read of these files.
fn forget(volume: &Volume, names: &str) {
    volume
        .sh(&format!("for f in {names}; do dd if=mnt/$f iflag=nocache count=0 status=none; done"));
}

#[test]
fn everyday_work_leaves_the_bulk_nodes_alone_and_a_flush_says_that_it_woke_them() {
    let lab = Lab::new();
    let volume = pool(&lab, "", 128, 128);
    write_noise(volume.path("old"), 1, 6 * MIB);
    write_noise(volume.path("gone"), 2, 6 * MIB);
    lab.run("gfrfs flush vol").succeeds().prints("12.00 MiB flushed");
    let watch = Watch::new(&lab);
    watch.await_rest();
    write_noise(volume.path("new"), 3, 6 * MIB);
    // Enough for several checkpoints.
    lab.sh("mkdir mnt/d; for i in $(seq 60); do head -c 30000 /dev/urandom >> mnt/d/log; sync mnt/d/log; done
        mv mnt/d mnt/e; rm mnt/gone; ls -lR mnt; du mnt; df mnt
        gfrfs snapshot create vol s; gfrfs snapshot list vol; gfrfs snapshot delete vol s
        gfrfs dataset create vol a; gfrfs iostat vol; gfrfs job list vol; gfrfs get vol");
    forget(&volume, "old new");
    assert_noise(volume.path("old"), 1, 6 * MIB);
    assert_noise(volume.path("new"), 3, 6 * MIB);
    // The cleaner and the probes get their turns.
    std::thread::sleep(Duration::from_secs(3));
    let status = volume.status();
    assert_eq!(watch.take(), [""; 0]);
    assert!(unflushed(&status) > 7 * MIB);
    assert_eq!((&status["bulk_resting"], &status["state"]), (&true.into(), &"healthy".into()));

    lab.sh("gfrfs set vol flush_after=1s");
    let status = volume.wait_for("it is flushed", |it| unflushed(it) == 0);
    assert!(!watch.take().is_empty());
    assert_eq!(status["woken"]["cause"], "flush");
    lab.sh("grep -q 'the bulk nodes wake for a flush, since flush_after has passed' vol/gfrfs.log");
}

#[test]
fn what_is_read_often_is_cached_and_outlasts_a_stream() {
    let lab = Lab::new();
    let volume = pool(&lab, "", 256, 64);
    write_noise(volume.path("small"), 1, MIB);
    write_noise(volume.path("large"), 2, 100 * MIB);
    lab.sh("gfrfs flush vol");
    volume.remount();
    let watch = Watch::new(&lab);
    assert_noise(volume.path("small"), 1, MIB);
    assert_eq!(volume.status()["woken"]["reason"], "a read of \"small\"");
    assert_noise(volume.path("large"), 2, 100 * MIB);
    write_noise(volume.path("stream"), 3, 80 * MIB);
    lab.sh("gfrfs flush vol");
    watch.await_rest();
    forget(&volume, "small");
    assert_noise(volume.path("small"), 1, MIB);
    assert_eq!(watch.take(), [""; 0]);

    // A copy may be lost at any time.
    lab.sh("rm ssd?/gfr/segments/*");
    forget(&volume, "small");
    assert_noise(volume.path("small"), 1, MIB);
}

#[test]
fn a_film_is_fetched_far_ahead() {
    let lab = Lab::new();
    let volume = pool(&lab, "", 256, 512);
    write_noise(volume.path("film"), 1, 110 * MIB);
    lab.sh("gfrfs flush vol");
    volume.remount();
    wait_until("the last mount's cache is gone", || lab.size_of("ssd1/gfr/segments") == 0);
    let watch = Watch::new(&lab);
    let (mut film, mut played) = (File::open(volume.path("film")).unwrap(), Vec::new());
    // What is read before the stream is known to be slow is only in memory, which may let it go.
    const START: u64 = 30 * MIB;
    while lab.size_of("ssd1/gfr/segments") < 110 * MIB - START {
        assert!((played.len() as u64) < START, "nothing is fetched ahead");
        (&mut film).take(128 << 10).read_to_end(&mut played).unwrap();
        std::thread::sleep(Duration::from_millis(125));
    }
    (&mut film).take(START - played.len() as u64).read_to_end(&mut played).unwrap();
    watch.await_rest();
    film.read_to_end(&mut played).unwrap();
    assert_eq!(watch.take(), [""; 0]);
    assert!(played == noise(1, 110 * MIB));
}
