//! Beginning a flush, and waiting for its end.

use std::time::Duration;

use super::worker::Report;
use crate::format::JobKind;
use crate::fs::{Error, Fs, Result};

const WHILE_PAUSED: Duration = Duration::from_millis(50);

/// Moves all that has been written so far to the bulk nodes. Without fast nodes, it is an `fsync`.
pub fn flush(fs: &Fs, report: Report) -> Result<()> {
    if fs.is_read_only() {
        return Err(Error::ReadOnly);
    }
    let store = fs.store();
    fs.sync()?;
    store.pacer().set_paused(JobKind::Flush, false);
    let ticket = fs.flusher().ticket();
    while !fs.committer().patiently(|| fs.flusher().step_for(ticket))? {
        let job = store.jobs().into_iter().find(|job| job.kind == JobKind::Flush);
        if job.is_some_and(|job| !report(job.done, job.total)) {
            return Err(Error::Stopped);
        } else if job.is_some_and(|job| job.paused) {
            store.runtime().sleep(WHILE_PAUSED);
        }
    }
    Ok(())
}

/// Leaves the flush to the workers.
pub fn begin_flush(fs: &Fs) -> Result<()> {
    fs.store().pacer().set_paused(JobKind::Flush, false);
    fs.flusher().request();
    fs.committer().record_jobs()
}
