//! A seeded simulation of the real `fs` and `store` on disks in memory, against a plain model.
//! `docs/internals/simulation.md` says what it does and how to run it.

mod auto;
mod batches;
mod bench;
mod cheats;
mod claims;
mod crowding;
mod datasets;
mod disk;
mod ending;
mod fast;
mod faults;
mod handle;
mod histories;
mod model;
mod nonsense;
mod operator;
mod outages;
mod policies;
mod pools;
mod redundancy;
mod replica;
mod room;
mod run;
mod scale;
mod steps;
mod stress;
mod tiers;
mod together;
mod user;
mod work;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::time::Duration;

use run::{Counts, run};
use world::Lie;

/// `scripts/soak` asks for more.
const USUAL_CUTS: u64 = 1000;
/// A run of this many power cuts must have been through everything that it counts.
const THOROUGH_CUTS: u64 = 5000;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect("a whole number"))
}

struct Trace;

impl log::Log for Trace {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        println!("{}", record.args());
    }

    fn flush(&self) {}
}

/// Runs `job` on a thread of its own, so that a deadlock fails instead of hanging.
fn within_deadline<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, result) = mpsc::channel();
    std::thread::spawn(move || sender.send(job()).is_ok());
    result.recv_timeout(Duration::from_secs(300)).ok()
}

fn trace_if_asked() {
    if setting("GFRFS_SIM_TRACE").is_some() && log::set_logger(&Trace).is_ok() {
        log::set_max_level(log::LevelFilter::Debug);
    }
}

#[test]
fn every_crash_goes_back_to_a_moment_since_the_last_fsync() {
    trace_if_asked();
    let first = setting("GFRFS_SIM_SEED").unwrap_or(0);
    let cuts = setting("GFRFS_SIM_CUTS").unwrap_or(USUAL_CUTS);
    let mut counts = Counts::default();
    let mut failed = Vec::new();
    let mut seed = first;
    while seed == first || counts.power_cuts < cuts && failed.len() < 10 {
        let ran = within_deadline(move || {
            run(seed, None, &mut counts);
            counts
        });
        counts = ran.unwrap_or_else(|| {
            println!("GFRFS_SIM_SEED={seed} GFRFS_SIM_CUTS=0 replays this failure");
            failed.push(seed);
            counts
        });
        seed += 1;
    }
    println!("seeds {first}..{seed}: {counts:?}");
    assert_eq!(failed, [0; 0], "these seeds fail");
    if cuts >= THOROUGH_CUTS {
        let counts = format!("{counts:#?}");
        let unreached = Vec::from_iter(counts.lines().filter(|line| line.ends_with(": 0,")));
        assert!(unreached.is_empty(), "no seed has reached {unreached:?}");
    }
}

#[test]
fn a_seed_replays() {
    for seed in [0, 5, 7, 11, 16] {
        let mut all_counts = [Counts::default(); 2];
        all_counts.iter_mut().for_each(|counts| run(seed, None, counts));
        assert_eq!(all_counts[0], all_counts[1]);
    }
}

/// Checks that some early seed fails with one of the `expected` complaints.
fn is_caught(lie: Option<Lie>, expected: &[&str]) {
    let fails = |seed| {
        let panic = catch_unwind(AssertUnwindSafe(|| run(seed, lie, &mut Counts::default()))).err();
        let complaint = panic.and_then(|panic| panic.downcast::<String>().ok()).unwrap_or_default();
        expected.iter().any(|words| complaint.contains(words))
    };
    assert!((0..30).any(fails), "{lie:?} goes unnoticed");
}

#[test]
fn an_append_that_is_not_synced_is_caught() {
    is_caught(Some(Lie::AppendIsNotSynced), &["since the last fsync"]);
}

#[test]
fn a_put_that_is_not_synced_is_caught() {
    is_caught(Some(Lie::PutIsNotSynced), &["since the last fsync", "cannot mount"]);
}

#[test]
fn a_node_that_obeys_a_deposed_writer_is_caught() {
    is_caught(Some(Lie::FenceIsIgnored), &["a deposed writer has committed"]);
}

#[test]
fn a_checksum_that_is_not_tested_is_caught() {
    crate::node::block::TRUSTING.set(true);
    is_caught(None, &["reads wrong", "since the last fsync"]);
}
