//! Beginning a scrub, and waiting for its end.

use std::time::Duration;

use super::worker::{Report, Worker};
use super::workers::{Scrub, Upkeep};
use crate::fs::{Error, Fs, Naming, Result};
use crate::store::{ScrubCounts, Standing, Ticket};

const POLL: Duration = Duration::from_millis(20);

pub struct Scrubbed {
    pub found: ScrubCounts,
    /// Paths from the root, in order, of the files that cannot be read whole.
    pub damaged_files: Vec<Vec<u8>>,
}

/// Begins a scrub, or lets one that has begun go on.
pub fn begin_scrub(fs: &Fs) -> Result<Ticket> {
    let can_write = || !fs.is_read_only() && fs.store().journal().outage().is_none();
    if can_write() {
        fs.sync()?;
    }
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
        match fs.store().scrubber().standing(ticket) {
            Standing::Finished(found) => break found,
            Standing::Cancelled => return Err(Error::Cancelled),
            Standing::Running { done, total } if !report(done, total) => {
                return Err(Error::Stopped);
            }
            Standing::Running { .. } if Scrub::check(fs)? => {}
            Standing::Running { .. } => fs.store().runtime().sleep(POLL),
        }
    };
    let damaged_files = fs.damaged_files(Naming::Every)?;
    if !fs.is_read_only() {
        fs.cleaner().rewrite_lost()?;
        Upkeep.step(fs)?;
    }
    Ok(Scrubbed { found, damaged_files })
}
