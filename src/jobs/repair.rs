//! Waiting for the volume to be whole.

use std::time::Duration;

use super::worker::{Report, Worker};
use super::workers::{Checkpointer, Rebuild};
use crate::format::{JobKind, RepairRecord};
use crate::fs::{Error, Fs, Result};
use crate::store::Cause;

/// How long a command that does not wait looks on, so that its job is under way when it returns.
const LAUNCH: Duration = Duration::from_secs(10);
pub const KINDS: [JobKind; 3] = [JobKind::Repair, JobKind::Rebalance, JobKind::Reshape];

fn tell(fs: &Fs, report: Report) -> Result<()> {
    let jobs = fs.store().jobs().into_iter().filter(|job| KINDS.contains(&job.kind));
    let (done, total) = jobs.fold((0, 0), |sum, job| (sum.0 + job.done, sum.1 + job.total));
    if report(done, total) { Ok(()) } else { Err(Error::Stopped) }
}

/// As [`repair`], up to where the long work begins, and only the `resumed` jobs lose their pause. The
/// workers do the rest.
pub fn begin_repair(fs: &Fs, resumed: &[JobKind]) -> Result<()> {
    let store = fs.store();
    let until = store.runtime().now() + LAUNCH;
    let mut is_short = |_, _| {
        let has_begun =
            store.repair().has_segments_to_copy() || store.cluster().members().is_recoding();
        !has_begun && store.runtime().now() < until
    };
    match drive(fs, resumed, &mut is_short) {
        Ok(_) | Err(Error::Stopped) => fs.committer().record_jobs(),
        Err(error) => Err(error),
    }
}

/// Rebuilds what is missing and finishes any change of membership and any move, as far as the nodes at hand allow.
pub fn repair(fs: &Fs, report: Report) -> Result<RepairRecord> {
    drive(fs, &KINDS, report)
}

fn drive(fs: &Fs, resumed: &[JobKind], report: Report) -> Result<RepairRecord> {
    if fs.is_read_only() {
        return Err(Error::ReadOnly);
    }
    let store = fs.store();
    let committer = fs.committer();
    let changes = store.changes();
    let claim = store.repair().claim();
    resumed.iter().for_each(|&kind| store.pacer().set_paused(kind, false));
    store.wakes().keep_awake(Cause::Repair);
    store.prober().probe_all();
    store.mover().hurry();
    let is_changing = || changes.is_under_way() || store.mover().is_moving();
    let mut probed_again = false;
    let mut quiet = 0;
    let mut lost = Vec::new();
    // Another thread may hold a step of the work, or a reader an old segment.
    while quiet < if is_changing() { 100 } else { 2 } {
        tell(fs, report)?;
        while (Rebuild { first: true }).step(fs)?.is_busy() {
            tell(fs, report)?;
        }
        let mut moved = committer.patiently(|| Checkpointer.step(fs))?.is_busy();
        // Its copies keep fast nodes from leaving.
        fs.cache().trim();
        // Repairs on other threads may find more of them meanwhile.
        let known = std::mem::replace(&mut lost, store.catalog().lost_segments());
        if lost != known {
            moved |= committer.patiently(|| fs.rewrite_lost())?;
        }
        let is_held =
            store.cluster().members().is_recoding() && store.pacer().is_paused(JobKind::Reshape);
        if store.cluster().members().is_recoding() && !is_held {
            tell(fs, report)?;
            moved |= committer.patiently(|| fs.cleaner().recode())? || fs.cleaner().has_backlog();
        }
        let idle = store.prober().await_listings() && store.repair().is_idle() && !is_held;
        if idle && !probed_again && !store.catalog().is_complete() {
            // An emptied node is let in only once the others have a quorum, as they may now.
            store.prober().probe_all();
            probed_again = true;
            moved = true;
        }
        quiet = if moved || !idle { 0 } else { quiet + 1 };
        if !moved && (!idle || is_changing()) {
            store.runtime().sleep(Duration::from_millis(if idle { 20 } else { 10 }));
        }
    }
    let rebuilt = claim.report();
    store.repair().end_jobs();
    committer.patiently(|| Checkpointer.step(fs))?;
    Ok(rebuilt)
}
