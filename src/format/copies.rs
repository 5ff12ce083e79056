//! What the journal says of the nodes' copies: which are there, which are damaged, and what is lost.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::node::{Name, NodeId, ObjectId};

/// That some of a node's copies have turned out to be damaged, or are so no longer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DamageRecord {
    pub node: NodeId,
    pub damaged: bool,
    pub objects: Vec<Name>,
}

/// That a node has a file for each segment that it keeps, up to the first that it lacks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct HighWaterMark {
    pub node: NodeId,
    pub first_lacking: Option<ObjectId>,
}

impl HighWaterMark {
    pub fn covers(&self, segment: ObjectId) -> bool {
        self.first_lacking.is_none_or(|first| segment < first)
    }

    /// Whether it covers all that `other` does.
    pub fn includes(&self, other: &HighWaterMark) -> bool {
        self.first_lacking.is_none_or(|own| other.first_lacking.is_some_and(|first| first <= own))
    }
}

/// The data of a segment that could not be read from any node. With no ranges, all can be again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loss {
    pub segment: ObjectId,
    pub ranges: Vec<Range<u64>>,
    /// Whether the copies pass their checksums there, and are not authentic.
    pub forged: bool,
}
