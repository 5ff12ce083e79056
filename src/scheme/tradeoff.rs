//! The exact trade-off between storage and repair traffic, from the paper's min-cuts.
//!
//! A cut takes `k` nodes. Of each it cuts either the storage, `alpha`, or the links of `beta` from
//! those helpers that it has not taken before. It is cheapest to take the first kind first. So for
//! each number of them there is a least number of links, and those `k + 1` lines bound the trade-off.

use num_rational::Ratio;

use super::group::{Group, pairs};
use super::{Layout, Point};

/// What each node stores, and what a repair sends in all, for a file of size 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Corner {
    pub alpha: Ratio<usize>,
    pub gamma: Ratio<usize>,
}

/// Entry `[taken][stores]` is a least cost over the ways to take `taken` nodes, of which `stores`
/// are cut at their storage.
type Costs = Vec<Vec<usize>>;

fn costs(size: usize, cost: impl Fn(usize, usize) -> usize) -> Costs {
    (0..=size).map(|taken| (0..=taken).map(|stores| cost(taken, stores)).collect()).collect()
}

fn entries(costs: &Costs) -> impl Iterator<Item = (usize, usize, usize)> {
    let rows = costs.iter().enumerate();
    rows.flat_map(|(taken, row)| row.iter().enumerate().map(move |(s, &cost)| (taken, s, cost)))
}

/// The costs of two disjoint sets of nodes together. `extra` is what their choices add jointly,
/// given the left's `stores` and the right's `taken - stores`.
fn join(left: &Costs, right: &Costs, extra: impl Fn(usize, usize) -> usize) -> Costs {
    let mut joint = costs(left.len() + right.len() - 2, |_, _| usize::MAX);
    for (taken, stores, cost) in entries(left) {
        for (more, more_stores, more_cost) in entries(right) {
            let least = &mut joint[taken + more][stores + more_stores];
            *least = (*least).min(cost + more_cost + extra(stores, more - more_stores));
        }
    }
    joint
}

/// The fewest links cut within a group.
fn links(group: Group) -> Costs {
    // Each node cut at its links saves one for every node taken before it, except those that are
    // not its helpers. Count the exceptions: its own family, and for family 0 the negative family.
    let kin = |size| costs(size, |taken, stores| pairs(taken) - pairs(stores));
    let whole = kin(group.family_size());
    let negative = |stores: usize| stores.saturating_sub(group.leftover());
    let last = join(&whole, &kin(group.leftover()), |stores, linked| negative(stores) * linked);
    let exceptions = (1..group.whole_families()).fold(last, |all, _| join(&all, &whole, |_, _| 0));
    costs(group.size, |taken, stores| {
        group.d * (taken - stores) + exceptions[taken][stores] - (pairs(taken) - pairs(stores))
    })
}

/// The corners of the region where `stores · alpha + links[stores] · beta >= 1` for every `stores`,
/// least storage first. They are the edges of the lower convex hull of `links`.
fn corners(links: &[usize], d: usize) -> Vec<Corner> {
    let mut corners = Vec::new();
    let mut from = 0;
    while links[from] > 0 {
        let slope = |to: usize| Ratio::new(links[from] - links[to], to - from);
        // Of equal slopes this takes the last, and so skips the points along an edge.
        let to = (from + 1..links.len()).max_by_key(|&to| slope(to));
        let to = to.expect("a cut of storage alone has no links");
        let file = links[from] * to - links[to] * from;
        corners.push(Corner {
            alpha: Ratio::new(links[from] - links[to], file),
            gamma: Ratio::new(d * (to - from), file),
        });
        from = to;
    }
    corners.reverse();
    corners
}

fn blind_links(k: usize, d: usize, stores: usize) -> usize {
    (stores..k).map(|before| d.saturating_sub(before)).sum()
}

/// The packets in a stripe when any `d` nodes may be helpers.
pub(crate) fn blind_packets(k: usize, d: usize) -> usize {
    blind_links(k, d, 0)
}

pub(crate) fn blind_corners(k: usize, d: usize) -> Vec<Corner> {
    corners(&Vec::from_iter((0..=k).map(|stores| blind_links(k, d, stores))), d)
}

/// Why no choice of helpers, however it changes over time, can beat a layout.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Optimality {
    /// No choice beats blind repair.
    NoChoiceHelps,
    /// It is the best at every point of the trade-off.
    WholeTradeoff,
    /// It is the best at the minimum-bandwidth point.
    MinimumBandwidth,
}

impl Layout {
    /// The corners for this layout's groups and families, least storage first.
    pub(crate) fn corners(&self) -> Vec<Corner> {
        let all = self.each_group().fold(vec![vec![0]], |all, g| join(&all, &links(g), |_, _| 0));
        corners(&all[self.k()], self.d())
    }

    /// Whether any choice of helpers beats blind repair: the paper's Proposition 1.
    pub(crate) fn selection_helps(&self) -> bool {
        let n = self.n();
        let k = self.k();
        let d = self.d();
        !(d == 1 && k == 3 && n % 2 == 1 || k <= n.div_ceil(n - d))
    }

    /// What the paper proves. `None` means that it is open, not that something better is known.
    pub(crate) fn optimality(&self) -> Option<Optimality> {
        let n = self.n();
        let k = self.k();
        let d = self.d();
        if !self.selection_helps() {
            Some(Optimality::NoChoiceHelps)
        } else if d.is_multiple_of(2) && n == d + 2 && k == n / 2 + 1 {
            Some(Optimality::WholeTradeoff)
        } else if k == n - 1 && self.point() == Point::Mbr && self.dashed_edges() == 0 {
            Some(Optimality::MinimumBandwidth)
        } else {
            None
        }
    }
}
