//! A simulated pool with fast nodes: its background work, its faults, and their end.

use std::time::Duration;

use fastrand::Rng;

use super::bench::{self, Bench};
use super::disk::{Disk, Image, Trouble};
use super::steps::{probe, rebuild, repair, run_checkpointer};
use super::world::{World, disk_at, location};
use crate::format::{Coding, Tier};
use crate::fs::{Fs, Result};
use crate::jobs::{self, Cache, Clean, Worker};
use crate::node::Location;
use crate::store::{Change, NodeState, Runtime, Settings};

/// Bulk nodes, the losses that they survive, and fast nodes.
const SHAPES: [(usize, usize, usize); 4] = [(6, 2, 2), (3, 1, 2), (3, 1, 3), (5, 2, 4)];
const SMALL_FAST: u64 = 900_000;
const TROUBLES: [Trouble; 5] =
    [Trouble::Away, Trouble::Hung, Trouble::Flaky, Trouble::ReadOnly, Trouble::ShutDown];

/// An `auto` pool whose bulk nodes have `capacity`, and how many of those it may lose.
pub fn pool(seed: u64, capacity: u64) -> (Bench, usize) {
    let (bulk, survive, fast) = SHAPES[seed as usize % SHAPES.len()];
    let world = World::new(seed, bulk + fast, capacity);
    let mut state = world.lock();
    state.secret = (seed % 8 >= 4).then_some("open sesame");
    state.sites[bulk..].iter_mut().for_each(|site| site.tier = Tier::Fast);
    state.disks[bulk..].iter_mut().for_each(|disk| disk.capacity = SMALL_FAST);
    drop(state);
    let setup = world.process(bench::settings()).1;
    Fs::create(setup, Coding::Auto { survive }.into(), 0, 0).unwrap().close().unwrap();
    (Bench(world), survive)
}

pub fn settings(accept_fast_loss: bool) -> Settings {
    // A commit takes another attempt for each node that fails in it.
    let patience = Duration::from_secs(1);
    Settings { stripe_bytes: 100 << 10, accept_fast_loss, patience, ..bench::settings() }
}

pub fn disks(bench: &Bench, tier: Tier) -> Vec<usize> {
    let sites = bench.0.lock().sites.clone().into_iter().filter(|site| site.tier == tier);
    sites.filter_map(|site| Some(disk_at(&site.location?))).collect()
}

pub fn new_fast_disk(bench: &Bench) -> Location {
    let disks = &mut bench.0.lock().disks;
    disks.push(Disk::new(SMALL_FAST));
    location(disks.len() - 1)
}

/// A fast disk, and up to `survive` bulk ones.
pub fn pick_victims(bench: &Bench, survive: usize, rng: &mut Rng) -> Vec<usize> {
    let mut victims = vec![rng.choice(disks(bench, Tier::Fast)).unwrap()];
    let count = rng.usize(..=survive);
    victims.extend(rng.choose_multiple(disks(bench, Tier::Bulk), count));
    victims
}

/// Begins or ends a fault.
pub fn strike(bench: &Bench, disk: usize, rng: &mut Rng) {
    let disk = &mut bench.0.lock().disks[disk];
    match rng.u8(..8) {
        0..3 => disk.trouble = None,
        3 => disk.load(Image::default()),
        _ => disk.trouble = Some((rng.choice(TROUBLES).unwrap(), rng.u32(..12))),
    }
}

/// The victims are destroyed, or away.
pub fn lose(bench: &Bench, victims: &[usize], rng: &mut Rng) {
    bench.away(victims);
    for &disk in victims.iter().filter(|_| rng.bool()) {
        bench.0.lock().disks[disk].load(Image::default());
    }
}

/// Lets time pass between two steps.
pub fn pause(bench: &Bench, fs: &Fs) -> Result<()> {
    bench.0.lock().events = 0;
    bench.0.sleep(Duration::from_secs(3));
    // After a commit that has failed in the background, writers wait for the checkpointer's thread.
    if fs.store().cluster().outage().is_some() {
        fs.committer().patiently(|| run_checkpointer(fs))?;
    }
    Ok(())
}

pub fn tick(fs: &Fs) -> Result<()> {
    probe(fs);
    while rebuild(fs) {}
    run_checkpointer(fs)?;
    Clean.step(fs)?;
    Cache.step(fs).map(drop)
}

/// Brings every node back, and waits until the fast ones take the commits.
pub fn heal(bench: &Bench, fs: &Fs) {
    bench.0.lock().events = 0;
    bench.away(&[]);
    bench.idle(fs);
    repair(fs).unwrap();
    if !fs.store().has_fast_nodes() {
        let add = vec![new_fast_disk(bench), new_fast_disk(bench)];
        jobs::change(fs, &Change { add, tier: Tier::Fast, ..Change::default() }, false).unwrap();
        repair(fs).unwrap();
    }
    bench.idle(fs);
    let health = fs.store().health(true);
    assert!(health.nodes.iter().all(|node| node.state == NodeState::Online), "{health:?}");
    assert!(fs.store().cluster().members().commit_set().is_some(), "{health:?}");
}
