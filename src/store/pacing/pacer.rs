//! The pacer. Its lock comes after all others.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::budget::Budget;
use crate::format::{JobKind, Options};
use crate::store::cluster::Cluster;
use crate::store::journal::Journal;

pub struct Pacer {
    cluster: Arc<Cluster>,
    journal: Arc<Journal>,
    /// `None` is cleaning, which is no job and shares the rate.
    budgets: Mutex<BTreeMap<Option<JobKind>, Budget>>,
}

impl Pacer {
    pub fn new(cluster: Arc<Cluster>, journal: Arc<Journal>) -> Pacer {
        Pacer { cluster, journal, budgets: Mutex::default() }
    }

    pub fn is_paused(&self, kind: JobKind) -> bool {
        self.journal.jobs().is_paused(kind)
    }

    /// It lasts from the journal's next record on.
    pub fn set_paused(&self, kind: JobKind, paused: bool) {
        if self.journal.jobs().set_paused(kind, paused) {
            self.forget_speed(kind);
        }
    }

    /// For a job that has ended, so that the next of its kind starts afresh.
    pub fn end(&self, kind: JobKind) {
        self.journal.jobs().end(kind);
        self.forget_speed(kind);
    }

    fn forget_speed(&self, kind: JobKind) {
        self.budgets.lock().remove(&Some(kind));
    }

    /// Says whether a job, or else cleaning, may move `bytes` now. If not, it should soon ask again.
    pub fn admit(&self, kind: Option<JobKind>, bytes: u64) -> bool {
        let options = self.cluster.members().options().clone();
        self.admit_under(&options, kind, bytes)
    }

    /// The same, for a caller who holds the members.
    pub(in crate::store) fn admit_under(
        &self,
        options: &Options,
        kind: Option<JobKind>,
        bytes: u64,
    ) -> bool {
        if kind.is_some_and(|kind| self.is_paused(kind)) {
            return false;
        }
        let now = self.cluster.io().now();
        let mut budgets = self.budgets.lock();
        let others =
            budgets.iter().filter(|&(&other, budget)| other != kind && budget.is_active(now));
        let sharers = 1 + others.count();
        let share = options.job_rate.map(|rate| rate as f64 / sharers as f64);
        budgets.entry(kind).or_default().admit(bytes, share, now)
    }

    pub fn note_done(&self, kind: JobKind, bytes: u64) {
        let now = self.cluster.io().now();
        self.budgets.lock().entry(Some(kind)).or_default().note_done(bytes, now);
    }

    /// How long `bytes` more would take at the job's recent speed, and within `rate`.
    pub fn time_left(&self, kind: JobKind, bytes: u64, rate: Option<u64>) -> Option<Duration> {
        let now = self.cluster.io().now();
        let measured = self.budgets.lock().get(&Some(kind)).and_then(|budget| budget.speed(now));
        let speed = measured.into_iter().chain(rate.map(|rate| rate as f64)).reduce(f64::min)?;
        Duration::try_from_secs_f64(bytes as f64 / speed).ok().filter(|_| !self.is_paused(kind))
    }
}
