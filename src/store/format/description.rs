//! What a volume is made of. Every checkpoint carries it, so any one node can say.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::history::Point;
use crate::node::{Disk, Name, NodeId, ObjectId, VolumeId};

/// A layout has up to 64 nodes, and a change of membership holds two layouts.
pub const MAX_MEMBERS: usize = 128;

/// The number that users see. It stays with a node, and passes only to its replacement.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeNumber(pub u32);

impl fmt::Display for NodeNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a journal's first record starts with.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Checkpoint {
    pub description: Description,
    pub lineage: Vec<Point>,
    pub packs: Vec<ObjectInfo>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Description {
    pub volume: VolumeId,
    pub members: Vec<MemberRecord>,
    pub sets: Vec<SetRecord>,
    pub membership: MembershipRecord,
    pub last_repair: Option<RepairRecord>,
    pub last_scrub: Option<ScrubRecord>,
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
}

impl MemberRecord {
    pub fn new(id: NodeId, number: NodeNumber) -> MemberRecord {
        let location = String::new();
        MemberRecord { id, number, location, home: None, failures: 0, bad_blocks: 0, room: None }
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

/// Names a stripe set.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SetId(pub u32);

impl SetId {
    /// No code: every member holds the whole object.
    pub const MIRROR: SetId = SetId(0);
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SetRecord {
    pub id: SetId,
    /// The node at each position of the code.
    pub numbers: Vec<NodeNumber>,
    #[serde(with = "serde_bytes")]
    pub code: Vec<u8>,
}

/// The nodes whose majority counts, and the stripe set for new segments.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Configuration {
    pub set: SetId,
    pub voters: Vec<NodeId>,
}

/// The configuration, and the change to it that has begun.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct MembershipRecord {
    pub present: Configuration,
    pub next: Option<Configuration>,
    /// Whether `next` is in force beside `present`. Until then its new nodes only catch up.
    pub joint: bool,
    /// The highest number ever given to a node.
    pub last_number: NodeNumber,
}

/// What the metadata keeps of a segment or a pack.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectInfo {
    pub id: ObjectId,
    pub set: SetId,
    /// The bytes of data in it.
    pub len: u64,
    /// The stored length of each strip, checksums included.
    pub strip_len: u64,
}

/// That some of a node's copies have turned out to be damaged, or are so no longer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub node: NodeId,
    pub damaged: bool,
    pub objects: Vec<Name>,
}

/// A finished rebuild. The bytes are counted as they move.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct RepairRecord {
    pub nodes: Vec<NodeNumber>,
    pub bytes_written: u64,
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
