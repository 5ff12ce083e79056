//! What a pool promises, and the layouts that it may use to keep that promise.

use serde::{Deserialize, Serialize};

use crate::code::obstacle;
use crate::scheme::{Layout, MAX_NODES, Point, Scheme};

/// Up to this many nodes a set may span the pool, if that holds more. A larger pool leaves a node out of every set, to
/// heal onto, and makes sets wider than this only where they would otherwise waste space.
pub(super) const USUAL_WIDTH: usize = 8;

/// Sets are wide enough once they hold this share of what one stripe over all nodes would.
const WIDE_ENOUGH: f64 = 0.96;

/// More would make a segment's strips too small, or the least segment too large.
const MAX_STRIPS_PER_NODE: usize = 64;

#[derive(Clone, PartialEq, Debug, Serialize, Deserialize)]
pub struct Policy {
    /// How many nodes may be lost, whichever they are.
    pub survive: usize,
    pub point: Point,
    /// The point that data goes to as the pool fills, if it has another.
    #[serde(default)]
    pub cold_point: Option<Point>,
    /// The layout of every set, if it is fixed. It then overrides the other two.
    pub layout: Option<Layout>,
}

/// Why no pool of these nodes can keep a policy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Infeasible {
    #[error("a pool has from 2 to {MAX_NODES} nodes, not {nodes}")]
    Nodes { nodes: usize },
    #[error("a pool of {nodes} nodes can survive from 1 to {} losses, not {survive}", .nodes.saturating_sub(1))]
    Survive { survive: usize, nodes: usize },
    #[error("the layout needs {width} nodes, but there are {nodes}")]
    TooFewNodes { width: usize, nodes: usize },
    #[error("{layout} cannot be built: {cause}")]
    NoCode { layout: Box<Layout>, cause: String },
    #[error(
        "a stripe set needs {width} nodes, at most {per_domain} of them in one domain, \
         but these domains allow only {allowed}"
    )]
    Domains { width: usize, per_domain: usize, allowed: usize },
}

impl Policy {
    pub fn fixed(layout: Layout) -> Policy {
        let pool = Policy::pool(layout.n() - layout.k(), layout.point());
        Policy { layout: Some(layout), ..pool }
    }

    pub fn pool(survive: usize, point: Point) -> Policy {
        Policy { survive, point, cold_point: None, layout: None }
    }

    pub fn auto(survive: usize) -> Policy {
        Policy { cold_point: Some(Point::Msr), ..Policy::pool(survive, Point::Mbr) }
    }

    pub fn is_auto(&self) -> bool {
        self.cold_point.is_some() && self.layout.is_none()
    }

    /// Whether a change to this policy leaves data that was stored under `before` as it is.
    pub fn keeps_data_of(&self, before: &Policy) -> bool {
        self.is_auto() && !before.is_auto() && self.survive == before.survive
    }

    /// The most positions of a new set in one domain.
    pub(super) fn per_domain(&self) -> usize {
        self.layout.as_ref().map_or(self.survive, |layout| layout.n() - layout.k())
    }

    /// Whether all data is stored once, on one node.
    pub fn is_single(&self) -> bool {
        self.layout.as_ref().is_some_and(|layout| layout.n() == 1)
    }

    /// The layouts for new sets, narrowest first, where the domains allow `allowed` positions.
    pub(super) fn layouts(&self, nodes: usize, allowed: usize) -> Result<Vec<Layout>, Infeasible> {
        let mut layouts = match &self.layout {
            Some(layout) => vec![check_fixed(layout, nodes)?],
            None => self.each_width(nodes)?,
        };
        let width = layouts.first().map_or(nodes, Layout::n);
        layouts.retain(|layout| layout.n() <= allowed);
        if layouts.is_empty() {
            return Err(Infeasible::Domains { width, per_domain: self.per_domain(), allowed });
        }
        Ok(layouts)
    }

    fn each_width(&self, nodes: usize) -> Result<Vec<Layout>, Infeasible> {
        let survive = self.survive;
        if !(1..nodes).contains(&survive) {
            return Err(Infeasible::Survive { survive, nodes });
        }
        let widest = if nodes <= USUAL_WIDTH { nodes } else { (nodes - 1).max(survive + 1) };
        let whole = self.of_width(nodes).map_or(0.0, |layout| layout.overhead());
        let mut layouts = Vec::new();
        let mut least = f64::INFINITY;
        for layout in (survive + 1..=widest).filter_map(|width| self.of_width(width)) {
            if layout.n() > USUAL_WIDTH && least * WIDE_ENOUGH <= whole + 1e-9 {
                break;
            }
            least = least.min(layout.overhead());
            layouts.push(layout);
        }
        Ok(layouts)
    }

    /// At `mbr` every repair is a plain copy. At `msr` more helpers send less in all.
    fn of_width(&self, n: usize) -> Option<Layout> {
        let k = n - self.survive;
        match self.point {
            Point::Mbr => Layout::without_dashes(n, k, Scheme::FamilyPlus).ok(),
            Point::Msr => (k..n)
                .rev()
                .filter_map(|d| Layout::new(n, k, d, Scheme::FamilyPlus, None, Point::Msr).ok())
                .find(has_few_strips),
        }
    }
}

fn has_few_strips(layout: &Layout) -> bool {
    let grid = layout.grid();
    grid.height.checked_pow(grid.columns as u32).is_some_and(|count| count <= MAX_STRIPS_PER_NODE)
}

fn check_fixed(layout: &Layout, nodes: usize) -> Result<Layout, Infeasible> {
    if layout.n() > nodes {
        return Err(Infeasible::TooFewNodes { width: layout.n(), nodes });
    }
    match obstacle(layout) {
        Some(cause) => Err(Infeasible::NoCode { layout: Box::new(layout.clone()), cause }),
        None => Ok(layout.clone()),
    }
}
