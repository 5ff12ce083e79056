//! What commands other than `status` print as JSON. The store has types like these, which are free to change.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::escape::path_for_json;
use crate::format::{NodeNumber, RepairRecord, ScrubRecord};
use crate::tree::Maker;
use crate::{fs, store};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    Online,
    /// It answers, and lacks something.
    Rebuilding,
    Offline,
}

impl From<store::NodeState> for NodeState {
    fn from(state: store::NodeState) -> NodeState {
        match state {
            store::NodeState::Online => NodeState::Online,
            store::NodeState::Rebuilding => NodeState::Rebuilding,
            store::NodeState::Offline => NodeState::Offline,
        }
    }
}

/// As `repair --json` prints it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RepairReport {
    /// The nodes that were given data.
    pub nodes: Vec<NodeNumber>,
    /// The nodes that any of that data has moved off.
    #[serde(default)]
    pub moved_off: Vec<NodeNumber>,
    pub bytes_written: u64,
    pub bytes_sent: BTreeMap<NodeNumber, u64>,
    #[serde(default)]
    pub bytes_received: BTreeMap<NodeNumber, u64>,
    /// The part of the bytes sent that passed through the mounting machine.
    pub bytes_relayed: u64,
    pub seconds: f64,
}

impl From<RepairRecord> for RepairReport {
    fn from(record: RepairRecord) -> RepairReport {
        RepairReport {
            nodes: record.nodes,
            moved_off: record.moved_off,
            bytes_written: record.bytes_written,
            bytes_sent: record.bytes_sent,
            bytes_received: record.bytes_received,
            bytes_relayed: record.bytes_relayed,
            seconds: record.seconds,
        }
    }
}

/// As `scrub --json` prints it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ScrubReport {
    pub bytes_checked: u64,
    #[serde(rename = "blocks_mended")]
    pub blocks_repaired: u64,
    pub damaged_files: Vec<String>,
    #[serde(default)]
    pub unchecked_nodes: Vec<NodeNumber>,
    /// The nodes that still lack something afterwards.
    #[serde(default)]
    pub unrepaired_nodes: Vec<NodeNumber>,
    /// The nodes on which it has found bad or forged blocks.
    #[serde(default)]
    pub faulty_nodes: Vec<NodeNumber>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastScrub {
    /// Seconds since 1970.
    pub finished: u64,
    pub bytes_checked: u64,
    #[serde(rename = "blocks_mended")]
    pub blocks_repaired: u64,
    pub damaged_files: u64,
    #[serde(default)]
    pub unchecked_nodes: Vec<NodeNumber>,
}

