//! A pool that only counts bytes, and checks every answer of its planner.

use crate::pool::choose::Choice;
use crate::pool::planner::Planner;
use crate::pool::policy::Policy;
use crate::pool::set::{Move, Set, mask_of, rate};
use crate::scheme::{Layout, Point, Scheme};

pub const TB: u64 = 1_000_000_000_000;
pub const ALL: u64 = u64::MAX;
pub const POINTS: [Point; 2] = [Point::Mbr, Point::Msr];

pub fn policy(survive: usize, point: Point) -> Policy {
    Policy::pool(survive, point)
}

pub fn fixed(n: usize, k: usize, d: usize) -> Policy {
    let layout = Layout::new(n, k, d, Scheme::FamilyPlus, None, Point::Mbr).unwrap();
    Policy::fixed(layout)
}

/// What `init` picks for one stripe over `n` nodes.
pub fn single_stripe(n: usize, point: Point) -> Layout {
    let usual = Layout::for_nodes(n).unwrap();
    let msr = |d| Layout::new(n, usual.k(), d, Scheme::FamilyPlus, None, point).ok();
    match point {
        Point::Mbr => usual,
        Point::Msr => {
            (1..n).rev().filter_map(msr).find(|l| crate::code::obstacle(l).is_none()).unwrap()
        }
    }
}

/// Each line of the reference vectors as an empty pool, with the bytes that it can hold.
pub fn vectors() -> Vec<(Pool, f64)> {
    #[derive(serde::Deserialize)]
    struct Line {
        sizes: Vec<u64>,
        domains: Option<Vec<char>>,
        survive: usize,
        point: Point,
        usable: f64,
    }
    let pool = |line: &str| {
        let line: Line = serde_json::from_str(line).unwrap();
        let domain = |node: usize| line.domains.as_ref().map(|names| names[node] as usize);
        let domains = (0..line.sizes.len()).map(domain).collect();
        let pool = Pool::in_domains(policy(line.survive, line.point), &line.sizes, domains);
        (pool, line.usable * TB as f64)
    };
    include_str!("../../../tests/codes/pools.jsonl").lines().map(pool).collect()
}

#[derive(Clone, Debug)]
pub struct Stored {
    pub layout: Layout,
    pub nodes: Vec<usize>,
    pub bytes: u64,
}

#[derive(Clone)]
pub struct Pool {
    pub policy: Policy,
    pub domains: Vec<Option<usize>>,
    pub planner: Planner,
    pub free: Vec<u64>,
    pub sets: Vec<Stored>,
    /// What it was made from, for messages.
    pub name: String,
}

impl Pool {
    pub fn new(policy: Policy, terabytes: &[u64]) -> Pool {
        Pool::in_domains(policy, terabytes, vec![None; terabytes.len()])
    }

    pub fn in_domains(policy: Policy, terabytes: &[u64], domains: Vec<Option<usize>>) -> Pool {
        let planner = Planner::new(&policy, &domains).unwrap();
        let named: Vec<_> = domains.iter().flatten().collect();
        let name = format!("{terabytes:?} in {named:?}, {} at {}", policy.survive, policy.point);
        let free = terabytes.iter().map(|size| size * TB).collect();
        Pool { policy, domains, planner, free, sets: Vec::new(), name }
    }

    /// Unequal nodes, and in every other pool some domains.
    pub fn random(rng: &mut fastrand::Rng, nodes: usize) -> Pool {
        let sizes: Vec<u64> = (0..nodes).map(|_| rng.u64(1..=20)).collect();
        let policy = policy(rng.usize(1..=3), POINTS[rng.usize(..2)]);
        let count = rng.bool().then(|| rng.usize(3..=nodes / 2 + 2));
        let mut domain = |node| count.map(|count| if node < 3 { node } else { rng.usize(..count) });
        Pool::in_domains(policy, &sizes, (0..nodes).map(&mut domain).collect())
    }

    pub fn add(&mut self, terabytes: u64, domain: Option<usize>) {
        self.free.push(terabytes * TB);
        self.domains.push(domain);
        self.planner = Planner::new(&self.policy, &self.domains).unwrap();
    }

