//! What the used space is made of. That takes a walk of the tree, so on a large volume it is not
//! worked out for every question.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::interval::cost;
use super::usage::stored_bytes;
use crate::fs::error::Result;
use crate::fs::state::SharedState;
use crate::store::Runtime;
use crate::tree::{Files, Tree};

/// A person who asks is given a new walk if it costs no more than this.
const QUICK: Duration = Duration::from_millis(100);
/// Otherwise walks take no more than one part in so many of the time.
const REST: u32 = 100;

/// In stored bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Shares {
    pub files: u64,
    /// What only they hold.
    pub snapshots: u64,
    pub reclaimable: u64,
}

#[derive(Clone, Copy)]
struct Walk {
    /// The state's counts of operations and commits.
    version: (u64, u64),
    log_end: u64,
    at: Duration,
    cost: Duration,
    files: u64,
    held: u64,
}

pub struct UsageCounter {
    runtime: Arc<dyn Runtime>,
    state: Arc<SharedState>,
    last: Mutex<Option<Walk>>,
}

/// The stored bytes of the files, those of files and snapshots, and what finding out has cost.
fn walk(tree: &Tree) -> Result<(u64, u64, Duration)> {
    let (addresses, pages) = Files::addresses(tree.forest.live_versions())?;
    let files = stored_bytes(&tree.table, &addresses)?;
    let segments = tree.table.segments().count();
    if !tree.forest.catalog().has_snapshots() {
        return Ok((files, files, cost(pages, segments)));
    }
    let (addresses, all_pages) = Files::addresses(tree.forest.versions())?;
    Ok((files, stored_bytes(&tree.table, &addresses)?, cost(pages + all_pages, 2 * segments)))
}

impl UsageCounter {
    pub fn new(runtime: Arc<dyn Runtime>, state: Arc<SharedState>) -> UsageCounter {
        UsageCounter { runtime, state, last: Mutex::default() }
    }

    /// Divides `used` bytes. A monitor, which asks all the time, is not `eager`.
    pub fn shares(&self, used: u64, eager: bool) -> Result<Shares> {
        let mut last = self.last.lock();
        let at = self.runtime.now();
        let state = self.state.lock();
        let version = (state.operations(), state.cuts());
        let log_end = state.log().end();
        let is_current = |last: &Walk| {
            let is_due = eager && last.cost <= QUICK || last.at + REST * last.cost <= at;
            last.version == version || !is_due
        };
        let found = match last.filter(is_current) {
            Some(found) => found,
            None => {
                let tree = state.tree().clone();
                drop(state);
                let (files, held, cost) = walk(&tree)?;
                *last.insert(Walk { version, log_end, at, cost, files, held })
            }
        };
        let snapshots = found.held.saturating_sub(found.files).min(used);
        let written = log_end.saturating_sub(found.log_end);
        let files = found.files.saturating_add(written).min(used - snapshots);
        Ok(Shares { files, snapshots, reclaimable: used - snapshots - files })
    }
}
