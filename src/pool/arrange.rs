//! Which of a new set's nodes takes which position.
//!
//! The members of a family share no packet. So if a domain lies within one family, every packet
//! that is lost with it has a copy elsewhere.

use std::cmp::Reverse;

use super::domains::Domains;
use super::set::members;
use crate::scheme::{Layout, Point, sets};

/// The positions of each family.
fn families(layout: &Layout) -> Vec<Vec<usize>> {
    let mut families = Vec::new();
    for group in layout.each_group() {
        let positions: Vec<usize> = group.positions().collect();
        families.extend(positions.chunks(group.family_size()).map(<[usize]>::to_vec));
    }
    families
}

/// The node at each position, of the `n` in `nodes`. Without domains they are in order.
pub(super) fn arrange(layout: &Layout, nodes: u64, domains: &Domains) -> Vec<usize> {
    if layout.point() == Point::Msr {
        return members(nodes).collect();
    }
    let mut together: Vec<u64> =
        domains.masks().map(|mask| mask & nodes).filter(|&mask| sets::size(mask) > 1).collect();
    together.sort_by_key(|&mask| Reverse(sets::size(mask)));

    let mut open = families(layout);
    let mut placed = vec![None; layout.n()];
    let mut rest = nodes;
    for mut domain in together {
        while sets::size(domain) > 1 {
            // The tightest family that takes the whole domain, or else the one that takes most.
            let size = sets::size(domain);
            let misfit = |room: usize| (room < size, room.abs_diff(size));
            let with_room = open.iter_mut().filter(|family| family.len() > 1);
            let Some(family) = with_room.min_by_key(|family| misfit(family.len())) else { break };
            for (position, node) in family.drain(..size.min(family.len())).zip(members(domain)) {
                placed[position] = Some(node);
                domain &= !(1 << node);
                rest &= !(1 << node);
            }
        }
    }
    let mut rest = members(rest);
    placed.into_iter().filter_map(|node| node.or_else(|| rest.next())).collect()
}
