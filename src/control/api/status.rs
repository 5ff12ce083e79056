//! A volume's status, as `status --json` prints it. Scripts rely on these names.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::replicas::Replica;
use super::reports::{Job, LastScrub, NodeState, RepairReport};
use super::space_level::SpaceLevel;
use crate::format::{NodeNumber, Tier};
use crate::node::{Drive, Verdict};
use crate::pool::Policy;
use crate::scheme::{Layout, Point, Scheme};
use crate::store;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum VolumeState {
    Healthy,
    Degraded,
    Rebuilding,
    #[default]
    Unreadable,
}

impl VolumeState {
    pub const ALL: [Self; 4] = [Self::Healthy, Self::Degraded, Self::Rebuilding, Self::Unreadable];

    pub fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Rebuilding => "rebuilding",
            Self::Unreadable => "unreadable",
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LayoutStatus {
    pub n: usize,
    pub k: usize,
    pub d: usize,
    pub scheme: Scheme,
    pub point: Point,
    pub packets: usize,
    pub groups: Vec<usize>,
    /// The node at each position of the layout, in its largest stripe set.
    pub numbers: Vec<NodeNumber>,
}

/// The bytes of files in one layout.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LayoutShare {
    #[serde(flatten)]
    pub layout: Layout,
    pub bytes: u64,
}

/// The bytes of files at one point.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct PointShare {
    pub point: Point,
    pub bytes: u64,
}

/// All that is moving from one node to another, in bytes on a node.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Move {
    pub from: NodeNumber,
    pub to: NodeNumber,
    pub done_bytes: u64,
    pub total_bytes: u64,
}

impl From<&store::Transfer> for Move {
    fn from(&store::Transfer { from, to, done, total }: &store::Transfer) -> Move {
        Move { from, to, done_bytes: done, total_bytes: total }
    }
}

impl LayoutStatus {
    pub fn new(layout: &Layout, numbers: Vec<NodeNumber>) -> LayoutStatus {
        LayoutStatus {
            n: layout.n(),
            k: layout.k(),
            d: layout.d(),
            scheme: layout.scheme(),
            point: layout.point(),
            packets: layout.packets(),
            groups: layout.groups().to_vec(),
            numbers,
        }
    }

    pub fn to_layout(&self) -> anyhow::Result<Layout> {
        let groups = (self.scheme == Scheme::FamilyPlus && self.point == Point::Mbr)
            .then(|| self.groups.clone());
        Ok(Layout::new(self.n, self.k, self.d, self.scheme, groups, self.point)?)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NodeStatus {
    pub number: NodeNumber,
    pub location: String,
    #[serde(default)]
    pub tier: Tier,
    pub state: NodeState,
    pub helpers: Vec<NodeNumber>,
    pub stored_bytes: u64,
    pub missing_bytes: u64,
    /// What its helpers would read to rebuild its file data.
    #[serde(default)]
    pub rebuild_read_bytes: u64,
    /// Why it is offline.
    pub problem: Option<String>,
    /// Whether it is behind only for being slow, which is no failure for the first minute.
    #[serde(default)]
    pub slow: bool,
    /// Whether it is offline because a key, a token or a certificate is missing or refused.
    #[serde(default)]
    pub credentials_refused: bool,
    /// Whether it is being replaced or removed.
    pub leaving: bool,
    /// Whether it is offline, and all its data has been rebuilt on the others.
    #[serde(default)]
    pub spared: bool,
    #[serde(default)]
    pub domain: Option<String>,
    /// How often it has failed, and how many bad blocks were found on it, in its life.
    pub failures: u64,
    pub bad_blocks: u64,
    /// Its part of its filesystem, where that is known.
    pub size_bytes: Option<u64>,
    pub free_bytes: Option<u64>,
    #[serde(default)]
    pub disk: Option<Drive>,
}

impl NodeStatus {
    /// The device of one that is offline may belong to another disk by now.
    pub fn disk_name(&self) -> Option<String> {
        let was = if self.state == NodeState::Offline { "was " } else { "" };
        self.disk.as_ref().map(|disk| format!("{was}{}", disk.name()))
    }

    pub fn disk_health(&self) -> Verdict {
        self.disk.as_ref().map_or(Verdict::Unknown, |disk| disk.health)
    }

    /// Whether its disk itself has told of trouble, and the volume still needs it.
    pub fn has_ailing_disk(&self) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.smart.severity() > 0) && !self.spared
    }

    /// Whether its disk may be failing, since it has had bad blocks, and the volume still needs it.
    pub fn is_suspect(&self) -> bool {
        self.bad_blocks > 0 && !self.leaving && !self.spared
    }
}

/// What has last woken the bulk nodes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Woken {
    /// Seconds since 1970.
    pub time: u64,
    /// One word, and the same for people.
    pub cause: String,
    pub reason: String,
}

impl From<store::Wake> for Woken {
    fn from(wake: store::Wake) -> Woken {
        let cause = wake.cause.words().0.into();
        Woken { time: wake.time.as_secs(), cause, reason: wake.to_string() }
    }
}

