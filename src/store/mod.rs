//! Segments and the journal across nodes. The store knows nothing of files; what it keeps for its
//! caller is opaque to it.
//!
//! Each folder is a part whose state one type owns, and imports only from those before it:
//! `format`, `frames`, `io`, `placement`, `cluster`, `catalog`, `journal`, `probe`, `allocate`, `data`, `repair`,
//! `moves`, `open`, `change`. [`Store`] wires them together. It starts no loop: `jobs` drives it.
//!
//! Locks are taken in this order: the journal's end; repair, the allocator or the mover; cluster, prober, catalog.

mod allocate;
mod catalog;
mod change;
mod cluster;
mod data;
mod error;
mod format;
mod frames;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod health;
mod io;
mod journal;
mod moves;
mod open;
mod overview;
mod placement;
mod probe;
mod repair;
mod setup;
mod slots;

use std::sync::Arc;

pub use catalog::Pin;
pub use change::{Change, Changes};
pub use data::{Data, Draft, Reach, Stripe};
pub use error::{Error, Refusal, Result};
pub use format::{
    Coding, NodeNumber, ObjectInfo, Options, Point, Policy, RepairRecord, ScrubRecord, Slot,
    decode_object,
};
pub use health::{Health, NodeHealth, NodeState};
pub use io::{Runtime, Threads, parallel};
pub use journal::{Journal, News};
pub use open::{Arrivals, Opened, check_empty, check_policy, identify};
pub use overview::Transfer;
pub use placement::{Cleanable, Forecast, Space};
pub use repair::{Scrubbed, Work};
pub use setup::{Encryption, Notes, Settings, Setup, Site, Witness};
#[cfg(test)]
pub use {error::Problem, format::Turn};

use self::allocate::Allocator;
use self::cluster::MemberSet;
use self::moves::Mover;
use self::open::Core;
use self::probe::Prober;
use self::repair::{Repair, Scrub};
use crate::node::Kind;
use crate::scheme::Layout;

pub struct Store {
    core: Core,
    prober: Arc<Prober>,
    allocator: Arc<Allocator>,
    data: Arc<Data>,
    repair: Arc<Repair>,
    mover: Mover,
    changes: Changes,
    rotten: bool,
}

impl Store {
    fn wire(core: Core, rotten: bool) -> Arc<Store> {
        let Core { cluster, catalog, journal } = core.clone();
        let prober = Arc::new(Prober::new(cluster.clone(), catalog.clone(), journal.clone()));
        let allocator = Arc::new(Allocator::new(cluster.clone(), catalog.clone()));
        let data = Arc::new(Data::new(
            cluster.clone(),
            catalog.clone(),
            prober.clone(),
            allocator.clone(),
        ));
        let mover = Mover::new(cluster.clone(), catalog.clone());
        let repair = Arc::new(Repair::new(
            cluster.clone(),
            catalog.clone(),
            journal,
            data.auditor().clone(),
        ));
        let changes = Changes::new(cluster, catalog, repair.clone());
        Arc::new(Store { core, prober, allocator, data, repair, mover, changes, rotten })
    }

    /// Makes the sites, which must be empty, the nodes of a new volume. It exists once the caller
    /// has written a checkpoint.
    pub fn create(setup: &Setup, policy: Policy) -> Result<Arc<Store>> {
        let store = Store::wire(open::create(setup, policy)?, false);
        store.allocator.review(true);
        store.core.cluster.edit(|members| store.core.catalog.drop_empty_sets(members));
        Ok(store)
    }

    /// Finds the nodes and reads the journal. Packs can be read from the store that this returns.
    pub fn open(setup: &Setup) -> Result<(Arc<Store>, Opened)> {
        let (core, opened) = open::open(setup)?;
        Ok((Store::wire(core, opened.rotten), opened))
    }

    /// Ends the open, with the volume's segments. A writer must then write a checkpoint.
    pub fn start(&self, arrivals: Arrivals, segments: &[ObjectInfo]) -> Result<()> {
        arrivals.adopt(Kind::Segment, segments)?;
        arrivals.take_over()?;
        self.repair.repair_packs();
        Ok(())
    }

    /// Lets go of every node.
    pub fn release(&self) {
        self.core.cluster.release();
    }

    pub fn runtime(&self) -> &Arc<dyn Runtime> {
        self.core.cluster.io().runtime()
    }

    pub fn settings(&self) -> &Settings {
        self.core.cluster.settings()
    }

    pub fn data(&self) -> &Arc<Data> {
        &self.data
    }

    pub fn journal(&self) -> &Arc<Journal> {
        &self.core.journal
    }

    pub fn prober(&self) -> &Arc<Prober> {
        &self.prober
    }

    pub fn repair(&self) -> &Repair {
        &self.repair
    }

    pub fn mover(&self) -> &Mover {
        &self.mover
    }

    /// Takes the next step of any change of membership and of every move, and says whether there was one.
    /// The journal has yet to be told.
    pub fn advance(&self) -> bool {
        let advanced = self.changes.advance();
        if advanced {
            self.mover.hurry();
        }
        self.allocator.review(false);
        let moved = self.mover.step(self.changes.accepts_loss());
        advanced || moved
    }

    pub fn options(&self) -> Options {
        self.core.cluster.members().options().clone()
    }

    /// They last from the next checkpoint on.
    pub fn set_options(&self, options: Options) {
        self.core.cluster.set_options(options);
    }

    pub fn slots(&self) -> slots::Slots<'_> {
        slots::Slots(&self.core.cluster)
    }

    pub fn changes(&self) -> &Changes {
        &self.changes
    }

    /// Checks every block, and repairs what it can unless this is a reader. `None` if `progress` stops it.
    pub fn scrub(&self, progress: &mut dyn FnMut(u64, u64) -> bool) -> Option<Scrubbed> {
        let Core { cluster, catalog, journal } = &self.core;
        Scrub {
            cluster,
            catalog,
            journal,
            auditor: self.data.auditor(),
            prober: &self.prober,
            repair: &self.repair,
        }
        .run(progress)
    }

    /// With `probe`, every node is asked first, so that a loss of a moment ago shows.
    pub fn health(&self, probe: bool) -> Health {
        let silent = if probe { self.prober.probe_those_in_use() } else { MemberSet::EMPTY };
        health::health(&self.core, &self.repair, silent, self.rotten)
    }

    /// Takes in the damage that other processes have found.
    pub fn read_notes(&self) {
        self.core.catalog.read_notes();
    }

    /// The nodes that answer, stay, and lack something that no repair will now give them.
    pub fn damaged_nodes(&self) -> Vec<NodeNumber> {
        let members = self.core.cluster.members();
        let summary = self.core.catalog.summary(&members);
        let repairable = if summary.lost > 0 { MemberSet::EMPTY } else { members.writable() };
        let stuck = (members.readable() - repairable - members.leaving()).iter();
        let lacking = stuck.filter(|&index| summary.bytes(index).missing > 0).collect();
        members.among(lacking).map(|member| member.number()).collect()
    }

    pub fn sites(&self) -> Vec<Site> {
        self.core.cluster.members().sites()
    }

    /// The fixed layout that the volume has or is changing to, or else that of new segments.
    pub fn layout(&self) -> Layout {
        self.core.cluster.members().last_layout().clone()
    }
}
