//! Domains: nodes that fail together.
//!
//! A domain that may hold `c` positions of a set behaves exactly like `c` independent nodes, its
//! *virtual nodes*. A node too large to share is one by itself, and the rest share the others evenly.
//! So whatever is worked out for nodes without domains holds for virtual nodes.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::set::{bit, members};
use crate::scheme::{Layout, sets};

#[derive(Clone, Debug)]
pub(super) struct Domains {
    /// For each domain, its nodes and how many virtual nodes it has.
    domains: Vec<(u64, usize)>,
    nodes: usize,
}

/// Room for one position of a set.
#[derive(Clone, Copy)]
pub(super) struct VirtualNode {
    pub bytes: f64,
    /// The node that takes the position now: a domain's virtual nodes name its freest nodes, in order.
    pub node: usize,
}

impl Domains {
    /// Needs at most 64 nodes.
    pub(super) fn new(names: &[Option<usize>], per_domain: usize) -> Domains {
        let named = |name| (0..names.len()).filter(move |&node| names[node] == name);
        let mut all = Domains { domains: Vec::new(), nodes: names.len() };
        for (node, &name) in names.iter().enumerate() {
            let (mask, count) = match name {
                Some(_) => (named(name).map(bit).sum(), named(name).count().min(per_domain)),
                None => (bit(node), 1),
            };
            if members(mask).next() == Some(node) {
                all.domains.push((mask, count));
            }
        }
        all
    }

    pub(super) fn nodes(&self) -> usize {
        self.nodes
    }

    pub(super) fn all(&self) -> u64 {
        sets::first(self.nodes())
    }

    /// The nodes of each domain.
    pub(super) fn masks(&self) -> impl Iterator<Item = u64> {
        self.domains.iter().map(|&(mask, _)| mask)
    }

    /// The width of the widest new set that `nodes` can hold.
    pub(super) fn widest(&self, nodes: u64) -> usize {
        self.domains.iter().map(|&(mask, count)| sets::size(mask & nodes).min(count)).sum()
    }

    /// Whether each domain that is among `nodes` has more of them than a set can use.
    fn each_has_a_spare(&self, nodes: u64) -> bool {
        self.domains.iter().all(|&(mask, count)| !(1..=count).contains(&sets::size(mask & nodes)))
    }

    /// Whether a set of `width` among `nodes` leaves out one that could take the place of any of its own.
    pub(super) fn leaves_a_spare(&self, width: usize, nodes: u64) -> bool {
        width < self.widest(nodes) || self.each_has_a_spare(nodes)
    }

    /// The nodes that may join `others` in a set of this layout.
    pub(super) fn open_to(&self, layout: &Layout, others: u64) -> u64 {
        // A layout that survives nothing must still be somewhere.
        let limit = (layout.n() - layout.k()).max(1);
        let open = self.masks().filter(|mask| sets::size(mask & others) < limit);
        open.sum::<u64>() & !others
    }

    /// The virtual nodes that have room, largest first.
    pub(super) fn virtual_nodes(&self, free: &[u64]) -> Vec<VirtualNode> {
        let mut vnodes = Vec::with_capacity(self.nodes());
        let mut nodes = Vec::new();
        for &(mask, count) in &self.domains {
            nodes.clear();
            nodes.extend(members(mask).filter(|&node| free[node] > 0));
            nodes.sort_by_key(|&node| Reverse(free[node]));
            let mut rest: u128 = nodes.iter().map(|&node| u128::from(free[node])).sum();
            for (taken, &node) in nodes.iter().take(count).enumerate() {
                let bytes = (rest / (count - taken) as u128).max(free[node].into());
                rest -= bytes;
                vnodes.push(VirtualNode { bytes: bytes as f64, node });
            }
        }
        vnodes.sort_by(|a, b| {
            b.bytes
                .total_cmp(&a.bytes)
                .then(free[b.node].cmp(&free[a.node]))
                .then(a.node.cmp(&b.node))
        });
        vnodes
    }

    /// `nodes` by their [`Domains::levels`] and then by their free bytes, the largest first.
    pub(super) fn by_level(nodes: u64, levels: &[f64], free: &[u64]) -> Vec<usize> {
        let mut nodes: Vec<usize> = members(nodes).collect();
        nodes.sort_by(|&a, &b| levels[b].total_cmp(&levels[a]).then(free[b].cmp(&free[a])));
        nodes
    }

    /// For each node, the size of the virtual node that it feeds. A byte is worth more in a smaller one.
    pub(super) fn levels(&self, free: &[u64]) -> Vec<f64> {
        let mut levels = vec![0.0; self.nodes()];
        let vnodes = self.virtual_nodes(free);
        for &(mask, count) in &self.domains {
            let own = || vnodes.iter().filter(|vnode| mask & bit(vnode.node) != 0);
            let shared = own().nth(count.saturating_sub(1)).map_or(0.0, |vnode| vnode.bytes);
            for node in members(mask) {
                levels[node] = shared.max(free[node] as f64);
            }
        }
        levels
    }
}

/// How many of `nodes` are in each domain that has any, most first.
fn counts(nodes: impl Iterator<Item = usize>, domains: &[Option<usize>]) -> Vec<usize> {
    let mut counts = BTreeMap::new();
    for node in nodes {
        *counts.entry(domains.get(node).copied().flatten().ok_or(node)).or_insert(0) += 1;
    }
    let mut counts: Vec<usize> = counts.into_values().collect();
    counts.sort_unstable_by_key(|&count| Reverse(count));
    counts
}

/// How many whole domains may fail, whichever they are. Each set is given as its nodes and the
/// number of positions that it can still lose.
pub fn can_lose_domains(sets: &[(Vec<usize>, usize)], domains: &[Option<usize>]) -> usize {
    let first_fatal = |(nodes, spare): &(Vec<usize>, usize)| {
        let counts = counts(nodes.iter().copied(), domains);
        let fatal = (0..counts.len()).find(|&last| counts[..=last].iter().sum::<usize>() > *spare);
        // A set with no good node left can lose nothing.
        if nodes.is_empty() { Some(0) } else { fatal }
    };
    sets.iter().filter_map(first_fatal).fold(counts(0..domains.len(), domains).len(), usize::min)
}

/// The first named domain whose loss leaves no majority of the nodes.
pub fn domain_holding_majority(domains: &[Option<usize>]) -> Option<usize> {
    let size = |name: usize| domains.iter().filter(|&&other| other == Some(name)).count();
    domains.iter().flatten().copied().find(|&name| 2 * size(name) >= domains.len())
}
