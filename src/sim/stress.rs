//! Real threads on the simulated disks: users, a reader, an operator and every background thread at
//! once. It cannot replay, but it finds the races and deadlocks that a single thread cannot.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use fastrand::Rng;
use libc::S_IFREG;

use super::bench::{Bench, MSR, SIX, settings};
use super::disk::{Disk, Image, Trouble};
use super::faults::members;
use super::policies::reshape;
use super::run::ROOMY;
use super::steps::{repair, scrub};
use super::world::{World, location};
use super::{setting, within_deadline};
use crate::fs::{Changes, Error, Fs, NewFile, RenameRule, WriteOptions};
use crate::jobs::OpenVolume;
use crate::node::Kind;
use crate::store::{Settings, Setup, Threads};
use crate::tree::Ino;

fn open(world: &Arc<World>, read_only: bool) -> Arc<OpenVolume> {
    let patience = Duration::from_secs(60);
    let settings =
        Settings { read_only, patience, deadline: patience, cache_bytes: 200_000, ..settings() };
    let setup = Setup { runtime: Arc::new(Threads::default()), ..world.process(settings).1 };
    let live = OpenVolume::open(setup).unwrap();
    live.start().unwrap();
    live
}

/// Works on one file, checking every read, and returns what it must hold. Each byte tells its
/// offset, so that a reader can check it without knowing the moment.
fn user(fs: &Fs, name: &[u8], stop: &AtomicBool) -> Vec<u8> {
    let make = || {
        fs.names()
            .make(Ino::ROOT, name, &NewFile { mode: S_IFREG, ..NewFile::default() })
            .unwrap()
            .ino
    };
    let mut rng = Rng::new();
    let mut ino = make();
    let mut model = Vec::new();
    while !stop.load(Ordering::Relaxed) {
        let offset = rng.usize(..=model.len().min(150_000));
        let len = 1 << rng.u8(..17);
        match rng.u8(..100) {
            ..50 => {
                let tag = rng.u8(..16) << 4;
                let bytes: Vec<u8> =
                    (offset..offset + len).map(|at| tag | (at % 13) as u8).collect();
                fs.writer().write(ino, offset as u64, &bytes, WriteOptions::default()).unwrap();
                model.splice(offset..model.len().min(offset + len), bytes);
            }
            50..80 => {
                let read = fs.reader().read(ino, offset as u64, len).unwrap();
                assert!(*read == model[offset..model.len().min(offset + len)]);
            }
            // For a moment, only a copy has the data, and that while the cleaner walks and rewrites.
            80..84 => {
                let spare = [name, b" copied"].concat();
                let file = NewFile { mode: S_IFREG, ..NewFile::default() };
                let copy = fs.names().make(Ino::ROOT, &spare, &file).unwrap().ino;
                let copied =
                    fs.writer().copy((ino, 0), (copy, 0), u64::MAX, WriteOptions::default());
                assert_eq!(copied, Ok(model.len() as u64));
                let moved = ((Ino::ROOT, &spare[..]), (Ino::ROOT, name));
                fs.names().rename(moved.0, moved.1, RenameRule::Replace, None).unwrap();
                fs.names().forget(std::mem::replace(&mut ino, copy), 1).unwrap();
            }
            84..96 => fs.sync().unwrap(),
            96..99 => {
                fs.attributes()
                    .change(ino, &Changes { size: Some(offset as u64), ..Changes::default() })
                    .unwrap();
                model.truncate(offset);
            }
            _ => {
                fs.names()
                    .remove(Ino::ROOT, name, false)
                    .and_then(|()| fs.names().forget(ino, 1))
                    .unwrap();
                (ino, model) = (make(), Vec::new());
            }
        }
        sleep(Duration::from_micros(rng.u64(..2000)));
    }
    model
}

