//! A code laid over nodes.
//!
//! The node at a position is its *owner*. In a move the owner is the *source*, and the *target* is given
//! copies too, which do not count until the switch makes it the owner.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::coder::Coder;
use crate::code::Code;
use crate::format::{Incarnation, Move, NodeNumber, Part, SetId, SetRecord, Tier};
use crate::scheme::Layout;

/// How the moves of a set end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// The first move of the set is done.
    Switch,
    /// The moves from this one on are given up.
    Cancel(usize),
}

#[derive(Clone)]
pub struct StripeSet {
    id: SetId,
    coder: Arc<Coder>,
    numbers: Vec<NodeNumber>,
    part: Option<Part>,
    /// Each with the version of the sets that began it, until the journal has that version.
    moves: Vec<(Move, Option<u64>)>,
    incarnations: BTreeMap<NodeNumber, Incarnation>,
    outdated: bool,
    /// That of its nodes.
    tier: Tier,
}

impl StripeSet {
    pub(super) fn new(
        id: SetId,
        numbers: Vec<NodeNumber>,
        coder: Arc<Coder>,
        tier: Tier,
    ) -> StripeSet {
        assert_eq!(numbers.len(), coder.code().layout().n(), "a set has a node at each position");
        let (part, moves, incarnations, outdated) = Default::default();
        StripeSet { id, coder, numbers, part, moves, incarnations, outdated, tier }
    }

    /// Checks `record`, which comes from a disk. `fast` are the volume's fast nodes.
    pub(super) fn load(
        record: &SetRecord,
        coder: Arc<Coder>,
        fast: &[NodeNumber],
    ) -> Option<StripeSet> {
        let width = coder.code().layout().n();
        let mut nodes = record.numbers.clone();
        nodes.extend(record.moves.iter().map(|one| one.to));
        nodes.sort_unstable();
        let is_fast = nodes.iter().any(|number| fast.contains(number));
        let tier = if is_fast { Tier::Fast } else { Tier::Bulk };
        let sane = !record.id.is_mirror()
            && nodes.iter().all(|number| fast.contains(number) == is_fast)
            && record.numbers.len() == width
            && record.moves.iter().all(|one| one.position < width)
            && nodes.is_sorted_by(|a, b| a < b);
        sane.then(|| StripeSet {
            part: record.part,
            moves: record.moves.iter().map(|&one| (one, None)).collect(),
            incarnations: record.incarnations.clone(),
            outdated: record.outdated,
            ..StripeSet::new(record.id, record.numbers.clone(), coder, tier)
        })
    }

    pub(super) fn record(&self, code: u32) -> SetRecord {
        SetRecord {
            id: self.id,
            code,
            numbers: self.numbers.clone(),
            part: self.part,
            moves: self.moves().collect(),
            incarnations: self.incarnations.clone(),
            outdated: self.outdated,
        }
    }

    pub fn id(&self) -> SetId {
        self.id
    }

    /// The owner of each position.
    pub fn numbers(&self) -> &[NodeNumber] {
        &self.numbers
    }

    /// The owners once every move has ended.
    pub fn final_numbers(&self) -> Vec<NodeNumber> {
        let mut numbers = self.numbers.clone();
        for one in self.moves() {
            numbers[one.position] = one.to;
        }
        numbers
    }

    pub fn coder(&self) -> &Arc<Coder> {
        &self.coder
    }

    pub fn code(&self) -> &Code {
        self.coder.code()
    }

    pub fn layout(&self) -> &Layout {
        self.code().layout()
    }

    pub(super) fn part(&self) -> Option<Part> {
        self.part
    }

    pub fn is_fast(&self) -> bool {
        self.tier == Tier::Fast
    }

    pub fn is_outdated(&self) -> bool {
        self.outdated
    }

    pub fn is_moving(&self) -> bool {
        !self.moves.is_empty()
    }

    /// Whether new segments may name it.
    pub fn is_open(&self) -> bool {
        self.part.is_none() && !self.outdated && !self.is_moving()
    }

    pub fn moves(&self) -> impl Iterator<Item = Move> {
        self.moves.iter().map(|&(one, _)| one)
    }

    /// The moves that the journal has. No other is worked on.
    pub fn begun_moves(&self) -> impl Iterator<Item = Move> {
        self.moves.iter().filter(|(_, awaited)| awaited.is_none()).map(|&(one, _)| one)
    }

    /// The position that a node keeps or receives.
    pub fn position(&self, number: NodeNumber) -> Option<usize> {
        let received = || self.begun_moves().find(|one| one.to == number).map(|one| one.position);
        self.numbers.iter().position(|&at| at == number).or_else(received)
    }

    pub fn incarnation(&self, number: NodeNumber) -> Incarnation {
        self.incarnations.get(&number).copied().unwrap_or_default()
    }

    /// The nodes that rebuild the one at `position`.
    pub fn helpers(&self, position: usize) -> Vec<NodeNumber> {
        self.layout().helpers(position).into_iter().map(|at| self.numbers[at]).collect()
    }

    /// The same nodes, as a set of its own for the segments below `below`.
    pub(super) fn cut(&self, id: SetId, below: crate::node::ObjectId) -> StripeSet {
        assert!(self.part.is_none_or(|part| below < part.below), "a part lies within its set");
        let of = self.part.map_or(self.id, |part| part.of);
        StripeSet { id, part: Some(Part { of, below }), ..self.clone() }
    }

    pub(super) fn set_outdated(&mut self, outdated: bool) {
        self.outdated = outdated;
    }

    /// Says whether the move can be made: no node is in a set twice, and no position moves twice at once.
    pub(super) fn begin_move(&mut self, new: Move, version: u64) -> bool {
        let possible = new.position < self.numbers.len()
            && !self.numbers.contains(&new.to)
            && self.moves().all(|one| one.to != new.to && one.position != new.position)
            && self.incarnation(new.to).0 < u16::MAX;
        if possible {
            self.moves.push((new, Some(version)));
        }
        possible
    }

    pub(super) fn settle(&mut self, version: u64) {
        for (_, awaited) in &mut self.moves {
            awaited.take_if(|awaited| *awaited <= version);
        }
    }

    /// Ends the first move: its move target is the owner from now on.
    pub(super) fn switch(&mut self) {
        let (first, awaited) = self.moves.remove(0);
        assert!(awaited.is_none(), "a move is in the journal before it starts");
        let old = std::mem::replace(&mut self.numbers[first.position], first.to);
        self.leave(old);
    }

    /// Gives up the moves from the one at `index` on, since each may rely on those before it.
    pub(super) fn cancel(&mut self, index: usize) {
        for (one, _) in self.moves.split_off(index) {
            self.leave(one.to);
        }
    }

    fn leave(&mut self, number: NodeNumber) {
        let incarnation = self.incarnations.entry(number).or_default();
        incarnation.0 = incarnation.0.saturating_add(1);
    }

    pub(super) fn forget(&mut self, released: &[NodeNumber]) {
        self.incarnations.retain(|number, _| !released.contains(number));
    }
}
