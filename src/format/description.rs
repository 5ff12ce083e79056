//! What a volume is made of. Every checkpoint carries it, so any one node can say.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::history::Lsn;
use super::keys::{Keys, MAX_SLOTS};
use super::numbers::NodeNumber;
use super::object::ObjectInfo;
use super::sets::{PolicyRecord, SetsRecord};
use crate::crypto::Wrapped;
use crate::node::{Disk, NodeId, VolumeId};

/// A volume has up to 64 nodes, and a change of membership may swap them all.
pub const MAX_MEMBERS: usize = 128;

/// What a journal's first record starts with.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Checkpoint {
    pub description: Description,
    pub lineage: Vec<Lsn>,
    pub packs: Vec<ObjectInfo>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Description {
    pub volume: VolumeId,
    pub members: Vec<MemberRecord>,
    pub sets: SetsRecord,
    pub membership: MembershipRecord,
    pub options: Options,
    /// `None` unless the volume is encrypted.
    pub keys: Option<Keys>,
    pub last_repair: Option<RepairRecord>,
    pub last_scrub: Option<ScrubRecord>,
    /// The time of the recovery point, counted from 1970. Only a volume with fast nodes has one.
    pub flushed: Option<Duration>,
}

impl Description {
    pub fn is_fast(&self, id: NodeId) -> bool {
        self.members.iter().any(|member| member.id == id && member.tier == Tier::Fast)
    }

    pub fn wrapped_keys(&self) -> Vec<Wrapped> {
        let slots = self.keys.iter().flat_map(|keys| &keys.slots);
        slots.take(MAX_SLOTS).map(|slot| slot.wrapped).collect()
    }
}

/// The settings that are kept on the nodes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Options {
    /// How long a node may be away before its data is rebuilt on the others. `None` is never.
    pub spare_after: Option<Duration>,
    /// The zstd level of new data, where 0 is zstd's usual one. `None` leaves data as it is.
    pub compress: Option<u8>,
    /// The bytes a second that all background work may move. `None` is no limit.
    pub job_rate: Option<u64>,
    /// The data in a full segment. `None` leaves that to the layout and the nodes' size.
    pub segment_size: Option<u64>,
    /// The longest that a change stays on the fast nodes alone. `None` is for as long as they have room.
    pub flush_after: Option<Duration>,
    /// The most that a node in a bucket may hold. `None` is no limit.
    pub bucket_size: Option<u64>,
    /// Whether a node whose disk is failing is removed, if the others have room.
    pub drain_failing: bool,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            spare_after: Some(Duration::from_secs(3600)),
            compress: Some(0),
            job_rate: None,
            segment_size: None,
            flush_after: Some(Duration::from_secs(86_400)),
            bucket_size: None,
            drain_failing: false,
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    #[default]
    Bulk,
    /// It takes new data and commits, and has no vote.
    Fast,
}

impl Tier {
    pub fn is_bulk(&self) -> bool {
        *self == Tier::Bulk
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct MemberRecord {
    pub id: NodeId,
    pub number: NodeNumber,
    /// Where the last writer found it.
    pub location: String,
    /// The filesystem that it was last seen on, and where that was mounted.
    pub home: Option<(String, String)>,
    pub failures: u64,
    pub bad_blocks: u64,
    /// As of when it was last in use. It limits the volume while the node is away.
    pub room: Option<Room>,
    /// When a writer first had to do without it, counted from 1970.
    pub away_since: Option<Duration>,
    pub tier: Tier,
    pub drive: Option<DriveRecord>,
}

/// The disk that a member was last seen on.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DriveRecord {
    pub device: String,
    pub model: Option<String>,
    pub serial: Option<String>,
    /// What SMART last found wrong, and whether that makes it failing.
    pub findings: Vec<String>,
    pub is_failing: bool,
    /// Whether `drain_failing` has begun to remove it. If it is still a member, that was cancelled.
    pub was_drained: bool,
}

impl MemberRecord {
    pub fn new(id: NodeId, number: NodeNumber, tier: Tier) -> MemberRecord {
        let (location, home, failures, bad_blocks, room, away_since, drive) = Default::default();
        MemberRecord {
            id,
            number,
            location,
            home,
            failures,
            bad_blocks,
            room,
            away_since,
            tier,
            drive,
        }
    }

    pub fn is_at_home(&self, disk: &Disk) -> bool {
        self.home.as_ref().is_some_and(|(id, mount)| *id == disk.id && *mount == disk.mount)
    }
}

/// A node's part of its filesystem, in bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Room {
    pub total: u64,
    /// What it can hold in all: the total, less other people's files.
    pub usable: u64,
}

/// The nodes, and how new segments are laid over them. The bulk nodes among them are the voters.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Configuration {
    pub nodes: Vec<NodeId>,
    pub policy: PolicyRecord,
}

/// The configuration, and the change to it that has begun.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct MembershipRecord {
    pub present: Configuration,
    pub next: Option<Configuration>,
    /// Whether `next` is in force beside `present`. Until then its new nodes only catch up.
    pub joint: bool,
    /// Whether the change recodes every segment.
    pub recode: bool,
    /// The highest number ever given to a node.
    pub last_number: NodeNumber,
}

/// A finished rebuild. The bytes are counted as they move.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct RepairRecord {
    /// Those that were given data, and those off which any of it has moved.
    pub nodes: Vec<NodeNumber>,
    pub moved_off: Vec<NodeNumber>,
    pub bytes_written: u64,
    pub bytes_received: BTreeMap<NodeNumber, u64>,
    pub bytes_sent: BTreeMap<NodeNumber, u64>,
    /// The part of the bytes sent that passed through the mounting machine.
    pub bytes_relayed: u64,
    pub seconds: f64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubRecord {
    /// Seconds since 1970.
    pub finished: u64,
    pub bytes_checked: u64,
    pub blocks_repaired: u64,
    pub damaged_files: u64,
    /// The nodes that it could not check whole.
    pub unchecked_nodes: Vec<NodeNumber>,
}
