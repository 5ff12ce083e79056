//! Fast nodes and their commit set, through power cuts, failing nodes, old writers and the loss of all of them.
//!
//! Each round begins with a whole volume, and picks one fast node and as many bulk nodes as may fail. Only
//! those fail, at any call. The round ends with their loss, with that of every fast node, or with a new writer.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use fastrand::Rng;

use super::bench::{Bench, FILE, has, put};
use super::disk::Image;
use super::model::list;
use super::run::ROOMY;
use super::tiers::{self, disks, heal, new_fast_disk, pause, settings, strike, tick};
use super::world::{disk_at, location};
use super::{setting, trace_if_asked};
use crate::format::{Options, Tier};
use crate::fs::{Error, Fs, Result};
use crate::jobs;
use crate::store::{Bug, Change, Refusal, Runtime};
use crate::tree::Ino;

const SMALL_BULK: u64 = 1_200_000;
const ROUNDS: usize = 8;

type Files = BTreeSet<String>;

/// What a run has been through.
#[derive(Debug, Default)]
struct Counts {
    power_cuts: u64,
    cuts_in_a_flush: u64,
    cuts_in_a_change: u64,
    commit_sets_ended: u64,
    deposed_writers: u64,
    recoveries: u64,
    cuts_in_a_recovery: u64,
    full_volumes: u64,
}

struct Run<'a> {
    bench: Bench,
    rng: Rng,
    counts: &'a mut Counts,
    survive: usize,
    /// The files after each `fsync`, with its time, and those after an operation that has not returned.
    synced: Vec<(Duration, Files)>,
    in_doubt: Option<Files>,
    /// When the last flush began that has returned.
    flushed: Duration,
    next_name: u64,
}

/// Those that are whole. One whose write has not returned may be short.
fn read(fs: &Fs) -> Files {
    let all = list(fs, Ino::ROOT).unwrap().into_iter().filter(|(_, it)| it.inode.size == FILE);
    let files = Files::from_iter(all.map(|(name, _)| String::from_utf8(name).unwrap()));
    assert!(files.iter().all(|name| has(fs, name)));
    files
}

fn is_gone(error: &Error) -> bool {
    matches!(error, Error::Store(it) if matches!(it.refusal(), Some(Refusal::FastNodesGone { .. })))
}

