//! What a volume is made of. Every checkpoint carries it, so any one node can say.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::NodeNumber;
use crate::node::{Disk, NodeId, VolumeId};

/// The optional features that this release understands.
pub const FEATURES: [&str; 0] = [];
/// A layout has up to 64 nodes, and a change of shape holds two layouts.
pub const MAX_MEMBERS: usize = 128;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Description {
    pub volume: VolumeId,
    pub members: Vec<Member>,
    pub layouts: Vec<StoredLayout>,
    pub shapes: Shapes,
    pub last_repair: Option<RepairReport>,
    pub last_scrub: Option<ScrubRecord>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Member {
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

/// A node's part of its filesystem, in bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Room {
    pub total: u64,
    /// What it can hold in all: the total, less other people's files.
    pub usable: u64,
}

impl Member {
    pub fn new(id: NodeId, number: NodeNumber) -> Member {
        let location = String::new();
        Member { id, number, location, home: None, failures: 0, bad_blocks: 0, room: None }
    }

    pub fn is_at_home(&self, disk: &Disk) -> bool {
        self.home.as_ref().is_some_and(|(id, mount)| *id == disk.id && *mount == disk.mount)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct LayoutId(pub u32);

impl LayoutId {
    /// No code: every member holds the whole object.
    pub const MIRROR: LayoutId = LayoutId(0);
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StoredLayout {
    pub id: LayoutId,
    /// The node at each position of the code.
    pub numbers: Vec<NodeNumber>,
    #[serde(with = "serde_bytes")]
    pub code: Vec<u8>,
}

/// A layout for new segments, and the nodes whose majority counts.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Shape {
    pub layout: LayoutId,
    pub voters: Vec<NodeId>,
}

/// The shape, and the change to it that `replace` or `reshape` has begun.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Shapes {
    pub present: Shape,
    pub next: Option<Shape>,
    /// Whether `next` is in force beside `present`. Until then its new nodes only catch up.
    pub joint: bool,
    /// The highest number ever given to a node.
    pub last_number: NodeNumber,
}

impl Shapes {
    /// The shapes that each need their own majority.
    pub fn in_force(&self) -> impl Iterator<Item = &Shape> {
        [&self.present].into_iter().chain(self.next.as_ref().filter(|_| self.joint))
    }

    /// The shape that new segments are written in.
    pub fn newest(&self) -> &Shape {
        self.next.as_ref().filter(|_| self.joint).unwrap_or(&self.present)
    }

    /// The shape that the volume will have when the change is over.
    pub fn last(&self) -> &Shape {
        self.next.as_ref().unwrap_or(&self.present)
    }
}

/// A finished rebuild. The bytes are counted as they move.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct RepairReport {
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
    pub blocks_mended: u64,
    pub damaged_files: u64,
    /// The nodes that it could not check whole.
    #[serde(default)]
    pub unchecked_nodes: Vec<NodeNumber>,
}
