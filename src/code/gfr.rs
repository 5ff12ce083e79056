//! The generalized fractional repetition code: nodes are vertices, and packets are edges.
//!
//! The solid edges carry a systematic code in which any `packets` of them give the data. The dashed
//! edges of a node in family 0 extend its own `d` packets by a Cauchy code.
//! Stored data depends on every order fixed here.

use super::field::{cauchy, wide_matrix, wide_mul};
use super::kernel::BEST;
use super::solve::Generator;
use super::{Matrix, RepairPlan, Share, linearized};
use crate::scheme::{Layout, sets};

/// What a GFR code has beyond its layout.
pub(super) enum Coefficients {
    /// The solid edges carry a Cauchy code.
    Cauchy {
        /// Strips in a packet: 1 over GF(256), 2 over GF(2^16).
        width: usize,
        /// For each node of a family 0, in order, a nonzero factor for each of its packets in its
        /// dashed edges. This is all that a search chooses.
        scales: Vec<u16>,
    },
    /// The solid edges carry the code of [`linearized`], and a packet has `d` strips.
    Linearized,
}

pub(super) struct Graph {
    pub n: usize,
    pub d: usize,
    /// Data packets. They are the first solid edges.
    pub packets: usize,
    /// The two holders of each solid edge, lower first.
    pub solid: Vec<(usize, usize)>,
    /// The source in family 0, and the holder, of each dashed edge. They are numbered after the solid.
    pub dashed: Vec<(usize, usize)>,
    /// The nodes in a family 0.
    pub sources: Vec<usize>,
    /// For each node, its helpers in order, each with the edge that it sends.
    pub links: Vec<Vec<(usize, usize)>>,
}

/// The rows over GF(256) that multiply by a row of elements of GF(256) or GF(2^16).
fn expand(elements: &[u16], width: usize) -> Vec<Vec<u8>> {
    let blocks: Vec<_> = elements.iter().map(|&element| wide_matrix(element)).collect();
    (0..width).map(|row| blocks.iter().flat_map(|b| &b[row][..width]).copied().collect()).collect()
}

impl Graph {
    pub(super) fn new(layout: &Layout) -> Graph {
        let n = layout.n();
        let d = layout.d();
        let helpers: Vec<_> = (0..n).map(|node| layout.helpers(node)).collect();
        let sources: Vec<_> = (0..n).filter(|&p| layout.group_of(p).family_index(p) == 0).collect();
        let mut solid = Vec::new();
        let mut dashed = Vec::new();
        for node in 0..n {
            for &helper in helpers[node].iter().filter(|&&helper| helper > node) {
                if helpers[helper].contains(&node) {
                    solid.push((node, helper));
                } else {
                    dashed.push((helper, node));
                }
            }
        }
        // Each node of family 0 has its d packets together, and they come first: while they are
        // data, a dashed packet is encoded from them alone.
        solid.sort_by_key(|&(_, higher)| if sources.contains(&higher) { higher } else { n });
        dashed.sort_unstable();

        let mut links = vec![Vec::new(); n];
        for (edge, &(a, b)) in solid.iter().chain(&dashed).enumerate() {
            links[b].push((a, edge));
            if edge < solid.len() {
                links[a].push((b, edge));
            }
        }
        links.iter_mut().for_each(|links| links.sort_unstable());
        Graph { n, d, packets: layout.packets(), solid, dashed, sources, links }
    }

    /// The narrowest packet whose field has an element for each solid edge that needs one.
    pub(super) fn least_width(&self) -> usize {
        if self.solid.len() <= 256 || self.solid.len() == self.packets { 1 } else { 2 }
    }

    /// Whether `nodes` decode whatever the scales: they hold enough solid packets, counting all
    /// those of a node in family 0 when they hold `d` of its solid and dashed ones.
    pub(super) fn surely_decodes(&self, nodes: u64) -> bool {
        let mut known = nodes;
        for &source in &self.sources {
            let solid = self.links[source].iter().map(|&(other, _)| other);
            let dashed = self.dashed.iter().filter(|edge| edge.0 == source).map(|edge| edge.1);
            if solid.chain(dashed).filter(|&holder| sets::contains(nodes, holder)).count() >= self.d
            {
                known |= 1 << source;
            }
        }
        let held = self.solid.iter().filter(|&&(a, b)| known & (1 << a | 1 << b) != 0);
        held.count() >= self.packets
    }

    /// The strips in a packet.
    pub(super) fn width(&self, coefficients: &Coefficients) -> usize {
        match coefficients {
            Coefficients::Cauchy { width, .. } => *width,
            Coefficients::Linearized => self.d,
        }
    }

    /// The strip in each slot of each node.
    pub(super) fn stored(&self, width: usize) -> Vec<Vec<usize>> {
        let strips = |&(_, edge): &(usize, usize)| edge * width..(edge + 1) * width;
        self.links.iter().map(|links| links.iter().flat_map(strips).collect()).collect()
    }

    /// The strips of a dashed edge in terms of its source's slots.
    fn mix(&self, dashed: usize, coefficients: &Coefficients) -> Vec<Vec<u8>> {
        let source = self.dashed[dashed].0;
        let nth = dashed - self.dashed.partition_point(|edge| edge.0 < source);
        let factors = (0..self.d).map(|packet| cauchy(self.d + nth, packet));
        match coefficients {
            Coefficients::Cauchy { width, scales } => {
                let scales = &scales[self.sources.partition_point(|&s| s < source) * self.d..];
                expand(&Vec::from_iter(factors.zip(scales).map(|(f, &s)| wide_mul(f, s))), *width)
            }
            Coefficients::Linearized => {
                let mut rows = vec![vec![0; self.d * self.d]; self.d];
                for (packet, factor) in factors.enumerate() {
                    for (strip, row) in rows.iter_mut().enumerate() {
                        row[packet * self.d + strip] = factor as u8;
                    }
                }
                rows
            }
        }
    }

    pub(super) fn generator(&self, coefficients: &Coefficients) -> Generator {
        let width = self.width(coefficients);
        let parity = match coefficients {
            Coefficients::Cauchy { .. } => (self.packets..self.solid.len())
                .map(|edge| Vec::from_iter((0..self.packets).map(|packet| cauchy(edge, packet))))
                .flat_map(|row| expand(&row, width))
                .collect(),
            Coefficients::Linearized => linearized::parity(self.d, self.packets, self.solid.len()),
        };
        let mut generator = Generator { data: self.packets * width, parity };
        let stored = self.stored(width);
        for (dashed, &(source, _)) in self.dashed.iter().enumerate() {
            for mix in self.mix(dashed, coefficients) {
                let mut row = vec![0; generator.data];
                for (&strip, factor) in stored[source].iter().zip(mix) {
                    BEST.add_multiple(&mut row, factor, &generator.row(strip));
                }
                generator.parity.push(row);
            }
        }
        generator
    }

    pub(super) fn repair(&self, position: usize, coefficients: &Coefficients) -> RepairPlan {
        let width = self.width(coefficients);
        let share = |&(helper, edge): &(usize, usize)| match edge.checked_sub(self.solid.len()) {
            None => {
                let packet = self.links[helper].partition_point(|link| link.0 < position);
                Share { helper, slots: (packet * width..(packet + 1) * width).collect(), mix: None }
            }
            Some(dashed) => {
                let mix = Matrix::new(self.d * width, &self.mix(dashed, coefficients));
                Share { helper, slots: (0..self.d * width).collect(), mix: Some(mix) }
            }
        };
        RepairPlan { shares: self.links[position].iter().map(share).collect(), combine: None }
    }
}
