//! Stripe sets as the planner sees them, and masks of nodes.

use crate::scheme::{Layout, MAX_NODES};

/// A stripe set.
#[derive(Clone, Debug)]
pub struct Set<'a> {
    pub layout: &'a Layout,
    /// The node at each position. One past the planner's last is leaving the pool.
    pub nodes: Vec<usize>,
    /// The bytes on each of its nodes.
    pub bytes: u64,
}

/// One position of one set goes to another node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    pub set: usize,
    pub position: usize,
    pub to: usize,
}

impl Set<'_> {
    pub(super) fn mask(&self) -> u64 {
        mask_of(&self.nodes)
    }
}

/// The bytes of files for each byte on one node of a set.
pub(super) fn rate(layout: &Layout) -> f64 {
    layout.packets() as f64 / layout.packets_per_node() as f64
}

/// The bytes of files that the sets hold.
pub(super) fn stored(sets: &[Set]) -> f64 {
    sets.iter().map(|set| set.bytes as f64 * rate(set.layout)).sum()
}

/// The bytes that a rebuild reads for each byte lost, where each layout has so many bytes of files.
pub fn repair_traffic<'a>(contents: impl Iterator<Item = (&'a Layout, u64)>) -> Option<f64> {
    let (stored, sent) = contents.fold((0.0, 0.0), |(stored, sent), (layout, files)| {
        let raw = files as f64 * layout.overhead();
        (stored + raw, sent + raw * layout.repair_traffic())
    });
    (stored > 0.0).then(|| sent / stored)
}

/// The mask of one node, which is empty for a node that no mask can hold.
pub(super) fn bit(node: usize) -> u64 {
    if node < MAX_NODES { 1 << node } else { 0 }
}

pub(super) fn mask_of(nodes: &[usize]) -> u64 {
    nodes.iter().fold(0, |mask, &node| mask | bit(node))
}

pub(super) fn members(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let node = mask.trailing_zeros() as usize;
        mask &= mask.checked_sub(1)?;
        Some(node)
    })
}

/// `free`, with nothing left on the nodes outside `mask`.
pub(super) fn only(free: &[u64], mask: u64) -> Vec<u64> {
    let keep = |(node, &bytes): (usize, &u64)| if mask & bit(node) != 0 { bytes } else { 0 };
    free.iter().enumerate().map(keep).collect()
}
