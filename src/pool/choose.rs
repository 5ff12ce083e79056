//! Where the next share of data goes.
//!
//! The ideal set has the layout that is to hold most, on the largest virtual nodes. It loses no capacity,
//! and it takes equal nodes in turn. An existing set is used instead if a look ahead shows that
//! this loses next to nothing, and the more sets there are, the more it may lose.

use super::arrange::arrange;
use super::capacity::Model;
use super::set::{Set, bit, members, only, rate, stored};
use crate::scheme::{Layout, sets};

/// The share of the pool that is looked ahead.
const STEP: f64 = 1.0 / 256.0;

/// The share of a step that may be lost to reuse a set, while there are few.
const TOLERANCE: f64 = 0.002;

/// The tolerance doubles with every so many sets, up to a limit.
const SETS_PER_DOUBLING: f64 = 48.0;
const MAX_TOLERANCE: f64 = 0.015;

/// In how many steps the filling of a pool is simulated.
const FORECAST_STEPS: f64 = 64.0;

/// How many existing sets are looked ahead for.
const TRIES: usize = 12;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Choice {
    /// An index into the existing sets.
    Existing(usize),
    New {
        layout: Layout,
        nodes: Vec<usize>,
    },
}

/// A layout on some nodes, in whichever order.
#[derive(Clone, Copy, PartialEq)]
struct Candidate<'a> {
    layout: &'a Layout,
    nodes: u64,
}

struct Chooser<'a> {
    model: &'a Model,
    free: &'a [u64],
    away: u64,
    /// The bytes of files that still fit.
    capacity: f64,
    /// The bytes of files that are looked ahead.
    step: f64,
}

pub(super) fn next_set(model: &Model, free: &[u64], away: u64, existing: &[Set]) -> Option<Choice> {
    let depths = model.best_depths(free);
    let capacity = model.files(&depths);
    let chooser =
        Chooser { model, free, away, capacity, step: STEP * (capacity + stored(existing)) };
    let spanning = existing.iter().filter(|set| set.nodes.len() == free.len());
    let single = model.single_stripe(free, spanning.map(|set| set.bytes as f64).sum());
    let layout = single.or(main_layout(model, &depths))?;
    let ideal = chooser.ideal(layout);
    if model.rotates(layout) && sets::size(ideal.nodes) == layout.n() {
        return Some(emptiest_rotation(layout, existing));
    }

    let allowed = allowed_sets(model, existing);
    let same = allowed.iter().find(|(_, candidate)| *candidate == ideal).map(|&(index, _)| index);
    // The first sets all differ, so that a rebuild has many nodes to read from and write to.
    let varied = single.is_none() && allowed.len() >= free.len();
    let reused = if same.is_none() && varied { chooser.substitute(ideal, &allowed) } else { same };
    Some(match reused {
        Some(index) => Choice::Existing(index),
        None => {
            let nodes = arrange(layout, ideal.nodes, model.domains());
            Choice::New { layout: layout.clone(), nodes }
        }
    })
}

/// Of the orders of all nodes that each have the parity on others, the one that holds least.
fn emptiest_rotation(layout: &Layout, existing: &[Set]) -> Choice {
    let n = layout.n();
    let rotation = |offset: usize| {
        let nodes = Vec::from_iter((0..n).map(|position| (position + offset) % n));
        match existing.iter().rposition(|set| set.layout == layout && set.nodes == nodes) {
            Some(index) => (existing[index].bytes, Choice::Existing(index)),
            None => (0, Choice::New { layout: layout.clone(), nodes }),
        }
    };
    let rotations = (0..n).step_by(n - layout.k()).map(rotation);
    rotations.min_by_key(|&(bytes, _)| bytes).expect("a layout has nodes").1
}

/// The layout that is to hold most.
fn main_layout<'a>(model: &'a Model, depths: &[f64]) -> Option<&'a Layout> {
    let files = model.layouts().iter().zip(depths).map(|(l, depth)| (l, depth * rate(l)));
    files.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(layout, _)| layout)
}

/// The bytes of files that ideal sets take while nodes are `away`. Those sets drain the nodes that are
/// here first, which can strand room, so the filling is simulated until it has placed `enough`.
pub(super) fn fits_while_away(model: &Model, free: &[u64], away: u64, enough: f64) -> f64 {
    let mut free = free.to_vec();
    let step = model.most(&free) / FORECAST_STEPS;
    let mut placed = 0.0;
    loop {
        let depths = model.best_depths(&free);
        let capacity = model.files(&depths);
        if placed >= enough {
            return placed + capacity;
        }
        let layout = model.single_stripe(&free, 0.0).or(main_layout(model, &depths));
        let Some(layout) = layout else { return placed };
        let nodes = Chooser { model, free: &free, away, capacity, step }.ideal(layout).nodes;
        let room = members(nodes).map(|node| free[node]).min().unwrap_or(0);
        let depth = ((step / rate(layout)).ceil() as u64).min(room);
        if depth == 0 || sets::size(nodes) < layout.n() {
            return placed;
        }
        members(nodes).for_each(|node| free[node] -= depth);
        placed += depth as f64 * rate(layout);
    }
}

