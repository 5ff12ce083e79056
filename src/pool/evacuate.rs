//! Where the positions go that are on lost or leaving nodes.

use std::cmp::Reverse;

use super::capacity::Model;
use super::domains::Domains;
use super::set::{Move, Set, bit, mask_of, members, only};
use crate::scheme::sets;

/// The capacity that spreading may cost, for each byte moved.
const SPREADING_COST: f64 = 0.02;

/// The moves, and each set and position that no node can take.
pub(super) type Evacuated = (Vec<Move>, Vec<(usize, usize)>);

#[derive(Clone)]
struct Evacuation<'a> {
    model: &'a Model,
    sets: &'a [Set<'a>],
    available: u64,
    /// Each set's nodes, the free bytes and what each node received, after the moves so far.
    nodes: Vec<Vec<usize>>,
    free: Vec<u64>,
    received: Vec<u64>,
}

pub(super) fn evacuate(
    model: &Model,
    sets: &[Set],
    free: &[u64],
    from: u64,
    able: u64,
) -> Evacuated {
    let staying = model.domains().all() & !from;
    let start = Evacuation {
        model,
        sets,
        available: able & staying,
        nodes: sets.iter().map(|set| set.nodes.clone()).collect(),
        free: only(free, staying),
        received: vec![0; free.len()],
    };
    let mut leaving = Vec::new();
    for (index, set) in sets.iter().enumerate() {
        let positions = (0..set.nodes.len()).filter(|&p| staying & bit(set.nodes[p]) == 0);
        leaving.extend(positions.map(|position| (index, position)));
    }
    // Those with least choice go first, while their nodes still have room.
    leaving.sort_by_cached_key(|&(set, position)| {
        (sets::size(start.targets(set, position)), Reverse(sets[set].bytes))
    });

    let spread = start.clone().run(leaving.clone(), Evacuation::least_busy);
    if spread.1.is_empty() {
        return spread;
    }
    // Where room is short, spreading can use up a node that a later position needed.
    let packed = start.run(leaving, Evacuation::most_free);
    if packed.1.len() < spread.1.len() { packed } else { spread }
}

impl Evacuation<'_> {
    fn run(
        mut self,
        mut waiting: Vec<(usize, usize)>,
        pick: fn(&Self, u64, u64) -> Option<usize>,
    ) -> Evacuated {
        let mut moves = Vec::new();
        // A position that leaves a domain can make way for another of its set, so go round again.
        loop {
            let made = moves.len();
            for (set, position) in std::mem::take(&mut waiting) {
                let bytes = self.sets[set].bytes;
                let Some(to) = pick(&self, self.targets(set, position), bytes) else {
                    waiting.push((set, position));
                    continue;
                };
                self.nodes[set][position] = to;
                self.free[to] -= bytes;
                self.received[to] += bytes;
                moves.push(Move { set, position, to });
            }
            if moves.len() == made {
                waiting.sort_unstable();
                return (moves, waiting);
            }
        }
    }

    /// The nodes that have room for a position, and that its set and the domains allow.
    fn targets(&self, set: usize, position: usize) -> u64 {
        let others = mask_of(&self.nodes[set]) & !bit(self.nodes[set][position]);
        let open = self.model.domains().open_to(self.sets[set].layout, others) & self.available;
        members(open).filter(|&node| self.free[node] >= self.sets[set].bytes).map(bit).sum()
    }

    fn most_free(&self, targets: u64, _: u64) -> Option<usize> {
        members(targets).min_by_key(|&node| Reverse(self.free[node]))
    }

    /// The node that has received least, of those that cost about as little capacity as any.
    fn least_busy(&self, targets: u64, bytes: u64) -> Option<usize> {
        let levels = self.model.domains().levels(&self.free);
        let nodes = Domains::by_level(targets, &levels, &self.free);
        let left = |node: usize| {
            let mut free = self.free.clone();
            free[node] -= bytes;
            self.model.most(&free)
        };
        let enough = left(*nodes.first()?) - SPREADING_COST * bytes as f64;
        // Taking from a smaller virtual node never costs less.
        let cheap = nodes.partition_point(|&node| left(node) >= enough).max(1);
        nodes[..cheap].iter().copied().min_by_key(|&node| self.received[node])
    }
}