    pub fn view(&self) -> Vec<Set<'_>> {
        let sets = self.sets.iter();
        sets.map(|set| Set { layout: &set.layout, nodes: set.nodes.clone(), bytes: set.bytes })
            .collect()
    }

    pub fn capacity(&self) -> f64 {
        self.planner.capacity(&self.free) as f64
    }

    pub fn stored(&self) -> f64 {
        self.sets.iter().map(|set| set.bytes as f64 * rate(&set.layout)).sum()
    }

    pub fn total(&self) -> f64 {
        self.stored() + self.capacity()
    }

    /// Writes up to `files` bytes into the next set, and returns that set.
    pub fn write(&mut self, files: f64, away: u64) -> Option<&Stored> {
        let index = match self.planner.next_set(&self.free, away, &self.view())? {
            Choice::Existing(index) => index,
            Choice::New { layout, nodes } => {
                self.sets.push(Stored { layout, nodes, bytes: 0 });
                self.sets.len() - 1
            }
        };
        self.check(index);
        let set = &mut self.sets[index];
        let room = set.nodes.iter().map(|&node| self.free[node]).min().unwrap();
        assert!(room > 0, "{}: {set:?} has a full node", self.name);
        let bytes = room.min((files / rate(&set.layout)).ceil() as u64);
        set.bytes += bytes;
        for &node in &set.nodes {
            self.free[node] -= bytes;
        }
        Some(set)
    }

    /// Fills `part` of the pool, in writes of one in `shares` of it. Returns the bytes written.
    pub fn fill_to(&mut self, part: f64, shares: u32) -> f64 {
        let before = self.stored();
        let total = self.total();
        while self.stored() < part * total && self.write(total / f64::from(shares), 0).is_some() {}
        self.stored() - before
    }

    pub fn fill(&mut self, shares: u32) -> f64 {
        self.fill_to(f64::INFINITY, shares)
    }

    /// Deletes a random part of every set. The sets remain.
    pub fn delete(&mut self, rng: &mut fastrand::Rng) {
        for set in &mut self.sets {
            let bytes = rng.u64(0..=set.bytes);
            set.bytes -= bytes;
            for &node in &set.nodes {
                self.free[node] += bytes;
            }
        }
    }

    /// Cuts the sets into pieces of at most a 64th of the fullest node's data.
    pub fn cut(&mut self) {
        let most = (0..self.free.len()).map(|node| self.used(node)).max().unwrap() / 64 + 1;
        for mut set in std::mem::take(&mut self.sets) {
            while set.bytes > most {
                self.sets.push(Stored { bytes: most, ..set.clone() });
                set.bytes -= most;
            }
            self.sets.push(set);
        }
    }

    pub fn used(&self, node: usize) -> u64 {
        self.sets.iter().filter(|set| set.nodes.contains(&node)).map(|set| set.bytes).sum()
    }

    /// Makes the moves, each of which must fit, and returns what each node received.
    pub fn apply(&mut self, moves: &[Move]) -> Vec<u64> {
        let mut received = vec![0; self.free.len()];
        for &Move { set, position, to } in moves {
            let bytes = self.sets[set].bytes;
            let from = std::mem::replace(&mut self.sets[set].nodes[position], to);
            self.free[to] = self.free[to].checked_sub(bytes).expect("a move must fit");
            if let Some(free) = self.free.get_mut(from) {
                *free += bytes;
            }
            received[to] += bytes;
            self.check(set);
        }
        received
    }

    fn check(&self, index: usize) {
        let set @ Stored { layout, nodes, .. } = &self.sets[index];
        assert_eq!(mask_of(nodes).count_ones() as usize, layout.n(), "{}: {set:?}", self.name);
        assert!(layout.survives() >= self.policy.survive);
        let domain = |node: &usize| self.domains.get(*node).copied().flatten();
        for name in nodes.iter().filter_map(domain) {
            let count = nodes.iter().filter(|node| domain(node) == Some(name)).count();
            assert!(count <= layout.n() - layout.k(), "{}: {set:?}", self.name);
        }
    }
}
