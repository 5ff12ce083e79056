//! The one type through which a pool's decisions are asked for.

use super::capacity::{Model, Plan, whole_bytes};
use super::choose::{Choice, fits_while_away, next_set};
use super::evacuate::{Evacuated, evacuate};
use super::policy::{Infeasible, Policy};
use super::rebalance::rebalance;
use super::set::{Move, Set, bit};
use crate::scheme::{Layout, Point};

/// Decides for one policy and one list of nodes. Where `free` is too short, the rest are full.
/// For an `auto` pool it answers for cold data, and has another for hot data.
#[derive(Clone, Debug)]
pub struct Planner {
    model: Model,
    hot: Option<Box<Planner>>,
}

impl Planner {
    /// `domains` has an entry for each node. Nodes with the same `Some` are one domain, and `None`
    /// is a domain of its own.
    pub fn new(policy: &Policy, domains: &[Option<usize>]) -> Result<Planner, Infeasible> {
        let first = Planner { model: Model::new(policy, domains)?, hot: None };
        let Some(point) = policy.cold_point.filter(|_| policy.is_auto()) else { return Ok(first) };
        let model = Model::new(&Policy::pool(policy.survive, point), domains)?;
        // A mirror is the same at either point.
        let gains = model.layouts().iter().any(|layout| layout.k() > 1);
        Ok(if gains { Planner { model, hot: Some(first.into()) } } else { first })
    }

    /// The planner for hot data, if the pool has any.
    pub fn hot(&self) -> Option<&Planner> {
        self.hot.as_deref()
    }

    /// Whether data in `layout` is to be recoded once its room is needed.
    pub fn is_hot(&self, layout: &Layout) -> bool {
        self.hot.is_some() && layout.point() == Point::Mbr
    }

    /// The layouts that a new set may have, narrowest first.
    pub fn layouts(&self) -> &[Layout] {
        self.model.layouts()
    }

    /// Whether sets of `layout` take segments in turn, so that every node serves reads.
    pub fn rotates(&self, layout: &Layout) -> bool {
        self.model.rotates(layout)
    }

    /// The bytes of files that fit.
    pub fn capacity(&self, free: &[u64]) -> u64 {
        whole_bytes(self.model.files(&self.model.depths(&self.each_node(free))))
    }

    /// The bytes of files that [`Planner::next_set`] places while nodes are `away`.
    /// Above `enough` it is an upper bound, which takes less time.
    pub fn capacity_while_away(&self, free: &[u64], away: u64, enough: u64) -> u64 {
        whole_bytes(fits_while_away(&self.model, &self.each_node(free), away, enough as f64))
    }

    /// [`Planner::capacity`] in detail.
    pub fn plan(&self, free: &[u64]) -> Plan {
        self.model.plan(&self.each_node(free))
    }

    /// Where the next small share of data goes, or `None` if no set fits.
    ///
    /// `existing` are the sets that may take more data. Their bytes tell how large the pool is, and
    /// only those that the policy and the domains allow are reused. Nodes that are `away` count
    /// toward the width, but the set has as few of them as that width allows, and no full node.
    pub fn next_set(&self, free: &[u64], away: u64, existing: &[Set]) -> Option<Choice> {
        next_set(&self.model, &self.each_node(free), away, existing)
    }

    /// Moves among the nodes of `able` that raise capacity, and the bytes of files that they gain.
    /// There are none if the gain is not worthwhile.
    ///
    /// Each set moves at most once, so after several nodes were added, asking again may gain more.
    pub fn rebalance(&self, sets: &[Set], free: &[u64], able: u64) -> (Vec<Move>, u64) {
        rebalance(&self.model, sets, &self.each_node(free), able)
    }

    /// A node of `able` for each position that is on a node of `from` or outside the pool, spread
    /// over as many as keeps capacity. The second list has each set and position that none can
    /// take. The moves of one set keep to the domains if they are made in order.
    pub fn evacuate(&self, sets: &[Set], free: &[u64], from: u64, able: u64) -> Evacuated {
        evacuate(&self.model, sets, &self.each_node(free), from, able)
    }

    /// Whether every set leaves out a node that could take the place of any of its own, so that
    /// the pool can heal with no new disk while it has room.
    pub fn can_heal(&self, sizes: &[u64]) -> bool {
        let widest = self.plan(sizes).layouts.iter().map(|(layout, _)| layout.n()).max();
        widest.is_some_and(|width| self.can_heal_width(width, sizes))
    }

    /// The same for the sets of one `width`.
    pub fn can_heal_width(&self, width: usize, sizes: &[u64]) -> bool {
        let sizes = self.each_node(sizes);
        let nodes = (0..sizes.len()).filter(|&node| sizes[node] > 0).map(bit).sum();
        self.model.domains().leaves_a_spare(width, nodes)
    }

    fn each_node(&self, free: &[u64]) -> Vec<u64> {
        let mut free = free.to_vec();
        free.resize(self.model.domains().nodes(), 0);
        free
    }
}
