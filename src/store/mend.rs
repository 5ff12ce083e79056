//! Making one node's copy of one object.
//!
//! The paper's repair comes first: an equal share from each of the `d` helpers, pulled by the
//! newcomer if it can and relayed if not. Only when a helper is missing too is anything decoded.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::calls::Calls;
use super::fetch::{Meter, Piece};
use super::roster::{State, Target};
use super::{Object, Store};
use crate::node::{self, Mix, Order, Share, frame, read_around};

/// How long the mount relays for a newcomer that could not reach its helpers.
const RELAY_SPELL: Duration = Duration::from_secs(60);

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

/// Where `slots` lie in an object, with neighbours joined into one run.
fn runs(slots: &[usize], strip_len: u64) -> Vec<Range<u64>> {
    let runs = slots.chunk_by(|a, b| a + 1 == *b);
    runs.map(|run| run[0] as u64 * strip_len..(run[0] + run.len()) as u64 * strip_len).collect()
}

impl Store {
    /// The paper's repair, if every helper has its copy intact.
    fn order(&self, object: &Object, newcomer: &Target) -> Option<(Order, Vec<Target>)> {
        let roster = self.roster.read();
        let mut layouts = object.placement.iter().chain(roster.placements.iter().rev());
        let (placement, position) =
            layouts.find_map(|layout| Some((layout, layout.position(newcomer.number)?)))?;
        let plan = placement.repair(position);
        let able = object
            .holding
            .lock()
            .intact()
            .and(roster.at_least(State::Readable))
            .and(roster.prompt());
        let helper = |position: usize| {
            let named =
                roster.select(|seat| seat.member.number == placement.stored.numbers[position]);
            roster.target(named.and(able).iter().next()?)
        };
        let helpers: Vec<Target> =
            plan.shares.iter().map(|share| helper(share.helper)).collect::<Option<_>>()?;

        let (strip_len, seeds) =
            (object.info.strip_len, object.seeds(object.strips_on(newcomer.number)));
        let mut order =
            Order { name: object.name(), shares: Vec::new(), combine: None, strip_len, seeds };
        if object.placement.is_none() {
            let cut = |index: u64| strip_len * index / helpers.len() as u64;
            let share = |index| Share {
                ranges: std::iter::once(cut(index)..cut(index + 1)).collect(),
                mix: None,
            };
            order.shares = (0..helpers.len() as u64).map(share).collect();
            return Some((order, helpers));
        }
        let mut sent = Vec::new();
        for share in &plan.shares {
            let stored = placement.code.stored(share.helper);
            let inputs: Vec<u64> =
                share.slots.iter().map(|&slot| object.seed(stored[slot], 0)).collect();
            // A mix is one of the newcomer's own strips, so the helper can stamp it.
            let outputs = match &share.mix {
                Some(matrix) => {
                    order.seeds.get(sent.len()..sent.len() + matrix.outputs())?.to_vec()
                }
                None => inputs.clone(),
            };
            sent.extend(&outputs);
            let mix = share.mix.clone().map(|matrix| Mix { inputs, matrix, outputs });
            order.shares.push(Share { ranges: runs(&share.slots, strip_len), mix });
        }
        order.combine = plan.combine.clone().map(|matrix| Mix {
            inputs: sent,
            matrix,
            outputs: order.seeds.clone(),
        });
        Some((order, helpers))
    }

    fn pull(&self, newcomer: &Target, order: &Order, helpers: &[Target], meter: &Meter) -> bool {
        let now = self.runtime().now();
        let resting =
            self.roster.read().get(newcomer.seat).is_none_or(|seat| now < seat.watch.relay_until);
        if resting || newcomer.link.location.path().is_some() {
            return false;
        }
        let (order, locations) =
            (order.clone(), helpers.iter().map(|h| h.link.location.clone()).collect::<Vec<_>>());
        match self.call(newcomer, move |node, progress| node.pull(&order, &locations, progress)) {
            Ok(received) => {
                let mut meter = meter.lock();
                helpers
                    .iter()
                    .zip(received)
                    .for_each(|(helper, len)| *meter.entry(helper.number).or_default() += len);
                return true;
            }
            // The relay will find out which helper's copy is bad.
            Err(node::Error::Unsupported | node::Error::Damaged | node::Error::NotFound) => {}
            Err(error) => {
                if let Some(seat) = self.roster.write().current(newcomer)
                    && std::mem::replace(&mut seat.watch.relay_until, now + RELAY_SPELL).is_zero()
                {
                    log::info!(
                        "{} cannot pull from its helpers, so this machine relays: {error}",
                        seat.label()
                    );
                }
            }
        }
        false
    }

