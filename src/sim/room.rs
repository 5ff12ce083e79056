//! Full volumes, and the space that a busy one takes.

use std::time::Duration;

use libc::S_IFREG;

use super::bench::{Bench, MSR, PAIR, SIX, has, put, settings};
use super::ending::remove_all;
use super::policies::reshape;
use super::run::ROOMY;
use super::steps::{repair, run_checkpointer};
use crate::fs::Effort;
use crate::fs::{Changes, Error, Fs, NewFile, WriteOptions, XattrRule};
use crate::jobs::unfinished_change;
use crate::node::Kind;
use crate::store::{NodeState, Runtime};
use crate::tree::Ino;

/// Writes files until the volume is full, and returns how many fit.
fn fill(fs: &Fs, prefix: &str) -> usize {
    let full = (0..)
        .map(|count| (count, put(fs, &format!("{prefix}{count}"))))
        .find(|(_, put)| put.is_err());
    let (count, result) = full.unwrap();
    assert_eq!(result, Err(Error::NoSpace));
    count
}

#[test]
fn a_full_volume_keeps_its_files_and_can_be_emptied_and_filled_again() {
    let bench = Bench::new(SIX, 600_000);
    let mut counts = Vec::new();
    for _ in 0..5 {
        bench.with(false, |fs| counts.push(fill(fs, "file")));
        bench.with(false, |fs| {
            assert!((0..counts[counts.len() - 1]).all(|count| has(fs, &format!("file{count}"))));
            remove_all(fs, Ino::ROOT);
        });
    }
    assert!(counts.iter().all(|&count| count >= 40), "{counts:?}");
    assert!(bench.0.lock().disks.iter().all(|disk| !disk.overflowed));
}

#[test]
fn a_volume_whose_last_room_a_crash_has_filled_with_orphans_still_mounts() {
    let bench = Bench::new(SIX, 600_000);
    let fs = bench.open(settings()).unwrap();
    for count in 0..10 {
        let file = fs.names().make(Ino::ROOT, &[b'a' + count], &NewFile::default()).unwrap();
        fs.attributes().set_xattr(file.ino, b"user.a", &[1; 2000], XattrRule::Any, true).unwrap();
    }
    fs.committer().checkpoint().unwrap();
    // Each change is short in the journal, and takes a whole page in a pack.
    for ino in 3..13 {
        fs.attributes().change(Ino(ino), &Changes::default()).unwrap();
    }
    put(&fs, "file").unwrap();
    bench.kill_all();
    for disk in &mut bench.0.lock().disks {
        let mut name = *disk.image.files.keys().find(|name| name.kind == Kind::Pack).unwrap();
        name.id.serial += 1000;
        disk.image.files.insert(name, vec![0; disk.free() as usize - 4096].into());
    }
    bench.with(false, |fs| assert!(has(fs, "file")));
    assert!(bench.0.lock().disks.iter().all(|disk| !disk.overflowed && disk.used() < 60_000));
}

#[test]
fn changes_under_snapshots_cannot_use_up_the_reserve() {
    let bench = Bench::new(SIX, 600_000);
    bench.with(false, |fs| {
        let file = fs.names().make(Ino::ROOT, b"file", &NewFile::default()).unwrap().ino;
        for count in 0..300 {
            fs.names().link(file, Ino::ROOT, format!("{count:200}").as_bytes()).unwrap();
        }
        fs.snapshots().create("kept").unwrap();
        fs.committer().checkpoint().unwrap();
        fill(fs, "data");
        // Someone else takes a part of the reserve.
        bench.0.lock().disks.iter_mut().for_each(|disk| disk.capacity = disk.used() + 80_000);
        fs.store().prober().refresh_space();
        assert_eq!(fs.attributes().change(file, &Changes::default()), Err(Error::NoSpace));
        fs.snapshots().delete(&["kept".into()]).unwrap();
        remove_all(fs, Ino::ROOT);
        put(fs, "again").unwrap();
    });
    assert!(bench.0.lock().disks.iter().all(|disk| !disk.overflowed));
}

#[test]
fn a_node_that_returns_full_of_deleted_files_is_rebuilt() {
    let bench = Bench::new(SIX, 600_000);
    bench.with(false, |fs| assert!(fill(fs, "old") > 0));
    bench.away(&[0]);
    bench.with(false, |fs| {
        remove_all(fs, Ino::ROOT);
        assert!(fill(fs, "new") > 0);
        bench.away(&[]);
        bench.idle(fs);
        assert_eq!(fs.store().health(true).nodes[0].state, NodeState::Online);
    });
}

#[test]
fn a_node_that_returns_full_of_old_packs_is_rebuilt_even_if_the_majority_needs_it() {
    let bench = Bench::new(PAIR, 600_000);
    bench.away(&[0]);
    bench.with(true, |fs| {
        put(fs, "file").and_then(|()| fs.committer().checkpoint()).unwrap();
        let mut state = bench.0.lock();
        let disk = &mut state.disks[0];
        let mut name = *disk.image.files.keys().find(|name| name.kind == Kind::Pack).unwrap();
        name.id.serial += 1000;
        disk.image.files.insert(name, vec![0; disk.free() as usize - 10].into());
        drop(state);
        bench.away(&[]);
        bench.idle(fs);
        assert!(fs.store().catalog().is_complete());
    });
}

#[test]
fn a_reshape_that_runs_out_of_room_waits_for_it() {
    let bench = Bench::new(MSR, 900_000);
    bench.with(false, |fs| {
        (0..40).for_each(|count| put(fs, &format!("file{count}")).unwrap());
        fs.cleaner().clean(Effort::Usual).unwrap();
        fs.store()
            .changes()
            .change(&reshape(SIX, &[], &[]), (fs.live_bytes().unwrap(), 0), false)
            .unwrap();
        while run_checkpointer(fs).unwrap() {}
        // Others take the room that was kept for it.
        bench.0.lock().disks.iter_mut().for_each(|disk| disk.capacity = 420_000);
        repair(fs).unwrap();
        assert!(unfinished_change(fs).is_some());
        assert_eq!(fs.cleaner().clean(Effort::Usual), Ok(false));
        (20..40).for_each(|count| {
            fs.names().remove(Ino::ROOT, format!("file{count}").as_bytes(), false).unwrap()
        });
        repair(fs).unwrap();
        assert!(unfinished_change(fs).is_none() && has(fs, "file0"));
    });
    assert!(bench.0.lock().disks.iter().all(|disk| !disk.overflowed));
}

#[test]
fn space_levels_off_while_one_file_is_overwritten() {
    let bench = Bench::new(SIX, ROOMY);
    let mut rng = fastrand::Rng::with_seed(1);
    bench.with(false, |fs| {
        let ino = fs
            .names()
            .make(Ino::ROOT, b"file", &NewFile { mode: S_IFREG, ..NewFile::default() })
            .unwrap()
            .ino;
        for _ in 0..4000 {
            fs.writer()
                .write(ino, 4096 * rng.u64(..100), &[1; 4096], WriteOptions::default())
                .unwrap();
            bench.0.sleep(Duration::from_millis(100));
            fs.committer()
                .commit_if_due()
                .and_then(|()| run_checkpointer(fs))
                .and_then(|_| fs.cleaner().clean_if_due())
                .unwrap();
            // A node holds 4 of every 11 bytes, and segments may be half dead.
            assert!(bench.0.lock().disks[0].used() < 3 * 409_600 * 4 / 11);
        }
        fs.cleaner().clean(Effort::Utmost).unwrap();
        assert_eq!(fs.live_bytes(), Ok(409_600));
    });
}