/// The distinct sets that the policy and the domains allow, each with its last index.
fn allowed_sets<'a>(model: &Model, existing: &[Set<'a>]) -> Vec<(usize, Candidate<'a>)> {
    let is_allowed = |set: &Set| {
        let width = set.layout.n();
        set.nodes.len() == width
            && model.domains().widest(set.mask()) == width
            && model.layouts().iter().any(|layout| layout.n() == width && layout == set.layout)
    };
    let sets = existing.iter().enumerate().rev().filter(|(_, set)| is_allowed(set));
    let mut allowed: Vec<_> = sets
        .map(|(index, set)| (index, Candidate { layout: set.layout, nodes: set.mask() }))
        .collect();
    allowed.sort_by_key(|(_, candidate)| candidate.nodes);
    allowed.dedup_by_key(|(_, candidate)| candidate.nodes);
    allowed
}

impl Chooser<'_> {
    /// The largest virtual nodes of the nodes that are here, and only then nodes that are away.
    fn ideal<'l>(&self, layout: &'l Layout) -> Candidate<'l> {
        let domains = self.model.domains();
        let here = domains.virtual_nodes(&only(self.free, !self.away));
        let mut nodes: u64 = here.iter().take(layout.n()).map(|vnode| bit(vnode.node)).sum();
        if here.len() < layout.n() {
            for vnode in domains.virtual_nodes(&only(self.free, self.away)) {
                let wider = nodes | bit(vnode.node);
                if sets::size(wider) <= domains.widest(wider).min(layout.n()) {
                    nodes = wider;
                }
            }
        }
        Candidate { layout, nodes }
    }

    /// The existing set that is nearly as good as `ideal`, if there is one.
    fn substitute(&self, ideal: Candidate, allowed: &[(usize, Candidate)]) -> Option<usize> {
        let domains = self.model.domains();
        let with_room: u64 = members(domains.all()).filter(|&n| self.free[n] > 0).map(bit).sum();
        let complete = domains.widest(with_room & !self.away);
        let levels = domains.levels(self.free);
        // Draining the freest node keeps the pool even, and brings a new node into use.
        let freest = members(ideal.nodes & !self.away).max_by_key(|&node| self.free[node]);
        // The last step of a full pool would otherwise take a new set for each node that runs out.
        let freest = freest.filter(|_| self.capacity > self.step);
        let fits = |candidate: &Candidate| {
            let width = candidate.layout.n();
            candidate.nodes & !with_room == 0
                && freest.is_none_or(|node| candidate.nodes & bit(node) != 0)
                && sets::size(candidate.nodes & self.away) <= width.saturating_sub(complete)
                && (width <= complete || width == ideal.layout.n())
        };
        let room = |candidate: &Candidate| {
            let nodes = members(candidate.nodes).map(|node| levels[node] + self.free[node] as f64);
            nodes.sum::<f64>() / candidate.layout.n() as f64
        };
        let mut fitting: Vec<_> = allowed
            .iter()
            .filter(|(_, candidate)| fits(candidate))
            .map(|(i, s)| (*i, *s, room(s)))
            .collect();
        let other_width = |candidate: &Candidate| candidate.layout.n() != ideal.layout.n();
        fitting.sort_by(|a, b| other_width(&a.1).cmp(&other_width(&b.1)).then(b.2.total_cmp(&a.2)));

        let tolerance = TOLERANCE * (allowed.len() as f64 / SETS_PER_DOUBLING).exp2();
        let most = self.loss(ideal) + tolerance.min(MAX_TOLERANCE);
        let mut tried = fitting.into_iter().take(TRIES);
        let cheap = |candidate| self.capacity <= self.step || self.loss(candidate) <= most;
        tried.find(|&(_, candidate, _)| cheap(candidate)).map(|(index, ..)| index)
    }

    /// The capacity that a step into `candidate` wastes, for each byte of files in it.
    fn loss(&self, candidate: Candidate) -> f64 {
        let room = members(candidate.nodes).map(|node| self.free[node]).min().unwrap_or(0);
        let depth = ((self.step / rate(candidate.layout)).ceil() as u64).min(room);
        let mut after = self.free.to_vec();
        for node in members(candidate.nodes) {
            after[node] -= depth;
        }
        let files = depth as f64 * rate(candidate.layout);
        (self.capacity - self.model.most(&after) - files) / files
    }
}
