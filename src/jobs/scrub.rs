//! A scrub from start to end.

use super::worker::{Report, Worker};
use super::workers::Upkeep;
use crate::fs::{Error, Fs, Result, damaged_files};
use crate::store::{NodeNumber, ScrubRecord};

pub struct Scrubbed {
    pub record: ScrubRecord,
    /// The nodes on which bad blocks were found.
    pub faulty_nodes: Vec<NodeNumber>,
    /// Paths from the root, in order, of the files that cannot be read whole.
    pub damaged_files: Vec<Vec<u8>>,
}

/// Checks every block on every node. A reader repairs nothing, and still names what is damaged.
pub fn scrub(fs: &Fs, report: Report) -> Result<Scrubbed> {
    let store = fs.store();
    if !fs.is_read_only() && store.journal().outage().is_none() {
        fs.sync()?;
    }
    let found = store.scrub(report).ok_or(Error::Stopped)?;
    let damaged_files = damaged_files(&fs.tree(), &found.unreadable)?;
    let record = ScrubRecord {
        finished: fs.now().seconds.max(0) as u64,
        bytes_checked: found.bytes_checked,
        blocks_repaired: found.blocks_repaired,
        damaged_files: damaged_files.len() as u64,
        unchecked_nodes: found.unchecked.into_iter().collect(),
    };
    store.journal().note_scrub(record.clone());
    if !fs.is_read_only() {
        fs.cleaner().rewrite_lost()?;
        Upkeep.step(fs)?;
    }
    Ok(Scrubbed { record, faulty_nodes: found.faulty.into_iter().collect(), damaged_files })
}