/// How far a job has come.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Progress {
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
}

/// A daemon of an earlier release leaves out the fields that it does not know.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub state: VolumeState,
    pub can_lose: usize,
    /// False while `can_lose` rests on the journal, and the nodes' files are still being checked.
    #[serde(default = "yes")]
    pub can_lose_verified: bool,
    /// `None` without domains.
    pub can_lose_domains: Option<usize>,
    /// How many nodes of each tier may fail, both at once. These and the next are `None` without fast nodes.
    pub can_lose_bulk: Option<usize>,
    pub can_lose_fast: Option<usize>,
    /// What only fast nodes hold, and the time of the recovery point in seconds since 1970.
    pub unflushed_bytes: Option<u64>,
    pub flushed: Option<u64>,
    /// Whether a mount is leaving the bulk nodes alone.
    pub bulk_resting: bool,
    pub woken: Option<Woken>,
    /// Whether fast nodes that are away have what no other node has.
    pub needs_fast_nodes: bool,
    /// The layout that holds most data. Unknown only if neither a node nor `volume.json` tells.
    pub layout: Option<LayoutStatus>,
    pub layouts: Vec<LayoutShare>,
    /// Both points, `mbr` first. It is empty where no node can be read.
    pub points: Vec<PointShare>,
    /// What a rebuild reads, as a mean over all that is stored, if anything is.
    pub sent_per_byte_lost: Option<f64>,
    /// What the volume has, or is changing to.
    pub policy: Option<Policy>,
    /// Whether a lost node's data can be rebuilt on the others, while they have room.
    pub can_heal: bool,
    /// The same for the layouts that it has when it is full.
    pub can_heal_when_full: bool,
    pub nodes: Vec<NodeStatus>,
    pub mountpoint: Option<String>,
    pub pid: Option<u32>,
    /// The release of the process that has answered. One before 0.3.0 does not tell.
    pub version: Option<String>,
    /// In all datasets, and when the oldest and the newest were taken.
    pub snapshots: Option<usize>,
    pub oldest_snapshot: Option<i64>,
    pub newest_snapshot: Option<i64>,
    pub replicas: Vec<Replica>,
    /// The paths that a transfer has begun for, and not finished.
    pub receiving: Vec<String>,
    pub last_repair: Option<RepairReport>,
    pub last_scrub: Option<LastScrub>,
    /// The volume's directory.
    pub volume: String,
    /// Whether a writer is running and has its quorum.
    pub writable: bool,
    pub encrypted: bool,
    /// The bytes of data for each byte that they take before coding. `None` if no node can be read.
    pub compression_ratio: Option<f64>,
    /// In bytes of files, as compressed. `used_bytes` includes snapshots, and dead data that is not cleaned yet.
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub space_level: SpaceLevel,
    /// What has taken the room, unless the level is `Ok`.
    pub space_causes: Vec<String>,
    /// The parts of `used_bytes`, where they are known.
    pub live_bytes: Option<u64>,
    pub snapshot_bytes: Option<u64>,
    pub reclaimable_bytes: Option<u64>,
    /// Room on the nodes that no stripe set can use.
    pub unused_bytes: u64,
    /// The room for files that a reshape would add, if that is much, and the size at msr.
    pub reshape_gain_bytes: Option<u64>,
    pub size_at_msr_bytes: Option<u64>,
    pub rebuild: Option<Progress>,
    /// What each node has sent so far in the running rebuild.
    pub rebuild_bytes_sent: BTreeMap<NodeNumber, u64>,
    pub reshape: Option<Progress>,
    /// Moves that restore no protection.
    pub rebalance: Option<Progress>,
    pub moves: Vec<Move>,
    pub jobs: Vec<Job>,
    /// The files that are known to be unreadable in part, each under one name.
    pub damaged_files: Vec<String>,
    /// Whether a change of nodes or policy, or a move, has begun and not ended.
    pub changing: bool,
    /// Whether the operator has cancelled a rebalance, and has asked for no move since.
    pub rebalance_cancelled: bool,
    /// What is wrong, and what is only worth knowing.
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
    /// Those of the warnings that will become problems unless the operator acts.
    pub alarms: Vec<String>,
    /// The command to run next.
    pub next: Option<String>,
}

fn yes() -> bool {
    true
}

impl Status {
    /// Those that are to stay, of one tier.
    pub fn nodes_of(&self, tier: Tier) -> impl Iterator<Item = &NodeStatus> {
        self.nodes.iter().filter(move |node| node.tier == tier && !node.leaving)
    }

    /// Whether all data is as safe as the policy asks, although nodes may be missing.
    pub fn is_protected(&self) -> bool {
        self.state != VolumeState::Unreadable
            && self.nodes.iter().all(|node| node.state == NodeState::Online || node.spared)
    }

    /// Whether the only problem is that some nodes are slow.
    pub fn is_only_slow(&self) -> bool {
        let mut behind =
            self.nodes.iter().filter(|node| node.state != NodeState::Online).peekable();
        behind.peek().is_some() && behind.all(|node| node.slow)
    }
}
