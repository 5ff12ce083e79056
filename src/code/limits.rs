//! Which layouts have a code. Deciding takes no search, so a refusal comes at once.

use super::clay::{self, MAX_LAYERS};
use super::gfr::Graph;
use super::linearized::{self, MAX_DATA_STRIPS, MAX_HELPERS};
use super::search::{self, MAX_SETS};
use crate::scheme::{Layout, Point, Scheme, sets};

/// No verified code can be had for a layout. The message names the nearest layouts that have one.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{layout} cannot be built: {cause}; the nearest layouts that can are {}", list(.nearest))]
pub struct BuildError {
    layout: Box<Layout>,
    cause: String,
    nearest: Vec<Layout>,
}

fn list(layouts: &[Layout]) -> String {
    layouts.iter().map(Layout::to_string).collect::<Vec<_>>().join(", ")
}

impl BuildError {
    pub(super) fn new(layout: &Layout, cause: String) -> BuildError {
        BuildError { layout: Box::new(layout.clone()), cause, nearest: nearest(layout) }
    }

    /// Layouts for as many nodes that can be built and have no larger `k`, nearest first.
    pub fn nearest(&self) -> &[Layout] {
        &self.nearest
    }
}

/// Why the layout cannot be built, if it cannot.
pub(crate) fn obstacle(layout: &Layout) -> Option<String> {
    match layout.point() {
        Point::Msr => clay::layers(layout).is_none().then(|| {
            let grid = layout.grid();
            format!(
                "it needs {}^{} strips on each node, and the limit is {MAX_LAYERS}",
                grid.height, grid.columns
            )
        }),
        Point::Mbr if linearized::fits(layout.d(), layout.packets()) => None,
        Point::Mbr => (!search::within_budget(layout, &Graph::new(layout))).then(|| {
            let count = sets::binomial(layout.n(), layout.survives());
            format!(
                "its dashed edges are too many to check ({count} sets of nodes; the limit is \
                 {MAX_SETS}, or fewer with many packets), and it is too large for the code that \
                 needs no check (d up to {MAX_HELPERS}, d times packets up to {MAX_DATA_STRIPS})"
            )
        }),
    }
}

fn nearest(layout: &Layout) -> Vec<Layout> {
    let n = layout.n();
    let k = layout.k();
    let d = layout.d();
    let mut others: Vec<_> = (1..=k).flat_map(|k| (1..n).map(move |d| (k, d))).collect();
    // A smaller k costs space, so another d comes first.
    others.sort_by_key(|&(other_k, other_d)| 4 * (k - other_k) + d.abs_diff(other_d));
    let regrouped = Layout::without_dashes(n, k, Scheme::FamilyPlus).ok();
    let regrouped = regrouped.filter(|_| layout.point() == Point::Mbr);
    let mut nearest: Vec<Layout> = others
        .into_iter()
        .filter_map(|(k, d)| Layout::new(n, k, d, layout.scheme(), None, layout.point()).ok())
        .filter(|other| other != layout && obstacle(other).is_none())
        .take(2)
        .collect();
    nearest.extend(regrouped.filter(|other| !nearest.contains(other)));
    nearest
}
