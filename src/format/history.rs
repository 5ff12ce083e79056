//! Places in a volume's history.

use serde::{Deserialize, Serialize};

use crate::node::{NodeId, ObjectId, WriterId};

/// A record's place in history. Sequence numbers run on across journals and writers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lsn {
    pub writer: WriterId,
    pub sequence: u64,
}

/// The fast nodes that alone take the records after `since`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommitSet {
    pub nodes: Vec<NodeId>,
    /// The record that names it on the bulk nodes, and the journal that this is in.
    pub since: Lsn,
    pub journal: ObjectId,
}

/// One line of history: where each writer began, and where it ends for now.
#[derive(Debug, Clone, Default)]
pub struct History {
    pub lineage: Vec<Lsn>,
    pub end: u64,
}

impl History {
    pub fn contains(&self, lsn: Lsn) -> bool {
        let author = self.lineage.iter().rfind(|start| start.sequence <= lsn.sequence);
        lsn.sequence == 0
            || lsn.sequence <= self.end && author.is_some_and(|start| start.writer == lsn.writer)
    }
}
