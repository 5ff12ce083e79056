//! The owner of the data path: new objects on their way to the nodes, and reads.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::audit::Auditor;
use super::direct::Direct;
use super::plain::{PlainReader, key_of};
use super::protection::Protection;
use super::read::ReadAhead;
use super::recent::Recent;
use super::stripe::{SegmentBuilder, Stripe};
use crate::format::{Loss, ObjectInfo};
use crate::node::block::BLOCK;
use crate::node::{self, Kind, Name, ObjectId};
use crate::store::allocate::Allocator;
use crate::store::catalog::{Catalog, Pin};
use crate::store::cluster::{Cluster, Member, Replica};
use crate::store::error::{Error, Result};
use crate::store::io::{Claim, Runtime, Task};
use crate::store::placement::{Cleanable, Space, StripeSet};
use crate::store::probe::Prober;
use crate::store::setup::Settings;

/// Background work gives way for this many milliseconds after a read or a write.
const BUSY_MILLIS: u64 = 200;

pub struct Data {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    prober: Arc<Prober>,
    allocator: Arc<Allocator>,
    reader: Arc<PlainReader>,
    auditor: Arc<Auditor>,
    protection: Protection,
    recent: Recent,
    next_serial: AtomicU64,
    /// Until when users count as busy, in milliseconds of the runtime's clock.
    busy_until: AtomicU64,
}

impl Data {
    pub fn new(
        cluster: Arc<Cluster>,
        catalog: Arc<Catalog>,
        prober: Arc<Prober>,
        allocator: Arc<Allocator>,
    ) -> Data {
        let reader = Arc::new(PlainReader::new(cluster.clone(), catalog.clone()));
        let auditor = Arc::new(Auditor::new(cluster.clone(), catalog.clone(), reader.clone()));
        Data {
            protection: Protection::new(cluster.clone(), catalog.clone()),
            cluster,
            catalog,
            prober,
            allocator,
            reader,
            auditor,
            recent: Recent::default(),
            next_serial: AtomicU64::new(1),
            busy_until: AtomicU64::new(0),
        }
    }

    pub fn runtime(&self) -> &Arc<dyn Runtime> {
        self.cluster.io().runtime()
    }

    pub fn auditor(&self) -> &Arc<Auditor> {
        &self.auditor
    }

    pub fn protection(&self) -> &Protection {
        &self.protection
    }

    pub fn settings(&self) -> &Settings {
        self.cluster.settings()
    }

    fn millis(&self) -> u64 {
        self.cluster.io().now().as_millis() as u64
    }

    fn note_use(&self) {
        self.busy_until.store(self.millis() + BUSY_MILLIS, Ordering::Relaxed);
    }

    /// Whether data has been read or written just now.
    pub fn is_in_use(&self) -> bool {
        self.millis() < self.busy_until.load(Ordering::Relaxed)
    }

    fn next_id(&self) -> ObjectId {
        let writer = self.cluster.writer().expect("only a writer makes objects");
        ObjectId { writer, serial: self.next_serial.fetch_add(1, Ordering::Relaxed) }
    }

    /// The data in a full new segment.
    pub fn segment_capacity(&self) -> u64 {
        self.allocator.segment_capacity()
    }

    /// The most data that may wait in memory, if the nodes' reserves are to cover it.
    pub fn most_unstored(&self) -> u64 {
        let members = self.cluster.members();
        let coder = members.sets().filling().coder();
        coder.holds(self.catalog.sizes().for_code(coder).unstored())
    }

    /// An empty segment.
    pub fn draft(&self) -> SegmentBuilder {
        SegmentBuilder::new(self.allocator.allocate(), &self.cluster)
    }

    /// Whether `draft` would reach more nodes in the set that is being filled now.
    pub fn has_better_set_than(&self, draft: &SegmentBuilder) -> bool {
        let own = self.protection.of_new_in(draft.set());
        if own == Protection::WHOLE {
            return false;
        }
        self.allocator.review(false);
        let members = self.cluster.members();
        let is_stranded =
            !members.can_fill(draft.set()) && members.can_fill(members.sets().filling().id());
        drop(members);
        is_stranded || self.protection.of_new() > own && self.space().free >= draft.len() as u64
    }

    /// Whether another set may take the data of a stripe that too few nodes have stored.
    pub fn has_other_set_for(&self, stripe: &Stripe) -> bool {
        let own = stripe.object().info().set;
        let lacks_only_room = self.cluster.members().can_fill(own);
        self.allocator.review(lacks_only_room);
        let members = self.cluster.members();
        let filling = members.sets().filling().id();
        filling != own && members.can_fill(filling)
    }

    /// Codes a draft that holds some data.
    pub fn seal(&self, draft: SegmentBuilder) -> Stripe {
        self.protection.note_absent(|| self.next_id());
        let id = self.next_id();
        self.recent.add(id, &draft);
        draft.finish(id, &self.cluster, &self.catalog)
    }