impl<'a> Run<'a> {
    fn new(seed: u64, counts: &'a mut Counts) -> Run<'a> {
        let (bench, survive) =
            tiers::pool(seed, if seed.is_multiple_of(3) { SMALL_BULK } else { ROOMY });
        let (in_doubt, flushed, next_name) = Default::default();
        let (rng, synced) = (Rng::with_seed(seed), vec![Default::default()]);
        Run { bench, rng, counts, survive, synced, in_doubt, flushed, next_name }
    }

    fn now(&self) -> Duration {
        self.bench.0.wall_clock().duration_since(std::time::UNIX_EPOCH).unwrap()
    }

    fn files(&self) -> Files {
        self.synced.last().unwrap().1.clone()
    }

    /// Checks that a new mount has all that was synced.
    fn check(&mut self, fs: &Fs) {
        let (found, in_doubt) = (read(fs), self.in_doubt.take());
        assert!(
            found == self.files() || Some(&found) == in_doubt.as_ref(),
            "a synced file is lost"
        );
        self.synced.push((self.now(), found));
    }

    /// Checks that a mount shows the files as they were at `time`.
    fn check_recovered(&mut self, fs: &Fs, time: Duration) {
        let found = read(fs);
        let at = |time| &self.synced[self.synced.partition_point(|(at, _)| *at <= time) - 1].1;
        assert!(found == *at(time), "that is not the recovery point");
        // A flush that finds nothing changed leaves the time as it is.
        assert!(found == *at(time.max(self.flushed)), "the last flush is not in it");
        self.in_doubt = None;
        self.synced.push((self.now(), found));
    }

    fn power_cut(&mut self) {
        self.counts.power_cuts += 1;
        self.bench.cut_power();
    }

    fn change_files(&mut self, fs: &Fs, adds: bool) -> Result<()> {
        let mut files = self.files();
        let result = match self.rng.choice(&files).cloned().filter(|_| !adds) {
            Some(name) => {
                files.remove(&name);
                fs.names().remove(Ino::ROOT, name.as_bytes(), false).and_then(|()| fs.sync())
            }
            None => {
                self.next_name += 1;
                files.insert(self.next_name.to_string());
                put(fs, &self.next_name.to_string())
            }
        };
        self.bench.0.sleep(Duration::from_millis(1));
        match result {
            Ok(()) => self.synced.push((self.now(), files)),
            Err(Error::NoSpace) => self.counts.full_volumes += 1,
            Err(_) => self.in_doubt = Some(files),
        }
        result.or_else(|error| if error == Error::NoSpace { Ok(()) } else { Err(error) })
    }

    /// Begins to replace the fast node on `disk`, or to remove all of them.
    fn change_nodes(&mut self, fs: &Fs, disk: usize) -> Result<()> {
        let sites = fs.store().sites().into_iter().filter(|site| site.tier == Tier::Fast);
        let own = sites.clone().find(|site| site.location == Some(location(disk)));
        let Some(own) = own.filter(|_| !fs.store().changes().is_under_way()) else { return Ok(()) };
        if self.rng.bool() {
            let place = new_fast_disk(&self.bench);
            return jobs::begin_change(fs, |changes| changes.replace(own.number, &place));
        }
        let remove = sites.map(|site| site.number).collect();
        jobs::change(fs, &Change { remove, ..Change::default() }, false).map(drop)
    }

    /// `victims` may fail, and the first of them is fast.
    fn step(&mut self, fs: &Fs, victims: &[usize]) -> Result<()> {
        pause(&self.bench, fs)?;
        match self.rng.u8(..100) {
            0..35 => self.change_files(fs, true),
            35..50 => self.change_files(fs, false),
            50..70 => tick(fs),
            70..79 => {
                let began = self.now();
                jobs::flush(fs, &mut |_, _| true).map(|()| self.flushed = began)
            }
            79..84 => fs.committer().checkpoint_patiently(),
            84..86 => {
                let flush_after = Some(Duration::from_secs(self.rng.u64(10..200)));
                jobs::set_options(fs, Options { flush_after, ..fs.store().options() })
            }
            86..88 => self.change_nodes(fs, victims[0]),
            88..94 => {
                strike(&self.bench, victims[0], &mut self.rng);
                Ok(())
            }
            _ => {
                let victim = *self.rng.choice(victims).unwrap();
                strike(&self.bench, victim, &mut self.rng);
                Ok(())
            }
        }
    }

    /// Works until the power fails, or for a while. Says whether the writer still lives.
    fn work(&mut self, fs: &Fs, victims: &[usize], fuse: Option<u32>) -> bool {
        let process = self.bench.set_fuse(fuse);
        let has_commit_set = || fs.store().cluster().members().commit_set().is_some();
        for _ in 0..self.rng.u32(1..80) {
            let had_commit_set = has_commit_set();
            let result = self.step(fs, victims);
            if self.bench.is_dead(process) {
                let jobs = fs.store().journal().jobs().current();
                self.counts.cuts_in_a_flush += u64::from(!jobs.copied.is_empty());
                self.counts.cuts_in_a_change += u64::from(fs.store().changes().is_under_way());
                return false;
            }
            self.counts.commit_sets_ended += u64::from(had_commit_set && !has_commit_set());
            assert!(self.in_doubt.is_none(), "a write has failed: {result:?}");
        }
        true
    }

    fn lose(&mut self, victims: &[usize]) -> Fs {
        self.power_cut();
        tiers::lose(&self.bench, victims, &mut self.rng);
        let fs = self.bench.open(settings(self.rng.bool())).unwrap();
        self.check(&fs);
        fs
    }

    /// A new writer mounts while the `old` one lives, and still holds the victims.
    fn depose(&mut self, old: &Fs, victims: &[usize]) -> Fs {
        self.counts.deposed_writers += 1;
        let mut state = self.bench.0.lock();
        let process = state.processes.len() - 1;
        let others = state.disks.iter_mut().enumerate().filter(|(at, _)| !victims.contains(at));
        others.for_each(|(_, disk)| disk.lock = None);
        drop(state);
        self.bench.away(victims);
        let fs = self.bench.open(settings(false)).unwrap();
        self.check(&fs);
        self.bench.away(&[]);
        for attempt in 0..3 {
            let put = put(old, &format!("deposed{attempt}"));
            assert!(put.is_err(), "a deposed writer has committed");
            self.bench.0.sleep(Duration::from_secs(2));
            drop(tick(old));
        }
        self.bench.0.lock().kill(process);
        fs
    }

    /// Every fast node goes, and comes back once its loss has been accepted.
    fn lose_all_fast(&mut self, victims: &[usize]) -> Fs {
        self.power_cut();
        let gone = [&disks(&self.bench, Tier::Fast), &victims[1..]].concat();
        self.bench.away(&gone);
        let (images, sites) = (self.bench.images(), self.bench.0.lock().sites.clone());
        let time = match self.bench.open(settings(false)) {
            Ok(fs) => {
                self.check(&fs);
                return fs;
            }
            Err(Error::Store(error)) => match error.refusal() {
                Some(&Refusal::FastNodesGone { flushed, .. }) => flushed,
                _ => panic!("cannot mount: {error}"),
            },
            Err(error) => panic!("cannot mount: {error}"),
        };
        assert!(self.bench.images() == images, "a refused mount has written");
        self.counts.recoveries += 1;
        if self.rng.bool() {
            let (process, setup) = self.bench.0.process(settings(true));
            self.bench.0.lock().processes[process].fuse = Some(self.rng.u32(..4));
            let cut_short = Fs::open(&setup).err();
            assert!(!cut_short.as_ref().is_some_and(is_gone));
            self.counts.cuts_in_a_recovery += u64::from(cut_short.is_some());
            self.power_cut();
        }
        let fs = self.bench.open(settings(true)).unwrap();
        self.check_recovered(&fs, time);
        if self.rng.bool() {
            self.change_files(&fs, true).unwrap();
        }
        self.power_cut();
        // Another machine still lists them.
        self.bench.0.lock().sites = sites;
        self.bench.away(&[]);
        let fs = self.bench.open(settings(false)).expect("a fast node has undone the recovery");
        assert!(read(&fs) == self.files(), "a fast node has undone the recovery");
        // A bulk node that was away may be the only one with a checkpoint of what was given up. That is a
        // fork, which the operator has to empty.
        let nodes = fs.store().health(false).nodes.into_iter();
        for node in nodes.filter(|it| it.problem.as_ref().is_some_and(|why| why.is_fork())) {
            let disk = disk_at(&node.location.unwrap());
            assert!(victims[1..].contains(&disk), "a node that took part is a fork");
            self.bench.0.lock().disks[disk].load(Image::default());
        }
        fs
    }

    fn play(&mut self) {
        let mut fs = self.bench.open(settings(false)).unwrap();
        for _ in 0..ROUNDS {
            heal(&self.bench, &fs);
            let victims = tiers::pick_victims(&self.bench, self.survive, &mut self.rng);
            let ending = self.rng.u8(..5);
            let fuse = (ending > 0).then(|| self.rng.u32(..150));
            let lives = self.work(&fs, &victims, fuse);
            fs = match ending {
                0 if lives => self.depose(&fs, &victims),
                1 | 2 => self.lose_all_fast(&victims),
                _ => self.lose(&victims),
            };
        }
    }
}

#[test]
fn nothing_synced_is_lost_with_one_fast_node_and_nothing_flushed_with_all() {
    trace_if_asked();
    let first = setting("GFRFS_SIM_SEED").unwrap_or(0);
    let cuts = setting("GFRFS_SIM_CUTS").unwrap_or(400);
    let mut counts = Counts::default();
    let mut seed = first;
    while seed == first || counts.power_cuts < cuts {
        println!("GFRFS_SIM_SEED={seed} GFRFS_SIM_CUTS=0");
        Run::new(seed, &mut counts).play();
        seed += 1;
    }
    println!("{counts:?}");
    assert!(cuts < 400 || !format!("{counts:#?}").contains(": 0,"), "{counts:?}");
}

fn is_caught(bug: Bug, expected: &str) {
    bug.plant();
    let fails = |seed| {
        let play = || Run::new(seed, &mut Counts::default()).play();
        let panic = catch_unwind(AssertUnwindSafe(play)).err();
        let text = |panic: Box<dyn std::any::Any + Send>| match panic.downcast::<String>() {
            Ok(text) => *text,
            Err(other) => other.downcast_ref::<&str>().map(|it| it.to_string()).unwrap_or_default(),
        };
        panic.map(text).is_some_and(|complaint| complaint.contains(expected))
    };
    assert!((0..60).any(fails), "{bug:?} goes unnoticed");
}

#[test]
fn a_commit_that_counts_on_one_fast_node_is_caught() {
    is_caught(Bug::OneFastNodeSettles, "a deposed writer has committed");
}

#[test]
fn a_delete_that_the_bulk_nodes_journal_has_not_heard_of_is_caught() {
    is_caught(Bug::BulkIsDeletedEarly, "cannot decode");
}

#[test]
fn fast_nodes_that_vote_are_caught() {
    is_caught(Bug::FastNodesVote, "has undone the recovery");
}
