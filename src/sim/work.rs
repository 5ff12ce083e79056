//! The work of a mounted volume's threads, one step at a time, and steps inside other steps.
//!
//! A step runs inside a node call of another only where a second thread would not have to wait
//! for a lock, so each such order is one that real threads can produce.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::disk::Change;
use super::redundancy::Watch;
use super::steps::{probe, rebuild, run_checkpointer};
use super::user::{MOST_COST, User};
use super::world::World;
use crate::fs::Effort;
use crate::fs::{Error, Fs, Result};
use crate::jobs::{Clean, Commit, RollbackAnchor, Scrub, Worker};
use crate::node::Kind;
use crate::store::{self, Runtime};

/// An operation starts for the nodes within this time, with or without fsync.
const COMMIT_WITHIN: Duration = Duration::from_secs(4);

pub struct Mount {
    pub world: Arc<World>,
    pub process: usize,
    pub fs: Fs,
    pub user: Arc<Mutex<User>>,
    /// Whether more nodes may be out than the layout can spare, so that steps may fail.
    pub overstretched: AtomicBool,
    /// Whether the volume may be full.
    pub cramped: AtomicBool,
    pub nested: AtomicBool,
    pub redundancy: Mutex<Watch>,
}

impl Mount {
    pub fn is_dead(&self) -> bool {
        self.world.lock().processes[self.process].dead
    }

    fn roll(&self, sides: u8) -> u8 {
        self.world.lock().rng.u8(..sides)
    }

    /// Fails the run on an error that nothing excuses.
    #[track_caller]
    pub fn check_outcome<T>(&self, result: Result<T>) -> Option<T> {
        let excused = match &result {
            Ok(_) => true,
            Err(Error::NO_QUORUM | Error::Unrecorded | Error::UNREADABLE) => {
                self.is_dead() || self.overstretched.load(Ordering::Relaxed)
            }
            Err(Error::NoSpace | Error::Store(store::Error::Full)) => {
                self.is_dead() || self.cramped.load(Ordering::Relaxed)
            }
            Err(Error::InDoubt) => {
                let is_set = |flag: &AtomicBool| flag.load(Ordering::Relaxed);
                self.is_dead() || is_set(&self.overstretched) || is_set(&self.cramped)
            }
            Err(_) => false,
        };
        assert!(excused, "a step failed: {:?}", result.err());
        result.ok()
    }

    /// Runs a step whose success says that all operations up to `time` are durable.
    #[track_caller]
    pub fn settle(&self, time: Duration, step: impl FnOnce(&Fs) -> Result<()>) -> bool {
        let moment = self.user.lock().moment_at(time);
        self.check_outcome(step(&self.fs)).map(|()| self.user.lock().settle(moment)).is_some()
    }

    pub fn act(&self) {
        let result = self.user.lock().act(&self.fs);
        self.check_redundancy(true);
        self.check_outcome(result);
    }

    pub fn read(&self) {
        let result = self.user.lock().read(&self.fs);
        self.check_outcome(result);
    }

    /// Lets time pass, and gives each background thread a turn.
    pub fn tick(&self, time: Duration, repairs: usize) {
        self.world.sleep(time);
        probe(&self.fs);
        self.settle(self.world.now().saturating_sub(COMMIT_WITHIN), |fs| Commit.step(fs).map(drop));
        for _ in 0..repairs {
            if !rebuild(&self.fs) {
                break;
            }
        }
        self.check_outcome(run_checkpointer(&self.fs));
        self.check_outcome(Clean.step(&self.fs));
        self.check_outcome(Scrub.step(&self.fs));
        RollbackAnchor.step(&self.fs).unwrap();
    }

    fn clean(&self) {
        let effort = [Effort::DropDead, Effort::Usual, Effort::Utmost][usize::from(self.roll(3))];
        self.check_outcome(self.fs.cleaner().clean(effort));
    }

    pub fn step(&self) {
        match self.roll(100) {
            ..52 => self.act(),
            52..60 => self.read(),
            60..74 => drop(self.settle(Duration::MAX, Fs::sync)),
            74..76 => drop(self.settle(Duration::MAX, |fs| fs.committer().checkpoint())),
            76..79 => self.clean(),
            79..81 => drop(self.check_outcome(run_checkpointer(&self.fs))),
            81..83 => probe(&self.fs),
            83..86 => drop(rebuild(&self.fs)),
            _ => {
                self.tick(Duration::from_millis(15 * u64::from(self.roll(200))), 1 << self.roll(7))
            }
        }
    }

    /// Checks the segments that have been rewritten since it was last called.
    pub fn check_redundancy(&self, writer_waits: bool) {
        if !self.is_dead() {
            self.redundancy.lock().check(&self.fs, &self.world, writer_waits);
        }
    }

    /// Lets other threads run while `change` is on its way.
    pub fn interleave(&self, change: &Change) {
        // A rewritten segment is still on its nodes when the record that frees it is sent.
        if matches!(change, Change::Put(..) | Change::Append(..)) {
            self.check_redundancy(self.user.is_locked());
        }
        if self.user.is_locked() || self.roll(12) != 0 || self.nested.swap(true, Ordering::Relaxed)
        {
            return;
        }
        let fs = &self.fs;
        let journaling = matches!(change, Change::Put(name, _) | Change::Append(name, ..) if name.kind == Kind::Journal);
        for _ in 0..=self.roll(4) {
            let sending = fs.admission().lock().log().unstored().next().is_some();
            let may_write = !journaling && !sending;
            let may_checkpoint = may_write && fs.committer().is_free_to_checkpoint();
            match self.roll(10) {
                ..4 if !fs.admission().would_wait(MOST_COST) => self.act(),
                4 if !journaling => self.read(),
                5 | 6 if may_write && fs.committer().is_free_to_commit() => {
                    self.settle(Duration::MAX, |fs| fs.committer().commit());
                }
                7 if may_checkpoint && !fs.cleaner().is_busy() => self.clean(),
                8 if may_checkpoint => drop(self.check_outcome(run_checkpointer(fs))),
                9 if !journaling => {
                    self.world.sleep(Duration::from_millis(600));
                    probe(fs);
                    rebuild(fs);
                }
                _ => {}
            }
        }
        self.nested.store(false, Ordering::Relaxed);
    }
}
