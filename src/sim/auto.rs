//! `auto` pools, filled and emptied through power cuts and absent nodes.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::bench::{Bench, FILE, has, put, settings, write};
use super::disk::Change;
use super::ending::remove_all;
use super::policies::domains;
use super::redundancy::Watch;
use super::run::ROOMY;
use super::steps::{probe, rebuild, run_checkpointer};
use super::world::World;
use crate::format::{Coding, NodeNumber, PolicyRecord};
use crate::fs::{Error, Fs, Result};
use crate::jobs;
use crate::node::Kind;
use crate::scheme::Point;
use crate::store::{self, Runtime, Settings};
use crate::tree::Ino;

/// The disks' sizes in units of 400 kB, the losses survived, and the nodes in each domain.
const POOLS: [(&[u64], usize, Option<u32>); 4] = [
    (&[6; 6], 2, None),
    (&[4, 4, 8, 8, 12, 16], 2, None),
    (&[5, 6, 7, 12], 1, None),
    (&[6; 6], 2, Some(2)),
];

fn open(bench: &Bench) -> Result<Fs> {
    bench.open(Settings { stripe_bytes: 100 << 10, ..settings() })
}

fn pool((sizes, survive, domain): (&[u64], usize, Option<u32>), seed: u64) -> Bench {
    let world = World::new(seed, sizes.len(), 0);
    for (disk, size) in world.lock().disks.iter_mut().zip(sizes) {
        disk.capacity = size * 400_000;
    }
    world.lock().secret = (seed % 2 == 1).then_some("open sesame");
    let numbers = (1..=sizes.len() as u32).map(NodeNumber);
    let domains = domain.map(|size| domains(numbers, size)).unwrap_or_default();
    let policy = PolicyRecord { coding: Coding::Auto { survive }, domains };
    Fs::create(world.process(settings()).1, policy, 0, 0).unwrap().close().unwrap();
    Bench(world)
}

fn stored_at(fs: &Fs, point: Point) -> u64 {
    let layouts = fs.store().health(false).pool.layouts.into_iter();
    layouts.filter(|(layout, _)| layout.point() == point).map(|(_, bytes)| bytes).sum()
}

/// Gives the background work a turn, and says whether the cleaner has freed anything.
fn tick(bench: &Bench, fs: &Fs) -> Result<bool> {
    bench.0.sleep(Duration::from_secs(3));
    probe(fs);
    while rebuild(fs) {}
    run_checkpointer(fs)?;
    fs.cleaner().clean_if_due()
}

/// The files that have been synced, and the next one's number.
#[derive(Default)]
struct Files {
    synced: Vec<u64>,
    next: u64,
}

impl Files {
    fn add(&mut self, fs: &Fs) -> Result<()> {
        self.next += 1;
        put(fs, &self.next.to_string()).map(|()| self.synced.push(self.next))
    }

    /// Writes up to `count` files with one sync, and says how many fit.
    fn stream(&mut self, fs: &Fs, count: u64) -> u64 {
        let before = self.synced.len();
        for _ in 0..count {
            self.next += 1;
            match write(fs, &self.next.to_string()) {
                Err(Error::NoSpace) => break,
                written => written.unwrap(),
            }
            self.synced.push(self.next);
        }
        fs.sync().unwrap();
        (self.synced.len() - before) as u64
    }

    fn check(&self, fs: &Fs) {
        assert!(self.synced.iter().all(|file| has(fs, &file.to_string())), "a file is gone");
    }
}

/// One mount that writes until the power fails or the volume is full. Says whether it was full with all its nodes.
fn write_until_cut(bench: &Bench, files: &mut Files, away: &[usize], rng: &mut Rng) -> bool {
    bench.away(away);
    let fs = Arc::new(open(bench).unwrap());
    files.check(&fs);
    tick(bench, &fs).unwrap();
    let (watch, watched, world) = (Mutex::new(Watch::new(&fs)), fs.clone(), bench.0.clone());
    let process = bench.0.lock().processes.len() - 1;
    let is_dead = move |world: &World| world.lock().processes[process].dead;
    *bench.0.hook.lock() = Some(Arc::new(move |change: &Change| {
        let is_record = matches!(change, Change::Put(name, _) | Change::Append(name, ..) if name.kind == Kind::Journal);
        if is_record && !is_dead(&world) {
            watch.lock().check(&watched, &world, true);
        }
    }));
    bench.0.lock().processes[process].fuse = Some(rng.u32(..80));
    let stopped = loop {
        bench.0.lock().events = 0;
        let step = if rng.u8(..6) == 0 { tick(bench, &fs).map(drop) } else { files.add(&fs) };
        if let Err(error) = step {
            break error;
        }
    };
    let is_full = !is_dead(&bench.0);
    assert!(!is_full || stopped == Error::NoSpace, "{stopped}");
    *bench.0.hook.lock() = None;
    bench.cut_power();
    is_full && away.is_empty()
}

