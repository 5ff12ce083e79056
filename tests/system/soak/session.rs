//! What the soak's threads share: the volume, how the round stands, and counts of what happened.

use std::collections::BTreeMap;
use std::os::unix::process::CommandExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal};

use crate::support::{Job, Outcome, Volume};

pub const FULL: &str = "ENOSPC";

/// How the programs report `ENOSPC`. tar says no more of a short write. SQLite logs the number,
/// except for a journal that it cannot create, which it then tries to open for reading.
const FULL_WORDS: [&str; 6] =
    ["No space left", "Wrote only", "disk is full", ": (28) ", ": (2) open(", "the volume is full"];
const NEVER_WORDS: [&str; 3] = ["Input/output error", "Read-only", "malformed"];

pub struct Session<'a> {
    pub volume: Volume<'a>,
    began: Instant,
    stopping: AtomicBool,
    crashing: AtomicBool,
    /// Whatever had succeeded by then is durable.
    synced: Mutex<Instant>,
    counts: Mutex<BTreeMap<&'static str, u64>>,
}

impl<'a> Session<'a> {
    pub fn new(volume: Volume<'a>) -> Session<'a> {
        Session {
            volume,
            began: Instant::now(),
            stopping: AtomicBool::new(false),
            crashing: AtomicBool::new(false),
            synced: Mutex::new(Instant::now()),
            counts: Mutex::default(),
        }
    }

    /// Prepares the next round. What its mount has shown may never be taken back.
    pub fn resume(&self) {
        self.stopping.store(false, Ordering::SeqCst);
        self.crashing.store(false, Ordering::SeqCst);
        self.record_sync(Instant::now());
    }

    pub fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
    }

    /// Stops the round, and lets the running programs fail in any way.
    pub fn expect_crash(&self) {
        self.crashing.store(true, Ordering::SeqCst);
        self.stop();
    }

    /// Takes steps until the round stops, and rests after each for as many ms as it returns.
    pub fn repeat(&self, mut step: impl FnMut() -> u64) {
        let mut next = Instant::now();
        while !self.stopping.load(Ordering::SeqCst) {
            if Instant::now() >= next {
                let rest = Duration::from_millis(step());
                next = Instant::now() + rest;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Runs a script. rsync can deadlock when all its calls fail, so none outlasts a crash for long.
    pub fn run(&self, script: &str) -> Outcome {
        let mut command = self.volume.lab.script(script);
        command.process_group(0);
        let (mut job, mut alive) = (Job::start(command, script), Instant::now());
        while job.is_running() {
            if !self.crashing.load(Ordering::SeqCst) {
                alive = Instant::now();
            } else if alive.elapsed() > Duration::from_secs(3) {
                let group = Pid::from_raw(job.pid() as i32).unwrap();
                rustix::process::kill_process_group(group, Signal::KILL).unwrap();
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        job.wait()
    }

    /// An `fsync` that was called no earlier than `began` has succeeded.
    pub fn record_sync(&self, began: Instant) {
        let mut synced = self.synced.lock().unwrap();
        *synced = began.max(*synced);
    }

    /// The volume must have everything that succeeded before this.
    pub fn durable_until(&self) -> Instant {
        if self.crashing.load(Ordering::SeqCst) {
            *self.synced.lock().unwrap()
        } else {
            Instant::now()
        }
    }

    /// Whether `program` succeeded. Only a full volume or a crash may have kept it from that.
    #[track_caller]
    pub fn judge(&self, program: &'static str, outcome: &Outcome) -> bool {
        let says = |words: &[&str]| words.iter().any(|word| outcome.stderr.contains(word));
        if outcome.code == Some(0) && !says(&FULL_WORDS) {
            self.count(program, 1);
            return true;
        }
        if !self.crashing.load(Ordering::SeqCst) {
            assert!(says(&FULL_WORDS) && !says(&NEVER_WORDS), "{outcome}");
            self.count(FULL, 1);
        }
        false
    }

    /// As [`Session::judge`], for what must work on a full volume too.
    #[track_caller]
    pub fn demand(&self, program: &'static str, outcome: &Outcome) -> bool {
        let succeeded = self.judge(program, outcome);
        assert!(succeeded || self.crashing.load(Ordering::SeqCst), "{outcome}");
        succeeded
    }

    pub fn note(&self, text: &str) {
        eprintln!("{:7.1} s  {text}", self.began.elapsed().as_secs_f64());
    }

    pub fn count(&self, event: &'static str, times: u64) {
        *self.counts.lock().unwrap().entry(event).or_default() += times;
    }

    pub fn counted(&self, event: &str) -> u64 {
        self.counts.lock().unwrap().get(event).copied().unwrap_or(0)
    }

    pub fn summary(&self) -> String {
        let counts = self.counts.lock().unwrap();
        Vec::from_iter(counts.iter().map(|(event, count)| format!("{count} {event}"))).join(", ")
    }
}
