//! What the store is told by whoever opens it.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::io::{Connect, Io, IoCounters, Runtime};
use crate::crypto::Keyring;
use crate::format::{Lsn, NodeNumber, Tier};
use crate::node::{Location, Name, NodeId, VolumeId};

/// Where this machine expects a node. Only a hint: a node is known by the id that it carries.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Site {
    pub number: NodeNumber,
    pub id: NodeId,
    pub location: Option<Location>,
    #[serde(default, skip_serializing_if = "Tier::is_bulk")]
    pub tier: Tier,
}

#[derive(Debug, Clone)]
pub struct Settings {
    pub read_only: bool,
    /// Waives the majority.
    pub degraded: bool,
    /// Lets a writer in although absent nodes hold data that the rest cannot decode.
    pub accept_loss: bool,
    /// Opens the recovery point, and expels the fast nodes, if they are needed and gone.
    pub accept_fast_loss: bool,
    /// Looks for nodes at the given sites alone, also where the journal knows of a later member.
    pub given_sites_only: bool,
    /// How long a node call may go without progress while the other nodes can do without it.
    pub deadline: Duration,
    /// How long to wait for nodes that cannot be spared, and how long writers wait for a quorum.
    pub patience: Duration,
    /// Added to every node call, to measure what slow disks or a network would do.
    pub delay: Duration,
    /// The most that a segment takes in memory, parity included. Small nodes get less.
    pub stripe_bytes: usize,
    /// The journal's length at which a checkpoint is due. Small or many nodes get less.
    pub journal_bytes: u64,
    /// The most file data that rides in one journal record.
    pub inline_bytes: usize,
    pub cache_bytes: usize,
    /// How many times that the cache may hold for streams that decode, which need a segment each.
    pub cache_stretch: usize,
    /// Up to this many segments, a node is listed whole whenever a decision could use that.
    pub quick_listing: usize,
}

impl Default for Settings {
    fn default() -> Self {
        const CACHE: usize = 80 << 20;
        let machine = rustix::system::sysinfo();
        let memory = (machine.totalram as usize).saturating_mul(machine.mem_unit as usize);
        Settings {
            read_only: false,
            degraded: false,
            accept_loss: false,
            accept_fast_loss: false,
            given_sites_only: false,
            deadline: Duration::from_secs(5),
            patience: Duration::from_secs(30),
            delay: Duration::ZERO,
            stripe_bytes: 26 << 20,
            journal_bytes: 16 << 20,
            inline_bytes: 256 << 10,
            cache_bytes: CACHE,
            cache_stretch: (memory / 4 / CACHE).clamp(4, 10),
            quick_listing: 10_000,
        }
    }
}

/// Records of damaged copies, kept on this machine by processes that cannot write the journal.
pub trait LocalDamageRecords: Send + Sync {
    fn list(&self) -> Vec<(NodeId, Name)>;
    fn add(&self, copy: (NodeId, Name));
    fn remove(&self, copy: (NodeId, Name));
}

/// Keeps the latest known sequence number on this machine, since nodes that are all rolled back together
/// cannot show that they were.
pub trait RollbackAnchor: Send + Sync {
    /// The error says why it cannot be read.
    fn latest(&self) -> Result<Option<Lsn>, String>;
    fn record(&self, lsn: Lsn) -> std::io::Result<()>;

    /// Records `lsn`, unless another process has seen a later one.
    fn advance(&self, lsn: Lsn) -> std::io::Result<()> {
        if self.has_seen(lsn) { Ok(()) } else { self.record(lsn) }
    }

    fn has_seen(&self, lsn: Lsn) -> bool {
        self.latest().is_ok_and(|latest| latest >= Some(lsn))
    }
}

#[derive(Clone)]
pub struct Encryption {
    pub keyring: Arc<Keyring>,
    pub rollback_anchor: Arc<dyn RollbackAnchor>,
}

pub type Save = dyn Fn(&[Site], &crate::scheme::Layout) -> std::io::Result<()> + Send + Sync;

#[derive(Clone)]
pub struct Setup {
    pub volume: VolumeId,
    pub sites: Vec<Site>,
    /// How many bulk nodes it takes to decode, as far as this machine knows.
    pub needed: usize,
    pub local_damage: Arc<dyn LocalDamageRecords>,
    /// This machine says whether the volume is encrypted, so that no node can say that it is not.
    pub encryption: Option<Encryption>,
    pub settings: Settings,
    pub runtime: Arc<dyn Runtime>,
    pub connect: Arc<Connect>,
    pub counters: Arc<IoCounters>,
    /// Durably keeps the sites for the next open. Called when they or the layout may have changed.
    pub save: Arc<Save>,
    /// The sites as they are kept now, for a reader that opens the volume anew.
    pub reload: Arc<dyn Fn() -> Option<Vec<Site>> + Send + Sync>,
}

impl Setup {
    pub(super) fn io(&self) -> Io {
        let Settings { deadline, patience, delay, .. } = self.settings;
        Io::new(
            self.runtime.clone(),
            self.connect.clone(),
            self.counters.clone(),
            deadline,
            patience,
            delay,
        )
    }
}
