//! The nodes that take new data, and the policy that lays sets over them.
//!
//! Every list of bytes here has one entry for each node, in order of number, and so has every mask.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::coder::Coder;
use super::set::StripeSet;
use super::sets::WriteClass;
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
    rules: pool::Policy,
    planner: Planner,
    /// The fast nodes, which are none of `numbers`.
    fast: Option<Box<Pool>>,
}

/// Where new segments should go.
pub enum Pick {
    Existing(SetId),
    New { layout: Layout, numbers: Vec<NodeNumber> },
}

/// `bytes` times `part` over `whole`.
pub(super) fn share(bytes: u64, part: u64, whole: u64) -> u64 {
    (u128::from(bytes) * u128::from(part) / u128::from(whole.max(1))).try_into().unwrap_or(u64::MAX)
}

/// What is left for files of bytes that also hold checksums.
pub(super) fn less_checksums(bytes: u64) -> u64 {
    share(bytes, PAYLOAD as u64, BLOCK as u64)
}

impl Pool {
    /// `numbers` are the bulk nodes.
    pub fn new(
        policy: &PolicyRecord,
        mut numbers: Vec<NodeNumber>,
        fast: Vec<NodeNumber>,
    ) -> Result<Pool, Refusal> {
        numbers.sort_unstable();
        numbers.dedup();
        let is_unknown = |number: &&NodeNumber| !numbers.contains(number) && !fast.contains(number);
        if let Some(&number) = policy.domains.keys().find(is_unknown) {
            return Err(Refusal::NoSuchNode { number });
        }
        let first_with = |name| numbers.iter().position(|at| policy.domains.get(at) == Some(name));
        let domains: Vec<_> =
            numbers.iter().map(|number| policy.domains.get(number).and_then(first_with)).collect();
        let (fixed, rules) = match policy.coding {
            Coding::Fixed { ref code } => {
                let coder = Coder::load(code)?;
                let rules = pool::Policy::fixed(coder.code().layout().clone());
                (Some(coder), rules)
            }
            Coding::Pool { survive, msr } => {
                (None, pool::Policy::pool(survive, if msr { Point::Msr } else { Point::Mbr }))
            }
            Coding::Auto { survive } => (None, pool::Policy::auto(survive)),
        };
        let planner = Planner::new(&rules, &domains)?;
        let fast = Pool::of_fast_nodes(policy, rules.survive, fast)?.map(Box::new);
        Ok(Pool { policy: policy.clone(), numbers, domains, fixed, rules, planner, fast })
    }

    /// They survive as many losses as the bulk nodes, or all but one. They keep to their domains if they can.
    fn of_fast_nodes(
        policy: &PolicyRecord,
        survive: usize,
        numbers: Vec<NodeNumber>,
    ) -> Result<Option<Pool>, Refusal> {
        let most = match BTreeSet::from_iter(&numbers).len() {
            0 => return Ok(None),
            1 => return Err(Refusal::OneFastNode),
            count => count - 1,
        };
        let coding = Coding::pool(survive.clamp(1, most), Point::Mbr);
        let mut domains = policy.domains.clone();
        domains.retain(|number, _| numbers.contains(number));
        let spread = PolicyRecord { coding: coding.clone(), domains };
        Pool::new(&spread, numbers.clone(), Vec::new())
            .or_else(|_| Pool::new(&coding.into(), numbers, Vec::new()))
            .map(Some)
    }

    pub fn fast(&self) -> Option<&Pool> {
        self.fast.as_deref()
    }

    pub fn fast_numbers(&self) -> &[NodeNumber] {
        self.fast().map_or(&[], Pool::numbers)
    }

    /// The pool that `class` writes to.
    pub fn for_class(&self, class: WriteClass) -> &Pool {
        self.fast().filter(|_| class == WriteClass::Fast).unwrap_or(self)
    }

    /// Whether a node is in it, or among its fast nodes.
    pub fn has_node(&self, number: NodeNumber) -> bool {
        self.contains(number) || self.fast_numbers().contains(&number)
    }

    pub fn has_nodes_of(&self, other: &Pool) -> bool {
        self.numbers == other.numbers && self.fast_numbers() == other.fast_numbers()
    }

    /// The same nodes and promise, with widths of gfrfs's choice at `point`.
    pub fn unfixed(&self, point: Point) -> Result<Pool, Refusal> {
        let coding = Coding::pool(self.survive(), point);
        let policy = PolicyRecord { coding, ..self.policy.clone() };
        Pool::new(&policy, self.numbers.clone(), self.fast_numbers().into())
    }

    /// What its stored policy means.
    pub fn rules(&self) -> &pool::Policy {
        &self.rules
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
        self.rules.survive
    }

    pub fn point(&self) -> Point {
        self.rules.point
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
        if away == 0 || away.count_ones() as usize > self.survive() {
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

    /// Whether the sets that it would make for hot data, or else for cold, can heal with no new disk.
    pub fn can_heal(&self, sizes: &[u64], hot: bool) -> bool {
        self.planner.hot().filter(|_| hot).unwrap_or(&self.planner).can_heal(sizes)
    }

    pub fn can_heal_set(&self, set: &StripeSet, sizes: &[u64]) -> bool {
        self.planner.can_heal_width(set.layout().n(), sizes)
    }

    /// Whether its point follows the free space.
    pub fn has_hot_data(&self) -> bool {
        self.planner.hot().is_some()
    }

    /// Whether the data of `set` is recoded once its room is needed, and not before.
    pub fn is_hot(&self, set: &StripeSet) -> bool {
        self.planner.is_hot(set.layout()) && !set.is_outdated() && !set.is_fast()
    }

    /// The class of a rewrite of data in `set`, which keeps cold data cold, and fast data fast.
    pub fn class_of(&self, set: &StripeSet) -> WriteClass {
        let is_cold = self.has_hot_data() && !self.planner.is_hot(set.layout());
        match (set.is_fast(), is_cold) {
            (true, _) => WriteClass::Fast,
            (false, true) => WriteClass::Cold,
            (false, false) => WriteClass::New,
        }
    }

    /// Whether `set` would survive the loss of any one domain. Fast nodes need not.
    pub fn spans_domains(&self, set: &StripeSet) -> bool {
        let limit = (set.layout().n() - set.layout().k()).max(1);
        let numbers = set.final_numbers();
        let named = || numbers.iter().filter_map(|&number| self.domain(number));
        set.is_fast() || named().all(|name| named().filter(|&other| other == name).count() <= limit)
    }

    /// Whether the policy could have made `set`.
    pub fn allows(&self, set: &StripeSet) -> bool {
        let mut planners = std::iter::once(&self.planner).chain(self.planner.hot());
        set.numbers().iter().all(|&number| self.contains(number))
            && planners.any(|planner| planner.layouts().contains(set.layout()))
            && self.spans_domains(set)
    }

    /// A domain whose loss would leave no majority.
    pub fn domain_holding_majority(&self) -> Option<&str> {
        self.domain(self.numbers[pool::domain_holding_majority(&self.domains)?])
    }

    /// The set for hot data, if the pool has any and that is asked for, or else for cold data.
    /// `existing` has each set with its bytes on one node. `None` if no set has room.
    pub fn next_set(
        &self,
        hot: bool,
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
        let planner = self.planner.hot().filter(|_| hot).unwrap_or(&self.planner);
        Some(match planner.next_set(free, away, &sets)? {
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
