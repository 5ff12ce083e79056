//! How much fits, and in which layouts.
//!
//! A layout's *depth* is the bytes on one node of a set, summed over its sets. A set of width `w`
//! has at least `w - j` positions outside the `j` largest virtual nodes. By the Gale-Ryser theorem, depths
//! fit exactly if that leaves room for every `j`, and taking the largest virtual nodes for each set, in any
//! order of sets, then places them all. The best depths are thus a small linear program.

use std::cmp::Reverse;

use super::domains::Domains;
use super::policy::{Infeasible, Policy};
use super::set::{bit, members, rate};
use super::simplex::maximize;
use crate::scheme::{Layout, MAX_NODES, Point};

/// Nodes count as equal while their free bytes differ by at most this share of their size.
const EQUAL_WITHIN: f64 = 0.04;

/// What a pool can hold.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// Bytes of files.
    pub usable: u64,
    /// The bytes that each node gives.
    pub given: Vec<u64>,
    /// Each layout with its bytes of files, most first.
    pub layouts: Vec<(Layout, u64)>,
}

/// The layouts and domains of a pool. Every `free` that it takes has one entry for each node.
#[derive(Clone, Debug)]
pub(super) struct Model {
    /// Narrowest first, and one of each width.
    layouts: Vec<Layout>,
    gains: Vec<f64>,
    domains: Domains,
    is_fixed: bool,
}

/// Rounds down, but not for an error in the last digits.
pub(super) fn whole_bytes(bytes: f64) -> u64 {
    (bytes + 0.125) as u64
}

impl Model {
    pub(super) fn new(policy: &Policy, names: &[Option<usize>]) -> Result<Model, Infeasible> {
        let nodes = names.len();
        let least = if policy.is_single() { 1 } else { 2 };
        if !(least..=MAX_NODES).contains(&nodes) {
            return Err(Infeasible::Nodes { nodes });
        }
        let domains = Domains::new(names, policy.per_domain());
        let layouts = policy.layouts(nodes, domains.widest(domains.all()))?;
        // Ties go to sets that can heal, and then to wider ones, which spread a rebuild further.
        let handicap = |n| if domains.leaves_a_spare(n, domains.all()) { 1e-7 } else { 1e-6 };
        let gains = layouts.iter().map(|layout| rate(layout) - handicap(layout.n())).collect();
        Ok(Model { layouts, gains, domains, is_fixed: policy.layout.is_some() })
    }

    pub(super) fn layouts(&self) -> &[Layout] {
        &self.layouts
    }

    pub(super) fn domains(&self) -> &Domains {
        &self.domains
    }

    /// Whether the parity of `layout` goes round the nodes. At `msr` a node that holds only parity
    /// serves no read, and in a set that spans the pool it would always be the same one.
    pub(super) fn rotates(&self, layout: &Layout) -> bool {
        let spans = layout.n() == self.domains.nodes();
        !self.is_fixed && spans && layout.point() == Point::Msr && layout.k() > 1
    }

    /// The depth of each layout that together hold most. Those too wide to fit are left off.
    pub(super) fn best_depths(&self, free: &[u64]) -> Vec<f64> {
        let vnodes = self.domains.virtual_nodes(free);
        let fitting = &self.layouts[..self.layouts.partition_point(|l| l.n() <= vnodes.len())];
        let mut outside = vec![0.0; vnodes.len() + 1];
        for (largest, vnode) in vnodes.iter().enumerate().rev() {
            outside[largest] = outside[largest + 1] + vnode.bytes;
        }
        outside.truncate(fitting.last().map_or(0, Layout::n));
        let cost = |largest, layout: usize| fitting[layout].n().saturating_sub(largest) as f64;
        maximize(&self.gains[..fitting.len()], &outside, cost)
    }

    /// The most bytes of files that fit. It is concave, and evening out the virtual nodes never lowers it.
    pub(super) fn most(&self, free: &[u64]) -> f64 {
        self.files(&self.best_depths(free))
    }

