//! What the records of trees keep for replication.

use serde::{Deserialize, Serialize};

use super::guid::Guid;

/// Who has made a snapshot.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Maker {
    #[default]
    User,
    /// A schedule, which will delete it.
    Schedule,
    /// `replicate`, for this target. Its next success deletes it.
    Replicate(String),
    /// Another volume. `arrived` is in seconds since 1970, by this machine's clock.
    Sender { identity: Guid, arrived: i64 },
}

/// What is left of a snapshot that a target has, or is getting. It is enough to send from.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    pub target: String,
    pub identity: Guid,
    pub name: String,
    pub cookie: u64,
    pub log_end: u64,
}

/// How far a stream has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub snapshot: Guid,
    pub base: Option<Guid>,
    /// The items that have been applied.
    pub items: u64,
}

/// A snapshot that is being received for the dataset at `path`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incoming {
    pub path: Vec<u8>,
    pub position: Position,
}

/// A target that a dataset is replicated to. Times are in seconds since 1970.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replica {
    pub target: String,
    pub into: Vec<u8>,
    /// The last snapshot that it has accepted, and when.
    pub accepted: Option<(String, i64)>,
    /// When it last answered, or else the first attempt.
    pub reached: i64,
    /// The seconds after which it counts as stale.
    pub stale_after: u64,
    /// Why the last attempt failed.
    pub failure: Option<String>,
    /// Whether the volume has gone back to its recovery point since the last success, and so may have
    /// forgotten snapshots that it sent.
    pub went_back: bool,
}

impl Replica {
    /// What its bookmarks and snapshots carry.
    pub fn key(&self) -> String {
        format!("{}\0{}", self.target, self.into.escape_ascii())
    }
}
