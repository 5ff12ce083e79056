//! Moves that raise capacity.
//!
//! One move alone often gains nothing: in a full pool, several nodes must get room before any set
//! fits. So the virtual nodes are first evened out as far as they go, and then every move that the gain
//! does not depend on is taken back. No node both gives and takes, so any of the moves fit in any
//! order.

use super::capacity::{Model, whole_bytes};
use super::domains::Domains;
use super::set::{Move, Set, bit, stored};

/// A gain is worthwhile from this share of the pool, or from this share of an average node's part.
const LEAST_OF_POOL: f64 = 0.01;
const LEAST_OF_NODE: f64 = 0.25;

/// The share of the gain that is given up if that saves moves.
const SLACK: f64 = 0.005;

struct Leveller<'a> {
    model: &'a Model,
    sets: &'a [Set<'a>],
    free: Vec<u64>,
    sources: u64,
    targets: u64,
    /// For each set that has not moved, and each of its positions, the nodes that may take it.
    open_nodes: Vec<Vec<u64>>,
}

pub(super) fn rebalance(model: &Model, sets: &[Set], free: &[u64], able: u64) -> (Vec<Move>, u64) {
    let mut leveller = Leveller::new(model, sets, free, able);
    let mut moves = Vec::new();
    while let Some(step) = leveller.steepest() {
        leveller.apply(step);
        moves.push(step);
    }
    let mut after = leveller.free;
    let before = model.most(free);
    let best = model.most(&after);
    let least = LEAST_OF_POOL.min(LEAST_OF_NODE / free.len() as f64) * (stored(sets) + before);
    if best - before <= least {
        return (Vec::new(), 0);
    }

    let enough = best - (SLACK * (best - before)).min(least / 4.0);
    for index in (0..moves.len()).rev() {
        let Move { set, position, to } = moves[index];
        let mut without = after.clone();
        shift(&mut without, to, sets[set].nodes[position], sets[set].bytes);
        if model.most(&without) >= enough {
            after = without;
            moves.remove(index);
        }
    }
    (moves, whole_bytes(model.most(&after) - before))
}

fn shift(free: &mut [u64], from: usize, to: usize, bytes: u64) {
    free[from] = free[from].saturating_add(bytes);
    free[to] = free[to].saturating_sub(bytes);
}

impl<'a> Leveller<'a> {
    fn new(model: &'a Model, sets: &'a [Set], free: &[u64], able: u64) -> Leveller<'a> {
        let domains = model.domains();
        let able = able & domains.all();
        let open_nodes = |set: &Set| {
            let mask = set.mask();
            let positions = set.nodes.iter().filter(|_| set.bytes > 0);
            positions.map(|&node| domains.open_to(set.layout, mask & !bit(node)) & !mask).collect()
        };
        let open_nodes = sets.iter().map(open_nodes).collect();
        Leveller { model, sets, free: free.to_vec(), sources: able, targets: able, open_nodes }
    }

    /// The move across the widest gap between two virtual nodes, of those that narrow their gap.
    fn steepest(&self) -> Option<Move> {
        let levels = self.model.domains().levels(&self.free);
        let height = |node: usize| (levels[node], self.free[node] as f64);
        let targets = Domains::by_level(self.targets, &levels, &self.free);
        let gap = |from, to| (height(to).0 - height(from).0, height(to).1 - height(from).1);
        let highest = *targets.first()?;

        let mut best = None;
        let mut widest = (0.0, 0.0);
        for (set, open_nodes) in self.open_nodes.iter().enumerate() {
            let Set { nodes, bytes, .. } = &self.sets[set];
            for (position, (&from, &open)) in nodes.iter().zip(open_nodes).enumerate() {
                if self.sources & bit(from) == 0 || open == 0 || gap(from, highest) <= widest {
                    continue;
                }
                let fits = |&&to: &&usize| open & bit(to) != 0 && self.free[to] >= *bytes;
                if let Some(&to) = targets.iter().find(fits)
                    && gap(from, to) > widest
                    && gap(from, to).0 > *bytes as f64
                {
                    widest = gap(from, to);
                    best = Some(Move { set, position, to });
                }
            }
        }
        best
    }

    fn apply(&mut self, Move { set, position, to }: Move) {
        let from = self.sets[set].nodes[position];
        shift(&mut self.free, from, to, self.sets[set].bytes);
        self.sources &= !bit(to);
        self.targets &= !bit(from);
        self.open_nodes[set].clear();
    }
}