#[test]
fn it_is_filled_and_emptied_through_power_cuts_and_absent_nodes() {
    for (seed, shape @ (sizes, survive, _)) in (0..8).zip(POOLS.into_iter().cycle()) {
        let mut rng = Rng::with_seed(seed);
        let bench = pool(shape, seed);
        let mut files = Files::default();
        let promised = open(&bench).unwrap().admission().space().free;
        bench.kill_all();
        loop {
            // The same node each time, so that one which lacks data is never needed.
            let away = Vec::from_iter((rng.u8(..4) == 0).then_some(seed as usize % sizes.len()));
            if write_until_cut(&bench, &mut files, &away, &mut rng) {
                break;
            }
        }
        let fs = open(&bench).unwrap();
        let held = fs.store().health(false).stored_data as f64 / promised as f64;
        assert!(held > 0.9, "seed {seed}: it holds {held} of what it promised");
        assert!(stored_at(&fs, Point::Mbr) < promised / 50, "seed {seed}");
        bench.idle(&fs);
        fs.close().unwrap();
        bench.away(&rng.choose_multiple(0..sizes.len(), survive));
        files.check(&bench.reader().fs());

        bench.away(&[]);
        let fs = open(&bench).unwrap();
        remove_all(&fs, Ino::ROOT);
        while tick(&bench, &fs).unwrap() {}
        (0..10).for_each(|_| files.add(&fs).unwrap());
        assert!(stored_at(&fs, Point::Mbr) >= 9 * FILE, "seed {seed}: it is young again");
    }
}

#[test]
fn recoding_waits_for_an_absent_node_and_the_free_space_says_so() {
    let bench = pool(POOLS[0], 0);
    let fs = open(&bench).unwrap();
    let mut files = Files::default();
    let promised = fs.admission().space().free;
    files.stream(&fs, promised / 2 / FILE);
    let hot = stored_at(&fs, Point::Mbr);
    assert!(hot > promised / 5 * 2);

    bench.away(&[2]);
    fs.store().health(true);
    let at_hand = fs.admission().space().free;
    assert!(at_hand < promised / 3, "{at_hand} of {promised}");
    let written = files.stream(&fs, u64::MAX) * FILE;
    assert!(written.abs_diff(at_hand) < promised / 25, "{written} and {at_hand}");
    assert!(!tick(&bench, &fs).unwrap());
    assert_eq!(stored_at(&fs, Point::Mbr), hot);

    bench.away(&[]);
    bench.idle(&fs);
    assert!(fs.admission().space().free > promised / 8);
    files.stream(&fs, u64::MAX);
    files.check(&fs);
    assert_eq!(stored_at(&fs, Point::Mbr), 0);
}

#[test]
fn a_pool_that_hovers_or_rests_recodes_nothing_back() {
    let bench = pool(POOLS[0], 0);
    let fs = open(&bench).unwrap();
    let mut files = Files::default();
    let count = fs.admission().space().free / FILE;
    files.stream(&fs, count * 80 / 100);
    let mut hot = stored_at(&fs, Point::Mbr);
    for _ in 0..10 {
        assert_eq!(files.stream(&fs, count / 20), count / 20);
        for file in files.synced.split_off(files.synced.len() - count as usize / 20) {
            fs.names().remove(Ino::ROOT, file.to_string().as_bytes(), false).unwrap();
        }
        while tick(&bench, &fs).unwrap() {}
        let before = std::mem::replace(&mut hot, stored_at(&fs, Point::Mbr));
        assert!((1..=before).contains(&hot), "{before} bytes at mbr became {hot}");
    }
    fs.sync().unwrap();
    let table = fs.tree().table;
    (0..100).for_each(|_| assert!(!tick(&bench, &fs).unwrap()));
    assert!(table.segment_diff(&fs.tree().table).unwrap().removed.is_empty());
    files.check(&fs);
}

#[test]
fn no_stripe_counts_on_a_new_node_before_that_is_in_use() {
    for (lost, remove) in
        [([0, 1], None), ([2, 3], None), ([4, 5], None), ([0, 1], Some(NodeNumber(6)))]
    {
        let world = World::new(1, 6, ROOMY);
        let coding = Coding::pool(2, Point::Msr);
        Fs::create(world.process(settings()).1, coding.into(), 0, 0).unwrap().close().unwrap();
        let bench = Bench(world);
        let fs = open(&bench).unwrap();
        let (add, remove) = (vec![bench.add_disk()], Vec::from_iter(remove));
        jobs::change(&fs, &store::Change { add, remove, ..Default::default() }, false).unwrap();
        while run_checkpointer(&fs).unwrap() {}
        let mut files = Files::default();
        files.stream(&fs, 20);
        bench.cut_power();
        bench.away(&lost);
        files.check(&bench.reader().fs());
    }
}
