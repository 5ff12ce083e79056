//! Beginning a scrub, and waiting for its end.

use std::time::Duration;

use super::worker::{Report, Worker};
use super::workers::{Checkpointer, Scrub};
use crate::format::ScrubCounts;
use crate::fs::{Error, Fs, Naming, Result};
use crate::store::{Cause, ScrubId, ScrubStatus};

const POLL: Duration = Duration::from_millis(20);

pub struct Scrubbed {
    pub found: ScrubCounts,
    /// Paths from the root, in order, of the files that cannot be read whole.
    pub damaged_files: Vec<Vec<u8>>,
}

/// Begins a scrub, or lets one that has begun go on.
pub fn begin_scrub(fs: &Fs) -> Result<ScrubId> {
    let can_write = || !fs.is_read_only() && fs.store().cluster().outage().is_none();
    if can_write() {
        fs.sync()?;
    }
    fs.store().wakes().note(Cause::Scrub);
    let ticket = fs.store().scrubber().begin();
    if can_write() {
        fs.committer().record_jobs()?;
    }
    Ok(ticket)
}

/// Checks every block on every node. A reader repairs nothing, and still names what is damaged.
pub fn scrub(fs: &Fs, report: Report) -> Result<Scrubbed> {
    let ticket = begin_scrub(fs)?;
    let found = loop {
        match fs.store().scrubber().status(ticket) {
            ScrubStatus::Finished(found) => break found,
            ScrubStatus::Cancelled => return Err(Error::Cancelled),
            ScrubStatus::Running { done, total } if !report(done, total) => {
                return Err(Error::Stopped);
            }
            ScrubStatus::Running { .. } if Scrub::check(fs)? => {}
            ScrubStatus::Running { .. } => fs.store().runtime().sleep(POLL),
        }
    };
    let damaged_files = fs.damaged_files(Naming::Every)?;
    if !fs.is_read_only() {
        fs.rewrite_lost()?;
        Checkpointer.step(fs)?;
    }
    Ok(Scrubbed { found, damaged_files })
}
