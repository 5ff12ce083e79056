//! Replication, as commands and a daemon speak of it.

use serde::{Deserialize, Serialize};

use super::escape::dataset_for_json;
use crate::fs::News;
use crate::tree::{self, Position};

/// Each is about one dataset, or the path for one.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum ReplicaRequest {
    Offer,
    Discard,
    Versions,
    /// The start of the stream of a snapshot, by the names of that and of its base.
    Find {
        snapshot: String,
        since: Option<String>,
    },
    Measure(Position),
    Recall(tree::Replica),
    Note(tree::Replica, News),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Received {
    pub snapshot: String,
    pub thinned: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replica {
    pub target: String,
    pub into: String,
    /// The root is `.`.
    pub dataset: String,
    /// Of the last success.
    pub snapshot: Option<String>,
    pub time: Option<i64>,
    pub stale: bool,
    /// Why the last run failed.
    pub failure: Option<String>,
}

impl Replica {
    /// `now` is in seconds since 1970.
    pub fn new(dataset: Vec<u8>, replica: tree::Replica, now: i64) -> Replica {
        let (snapshot, time) = replica.accepted.unzip();
        let age = now.saturating_sub(time.unwrap_or(replica.reached));
        Replica {
            target: replica.target,
            into: dataset_for_json(replica.into),
            dataset: dataset_for_json(dataset),
            snapshot,
            time,
            stale: u64::try_from(age).is_ok_and(|age| age > replica.stale_after),
            failure: replica.failure,
        }
    }

    pub fn needs_attention(&self) -> bool {
        self.stale || self.failure.is_some()
    }
}
