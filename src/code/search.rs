//! Finds scales for a GFR code's dashed edges, and proves them right for every set of nodes that the
//! layout promises. The search is seeded, but what it finds is stored, so it is free to change.

use super::gfr::{Coefficients, Graph};
use super::strips_on;
use crate::scheme::{Layout, sets};

/// The most sets of nodes that are checked. Each that is only just enough fails once in 65,536
/// draws, so with many more than this no draw would pass.
pub(super) const MAX_SETS: u64 = 50_000;

/// The most multiplications, by a high estimate, that checking one draw may take.
const MAX_WORK: u64 = 20_000_000_000;

const DRAWS: usize = 48;

/// With more sets that are only just enough, no draw from GF(256) is likely to pass.
const MAX_TIGHT_SETS_IN_GF256: usize = 800;

/// Whether the construction alone proves the code right. With no parity among the solid edges, each
/// node of family 0 has a Cauchy code of its own, which does not interact with the others.
pub(super) fn needs_no_search(graph: &Graph) -> bool {
    graph.dashed.is_empty() || graph.solid.len() == graph.packets
}

/// The most multiplications that it takes to check one set of nodes with `lost` missing.
pub(super) fn work_per_set(graph: &Graph, lost: usize) -> u64 {
    let unknown = graph.packets.min(lost * graph.d.min(lost) / 2).max(1);
    (2 * unknown as u64).pow(3)
}

pub(super) fn within_budget(layout: &Layout, graph: &Graph) -> bool {
    let count = sets::binomial(layout.n(), layout.survives());
    needs_no_search(graph)
        || count <= MAX_SETS && count * work_per_set(graph, layout.survives()) <= MAX_WORK
}

/// `None` if the check would take too long, or no draw passes.
pub(super) fn search(layout: &Layout, graph: &Graph) -> Option<Coefficients> {
    let count = graph.sources.len() * graph.d;
    if needs_no_search(graph) {
        return Some(Coefficients::Cauchy { width: graph.least_width(), scales: vec![1; count] });
    }
    if !within_budget(layout, graph) {
        return None;
    }
    let mut doubtful = Vec::new();
    sets::all_subsets(sets::first(graph.n), graph.n - layout.survives(), &mut |nodes| {
        if !graph.surely_decodes(nodes) {
            doubtful.push(nodes);
        }
        true
    });
    // The sets with least to spare go first, so that a bad draw fails early.
    doubtful.sort_by_cached_key(|&nodes| layout.packets_held(nodes));
    let tight = doubtful.partition_point(|&nodes| layout.packets_held(nodes) == graph.packets);
    let narrowest = if tight > MAX_TIGHT_SETS_IN_GF256 { 2 } else { graph.least_width() };

    let mut rng = fastrand::Rng::with_seed(0);
    for width in narrowest..=2 {
        let stored = graph.stored(width);
        let largest = if width == 1 { 0xff } else { 0xffff };
        for _ in 0..DRAWS {
            let scales = (0..count).map(|_| rng.u16(1..=largest)).collect();
            let coefficients = Coefficients::Cauchy { width, scales };
            let generator = graph.generator(&coefficients);
            let decodes =
                |&nodes: &u64| generator.spans(&strips_on(&stored, generator.strips(), nodes));
            if doubtful.iter().all(decodes) {
                return Some(coefficients);
            }
        }
    }
    None
}
