//! Daemons that are killed, stopped or doubled, and histories that part.

use std::fs::{self, File};
use std::io::{self, Write};
use std::time::Duration;

use rustix::process::Signal;

use crate::support::{
    Lab, MIB, Volume, assert_noise, assert_same_tree, assert_tree, manifest, noise, sample_tree,
    seed, wait_until, write_noise,
};

const SLOTS: u64 = 24;

/// Version `number` goes in slot `number % SLOTS`. Some ride in the journal, and some fill segments.
fn version(number: u64) -> Vec<u8> {
    let len = [100, 5_000, 70_000, 300_000, 1_500_000][number as usize % 5];
    [&number.to_le_bytes()[..], &noise(number, len)].concat()
}

fn save(volume: &Volume, number: u64, sync: bool) -> io::Result<()> {
    fs::write(volume.path("draft"), version(number))?;
    fs::rename(volume.path("draft"), volume.path(format!("slot{}", number % SLOTS)))?;
    if sync { File::open(volume.path(""))?.sync_all() } else { Ok(()) }
}

/// Asserts that the slots hold consecutive versions, each whole, and returns the newest.
fn moment(volume: &Volume) -> u64 {
    let read = |slot| {
        let bytes = fs::read(volume.path(format!("slot{slot}"))).unwrap();
        let number = u64::from_le_bytes(*bytes.first_chunk().expect("a slot is cut short"));
        assert!(bytes == version(number), "version {number} is not whole");
        number
    };
    let mut numbers: Vec<u64> = (0..SLOTS).map(read).collect();
    numbers.sort_unstable();
    assert!(numbers.windows(2).all(|pair| pair[0] + 1 == pair[1]), "no moment had {numbers:?}");
    numbers[SLOTS as usize - 1]
}

/// The disks are so small that checkpoints and cleaning never rest.
fn kill_at_random(layout: &str) {
    let (lab, mut random) = (Lab::new(), fastrand::Rng::with_seed(seed()));
    let volume = Volume::on_disks(&lab, layout, &[24; 6]).and_mount("").filled(6);
    (0..SLOTS).for_each(|number| save(&volume, number, true).unwrap());
    let mut newest = SLOTS - 1;
    for round in 0..15 {
        let (daemon, mut synced) = (volume.pid(), newest);
        let lose_two = |first: u64| {
            lab.run(&format!("rm -rf disk{}/gfr disk{}/gfr", first % 6 + 1, (first + 1) % 6 + 1));
        };
        let copy = lab.spawn("while :; do rm -rf mnt/copy; cp -a $REPO/src mnt/copy; done");
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for number in newest + 1.. {
                    match save(&volume, number, number % 3 == 0) {
                        Ok(()) if number % 3 == 0 => synced = number,
                        Ok(()) => {}
                        Err(error) => {
                            let dead = [libc::ENOTCONN, libc::ECONNABORTED, libc::EIO].map(Some);
                            assert!(dead.contains(&error.raw_os_error()), "{error}");
                            break;
                        }
                    }
                }
            });
            if round % 3 == 1 {
                lose_two(round);
                volume.wait_for("a rebuild has begun", |status| status["state"] != "degraded");
            }
            let longest = if round % 3 == 1 { 50 } else { 800 };
            std::thread::sleep(Duration::from_millis(random.u64(..longest)));
            Volume::stop(daemon, Signal::KILL);
        });
        copy.wait();
        if round % 3 == 2 {
            lose_two(round);
        }
        volume.mount();
        newest = moment(&volume);
        assert!(newest >= synced, "version {synced} was synced, and {newest} is the newest");
        volume.assert_files();
        lab.sh("gfrfs repair vol");
    }
    assert_eq!(lab.run("gfrfs scrub vol --json").succeeds().json()["blocks_mended"], 0);
}

#[test]
fn kill_9_at_random_moments() {
    kill_at_random("");
}

#[test]
fn kill_9_at_random_moments_at_minimum_storage() {
    kill_at_random("-k 4 -d 5 --point msr");
}

#[test]
fn what_is_never_synced_still_reaches_the_nodes() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    write_noise(volume.path("file"), 1, 100_000);
    wait_until("a reader sees it", || {
        lab.run("rm -rf out; gfrfs export vol out; cmp out/file mnt/file").code == Some(0)
    });
    volume.crash();
    lab.run("gfrfs umount mnt").fails(0, &["had died"]);
    volume.mount();
    assert_noise(volume.path("file"), 1, 100_000);
}

#[test]
fn plain_umount_and_signals_lose_nothing() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    sample_tree(&lab, "files", 20 * MIB);
    lab.sh("cp -a files mnt/; umount mnt; gfrfs mount vol mnt");
    volume.assert_files();
    for (seed, signal) in [(1, Signal::TERM), (2, Signal::INT)] {
        // The file is still open, and nothing has synced it.
        let mut file = File::create(volume.path("open")).unwrap();
        let daemon = volume.pid();
        file.write_all(&noise(seed, 3 * MIB)).unwrap();
        Volume::stop(daemon, signal);
        assert!(!lab.is_mounted("mnt"));
        volume.mount();
        assert_noise(volume.path("open"), seed, 3 * MIB);
    }
}

