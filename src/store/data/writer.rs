//! New segments and packs on their way to the nodes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::activity::Activity;
use super::protection::Protection;
use super::recent::Recent;
use super::stripe::{SegmentBuilder, Stripe};
use crate::format::SetId;
use crate::node::block::BLOCK;
use crate::node::{self, ObjectId};
use crate::store::allocate::Allocator;
use crate::store::catalog::Catalog;
use crate::store::cluster::{Cluster, Reach, Replica};
use crate::store::error::{Error, Result};
use crate::store::io::Claim;
use crate::store::placement::{StripeSet, WriteClass};
use crate::store::space::FreeSpace;

pub struct ObjectWriter {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    allocator: Arc<Allocator>,
    protection: Protection,
    recent: Arc<Recent>,
    activity: Arc<Activity>,
    next_serial: AtomicU64,
}

impl ObjectWriter {
    pub fn new(
        cluster: Arc<Cluster>,
        catalog: Arc<Catalog>,
        allocator: Arc<Allocator>,
        recent: Arc<Recent>,
        activity: Arc<Activity>,
    ) -> ObjectWriter {
        let protection = Protection::new(cluster.clone(), catalog.clone());
        let next_serial = AtomicU64::new(1);
        ObjectWriter { cluster, catalog, allocator, protection, recent, activity, next_serial }
    }

    pub fn protection(&self) -> &Protection {
        &self.protection
    }

    fn next_id(&self) -> ObjectId {
        let writer = self.cluster.writer().expect("only a writer makes objects");
        ObjectId { writer, serial: self.next_serial.fetch_add(1, Ordering::Relaxed) }
    }

    /// The data in a full segment of `class`.
    pub fn segment_capacity(&self, class: WriteClass) -> u64 {
        self.allocator.capacities(class).0
    }

    /// The most data of `class` that may wait in memory, if the nodes' reserves are to cover it.
    pub fn most_unstored(&self, class: WriteClass) -> u64 {
        self.allocator.capacities(class).1
    }

    /// Whether new data may take less room than it is given.
    pub fn compresses(&self) -> bool {
        self.cluster.members().options().compress.is_some()
    }

    /// Does the slow part of [`ObjectWriter::new_segment`], for a caller that will hold a lock then.
    /// Files take `used` bytes, which decides the point of an `auto` pool.
    pub fn prepare_segment(&self, used: u64) {
        self.allocator.choose_ahead(used);
    }

    /// An empty segment.
    pub fn new_segment(&self, class: WriteClass) -> SegmentBuilder {
        SegmentBuilder::new(self.allocator.allocate(class), &self.cluster)
    }

    /// The class of users' data that is a part of a burst of so many bytes.
    pub fn class_for(&self, burst: u64) -> WriteClass {
        let fast = FreeSpace::new(&self.cluster, &self.catalog).fast();
        // A long stream would only push out the rest, and then wait for its own flush.
        if fast.is_some_and(|fast| burst <= fast.total / 4) {
            WriteClass::Fast
        } else {
            WriteClass::New
        }
    }

    /// Whether the fast nodes would take `builder`, which was made for the bulk nodes.
    pub fn can_move_to_fast(&self, builder: &SegmentBuilder) -> bool {
        let takes_any = !builder.is_fast() && self.cluster.members().takes_fast_data();
        let needed = || 2 * self.segment_capacity(WriteClass::Fast) + builder.len() as u64;
        takes_any
            && FreeSpace::new(&self.cluster, &self.catalog)
                .fast()
                .is_some_and(|it| it.free >= needed())
    }

    /// Whether `builder` is in a stripe set whose segments are to be recoded.
    pub fn will_be_outdated(&self, builder: &SegmentBuilder) -> bool {
        self.cluster.members().set(builder.set()).is_some_and(StripeSet::is_outdated)
    }

    /// Whether `builder` would reach more nodes in the set that is being filled now.
    pub fn has_better_set_than(&self, builder: &SegmentBuilder) -> bool {
        if builder.is_fast() {
            return !self.cluster.members().takes_fast_data();
        }
        let own = self.protection.of_new_in(builder.set());
        if own == Protection::WHOLE {
            return false;
        }
        self.allocator.review(WriteClass::New, false);
        let members = self.cluster.members();
        let filling = members.sets().filling().id();
        let is_stranded = !members.can_fill(builder.set()) && members.can_fill(filling);
        drop(members);
        let free = || FreeSpace::new(&self.cluster, &self.catalog).now().free;
        is_stranded || self.protection.of_new_in(filling) > own && free() >= builder.len() as u64
    }

    /// Whether another set may take the data of a stripe that too few nodes have stored.
    pub fn has_other_set_for(&self, stripe: &Stripe) -> bool {
        let own = stripe.object().info().set;
        let lacks_only_room = self.cluster.members().can_fill(own);
        self.allocator.review(WriteClass::New, lacks_only_room);
        let members = self.cluster.members();
        let filling = members.sets().filling().id();
        filling != own && members.can_fill(filling)
    }

    /// Codes a segment that holds some data.
    pub fn seal(&self, builder: SegmentBuilder) -> Stripe {
        self.protection.note_absent(|| self.next_id());
        let id = self.next_id();
        self.recent.add(id, &builder);
        builder.finish(id, &self.cluster, &self.catalog)
    }

    /// For a checkpoint of that `reach`.
    pub fn pack(&self, pages: Vec<u8>, reach: Reach) -> Stripe {
        let mirror = if reach == Reach::All { SetId::MIRROR } else { SetId::FAST_MIRROR };
        let helpers = self.cluster.members().sets().filling().layout().d().max(1);
        Stripe::mirror((self.next_id(), mirror), pages, helpers, &self.cluster, &self.catalog)
    }

    /// Sends a stripe to the online nodes that lack it. After an error it may be sent again.
    pub fn write(&self, stripe: &Stripe) -> Result<()> {
        self.activity.note();
        let object = stripe.object();
        let name = stripe.object().name();
        let members = self.cluster.members();
        let state = self.catalog.replica_state(object);
        let mut replicas = members.replicas(state.set, members.writable() - state.intact());
        drop(members);
        let mut calls = self.cluster.io().calls();
        for replica @ Replica { target, position, .. } in &replicas {
            let file = replica.file(name);
            let parts = stripe.parts(*position);
            let put =
                target.link.with_reserve(object.node_len(), Claim::All, move |node, progress| {
                    node.put(file, &parts, progress)
                });
            calls.start(target.clone(), &target.link, put);
        }
        let mut done = Vec::new();
        let mut is_full = false;
        let enough = || self.cluster.can_spare_the_stalled();
        while let Some((target, result)) = calls.next(Duration::MAX, &enough) {
            match result {
                Ok(()) => done.push(target),
                // It stays in use, and is given the object once it has room.
                Err(node::Error::NoSpace) => is_full = true,
                Err(error) => self.cluster.write_failed(&target, error),
            }
        }
        for target in &done {
            target.link.add_written(object.node_len().next_multiple_of(BLOCK as u64));
        }
        replicas.retain(|replica| done.iter().any(|target| target.index == replica.target.index));
        if self.catalog.note_written(object, &replicas) {
            return Ok(());
        }
        let lacks_only_room = is_full && self.cluster.members().can_fill(state.set);
        Err(if lacks_only_room { Error::Full } else { Error::NoQuorum })
    }
}