    pub fn pack(&self, pages: Vec<u8>) -> Stripe {
        let helpers = self.cluster.members().sets().filling().layout().d();
        Stripe::mirror(self.next_id(), pages, helpers, &self.cluster, &self.catalog)
    }

    /// Sends a stripe to the online nodes that lack it. After an error it may be sent again.
    pub fn write(&self, stripe: &Stripe) -> Result<()> {
        self.note_use();
        let object = stripe.object();
        let name = stripe.object().name();
        let members = self.cluster.members();
        let holding = self.catalog.holding(object);
        let mut replicas = members.replicas(holding.set, members.writable() - holding.intact());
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
        let lacks_only_room = is_full && self.cluster.members().can_fill(holding.set);
        Err(if lacks_only_room { Error::Full } else { Error::NoQuorum })
    }

    /// Fills `out` with data of a stripe that is still in memory.
    pub fn read_stripe(&self, stripe: &Stripe, offset: u64, out: &mut [u8]) -> Result<()> {
        let key = key_of(stripe.object(), &self.cluster)?;
        stripe.read(key.as_ref(), offset as usize, out).map_err(|_| Error::Unreadable)
    }

    fn read_once(&self, object: &Pin, offset: u64, out: &mut [u8], reach: ReadAhead) -> Result<()> {
        let deceived = self.reader.read(object, offset as usize, out, reach)?;
        if deceived {
            self.auditor.find_culprits(object);
        }
        Ok(())
    }

    /// Fills `out` with the data from `offset` on: the right bytes, or an error.
    pub fn read(&self, object: &Pin, offset: u64, out: &mut [u8], reach: ReadAhead) -> Result<()> {
        if offset.checked_add(out.len() as u64).is_none_or(|end| end > object.info().len) {
            return Err(Error::Unreadable);
        }
        self.note_use();
        let Err(error) = self.read_once(object, offset, out, reach) else {
            return Ok(());
        };
        // A node may have come back since it was last probed.
        let returned = self.prober.seek_the_absent();
        let assumed = self.cluster.writer().is_none() && self.catalog.assume_copies(object);
        if returned || assumed { self.read_once(object, offset, out, reach) } else { Err(error) }
    }

    /// Prepares to read `len` bytes from `offset` on the caller's thread, if one call gets them.
    pub fn direct(
        &self,
        object: &Pin,
        offset: u64,
        len: u64,
        reach: ReadAhead,
    ) -> Option<(Direct, Task)> {
        let end = offset.checked_add(len).filter(|&end| end <= object.info().len)?;
        self.note_use();
        self.reader.direct(object, offset as usize..end as usize, reach)
    }

    /// Whether reading some of it takes all of it.
    pub fn must_decode(&self, object: &Pin) -> bool {
        self.reader.must_decode(object)
    }

    /// [`Data::read`], waiting as a write would for nodes that have only just gone.
    pub fn read_patiently(
        &self,
        object: &Pin,
        offset: u64,
        out: &mut [u8],
        reach: ReadAhead,
    ) -> Result<()> {
        let until = self.cluster.io().now() + self.cluster.settings().patience;
        let mut result = self.read(object, offset, out, reach);
        if result.is_err() {
            self.prober.probe_the_vanishing();
            if self.cluster.outage().is_some() && self.recent.read(object.info().id, offset, out) {
                return Ok(());
            }
        }
        while result.is_err() && self.prober.await_return(self.catalog.holding(object).set, until) {
            result = self.read(object, offset, out, reach);
        }
        if result.is_err() {
            self.catalog
                .add_loss(object.info().id, offset..offset.saturating_add(out.len() as u64));
        }
        result
    }

    /// The stored bytes that these ranges of the data account for, which must lie within it. That
    /// may take a read of the index.
    pub fn stored_share(
        &self,
        object: &Pin,
        ranges: impl Iterator<Item = Range<u64>> + Clone,
    ) -> u64 {
        let info = object.info();
        let bytes = ranges.clone().map(|range| range.end - range.start).sum::<u64>();
        let is_uneven = info.is_compressed() && (1..info.len).contains(&bytes);
        // Without the index, an even share is the best guess. Whoever reads the data gets the error.
        let frames = is_uneven.then(|| self.reader.frames(object).ok().flatten()).flatten();
        let Some(frames) = frames else { return (bytes * info.stored_len()).div_ceil(info.len) };
        let shares = ranges.map(|range| frames.share(&(range.start as usize..range.end as usize)));
        let all = frames.share(&(0..info.len as usize));
        info.stored_len() - all.saturating_sub(shares.sum::<usize>().max(1)) as u64
    }

    /// Whether new data may take less room than it is given.
    pub fn compresses(&self) -> bool {
        self.cluster.members().options().compress.is_some()
    }

    pub fn segment(&self, id: ObjectId) -> Option<Pin> {
        self.catalog.pin(Name { kind: Kind::Segment, id })
    }

    /// Gives up objects that no durable commit needs.
    pub fn retire(&self, objects: impl IntoIterator<Item = Pin>) {
        self.catalog.retire(objects);
    }

