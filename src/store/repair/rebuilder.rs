//! Making one node's copy of one object.
//!
//! The paper's repair comes first: an equal share from each of the `d` helpers, pulled by the
//! newcomer if it can and relayed if not. Only when a helper is missing too is anything decoded.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::plan::plan_rebuild;
use crate::node::{self, NodeId, RebuildPlan, block, read_around};
use crate::store::catalog::{Catalog, Object, Pin};
use crate::store::cluster::{Cluster, Replica, Target};
use crate::store::data::{Auditor, Fetcher, Meter, Piece};
use crate::store::io::Claim;
use crate::store::journal::Journal;

/// How long the mount relays for a newcomer that could not reach its helpers.
const RELAY_TIME: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// Whole, without passing through this machine.
    Pulled,
    Relayed,
    /// Written with gaps, where too much is gone.
    Partial,
    Lost,
    /// The newcomer could not take it.
    Failed,
}

pub struct Rebuilder {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    journal: Arc<Journal>,
    fetcher: Fetcher,
    auditor: Arc<Auditor>,
    relay_until: Mutex<BTreeMap<NodeId, Duration>>,
}

impl Rebuilder {
    pub fn new(
        cluster: Arc<Cluster>,
        catalog: Arc<Catalog>,
        journal: Arc<Journal>,
        auditor: Arc<Auditor>,
    ) -> Rebuilder {
        let fetcher = Fetcher::new(cluster.clone(), catalog.clone());
        Rebuilder { cluster, catalog, journal, fetcher, auditor, relay_until: Mutex::default() }
    }

    pub fn rebuild(&self, object: &Pin, newcomer: &Replica, meter: &Meter) -> Outcome {
        let members = self.cluster.members();
        let state = self.catalog.replica_state(object);
        let able = state.intact() & members.readable() & members.prompt();
        let plan = plan_rebuild((object, state.set), newcomer, &members, able);
        drop(members);
        if let Some((plan, helpers)) = plan.filter(|(_, helpers)| !helpers.is_empty()) {
            if self.pull(object, &newcomer.target, &plan, &helpers, meter) {
                return Outcome::Pulled;
            }
            if let Some(parts) = self.relay(object, &plan, &helpers, meter) {
                return self.put(object, newcomer, parts, Outcome::Relayed);
            }
        }
        // A forged copy passes its checksums, so a plain decode would believe it.
        if !state.damaged.is_empty()
            && let Some(parts) = self.auditor.authentic_copy(object, newcomer.position, meter)
        {
            return self.put(object, newcomer, parts, Outcome::Relayed);
        }
        let strips = object.strips_at(newcomer.position);
        let pieces = self.fetcher.load(object, strips, &(0..object.blocks()), Some(meter.clone()));
        let whole = pieces.iter().all(|piece| piece.bad.is_empty());
        if !whole {
            if !self.deserves_partial_copy(object, newcomer, &pieces) {
                return Outcome::Lost;
            }
            // On the node it will look like any other, so the journal has to know first.
            self.catalog.damage().mark_before_write(object, &newcomer.target);
            if self.journal.record_damage().is_err() {
                return Outcome::Lost;
            }
        }
        let parts = pieces.into_iter().map(|piece| blank_out(piece, object)).collect();
        self.put(object, newcomer, parts, if whole { Outcome::Relayed } else { Outcome::Partial })
    }

    fn put(
        &self,
        object: &Object,
        newcomer: &Replica,
        parts: Vec<Bytes>,
        success: Outcome,
    ) -> Outcome {
        let name = newcomer.file(object.name());
        let target = &newcomer.target;
        // A node needs the packs to vote, and a copy that it has already takes no more room in the end.
        let is_new = !self.catalog.replica_state(object).have.contains(target.index);
        let can_wait = is_new && object.coder().is_some();
        let claim = if can_wait { Claim::Spare } else { Claim::All };
        let put = target.link.with_reserve(object.node_len(), claim, move |node, progress| {
            node.put(name, &parts, progress)
        });
        match self.cluster.call(target, put) {
            Ok(()) => success,
            Err(node::Error::NoSpace) if can_wait => Outcome::Failed,
            Err(error) => {
                self.cluster.write_failed(target, error);
                Outcome::Failed
            }
        }
    }

    /// Has a newcomer's copy read back, and tells the catalog what was found.
    pub fn verify(&self, object: &Pin, newcomer: &Replica) {
        let audit = self.auditor.check(object, vec![newcomer.clone()]);
        for (Replica { target, .. }, answer) in audit.copies {
            match answer {
                Ok(0) if audit.inconclusive => self.catalog.damage().set_lost(object, true),
                Ok(0) => self.catalog.note_verified(object, newcomer),
                Ok(blocks) => {
                    // It may only have copied what its source or a helper had forged.
                    self.auditor.find_culprits(object);
                    self.catalog.damage().mark(object, &target, blocks, &audit.fault);
                }
                Err(error) => self.catalog.damage().read_failed(object, &target, error),
            }
        }
    }