    fn relay(
        &self,
        object: &Object,
        order: &Order,
        helpers: &[Target],
        meter: &Meter,
    ) -> Option<Vec<Bytes>> {
        let mut calls = Calls::new(&self.setup);
        for (index, (helper, share)) in helpers.iter().zip(order.shares.clone()).enumerate() {
            let name = order.name;
            calls.start(index, &helper.link, move |node, progress| {
                node.share(name, &share, progress)
            });
        }
        let mut shares = vec![None; helpers.len()];
        for (index, answer) in calls.all(&|| self.can_spare_the_stalled()) {
            match answer {
                Ok((parts, sent)) => {
                    *meter.lock().entry(helpers[index].number).or_default() += sent;
                    shares[index] = Some(parts);
                }
                // Reading it again in pieces will show whether that is a sector or the disk.
                Err(node::Error::Io(why)) => {
                    log::debug!("a helper's share of {} failed: {why}", order.name)
                }
                Err(error) => self.read_failed(object, &helpers[index], &error),
            }
        }
        // A bad block fails the assembly, and the careful path then finds whose it is.
        order.assemble(&shares.into_iter().collect::<Option<Vec<_>>>()?.concat()).ok()
    }

    /// The newcomer's strips, from wherever they can be had.
    fn salvage(
        self: &Arc<Self>,
        object: &Arc<Object>,
        newcomer: &Target,
        meter: &Meter,
    ) -> Vec<Piece> {
        let strips = object.strips_on(newcomer.number);
        self.load(object, strips, &(0..object.blocks()), Some(meter.clone()))
    }

    pub(super) fn mend(
        self: &Arc<Self>,
        object: &Arc<Object>,
        newcomer: &Target,
        meter: &Meter,
    ) -> Outcome {
        let mut parts = None;
        if let Some((order, helpers)) = self.order(object, newcomer) {
            if self.pull(newcomer, &order, &helpers, meter) {
                return Outcome::Pulled;
            }
            parts = self.relay(object, &order, &helpers, meter);
        }
        let (parts, outcome) = match parts {
            Some(parts) => (parts, Outcome::Relayed),
            None => {
                let pieces = self.salvage(object, newcomer, meter);
                let whole = pieces.iter().all(|piece| piece.bad.is_empty());
                if !whole && !self.prepare_partial_copy(object, newcomer, &pieces) {
                    return Outcome::Lost;
                }
                let parts = pieces.into_iter().map(|piece| blank_out(piece, object)).collect();
                (parts, if whole { Outcome::Relayed } else { Outcome::Partial })
            }
        };
        let name = object.name();
        match self.call(newcomer, move |node, progress| node.put(name, &parts, progress)) {
            Ok(()) => outcome,
            Err(error) => {
                self.write_failed(newcomer, &error);
                Outcome::Failed
            }
        }
    }

    /// A few lost blocks should not leave the rest of a segment unprotected. But a copy with gaps
    /// never stands in for nodes that are gone, and is in the journal before it is on the node, where
    /// it looks like any other.
    fn prepare_partial_copy(&self, object: &Object, newcomer: &Target, pieces: &[Piece]) -> bool {
        let roster = self.roster.read();
        let have = object.holding.lock().have.and(roster.at_least(State::Readable));
        let twins = roster.select(|seat| seat.member.number == newcomer.number);
        let grounded =
            roster.decodes(object.placement.as_ref(), have) || have.and(twins).count() > 0;
        drop(roster);
        if object.placement.is_none()
            || !grounded
            || have.has(newcomer.seat) && !self.improves_on_own_copy(object, newcomer, pieces)
        {
            return false;
        }
        self.damage.lock().set((newcomer.id, object.name()), true);
        self.record_damage().is_ok()
    }

    /// Whether `pieces` have all that the node has, and more. A sector that gives an error may yet
    /// be read one day, so it is never traded for a gap.
    fn improves_on_own_copy(&self, object: &Object, target: &Target, pieces: &[Piece]) -> bool {
        let (name, len) = (object.name(), object.node_len());
        let own = match self
            .call(target, move |node, progress| read_around(node, name, 0, len, progress))
        {
            Ok(own) => own,
            Err(error) => {
                self.read_failed(object, target, &error);
                return false;
            }
        };
        let strip_len = object.info.strip_len as usize;
        let mut gains = false;
        for (slot, (piece, &strip)) in
            pieces.iter().zip(object.strips_on(target.number)).enumerate()
        {
            let stored = own.bytes.get(slot * strip_len..).unwrap_or_default();
            let bad: Vec<usize> =
                frame::bad_blocks(stored, strip_len, object.seed(strip, 0)).collect();
            let is_spent = |&block: &usize| {
                let bytes = object.bytes_of(&(block..block + 1));
                let (start, end) = (slot * strip_len + bytes.start, slot * strip_len + bytes.end);
                let overlaps =
                    |range: &Range<u64>| range.start < end as u64 && (start as u64) < range.end;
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
    bytes.resize(object.info.strip_len as usize, 0);
    for &block in &piece.bad {
        bytes[object.bytes_of(&(block..block + 1))].fill(0);
    }
    bytes.into()
}