impl From<ScrubRecord> for LastScrub {
    fn from(record: ScrubRecord) -> LastScrub {
        LastScrub {
            finished: record.finished,
            bytes_checked: record.bytes_checked,
            blocks_repaired: record.blocks_repaired,
            damaged_files: record.damaged_files,
            unchecked_nodes: record.unchecked_nodes,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobKind {
    Repair,
    Rebalance,
    Reshape,
    Scrub,
    Flush,
}

impl JobKind {
    pub const ALL: [Self; 5] =
        [Self::Repair, Self::Rebalance, Self::Reshape, Self::Scrub, Self::Flush];

    pub fn name(self) -> &'static str {
        match self {
            Self::Repair => "repair",
            Self::Rebalance => "rebalance",
            Self::Reshape => "reshape",
            Self::Scrub => "scrub",
            Self::Flush => "flush",
        }
    }
}

impl From<JobKind> for crate::format::JobKind {
    fn from(kind: JobKind) -> crate::format::JobKind {
        match kind {
            JobKind::Repair => Self::Repair,
            JobKind::Rebalance => Self::Rebalance,
            JobKind::Reshape => Self::Reshape,
            JobKind::Scrub => Self::Scrub,
            JobKind::Flush => Self::Flush,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobState {
    Running,
    Paused,
}

/// As `job list --json` prints it.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Job {
    pub kind: JobKind,
    pub state: JobState,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
}

impl From<store::Job> for Job {
    fn from(job: store::Job) -> Job {
        Job {
            kind: match job.kind {
                crate::format::JobKind::Repair => JobKind::Repair,
                crate::format::JobKind::Rebalance => JobKind::Rebalance,
                crate::format::JobKind::Reshape => JobKind::Reshape,
                crate::format::JobKind::Scrub => JobKind::Scrub,
                crate::format::JobKind::Flush => JobKind::Flush,
            },
            state: if job.paused { JobState::Paused } else { JobState::Running },
            done_bytes: job.done,
            total_bytes: job.total,
            seconds_left: job.time_left.map(|time| time.as_secs_f64().ceil() as u64),
        }
    }
}

/// What only the fast nodes held before a flush, and the time of the recovery point after it.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Flushed {
    pub bytes: u64,
    pub time: Option<u64>,
}

/// What a change of nodes would do. See [`store::Forecast`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Forecast {
    pub data: u64,
    pub per_node_now: u64,
    pub per_node_then: u64,
    #[serde(default)]
    pub size_then: Option<u64>,
    #[serde(default)]
    pub moved: u64,
    #[serde(default)]
    pub recoded: u64,
    #[serde(default)]
    pub shared_disks: Vec<(String, Vec<NodeNumber>)>,
    #[serde(default)]
    pub departures: Vec<Departure>,
    #[serde(default)]
    pub arrivals: usize,
}

/// See [`store::Departure`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Departure {
    pub location: String,
    pub has_moved: bool,
    pub disk_holds: Option<Vec<NodeNumber>>,
    #[serde(default)]
    pub is_fork: bool,
}

impl From<store::Departure> for Departure {
    fn from(departure: store::Departure) -> Departure {
        let store::Departure { location, has_moved, disk_holds, is_fork } = departure;
        Departure { location, has_moved, disk_holds, is_fork }
    }
}

impl From<store::Forecast> for Forecast {
    fn from(forecast: store::Forecast) -> Forecast {
        Forecast {
            data: forecast.data,
            per_node_now: forecast.per_node_now,
            per_node_then: forecast.per_node_then,
            size_then: Some(forecast.size_then),
            moved: forecast.moved,
            recoded: forecast.recoded,
            shared_disks: forecast.shared_disks,
            departures: forecast.departures.into_iter().map(Into::into).collect(),
            arrivals: forecast.arrivals,
        }
    }
}

/// As `snapshot list --json` prints it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: String,
    pub created: i64,
    pub unique_bytes: u64,
    /// Whether `snapshot auto` has taken it.
    #[serde(default)]
    pub auto: bool,
    /// `replicate` or `receive`, if that command has made it.
    #[serde(default)]
    pub replication: Option<String>,
}

impl From<fs::SnapshotInfo> for Snapshot {
    fn from(info: fs::SnapshotInfo) -> Snapshot {
        let fs::SnapshotInfo { name, created, unique_bytes, maker } = info;
        let replication = match maker {
            Maker::Replicate(_) => Some("replicate".into()),
            Maker::Sender { .. } => Some("receive".into()),
            Maker::User | Maker::Schedule => None,
        };
        Snapshot { name, created, unique_bytes, auto: maker == Maker::Schedule, replication }
    }
}

/// As `snapshot auto --json` prints it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Rotation {
    pub created: Option<String>,
    pub deleted: Vec<String>,
}

impl From<fs::Rotation> for Rotation {
    fn from(fs::Rotation { created, deleted }: fs::Rotation) -> Rotation {
        Rotation { created, deleted }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ChangeKind {
    Added,
    Removed,
    Modified,
    Renamed,
}

/// As `snapshot diff --json` prints it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Difference {
    pub change: ChangeKind,
    pub path: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
}

impl From<fs::Difference> for Difference {
    fn from(fs::Difference { path, change }: fs::Difference) -> Difference {
        let (change, from) = match change {
            fs::Change::Added => (ChangeKind::Added, None),
            fs::Change::Removed => (ChangeKind::Removed, None),
            fs::Change::Modified => (ChangeKind::Modified, None),
            fs::Change::Renamed { from } => (ChangeKind::Renamed, Some(path_for_json(from))),
        };
        Difference { change, path: path_for_json(path), from }
    }
}

/// As `key list --json` prints it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct KeySlot {
    pub slot: u32,
    /// Seconds since 1970.
    pub created: u64,
}

impl From<crate::format::Slot> for KeySlot {
    fn from(slot: crate::format::Slot) -> KeySlot {
        KeySlot { slot: slot.number, created: slot.created }
    }
}
