//! What the journal keeps of long work, so that it goes on after a remount.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::numbers::NodeNumber;
use crate::node::{Name, ObjectId};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum JobKind {
    /// Copying that restores protection, or fills a replacement.
    Repair,
    /// All other moves.
    Rebalance,
    Reshape,
    Scrub,
    Flush,
}

/// What is left of the first three kinds follows from the stripe sets and the nodes.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobsRecord {
    pub paused: BTreeSet<JobKind>,
    /// Whether the operator has cancelled a rebalance, and has asked for no move since.
    pub rebalance_cancelled: bool,
    /// The bytes that the running repair, rebalance and flush have written.
    pub copied: BTreeMap<JobKind, u64>,
    pub scrub: Option<ScrubProgress>,
}

/// A scrub goes through the objects in order of name.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubProgress {
    /// The last that it has checked.
    pub after: Option<Name>,
    /// The newest when it began. It leaves later ones out.
    pub newest: Option<ObjectId>,
    /// In bytes on the nodes.
    pub done: u64,
    pub total: u64,
    pub found: ScrubCounts,
    /// The bad blocks that each node had had when it began.
    pub bad_before: BTreeMap<NodeNumber, u64>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubCounts {
    pub bytes_checked: u64,
    pub blocks_repaired: u64,
    /// The nodes that could not be checked whole.
    pub unchecked: BTreeSet<NodeNumber>,
    /// The nodes on which bad blocks were found.
    pub faulty: BTreeSet<NodeNumber>,
}