#[test]
fn there_is_one_writer_even_while_it_is_paused() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(1);
    lab.run("mkdir second; gfrfs mount vol second").fails(1, &["mounted already", "-o ro"]);
    // As another machine would see the nodes.
    lab.sh("gfrfs attach other vol/node*");
    let (other, daemon) = (Volume::at(&lab, "other"), volume.pid());
    other.try_mount("").fails(1, &["another writer"]);
    rustix::process::kill_process(daemon, Signal::STOP).unwrap();
    other.try_mount("takeover,degraded").fails(1, &["another writer"]);
    lab.run("gfrfs repair other").fails(1, &["another writer"]);
    rustix::process::kill_process(daemon, Signal::CONT).unwrap();
    lab.sh("cp -a files mnt/more; gfrfs umount mnt");
    other.mount();
    assert_same_tree(lab.path("files"), other.path("more"));
}

#[test]
fn a_reader_follows_a_writer_through_cleaning_and_remounts() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[16; 6]).and_mount("").filled(2);
    lab.sh("mkdir reader; gfrfs mount -o ro vol reader");
    lab.run("touch reader/new").fails(1, &["Read-only"]);
    for round in 0..8 {
        write_noise(volume.path("file"), round, 10 * MIB - round);
        if round == 4 {
            volume.remount();
        }
        lab.sh("sync mnt/file");
        assert_same_tree(lab.path("files"), lab.path("reader/files"));
        if round % 4 == 3 {
            wait_until("the reader has it", || lab.run("cmp {mnt,reader}/file").code == Some(0));
        }
    }
    lab.sh("rm mnt/file; sync mnt");
    wait_until("the reader has lost it", || !lab.path("reader/file").exists());
    lab.sh("gfrfs umount reader; touch mnt/still-writable");
}

#[test]
fn a_fork_is_reported_and_neither_side_is_overwritten() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "-n 4 -k 2 -d 2").filled(1);
    volume.umount();
    for (absent, name) in [([3, 4], "left"), ([1, 2], "right")] {
        volume.take_away(&absent);
        volume.try_mount("").fails(1, &["more than half", "-o degraded"]);
        volume.try_mount("degraded").succeeds();
        write_noise(volume.path(name), absent[0], MIB);
        volume.umount();
        volume.bring_back(&absent);
    }
    let nodes = || (1..=4).map(|n| manifest(lab.path(format!("vol/node{n}")))).collect::<Vec<_>>();
    let before = nodes();
    volume.try_mount("").fails(1, &["fork"]);
    assert!(volume.status()["problems"].to_string().contains("fork"));
    assert!(nodes() == before);

    // Even with the majority waived, the side that loses is left as it is.
    volume.try_mount("degraded").succeeds();
    let losers = Volume::nodes_in(&volume.status(), "offline");
    lab.run("gfrfs repair vol").fails(1, &["fork"]);
    for command in ["export vol one-side".into(), format!("replace vol {} new", losers[0])] {
        let outcome = lab.run(&format!("gfrfs {command}"));
        let warning = outcome.stderr.lines().find(|line| line.contains("that side"));
        assert!(warning.is_some() && !outcome.stdout.contains("can be pulled"), "{outcome}");
    }
    volume.umount();
    assert_eq!(losers.len(), 2);
    losers
        .iter()
        .for_each(|n| assert_tree(lab.path(format!("vol/node{n}")), &before[*n as usize - 1]));
    lab.sh("gfrfs attach a vol/node{1,2}; gfrfs export a a.out
        gfrfs attach b vol/node{3,4}; gfrfs export b b.out");
    assert_noise(lab.path("a.out/left"), 3, MIB);
    assert_noise(lab.path("b.out/right"), 1, MIB);
}

#[test]
fn a_segment_that_reached_one_node_is_never_served() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(1);
    // The state after such a crash: node 1 has the segment, and no journal names it.
    volume.umount();
    lab.sh("mkdir before; cp -a vol/node* before");
    volume.mount();
    write_noise(volume.path("file"), 1, 3 * MIB);
    lab.sh("sync mnt/file");
    volume.crash();
    lab.sh("cp -a vol/node1/segments before/node1; rm -r vol/node*; mv before/* vol");
    volume.take_away(&[1]);
    volume.mount();
    assert!(!volume.path("file").exists());
    write_noise(volume.path("file"), 2, 3 * MIB);
    volume.remount();
    volume.bring_back(&[1]);
    volume.wait_healthy();
    wait_until("the orphan is gone", || {
        lab.sh("ls vol/node1/segments") == lab.sh("ls vol/node2/segments")
    });
    volume.remount_without(&[2, 3]);
    assert_noise(volume.path("file"), 2, 3 * MIB);
}

#[test]
fn stale_nodes_never_roll_the_volume_back() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(1);
    volume.umount();
    volume.take_away(&[1, 2]);
    volume.mount();
    write_noise(volume.path("newer"), 1, 3 * MIB);
    volume.umount();
    volume.bring_back(&[1, 2]);
    volume.take_away(&[5, 6]);
    volume.try_mount("").fails(1, &["cannot decode", "node 5", "node 6"]);
    volume.try_mount("ro").succeeds();
    volume.assert_files();
    assert_eq!(fs::read(volume.path("newer")).unwrap_err().raw_os_error(), Some(libc::EIO));
    volume.bring_back(&[5, 6]);
    volume.remount();
    assert_noise(volume.path("newer"), 1, 3 * MIB);
}
