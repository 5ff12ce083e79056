//! The nodes that take new data, and the policy that lays sets over them.
//!
//! Every list of bytes here has one entry for each node, in order of number, and so has every mask.

use std::sync::Arc;

use super::coder::Coder;
use super::set::StripeSet;
use crate::code::Code;
use crate::format::{Coding, NodeNumber, PolicyRecord, SetId};
use crate::node::block::{BLOCK, PAYLOAD};
use crate::pool::{self, Choice, Infeasible, Planner};
use crate::scheme::{Layout, Point};
use crate::store::error::Refusal;

pub struct Pool {
    policy: PolicyRecord,
    numbers: Vec<NodeNumber>,
    /// For each node, the first node of its domain.
    domains: Vec<Option<usize>>,
    fixed: Option<Arc<Coder>>,
    survive: usize,
    point: Point,
    planner: Planner,
}

/// Where new segments should go.
pub enum Pick {
    Existing(SetId),
    New { layout: Layout, numbers: Vec<NodeNumber> },
}

/// What is left for files of bytes that also hold checksums.
pub(super) fn less_checksums(bytes: u64) -> u64 {
    (u128::from(bytes) * PAYLOAD as u128 / BLOCK as u128) as u64
}

impl Pool {
    pub fn new(policy: &PolicyRecord, mut numbers: Vec<NodeNumber>) -> Result<Pool, Refusal> {
        numbers.sort_unstable();
        numbers.dedup();
        if let Some(&number) = policy.domains.keys().find(|number| !numbers.contains(number)) {
            return Err(Refusal::NoSuchNode { number });
        }
        let first_with = |name| numbers.iter().position(|at| policy.domains.get(at) == Some(name));
        let domains: Vec<_> =
            numbers.iter().map(|number| policy.domains.get(number).and_then(first_with)).collect();
        let (fixed, survive, point) = match &policy.coding {
            Coding::Fixed { code } => {
                let coder = Coder::load(code)?;
                let layout = coder.code().layout();
                let survive = layout.n() - layout.k();
                let point = layout.point();
                (Some(coder), survive, point)
            }
            Coding::Pool { survive, msr: false } => (None, *survive, Point::Mbr),
            Coding::Pool { survive, msr: true } => (None, *survive, Point::Msr),
        };
        let layout = fixed.as_ref().map(|coder| coder.code().layout().clone());
        let planner = Planner::new(&pool::Policy { survive, point, layout }, &domains)?;
        Ok(Pool { policy: policy.clone(), numbers, domains, fixed, survive, point, planner })
    }

    /// The same nodes and promise, with widths of gfrfs's choice at `point`.
    pub fn unfixed(&self, point: Point) -> Result<Pool, Refusal> {
        let policy =
            PolicyRecord { coding: Coding::pool(self.survive, point), ..self.policy.clone() };
        Pool::new(&policy, self.numbers.clone())
    }

    pub fn policy(&self) -> &PolicyRecord {
        &self.policy
    }

    pub fn numbers(&self) -> &[NodeNumber] {
        &self.numbers
    }

    pub fn contains(&self, number: NodeNumber) -> bool {
        self.numbers.binary_search(&number).is_ok()
    }

    pub fn survive(&self) -> usize {
        self.survive
    }

    pub fn point(&self) -> Point {
        self.point
    }

    pub fn fixed_layout(&self) -> Option<&Layout> {
        self.fixed.as_ref().map(|coder| coder.code().layout())
    }

    pub fn domain(&self, number: NodeNumber) -> Option<&str> {
        self.policy.domains.get(&number).map(String::as_str)
    }

    pub(super) fn planner(&self) -> &Planner {
        &self.planner
    }

    /// A node's place in every list. One that is not in the pool gets a place past their end.
    pub(super) fn index(&self, number: NodeNumber) -> usize {
        self.numbers.binary_search(&number).unwrap_or(self.numbers.len())
    }

    fn indexes(&self, numbers: &[NodeNumber]) -> Vec<usize> {
        numbers.iter().map(|&number| self.index(number)).collect()
    }

    /// The bytes of files that fit.
    pub fn holds(&self, free: &[u64]) -> u64 {
        less_checksums(self.planner.capacity(free))
    }

    /// The same while nodes are `away`. It is exact up to `enough`, and an upper bound above.
    pub fn holds_while_away(&self, free: &[u64], away: u64, enough: u64) -> u64 {
        // With more away than it survives, it is nodes that writers lack, and not room.
        if away == 0 || away.count_ones() as usize > self.survive {
            return self.holds(free);
        }
        less_checksums(self.planner.capacity_while_away(free, away, enough))
    }

    /// The room that no set can use.
    pub fn leaves_unused(&self, sizes: &[u64]) -> u64 {
        let given = self.planner.plan(sizes).given;
        let left = sizes.iter().zip(given).map(|(size, given)| size.saturating_sub(given));
        // Less than a block is what rounding leaves.
        left.filter(|&left| left >= BLOCK as u64).fold(0, u64::saturating_add)
    }

    /// Whether `set` takes one segment at a time, in turn with its rotations.
    pub fn rotates(&self, set: &StripeSet) -> bool {
        self.planner.rotates(set.layout())
    }

    pub fn can_heal(&self, sizes: &[u64]) -> bool {
        self.planner.can_heal(sizes)
    }

    /// Whether `set` would survive the loss of any one domain.
    pub fn spans_domains(&self, set: &StripeSet) -> bool {
        let limit = (set.layout().n() - set.layout().k()).max(1);
        let numbers = set.final_numbers();
        let named = || numbers.iter().filter_map(|&number| self.domain(number));
        named().all(|name| named().filter(|&other| other == name).count() <= limit)
    }

    /// Whether the policy could have made `set`.
    pub fn allows(&self, set: &StripeSet) -> bool {
        set.numbers().iter().all(|&number| self.contains(number))
            && self.planner.layouts().contains(set.layout())
            && self.spans_domains(set)
    }

    /// A domain whose loss would leave no majority.
    pub fn domain_holding_majority(&self) -> Option<&str> {
        self.domain(self.numbers[pool::domain_holding_majority(&self.domains)?])
    }

    /// `existing` has each set with its bytes on one node. `None` if no set has room.
    pub fn next_set(
        &self,
        free: &[u64],
        away: u64,
        existing: &[(&StripeSet, u64)],
    ) -> Option<Pick> {
        let open: Vec<_> =
            existing.iter().filter(|(set, _)| set.is_open() && self.allows(set)).collect();
        let sets = open.iter().map(|&&(set, bytes)| pool::Set {
            layout: set.layout(),
            nodes: self.indexes(set.numbers()),
            bytes,
        });
        let sets: Vec<_> = sets.collect();
        Some(match self.planner.next_set(free, away, &sets)? {
            Choice::Existing(index) => Pick::Existing(open[index].0.id()),
            Choice::New { layout, nodes } => {
                Pick::New { layout, numbers: nodes.iter().map(|&at| self.numbers[at]).collect() }
            }
        })
    }

    /// The code for a new set. `known` is one that the volume has for that layout already.
    pub fn coder(&self, layout: &Layout, known: Option<Arc<Coder>>) -> Result<Arc<Coder>, Refusal> {
        if let Some(coder) = known.or(self.fixed.clone()) {
            return Ok(coder);
        }
        let code = Code::build(layout).map_err(|error| Infeasible::NoCode {
            layout: layout.clone().into(),
            cause: error.to_string(),
        })?;
        Ok(Arc::new(Coder::new(code)))
    }
}