    pub(super) fn files(&self, depths: &[f64]) -> f64 {
        depths.iter().zip(&self.layouts).map(|(depth, layout)| depth * rate(layout)).sum()
    }

    /// The layout over all nodes, if it is the best and they are equal, with `used` bytes on each
    /// in that layout. One set is simpler than many, and holds within 2% of the most.
    pub(super) fn single_stripe(&self, free: &[u64], used: f64) -> Option<&Layout> {
        let least = *free.iter().min()?;
        let most = *free.iter().max()?;
        let equal = least > 0 && (most - least) as f64 <= EQUAL_WITHIN * (most as f64 + used);
        let worth = |(layout, gain): &(&Layout, &f64)| *gain / layout.n() as f64;
        let best =
            self.layouts.iter().zip(&self.gains).max_by(|a, b| worth(a).total_cmp(&worth(b)));
        best.map(|(layout, _)| layout).filter(|layout| equal && layout.n() == free.len())
    }

    /// The depth of each layout that filling the pool will reach.
    pub(super) fn depths(&self, free: &[u64]) -> Vec<f64> {
        if self.single_stripe(free, 0.0).is_none() {
            return self.best_depths(free);
        }
        let least = free.iter().copied().min().unwrap_or(0);
        let rest: Vec<u64> = free.iter().map(|bytes| bytes - least).collect();
        let mut depths = self.best_depths(&rest);
        depths.resize(self.layouts.len() - 1, 0.0);
        depths.push(least as f64);
        depths
    }

    pub(super) fn plan(&self, free: &[u64]) -> Plan {
        let depths = self.depths(free);
        let usable = whole_bytes(self.files(&depths));
        let mut left = free.to_vec();
        let mut layouts = Vec::new();
        for (layout, &depth) in self.layouts.iter().zip(&depths).rev() {
            let bytes = whole_bytes(depth * rate(layout));
            // Less is what rounding leaves of a layout that is not used.
            if bytes > usable >> 40 {
                self.take(&mut left, layout.n(), depth);
                layouts.push((layout.clone(), bytes));
            }
        }
        layouts.sort_by_key(|&(_, bytes)| Reverse(bytes));
        let given = free.iter().zip(left).map(|(free, left)| free - left).collect();
        Plan { usable, given, layouts }
    }

    /// Takes from `free` what many small sets of one width would.
    fn take(&self, free: &mut [u64], width: usize, depth: f64) {
        let vnodes = self.domains.virtual_nodes(free);
        let sizes: Vec<f64> = vnodes.iter().map(|vnode| vnode.bytes).collect();
        let from_vnodes = take_from_top(&sizes, width as f64 * depth, depth);
        for domain in self.domains.masks() {
            let own = vnodes.iter().zip(&from_vnodes).filter(|(l, _)| domain & bit(l.node) != 0);
            let sizes: Vec<f64> = members(domain).map(|node| free[node] as f64).collect();
            let from_nodes = take_from_top(&sizes, own.map(|(_, bytes)| bytes).sum(), depth);
            for (node, bytes) in members(domain).zip(from_nodes) {
                free[node] = free[node].saturating_sub(bytes.round() as u64);
            }
        }
    }
}

/// Takes `total` off the top of `sizes`, at most `most` from each, and returns what each gives.
fn take_from_top(sizes: &[f64], total: f64, most: f64) -> Vec<f64> {
    let above = |level: f64| sizes.iter().map(move |size| (size - level).max(0.0).min(most));
    let mut low = 0.0;
    let mut high = sizes.iter().copied().fold(0.0, f64::max);
    for _ in 0..80 {
        let middle = (low + high) / 2.0;
        if above(middle).sum::<f64>() >= total {
            low = middle;
        } else {
            high = middle;
        }
    }
    above(low).collect()
}
