//! Segments and the journal across nodes. The store knows nothing of files; what it keeps for its
//! caller is opaque to it.
//!
//! Each folder is a part whose state one type owns, and imports only from those before it:
//! `frames`, `io`, `placement`, `cluster`, `catalog`, `journal`, `pacing`, `probe`, `allocate`, `space`, `data`,
//! `repair`, `moves`, `open`, `change`. [`Store`] wires them together. It starts no loop: `jobs` drives it.
//!
//! Locks are taken in this order: the scrubber; the journal's end; repair, the allocator or the mover; cluster, prober, catalog.

mod allocate;
mod catalog;
mod change;
mod cluster;
mod data;
mod error;
mod frames;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod health;
mod io;
mod job_status;
mod journal;
mod key_slots;
mod moves;
mod node_io;
mod open;
mod overview;
mod pacing;
mod placement;
mod probe;
mod repair;
mod setup;
mod shared_disks;
mod space;
mod wakes;

use std::sync::Arc;

pub use catalog::Pin;
pub use change::{Change, Changes};
pub use cluster::Arrival;
#[cfg(test)]
pub use cluster::Bug;
pub use cluster::Reach;
pub use data::{Direct, Protection, ReadAhead, SegmentBuilder, Stripe};
#[cfg(test)]
pub use error::Problem;
pub use error::{Error, Refusal, Result};
pub use health::{Health, NodeHealth, NodeState};
pub use io::{Counts, LATENCY_BOUNDS, Runtime, Task, Threads, parallel};
pub use job_status::Job;
pub use journal::{Journal, NewJournal, News};
pub use node_io::NodeIo;
pub use open::{Opened, Opening, check_policy, check_sites, identify};
pub use overview::Transfer;
pub use pacing::Pacer;
pub use placement::{Cleanable, Departure, FastSpace, Forecast, Space, WriteClass};
pub use repair::{ScrubId, ScrubStatus, Work};
pub use setup::{Encryption, LocalDamageRecords, RollbackAnchor, Settings, Setup, Site};
pub use space::Shortage;
pub use wakes::{Cause, Wake};

use self::allocate::Allocator;
use self::catalog::Catalog;
use self::cluster::Cluster;
pub use self::cluster::MemberSet;
use self::data::{Activity, ObjectReader, ObjectWriter, Recent};
use self::health::Missing;
use self::moves::Mover;
use self::open::Core;
use self::probe::Prober;
use self::repair::{Repairer, Scrubber};
use self::space::FreeSpace;
use self::wakes::Wakes;
use crate::format::{NodeNumber, ObjectInfo, Options, PolicyRecord};
use crate::node::ObjectId;
use crate::scheme::Layout;

pub struct Store {
    core: Core,
    prober: Arc<Prober>,
    allocator: Arc<Allocator>,
    reader: ObjectReader,
    writer: ObjectWriter,
    activity: Arc<Activity>,
    pacer: Arc<Pacer>,
    repair: Arc<Repairer>,
    scrubber: Scrubber,
    mover: Mover,
    changes: Changes,
    wakes: Wakes,
    missing: Missing,
}

impl Store {
    fn wire(core: Core, missing: Missing) -> Arc<Store> {
        let Core { cluster, catalog, journal } = core.clone();
        let prober = Arc::new(Prober::new(cluster.clone(), catalog.clone(), journal.clone()));
        let allocator = Arc::new(Allocator::new(cluster.clone(), catalog.clone()));
        let activity = Arc::new(Activity::new(cluster.io().runtime().clone()));
        let recent = Arc::new(Recent::default());
        let reader = ObjectReader::new(
            cluster.clone(),
            catalog.clone(),
            prober.clone(),
            recent.clone(),
            activity.clone(),
        );
        let writer = ObjectWriter::new(
            cluster.clone(),
            catalog.clone(),
            allocator.clone(),
            recent,
            activity.clone(),
        );
        let mover = Mover::new(cluster.clone(), catalog.clone(), journal.clone());
        let pacer = Arc::new(Pacer::new(cluster.clone(), journal.clone()));
        let repair = Arc::new(Repairer::new(
            cluster.clone(),
            catalog.clone(),
            journal.clone(),
            pacer.clone(),
            reader.auditor().clone(),
        ));
        let scrubber = Scrubber::new(
            (cluster.clone(), catalog.clone(), journal),
            pacer.clone(),
            prober.clone(),
            repair.clone(),
            reader.auditor().clone(),
            activity.clone(),
        );
        let wakes = Wakes::new(cluster.clone(), prober.clone());
        let changes = Changes::new(cluster, catalog, repair.clone());
        Arc::new(Store {
            core,
            prober,
            allocator,
            reader,
            writer,
            activity,
            pacer,
            repair,
            scrubber,
            mover,
            changes,
            wakes,
            missing,
        })
    }

