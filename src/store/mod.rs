//! Segments and the journal across nodes: writing, reading with fallback, health, fencing, rebuild
//! and scrub. The store knows nothing of files; what it keeps for its caller is opaque to it.
//!
//! It starts no loop of its own. The caller drives [`Store::watch`], [`Store::mend_next`],
//! [`Store::tidy`] and [`Store::advance`], from threads or from a simulation.
//!
//! Locks are taken in this order: journal, repairs, roster, objects, an object's own, damage.

mod admit;
mod cache;
mod calls;
mod candidate;
mod commit;
mod damage;
mod description;
mod dispatch;
mod elect;
mod fetch;
mod find;
mod follow;
mod format1;
mod health;
mod membership;
mod mend;
mod object;
mod open;
mod read;
mod record;
mod refusal;
mod relist;
mod repair;
mod reshape;
mod roster;
mod runtime;
mod scrub;
mod setup;
mod space;
mod stripe;
mod survey;
mod tidy;
mod watch;
mod write;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{Mutex, RwLock};

pub use candidate::{check_empty, identify};
pub use description::{RepairReport, ScrubRecord};
pub use follow::News;
pub use health::{Health, NodeHealth, NodeState, Work};
pub use object::{Object, ObjectInfo};
pub use open::Recovered;
pub use read::Reach;
pub use reshape::Forecast;
pub use runtime::{Runtime, Threads, parallel};
pub use setup::{NodeNumber, Notes, Settings, Setup, Site};
pub use space::Space;
pub use stripe::{Draft, Stripe};

use crate::node::{Name, WriterId};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The text names the cause and the cure.
    #[error("{0}")]
    Refused(String),
    #[error("too few nodes are online to write safely; `gfrfs status` names those to bring back")]
    NoQuorum,
    #[error("too many packets are missing or damaged to read this")]
    Unreadable,
    #[error("another writer changed the nodes while they were being read")]
    Changed,
}

pub struct Store {
    setup: Setup,
    /// `None` for a reader.
    writer: Option<WriterId>,
    serial: AtomicU64,
    roster: RwLock<roster::Roster>,
    /// Every object that may be on a node, from before it is first written until it is deleted.
    objects: RwLock<BTreeMap<Name, Arc<Object>>>,
    retired: Mutex<Vec<Name>>,
    damage: Mutex<damage::Damage>,
    /// Whether the findings that records have taken are on a quorum.
    damage_is_settled: AtomicBool,
    /// Whether commits follow the last one that can be read. Only a reader goes on from there.
    rotten: bool,
    journal: Mutex<commit::Journal>,
    /// Our place in history, apart from the journal so that a slow commit holds up no one else.
    history: Mutex<record::History>,
    checkpoint_wanted: AtomicBool,
    repairs: Mutex<repair::Repairs>,
    /// Whether the repair queue must be drawn up again.
    recount: AtomicBool,
    cache: cache::Cache,
    sizes: space::Sizes,
    /// Bytes sent to each node so far, to correct free space between probes.
    written: AtomicU64,
    /// When a user last read or wrote, in milliseconds of the runtime's clock.
    last_use: AtomicU64,
    /// Since when writes have been impossible, on the same clock; `u64::MAX` while they are possible.
    outage: AtomicU64,
}

impl Store {
    pub fn runtime(&self) -> &Arc<dyn Runtime> {
        &self.setup.runtime
    }

    pub fn settings(&self) -> &Settings {
        &self.setup.settings
    }
}

#[cfg(test)]
mod tests;
