//! Waiting for the volume to be whole.

use std::time::Duration;

use super::worker::{Report, Worker};
use super::workers::{Rebuild, Upkeep};
use crate::fs::{Effort, Error, Fs, Result};
use crate::store::{RepairRecord, Work};

fn tell(report: Report, work: Option<Work>) -> Result<()> {
    let goes_on = work.is_none_or(|work| report(work.done, work.total));
    if goes_on { Ok(()) } else { Err(Error::Stopped) }
}

/// Rebuilds what is missing and finishes any change of membership and any move, as far as the nodes at hand allow.
pub fn repair(fs: &Fs, report: Report) -> Result<RepairRecord> {
    if fs.is_read_only() {
        return Err(Error::ReadOnly);
    }
    let store = fs.store();
    let committer = fs.committer();
    let data = store.data();
    let changes = store.changes();
    let claim = store.repair().claim();
    store.prober().probe_all();
    store.mover().hurry();
    let is_changing = || changes.is_under_way() || store.mover().is_moving();
    let mut probed_again = false;
    let mut quiet = 0;
    let mut lost = 0;
    // Another thread may hold a step of the work, or a reader an old segment.
    while quiet < if is_changing() { 100 } else { 2 } {
        while (Rebuild { first: true }).step(fs)?.is_busy() {
            tell(report, store.repair().progress())?;
        }
        let mut moved = committer.patiently(|| Upkeep.step(fs))?.is_busy();
        if data.lost_objects() != lost {
            moved |= committer.patiently(|| fs.cleaner().rewrite_lost())?;
            lost = data.lost_objects();
        }
        if data.is_recoding() {
            moved |= committer.patiently(|| fs.cleaner().clean(Effort::Usual))?;
            tell(report, store.health(false).reshape)?;
        }
        let idle = store.repair().is_idle();
        if idle && !probed_again && !data.is_complete() {
            // An emptied node is let in only once the others have a quorum, as they may now.
            store.prober().probe_all();
            probed_again = true;
            moved = true;
        }
        quiet = if moved || !idle { 0 } else { quiet + 1 };
        if !moved && (!idle || is_changing()) {
            tell(report, store.repair().progress())?;
            store.runtime().sleep(Duration::from_millis(if idle { 20 } else { 2 }));
        }
    }
    let rebuilt = claim.report();
    committer.patiently(|| Upkeep.step(fs))?;
    Ok(rebuilt)
}