    /// Makes the sites, which must be empty, the nodes of a new volume. It exists once the caller
    /// has written a checkpoint.
    pub fn create(setup: &Setup, policy: PolicyRecord) -> Result<Arc<Store>> {
        let store = Store::wire(open::create(setup, policy)?, Missing::default());
        store.allocator.review(WriteClass::New, true);
        store.core.catalog.sets().remove_empty();
        Ok(store)
    }

    /// Finds the nodes and reads the journal. Packs can be read from the store that this returns.
    /// With `recovers`, it opens the bulk nodes alone.
    pub fn open(setup: &Setup, recovers: bool) -> Result<(Arc<Store>, Opened)> {
        let (core, opened) = open::open(setup, recovers)?;
        let missing = Missing { rotten: opened.rotten, on_fast_nodes: opened.lacks_commits };
        Ok((Store::wire(core, missing), opened))
    }

    /// Gives a reader the segments of its predecessor, less the `removed` ones, and says whether it could.
    pub fn pass_segments_on(&self, successor: &mut Opening, removed: &[ObjectId]) -> Result<bool> {
        successor.inherit(&self.core, removed)
    }

    /// Ends the open, once `opening` has the volume's segments. A writer must then write a checkpoint.
    pub fn start(&self, opening: Opening) -> Result<()> {
        opening.take_over()?;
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

    pub fn cluster(&self) -> &Cluster {
        &self.core.cluster
    }

    pub fn catalog(&self) -> &Catalog {
        &self.core.catalog
    }

    pub fn reader(&self) -> &ObjectReader {
        &self.reader
    }

    pub fn writer(&self) -> &ObjectWriter {
        &self.writer
    }

    pub fn protection(&self) -> &Protection {
        self.writer.protection()
    }

    pub fn space(&self) -> FreeSpace<'_> {
        FreeSpace::new(&self.core.cluster, &self.core.catalog)
    }

    pub fn activity(&self) -> &Activity {
        &self.activity
    }

    pub fn journal(&self) -> &Arc<Journal> {
        &self.core.journal
    }

    pub fn prober(&self) -> &Arc<Prober> {
        &self.prober
    }

    pub fn repair(&self) -> &Repairer {
        &self.repair
    }

    pub fn scrubber(&self) -> &Scrubber {
        &self.scrubber
    }

    pub fn wakes(&self) -> &Wakes {
        &self.wakes
    }

    pub fn has_fast_nodes(&self) -> bool {
        !self.core.cluster.members().fast().is_empty()
    }

    /// Whether a segment is on the fast nodes.
    pub fn is_fast(&self, segment: &ObjectInfo) -> bool {
        self.core.cluster.members().sets().is_fast(segment)
    }

    pub fn pacer(&self) -> &Arc<Pacer> {
        &self.pacer
    }

    pub fn jobs(&self) -> Vec<Job> {
        let members = &*self.core.cluster.members();
        let summary = &self.core.catalog.summary(members);
        job_status::jobs(
            (members, summary),
            &self.core.journal.jobs().current(),
            &self.repair,
            &self.pacer,
        )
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
        WriteClass::ALL.into_iter().for_each(|class| self.allocator.review(class, false));
        let moved = self.mover.step(self.changes.accepts_loss());
        advanced || moved
    }

    pub fn options(&self) -> Options {
        self.core.cluster.members().options().clone()
    }

    pub fn slots(&self) -> key_slots::Slots<'_> {
        key_slots::Slots(&self.core.cluster)
    }

    pub fn changes(&self) -> &Changes {
        &self.changes
    }

    /// With `probe`, every node is asked first, so that a loss of a moment ago shows.
    pub fn health(&self, probe: bool) -> Health {
        let silent = if probe { self.prober.probe_those_in_use() } else { MemberSet::EMPTY };
        let look = || health::health(&self.core, (&self.repair, &self.pacer), silent, self.missing);
        let health = look();
        // Files that have just vanished may have gone with their disk, which only a probe shows.
        if health.nodes.iter().any(|node| node.is_vanishing) {
            self.prober.probe_the_vanishing();
            return look();
        }
        health
    }

    /// Counts the bad blocks of these nodes from 0 again. The next checkpoint makes that last.
    pub fn clear_bad_blocks(&self, numbers: &[NodeNumber]) -> Result<()> {
        self.core.cluster.clear_bad_blocks(numbers)?;
        self.core.journal.jobs().clear_bad_blocks(numbers);
        Ok(())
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

    pub fn node_io(&self) -> Vec<NodeIo> {
        node_io::node_io(&self.core.cluster.members())
    }

    pub fn sites(&self) -> Vec<Site> {
        self.core.cluster.members().sites()
    }

    /// The fixed layout that the volume has or is changing to, or else that of new segments.
    pub fn layout(&self) -> Layout {
        self.core.cluster.members().last_layout().clone()
    }
}