    /// Says whether the newcomer has fetched and stored its copy itself.
    fn pull(
        &self,
        object: &Object,
        newcomer: &Target,
        plan: &RebuildPlan,
        helpers: &[Replica],
        meter: &Meter,
    ) -> bool {
        let now = self.cluster.io().now();
        let relaying = self.relay_until.lock().get(&newcomer.id).is_some_and(|&until| now < until);
        // A plan has one name for the file on every node.
        let renamed = helpers.iter().any(|helper| helper.file(object.name()) != plan.name);
        if relaying || renamed || newcomer.link.location().path().is_some() {
            return false;
        }
        let locations: Vec<_> =
            helpers.iter().map(|helper| helper.target.link.location().clone()).collect();
        let plan = plan.clone();
        match self
            .cluster
            .call(newcomer, move |node, progress| node.pull(&plan, &locations, progress))
        {
            Ok(received) => {
                let mut meter = meter.lock();
                for (helper, len) in helpers.iter().zip(received) {
                    *meter.entry(helper.target.number).or_default() += len;
                }
                return true;
            }
            // The relay will find out which helper's copy is bad, and may use the reserve.
            Err(
                node::Error::Unsupported
                | node::Error::Damaged
                | node::Error::NotFound
                | node::Error::NoSpace,
            ) => {}
            Err(error) => {
                let before = self.relay_until.lock().insert(newcomer.id, now + RELAY_TIME);
                if before.is_none() {
                    let number = newcomer.number;
                    let location = newcomer.link.location().to_string();
                    log::info!(
                        "node {number} ({location:?}) cannot pull from its helpers, so this machine relays: {error}"
                    );
                }
            }
        }
        false
    }

    fn relay(
        &self,
        object: &Object,
        plan: &RebuildPlan,
        helpers: &[Replica],
        meter: &Meter,
    ) -> Option<Vec<Bytes>> {
        let mut calls = self.cluster.io().calls();
        for (index, (helper, share)) in helpers.iter().zip(plan.shares.clone()).enumerate() {
            let name = helper.file(object.name());
            calls.start(index, &helper.target.link, move |node, progress| {
                node.share(name, &share, progress)
            });
        }
        let mut shares = vec![None; helpers.len()];
        for (index, answer) in self.cluster.finish(calls) {
            match answer {
                Ok((parts, sent)) => {
                    *meter.lock().entry(helpers[index].target.number).or_default() += sent;
                    shares[index] = Some(parts);
                }
                // Reading it again in pieces will show whether that is a sector or the disk.
                Err(node::Error::Io(why)) => {
                    log::debug!("a helper's share of {} failed: {why}", plan.name)
                }
                Err(error) => {
                    self.catalog.damage().read_failed(object, &helpers[index].target, error)
                }
            }
        }
        // A bad block fails the assembly. The caller then decodes, which finds out whose it is.
        plan.assemble(&shares.into_iter().collect::<Option<Vec<_>>>()?.concat()).ok()
    }

    /// Whether to write a copy with gaps, so that a few lost blocks do not leave the rest of a segment
    /// unprotected. That is never done where the gaps come from nodes that are absent.
    fn deserves_partial_copy(&self, object: &Object, newcomer: &Replica, pieces: &[Piece]) -> bool {
        let members = self.cluster.members();
        let state = self.catalog.replica_state(object);
        let have = state.have & members.readable();
        let lacks_only_blocks = members.decodes(state.set, have)
            || have.overlaps(members.at_position(state.set, newcomer.position));
        drop(members);
        !state.is_pack()
            && lacks_only_blocks
            && (!state.have.contains(newcomer.target.index)
                || self.improves_on_own_copy(object, newcomer, pieces))
    }

    /// Whether `pieces` have all that the node has, and more. A sector that gives an error may yet
    /// be read one day, so it is never traded for a gap.
    fn improves_on_own_copy(
        &self,
        object: &Object,
        newcomer @ Replica { target, position, .. }: &Replica,
        pieces: &[Piece],
    ) -> bool {
        let name = newcomer.file(object.name());
        let len = object.node_len();
        let own = match self
            .cluster
            .call(target, move |node, progress| read_around(node, name, 0, len, progress))
        {
            Ok(own) => own,
            Err(error) => {
                self.catalog.damage().read_failed(object, target, error);
                return false;
            }
        };
        let strip_len = object.info().strip_len as usize;
        let mut gains = false;
        for (slot, (piece, seed)) in pieces.iter().zip(object.seeds_at(*position)).enumerate() {
            let stored = own.bytes.get(slot * strip_len..).unwrap_or_default();
            let bad: Vec<usize> = block::bad_blocks(stored, strip_len, seed).collect();
            let is_spent = |&block: &usize| {
                let bytes = object.bytes_of(&(block..block + 1));
                let [start, end] =
                    [bytes.start, bytes.end].map(|at| (slot * strip_len + at) as u64);
                let overlaps = |range: &Range<u64>| range.start < end && start < range.end;
                bad.binary_search(&block).is_ok() && !own.unreadable.iter().any(overlaps)
            };
            if !piece.bad.iter().all(is_spent) {
                return false;
            }
            gains |= piece.bad.len() < bad.len();
        }
        gains
    }
}

/// A strip in which the blocks that could not be had are zeros, which fail their checksum.
fn blank_out(piece: Piece, object: &Object) -> Bytes {
    if piece.bad.is_empty() {
        return piece.bytes;
    }
    let mut bytes = piece.bytes.to_vec();
    bytes.resize(object.info().strip_len as usize, 0);
    for &block in &piece.bad {
        bytes[object.bytes_of(&(block..block + 1))].fill(0);
    }
    bytes.into()
}