    /// Deletes a batch of what has been given up, and says whether there was any.
    pub fn delete_unused(&self) -> bool {
        self.prober.delete_unused()
    }

    /// Tells a reader of the segments that have come and gone.
    pub fn learn(&self, added: &[ObjectInfo], removed: &[ObjectId]) -> Result<()> {
        Ok(self.catalog.learn(added, removed)?)
    }

    /// Finds out what is left over on the nodes, if that takes only a moment.
    pub fn find_leftovers(&self) {
        self.prober.verify_if_quick();
    }

    /// What could not be read when it was last tried, in order of segment.
    pub fn losses(&self) -> Vec<Loss> {
        self.catalog.losses()
    }

    /// The segments that the last repair could not recover whole, in order.
    pub fn lost_segments(&self) -> Vec<ObjectId> {
        let names = self.catalog.names(usize::MAX, |holding| holding.lost && !holding.is_pack());
        names.into_iter().map(|name| name.id).collect()
    }

    /// Whether the last repair could not recover all of it.
    pub fn is_lost(&self, object: &Pin) -> bool {
        self.catalog.holding(object).lost
    }

    pub fn lost_objects(&self) -> usize {
        self.catalog.count(|holding| holding.is_stored() && holding.lost)
    }

    /// The losses that `segment` survives if `holders` have it, and whether those are all of its set.
    #[cfg(test)]
    pub fn survives(
        &self,
        segment: &ObjectInfo,
        holders: &std::collections::BTreeSet<crate::format::NodeNumber>,
    ) -> (usize, bool) {
        let members = self.cluster.members();
        let Some(set) = members.sets().of(segment) else { return (0, false) };
        let margin = members.can_lose(set, members.select(|it| holders.contains(&it.number())));
        (margin, set.numbers().iter().all(|number| holders.contains(number)))
    }

    /// Whether every member is in use and lacks nothing.
    pub fn is_complete(&self) -> bool {
        self.catalog.is_complete()
    }

    /// Whether every node that keeps data is in use and lacks nothing.
    pub fn is_protected(&self) -> bool {
        let members = self.cluster.members();
        self.catalog.summary(&members).is_protected(&members)
    }

    /// Whether segments of outdated stripe sets are waiting to be recoded.
    pub fn is_recoding(&self) -> bool {
        self.cluster.members().is_recoding()
    }

    /// Whether `segment` is among them.
    pub fn is_outdated(&self, segment: &ObjectInfo) -> bool {
        self.cluster.members().sets().of(segment).is_some_and(StripeSet::is_outdated)
    }

    /// Whether `draft` will be.
    pub fn will_be_outdated(&self, draft: &SegmentBuilder) -> bool {
        self.cluster.members().set(draft.set()).is_some_and(StripeSet::is_outdated)
    }

    /// As of the last probes, less what has been written since.
    pub fn space(&self) -> Space {
        self.space_after_checkpoint(0)
    }

    /// The same, once a checkpoint has added so many bytes of pages.
    pub fn space_after_checkpoint(&self, pages: u64) -> Space {
        let members = self.cluster.members();
        let capacity = self.catalog.summary(&members).capacity(&members).with_more_metadata(pages);
        capacity.space(members.pool())
    }

    /// Adds what rewriting `segment` would do, of which so many bytes are `live`.
    pub fn add_cleanable(&self, cleanable: &mut Cleanable, segment: &Pin, live: u64) {
        let numbers =
            self.cluster.members().sets().of(segment.info()).map(StripeSet::final_numbers);
        for number in numbers.unwrap_or_default() {
            *cleanable.freed.entry(number).or_default() += segment.node_len();
        }
        cleanable.rewritten += live;
    }

    /// What can be written once `cleanable` is cleaned. With nodes away, it is more exact than [`Data::space`].
    pub fn free_after(&self, cleanable: &Cleanable) -> u64 {
        let members = self.cluster.members();
        self.catalog.summary(&members).capacity(&members).free_after(members.pool(), cleanable)
    }

    /// Rises whenever a node turns out to have less room than it was thought to.
    pub fn shortages(&self) -> u64 {
        let members = self.cluster.members();
        members.iter().filter_map(|(_, member)| Some(member.link()?.reserve().shortages())).sum()
    }

    /// Whether some node's reserve has been used, and is not whole again.
    pub fn is_short_of_reserve(&self) -> bool {
        let members = self.cluster.members();
        members
            .among(members.writable())
            .filter_map(Member::link)
            .any(|link| link.reserve().is_short())
    }

    /// Asks the nodes for their free space.
    pub fn refresh_space(&self) {
        self.prober.refresh_space();
    }

    /// Lets go of what was read ahead for streams that have ended.
    pub fn trim_cache(&self) {
        self.reader.trim_cache();
    }

    /// Starts to read a range of the data that is about to be asked for.
    pub fn prefetch(&self, object: &Pin, range: Range<u64>) {
        let range = range.start as usize..range.end.min(object.info().len) as usize;
        if !range.is_empty() {
            self.reader.prefetch(object, range);
        }
    }
}
