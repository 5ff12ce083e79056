//! The search for good layouts: the best group sizes, and the order in which to offer layouts.

use std::cmp::Reverse;

use super::group::{Group, least_sums};
use super::{Layout, Point, Scheme, sets};

/// Layouts that store at most this many percent more than the best count as equally compact.
pub(crate) const SLACK_PERCENT: usize = 3;

/// Some groups, with the fewest packets that are left in them after each number of losses.
#[derive(Clone)]
struct Grouping {
    sizes: Vec<usize>,
    left: Vec<usize>,
    dashed: usize,
}

impl Grouping {
    fn is_as_good_as(&self, other: &Grouping) -> bool {
        self.dashed <= other.dashed && self.left.iter().zip(&other.left).all(|(a, b)| a >= b)
    }
}

impl Layout {
    /// The generalized family-plus layout for the same (n, k, d) that has the most packets, and
    /// then the fewest dashed edges. Among equals it is the default grouping.
    pub(crate) fn best_grouped(&self) -> Layout {
        let n = self.n();
        let k = self.k();
        let d = self.d();
        // For each number of nodes, the groupings that no other beats after every number of losses.
        let mut best = vec![Vec::new(); n + 1];
        best[0].push(Grouping { sizes: Vec::new(), left: vec![0], dashed: 0 });
        for size in (d + 1..=n).rev() {
            let group = Group { start: 0, size, d };
            let mut left = group.least_packets(sets::first(size));
            left.reverse();
            for total in size..=n {
                for smaller in best[total - size].clone() {
                    let mut larger = Grouping {
                        sizes: [smaller.sizes, vec![size]].concat(),
                        left: least_sums(&smaller.left, &left),
                        dashed: smaller.dashed + group.dashed_edges(),
                    };
                    larger.left.truncate(n - k + 1);
                    if !best[total].iter().any(|other| other.is_as_good_as(&larger)) {
                        best[total].retain(|other| !larger.is_as_good_as(other));
                        best[total].push(larger);
                    }
                }
            }
        }
        let found = best.swap_remove(n).into_iter().map(|grouping| Some(grouping.sizes));
        [None]
            .into_iter()
            .chain(found)
            .filter_map(|groups| Layout::new(n, k, d, Scheme::FamilyPlus, groups, Point::Mbr).ok())
            .min_by_key(|layout| (Reverse(layout.packets()), layout.dashed_edges()))
            .expect("the default grouping is valid")
    }
}

/// Sorts layouts with the same n and k, best first, those at the minimum-bandwidth point leading.
///
/// Of those, the most compact come first, the simplest of them ahead: no dashed edges, then few
/// helpers. At the minimum-storage point all are equally compact, and less traffic is better.
pub(crate) fn rank(layouts: &mut [Layout]) {
    let mbr = layouts.iter().filter(|layout| layout.point() == Point::Mbr);
    let least = mbr.map(Layout::overhead).fold(f64::INFINITY, f64::min);
    let compact = least * (1.0 + SLACK_PERCENT as f64 / 100.0);
    layouts.sort_by(|a, b| {
        let cost = |layout: &Layout| match layout.point() {
            Point::Mbr => layout.overhead().max(compact),
            Point::Msr => layout.repair_traffic(),
        };
        let is_msr = |layout: &Layout| layout.point() == Point::Msr;
        let complexity = |layout: &Layout| (layout.dashed_edges() > 0, layout.d());
        (is_msr(a).cmp(&is_msr(b)))
            .then(cost(a).total_cmp(&cost(b)))
            .then(complexity(a).cmp(&complexity(b)))
    });
}
