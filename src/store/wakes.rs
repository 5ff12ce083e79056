//! What has woken the bulk nodes. Whoever is about to use them while they rest says why.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::cluster::{Cluster, Obstacle};
use super::probe::Prober;

/// Uses that follow each other within this are one wake. No disk is set to spin down sooner.
const AWAKE_FOR: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    Read,
    Spill,
    FlushAsked,
    FlushAge,
    FlushFastFull,
    FlushRoom,
    Cleaning,
    Scrub,
    Repair,
    Change,
    Setting,
    FastNode,
}

impl Cause {
    /// One word for scripts, and the same for people.
    pub fn words(self) -> (&'static str, &'static str) {
        match self {
            Cause::Read => ("read", "a read"),
            Cause::Spill => ("spill", "a write that the fast nodes cannot take"),
            Cause::FlushAsked => ("flush", "a flush that a command has asked for"),
            Cause::FlushAge => ("flush", "a flush, since flush_after has passed"),
            Cause::FlushFastFull => ("flush", "a flush, since the fast nodes are half full"),
            Cause::FlushRoom => ("flush", "a flush, since the volume is short of room"),
            Cause::Cleaning => ("cleaning", "cleaning or recoding"),
            Cause::Scrub => ("scrub", "a scrub"),
            Cause::Repair => ("repair", "a repair"),
            Cause::Change => ("change", "a change of nodes or of layout"),
            Cause::Setting => ("setting", "a change of settings or keys"),
            Cause::FastNode => ("fast_node", "a fast node that has failed or is full"),
        }
    }
}

impl From<Obstacle> for Cause {
    fn from(obstacle: Obstacle) -> Cause {
        match obstacle {
            Obstacle::FastNode => Cause::FastNode,
            Obstacle::BulkNode => Cause::Repair,
            Obstacle::Change => Cause::Change,
        }
    }
}

#[derive(Debug, Clone)]
pub struct Wake {
    pub cause: Cause,
    /// The path of the file that was read.
    pub file: Option<Vec<u8>>,
    /// Since 1970.
    pub time: Duration,
}

impl fmt::Display for Wake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.cause.words().1)?;
        self.file.iter().try_for_each(|path| write!(f, " of {:?}", OsStr::from_bytes(path)))
    }
}

pub struct Wakes {
    cluster: Arc<Cluster>,
    prober: Arc<Prober>,
    /// Its lock comes after all others.
    state: Mutex<WakeState>,
}

#[derive(Default)]
struct WakeState {
    /// Until when each cause keeps the nodes awake.
    until: BTreeMap<Cause, Duration>,
    last: Option<Wake>,
}

impl Wakes {
    pub(super) fn new(cluster: Arc<Cluster>, prober: Arc<Prober>) -> Wakes {
        Wakes { cluster, prober, state: Mutex::default() }
    }

    /// The caller must not hold the members.
    pub fn note(&self, cause: Cause) {
        self.note_for(cause, || None);
    }

    /// The same, for work that may be a part of what has woken them.
    pub fn keep_awake(&self, cause: Cause) {
        if self.are_resting() {
            self.note(cause);
        }
    }

    /// As [`Wakes::note`], for a use of one `file`, which is only named if this is a new wake.
    pub fn note_for(&self, cause: Cause, file: impl FnOnce() -> Option<Vec<u8>>) {
        if !self.cluster.members().bulk_is_idle() {
            return;
        }
        let now = self.cluster.io().now();
        let mut state = self.state.lock();
        state.until.retain(|_, until| now < *until);
        let were_resting = state.until.is_empty();
        if state.until.insert(cause, now + AWAKE_FOR).is_some() {
            return;
        }
        drop(state);
        if were_resting {
            self.prober.spin_up();
        }
        let wake = Wake { cause, file: file(), time: self.cluster.wall_clock() };
        // The log is not encrypted.
        let logged =
            Wake { file: wake.file.clone().filter(|_| self.cluster.key().is_none()), ..wake };
        log::info!("the bulk nodes wake for {logged}");
        self.state.lock().last = Some(wake);
    }

    /// Their work is over, so the next use is a new wake.
    pub fn rest(&self) {
        self.state.lock().until.clear();
    }

    pub fn are_resting(&self) -> bool {
        let has_commit_set = self.cluster.members().commit_set().is_some();
        let now = self.cluster.io().now();
        has_commit_set && self.state.lock().until.values().all(|&until| until <= now)
    }

    pub fn last(&self) -> Option<Wake> {
        self.state.lock().last.clone()
    }
}
