//! What the journal keeps of jobs: the progress of those that run, and the results of the last ones.

use parking_lot::Mutex;

use crate::format::{
    JobKind, JobsRecord, Log, NodeNumber, RepairRecord, ScrubProgress, ScrubRecord,
};

/// A change of progress goes into the journal's next record, and a result into its next checkpoint.
#[derive(Default)]
pub struct JobLog {
    progress: Mutex<JobsRecord>,
    results: Mutex<Results>,
}

#[derive(Default)]
struct Results {
    repair: Option<RepairRecord>,
    scrub: Option<ScrubRecord>,
    /// Whether one of them is in no checkpoint yet.
    is_new: bool,
}

impl JobLog {
    pub(super) fn of(log: &Log) -> JobLog {
        let description = &log.checkpoint.description;
        let (repair, scrub) = (description.last_repair.clone(), description.last_scrub.clone());
        JobLog {
            progress: Mutex::new(log.records.jobs.clone().unwrap_or_default()),
            results: Mutex::new(Results { repair, scrub, is_new: false }),
        }
    }

    pub fn current(&self) -> JobsRecord {
        self.progress.lock().clone()
    }

    /// Gives a reader what the writer has recorded.
    pub(super) fn follow(&self, record: JobsRecord) {
        *self.progress.lock() = record;
    }

    pub fn is_paused(&self, kind: JobKind) -> bool {
        self.progress.lock().paused.contains(&kind)
    }

    /// Says whether that is a change.
    pub fn set_paused(&self, kind: JobKind, paused: bool) -> bool {
        let kinds = &mut self.progress.lock().paused;
        if paused { kinds.insert(kind) } else { kinds.remove(&kind) }
    }

    pub fn add_copied(&self, kind: JobKind, bytes: u64) {
        *self.progress.lock().copied.entry(kind).or_default() += bytes;
    }

    /// Forgets a job's pause and progress, so that the next of its kind starts afresh.
    pub fn end(&self, kind: JobKind) {
        let mut progress = self.progress.lock();
        progress.paused.remove(&kind);
        progress.copied.remove(&kind);
        progress.scrub.take_if(|_| kind == JobKind::Scrub);
    }

    pub fn is_rebalance_cancelled(&self) -> bool {
        self.progress.lock().rebalance_cancelled
    }

    pub fn set_rebalance_cancelled(&self, cancelled: bool) {
        self.progress.lock().rebalance_cancelled = cancelled;
    }

    pub fn scrub(&self) -> Option<ScrubProgress> {
        self.progress.lock().scrub.clone()
    }

    pub fn set_scrub(&self, scrub: ScrubProgress) {
        self.progress.lock().scrub = Some(scrub);
    }

    /// Tells a running scrub that the bad blocks of these nodes are counted from 0 again.
    pub fn clear_bad_blocks(&self, numbers: &[NodeNumber]) {
        if let Some(scrub) = &mut self.progress.lock().scrub {
            scrub.bad_before.retain(|number, _| !numbers.contains(number));
        }
    }

    pub fn last_repair(&self) -> Option<RepairRecord> {
        self.results.lock().repair.clone()
    }

    pub fn last_scrub(&self) -> Option<ScrubRecord> {
        self.results.lock().scrub.clone()
    }

    pub fn note_repair(&self, record: RepairRecord) {
        let results = &mut *self.results.lock();
        (results.repair, results.is_new) = (Some(record), true);
    }

    pub fn note_scrub(&self, record: ScrubRecord) {
        let results = &mut *self.results.lock();
        (results.scrub, results.is_new) = (Some(record), true);
    }

    pub(super) fn has_new_results(&self) -> bool {
        self.results.lock().is_new
    }

    /// The last repair and the last scrub, for a checkpoint.
    pub(super) fn take_results(&self) -> (Option<RepairRecord>, Option<ScrubRecord>) {
        let mut results = self.results.lock();
        results.is_new = false;
        (results.repair.clone(), results.scrub.clone())
    }
}
