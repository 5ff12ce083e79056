//! The coupled-layer (Clay) code of Vajha and others, FAST 2018, for the minimum-storage point.
//!
//! A layer picks one row in each column of the [`Grid`], and every node stores one strip per layer.
//! A node's strip is coupled with that of the node which the layer picks in its column, in the layer
//! that picks the first node instead. Uncoupled, each layer is a word of one Cauchy code. So any `k`
//! nodes decode, and a node is rebuilt from the layers that pick it. With one row, this is plain
//! Reed-Solomon. Stored data depends on every order fixed here.

use super::field::{cauchy, inverse, mul};
use super::kernel::BEST;
use super::solve::Generator;
use super::{Matrix, RepairPlan, Share};
use crate::scheme::{Grid, Layout};

/// The most layers, which is the most strips on one node.
pub(super) const MAX_LAYERS: usize = 256;

/// uncoupled = own + `COUPLING` · partner. Any element but 0 and 1 makes that invertible.
const COUPLING: u8 = 2;

/// The number of layers, if it is within the limit.
pub(super) fn layers(layout: &Layout) -> Option<usize> {
    let grid = layout.grid();
    grid.height.checked_pow(grid.columns as u32).filter(|&layers| layers <= MAX_LAYERS)
}

pub(super) struct Clay {
    layout: Layout,
    grid: Grid,
    /// For each layer in the order of the slots, the row that it picks in each column.
    picks: Vec<Vec<usize>>,
}

impl Clay {
    /// Needs the layout's [`layers`] to be within the limit.
    pub(super) fn new(layout: &Layout) -> Clay {
        let grid = layout.grid();
        // In a reflected Gray code neighbours differ in one column only, so no order splits the
        // slots that the repairs read into fewer runs.
        let mut picks = vec![Vec::new()];
        for _ in 0..grid.columns {
            let mut longer = Vec::new();
            for row in 0..grid.height {
                longer.extend(picks.iter().map(|pick| [pick.as_slice(), &[row]].concat()));
                picks.reverse();
            }
            picks = longer;
        }
        Clay { layout: layout.clone(), grid, picks }
    }

    pub(super) fn stored(&self) -> Vec<Vec<usize>> {
        let layers = self.picks.len();
        (0..self.layout.n()).map(|node| (node * layers..(node + 1) * layers).collect()).collect()
    }

    fn is_picked(&self, cell: usize, layer: usize) -> bool {
        self.picks[layer][cell / self.grid.height] == cell % self.grid.height
    }

    /// The cell and layer that this one is coupled with, unless the layer picks the cell itself.
    fn partner(&self, cell: usize, layer: usize) -> Option<(usize, usize)> {
        if self.is_picked(cell, layer) {
            return None;
        }
        let column = cell / self.grid.height;
        let row = cell % self.grid.height;
        let mut pick = self.picks[layer].clone();
        let other = column * self.grid.height + std::mem::replace(&mut pick[column], row);
        Some((other, self.picks.iter().position(|layer| *layer == pick)?))
    }

    pub(super) fn generator(&self) -> Generator {
        let layers = self.picks.len();
        let data = self.layout.k() * layers;
        let first_parity = self.grid.padding + self.layout.k();
        let parity_cells = first_parity..self.grid.padding + self.layout.n();
        let index = |cell: usize, layer: usize| (cell - first_parity) * layers + layer;
        let mut uncoupled = vec![vec![0; data]; parity_cells.len() * layers];
        let mut parity = uncoupled.clone();

        // Adds a multiple of a stored strip. Those of the padding are zero.
        let add = |sum: &mut [u8], factor, (cell, layer): (usize, usize), parity: &[Vec<u8>]| {
            if cell >= first_parity {
                BEST.add_multiple(sum, factor, &parity[index(cell, layer)]);
            } else if let Some(node) = cell.checked_sub(self.grid.padding) {
                sum[node * layers + layer] ^= factor;
            }
        };

        // A layer needs only parity strips of layers that pick fewer parity nodes than it does.
        let score = |layer| parity_cells.clone().filter(|&c| self.is_picked(c, layer)).count();
        let mut order: Vec<usize> = (0..layers).collect();
        order.sort_by_cached_key(|&layer| score(layer));
        for round in order.chunk_by(|&a, &b| score(a) == score(b)) {
            for &layer in round {
                for source in 0..first_parity {
                    let partner = self.partner(source, layer);
                    for cell in parity_cells.clone() {
                        let sum = &mut uncoupled[index(cell, layer)];
                        let factor = cauchy(cell, source) as u8;
                        add(sum, factor, (source, layer), &parity);
                        if let Some(partner) = partner {
                            add(sum, mul(factor, COUPLING), partner, &parity);
                        }
                    }
                }
            }
            for &layer in round {
                for cell in parity_cells.clone() {
                    let own = &uncoupled[index(cell, layer)];
                    let mut strip = vec![0; data];
                    match self.partner(cell, layer) {
                        None => strip.copy_from_slice(own),
                        Some((other, there)) if other >= first_parity => {
                            let scale = inverse(1 ^ mul(COUPLING, COUPLING));
                            let theirs = &uncoupled[index(other, there)];
                            BEST.add_multiple(&mut strip, scale, own);
                            BEST.add_multiple(&mut strip, mul(scale, COUPLING), theirs);
                        }
                        Some(partner) => {
                            strip.copy_from_slice(own);
                            add(&mut strip, COUPLING, partner, &parity);
                        }
                    }
                    parity[index(cell, layer)] = strip;
                }
            }
        }
        Generator { data, parity }
    }

    pub(super) fn repair(&self, position: usize, generator: &Generator) -> RepairPlan {
        if self.layout.d() == 0 {
            return RepairPlan { shares: Vec::new(), combine: None };
        }
        let layers = self.picks.len();
        let cell = position + self.grid.padding;
        let slots: Vec<usize> = (0..layers).filter(|&layer| self.is_picked(cell, layer)).collect();
        let helpers = self.layout.helpers(position);
        let sent: Vec<usize> =
            helpers.iter().flat_map(|h| slots.iter().map(move |slot| h * layers + slot)).collect();
        let mut have = vec![false; generator.strips()];
        sent.iter().for_each(|&strip| have[strip] = true);
        let want: Vec<usize> = (position * layers..(position + 1) * layers).collect();
        let rows = generator.solve(&want, &have).expect("the layers that pick a node determine it");
        let share = |helper| Share { helper, slots: slots.clone(), mix: None };
        RepairPlan {
            shares: helpers.into_iter().map(share).collect(),
            combine: Some(Matrix::of_columns(&rows, &sent)),
        }
    }
}