/// Damages one node at a time, and sees to it that the volume is whole before the next.
fn vandal(fs: &Fs, world: &World, stop: &AtomicBool) {
    let mut rng = Rng::new();
    while !stop.load(Ordering::Relaxed) {
        let mut state = world.lock();
        let index = rng.choice(members(&state)).unwrap();
        let newcomer = state.disks.len();
        let choice = rng.u8(..7);
        let disk = &mut state.disks[index];
        match choice {
            0 => disk.load(Image::default()),
            1 => (0..5).for_each(|_| disk.rot(&Kind::ALL, &mut rng)),
            2..5 => {
                disk.trouble =
                    rng.choice([Trouble::Away, Trouble::Hung, Trouble::Flaky]).map(|t| (t, 0))
            }
            _ => state.disks.push(Disk::new(ROOMY)),
        }
        drop(state);
        let number = rng.choice(fs.store().sites()).unwrap().number;
        match choice {
            5 => fs.store().changes().replace(number, &location(newcomer)).unwrap(),
            6 => {
                let layout = [SIX, MSR][rng.usize(..2)];
                let added = [location(newcomer)];
                fs.store()
                    .changes()
                    .change(&reshape(layout, &added, &[number]), (0, 0), false)
                    .unwrap();
            }
            _ => sleep(Duration::from_millis(rng.u64(..200))),
        }
        let mut state = world.lock();
        (state.disks[index].trouble, state.events) = (None, 0);
        state.land_late(index);
        drop(state);
        let whole = || fs.store().catalog().is_complete() && !fs.store().changes().is_under_way();
        for attempt in 0.. {
            repair(fs).unwrap();
            assert!(scrub(fs).unwrap().damaged_files.is_empty());
            if whole() {
                break;
            }
            assert!(attempt < 20, "the volume does not heal: {:#?}", fs.store().health(true));
        }
    }
}

fn onlooker(fs: &Fs, reader: &OpenVolume, stop: &AtomicBool) {
    while !stop.load(Ordering::Relaxed) {
        fs.snapshots().create("passing").unwrap();
        assert_eq!(fs.snapshots().list().unwrap().len(), 1);
        assert!(fs.admission().space().free > 0 && !fs.store().health(true).nodes.is_empty());
        // The writer may outrun a reader, which then gets an error, and never other bytes.
        let file = reader.fs().names().lookup(Ino::ROOT, b"a");
        match file.and_then(|file| reader.read(file.ino, 0, 1 << 20)) {
            Ok(bytes) => assert!(
                bytes.iter().enumerate().all(|(at, byte)| usize::from(byte & 15) == at % 13)
            ),
            Err(error) => assert!(matches!(error, Error::NotFound | Error::Store(_)), "{error}"),
        }
        sleep(Duration::from_millis(30));
        fs.snapshots().delete(&["passing".into()]).unwrap();
    }
}

#[test]
fn threads_lose_nothing_and_never_deadlock() {
    let time = Duration::from_secs(setting("GFRFS_STRESS_SECONDS").unwrap_or(8));
    let ended = within_deadline(move || {
        let bench = Bench::new(SIX, ROOMY);
        let writer = open(&bench.0, false);
        let reader = open(&bench.0, true);
        let fs = &*writer.fs();
        let stop = &AtomicBool::new(false);
        let began = Instant::now();
        let models = scope(|threads| {
            let users =
                [b"a", b"b", b"c"].map(|name| (name, threads.spawn(|| user(fs, name, stop))));
            let others = [
                threads.spawn(|| vandal(fs, &bench.0, stop)),
                threads.spawn(|| onlooker(fs, &reader, stop)),
            ];
            while began.elapsed() < time && !others.iter().any(|other| other.is_finished()) {
                sleep(Duration::from_millis(50));
            }
            stop.store(true, Ordering::Relaxed);
            users.map(|(name, user)| (name, user.join().unwrap()))
        });
        writer.close().and_then(|()| reader.close()).unwrap();
        let mut state = bench.0.lock();
        members(&state)
            .into_iter()
            .take(2)
            .for_each(|index| state.disks[index].load(Image::default()));
        drop(state);
        bench.with(false, |fs| {
            for (name, model) in models {
                assert!(
                    *fs.reader()
                        .read(fs.names().lookup(Ino::ROOT, name).unwrap().ino, 0, 1 << 20)
                        .unwrap()
                        == model
                );
            }
        });
    });
    assert!(ended.is_some());
}
