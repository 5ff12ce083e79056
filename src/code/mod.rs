//! Erasure codes for layouts: encoding, decoding and repair. Pure: it does no I/O.
//!
//! Every code here is a systematic linear code over GF(256) on equally long *strips*, applied byte
//! by byte, so any length and any range of offsets works. Strips are numbered, the data first. Each
//! node keeps some of them in its *slots*, and a strip may be on two nodes.
//!
//! ```
//! use gfrfs::code::Code;
//! use gfrfs::scheme::Layout;
//!
//! let code = Code::build(&Layout::for_nodes(6)?)?;
//!
//! // Encode 11 strips of 4 bytes.
//! let data: Vec<&[u8]> = b"Any four of these six nodes give this back. ".chunks(4).collect();
//! let mut parity = [0; 4];
//! code.encode(&data, &mut [&mut parity])?;
//! let strips = [data.as_slice(), &[&parity]].concat();
//! let nodes: Vec<Vec<&[u8]>> =
//!     (0..6).map(|node| code.stored(node).iter().map(|&strip| strips[strip]).collect()).collect();
//!
//! // Repair node 0. With this layout, each helper only copies one strip.
//! let plan = code.repair(0);
//! assert!(plan.combine.is_none() && plan.shares.iter().all(|share| share.mix.is_none()));
//! let sent: Vec<&[u8]> =
//!     plan.shares.iter().map(|share| nodes[share.helper][share.slots[0]]).collect();
//! assert_eq!(sent, nodes[0]);
//!
//! // Lose nodes 0 and 2, and with them both copies of strip 0. Decode it from the rest.
//! let have: Vec<bool> = (0..code.strips())
//!     .map(|strip| code.holders(strip).iter().any(|&(node, _)| node != 0 && node != 2))
//!     .collect();
//! assert!(!have[0]);
//! let recipe = code.recipe(&[0], &have).expect("four nodes are enough");
//! let inputs: Vec<&[u8]> = recipe.inputs.iter().map(|&strip| strips[strip]).collect();
//! let mut decoded = [0; 4];
//! recipe.matrix.apply(&inputs, &mut [&mut decoded])?;
//! assert_eq!(&decoded, b"Any ");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod clay;
mod field;
mod format;
mod gfr;
mod kernel;
mod limits;
mod linearized;
mod matrix;
mod search;
mod solve;
mod tolerance;

use std::collections::HashMap;
use std::fmt;

use parking_lot::Mutex;

use crate::scheme::{Layout, Point, sets};
pub use format::FormatError;
pub use limits::BuildError;
pub(crate) use limits::obstacle;
pub use matrix::{Matrix, ShapeError};

/// A verified code for one layout.
///
/// Keep [`Code::to_bytes`] with the data: another release may build another code for the layout.
pub struct Code {
    layout: Layout,
    construction: Construction,
    generator: solve::Generator,
    encoder: Matrix,
    stored: Vec<Vec<usize>>,
    holders: Vec<Vec<(usize, usize)>>,
    /// Whether a set of nodes decodes, where it took an elimination to tell.
    remembered: Mutex<HashMap<u64, bool>>,
}

enum Construction {
    Gfr(gfr::Graph, gfr::Coefficients),
    Clay(clay::Clay),
}

/// How to compute some strips from others.
#[derive(Clone, Debug)]
pub struct Recipe {
    /// The strips to read, in ascending order.
    pub inputs: Vec<usize>,
    /// Takes them to the wanted strips.
    pub matrix: Matrix,
}

/// How to rebuild one node from its helpers.
#[derive(Clone, Debug)]
pub struct RepairPlan {
    /// What each helper sends. All send equally much.
    pub shares: Vec<Share>,
    /// Takes the strips of all shares, in order, to the newcomer's slots. Without it they are its
    /// slots already.
    pub combine: Option<Matrix>,
}

/// One helper's part in a repair.
#[derive(Clone, Debug)]
pub struct Share {
    /// The helper's position.
    pub helper: usize,
    /// The slots that it reads, in ascending order.
    pub slots: Vec<usize>,
    /// Takes them to the strips that it sends. Without it, it sends them as they are.
    pub mix: Option<Matrix>,
}

/// For each of `strips` strips, whether one of `nodes` stores it.
fn strips_on(stored: &[Vec<usize>], strips: usize, nodes: u64) -> Vec<bool> {
    let mut have = vec![false; strips];
    for (_, slots) in stored.iter().enumerate().filter(|&(node, _)| sets::contains(nodes, node)) {
        slots.iter().for_each(|&strip| have[strip] = true);
    }
    have
}

impl Code {
    /// Builds a code that is proven, or has been checked, to survive what the layout promises.
    pub fn build(layout: &Layout) -> Result<Code, BuildError> {
        Code::check(layout)?;
        let construction = match layout.point() {
            Point::Msr => Construction::Clay(clay::Clay::new(layout)),
            Point::Mbr => {
                let graph = gfr::Graph::new(layout);
                let proven = linearized::fits(layout.d(), layout.packets());
                let coefficients = search::search(layout, &graph)
                    .or(proven.then_some(gfr::Coefficients::Linearized))
                    .ok_or_else(|| {
                        BuildError::new(layout, "no coefficients passed verification".into())
                    })?;
                Construction::Gfr(graph, coefficients)
            }
        };
        Ok(Code::assemble(layout.clone(), construction))
    }

    /// Refuses the layouts that are beyond the limits of [`Code::build`], without building any.
    pub(crate) fn check(layout: &Layout) -> Result<(), BuildError> {
        obstacle(layout).map_or(Ok(()), |cause| Err(BuildError::new(layout, cause)))
    }

    fn assemble(layout: Layout, construction: Construction) -> Code {
        let (generator, stored) = match &construction {
            Construction::Gfr(graph, coefficients) => {
                (graph.generator(coefficients), graph.stored(graph.width(coefficients)))
            }
            Construction::Clay(clay) => (clay.generator(), clay.stored()),
        };
        let mut holders = vec![Vec::new(); generator.strips()];
        for (position, slots) in stored.iter().enumerate() {
            for (slot, &strip) in slots.iter().enumerate() {
                holders[strip].push((position, slot));
            }
        }
        let encoder = Matrix::new(generator.data, &generator.parity);
        let remembered = Mutex::default();
        Code { layout, construction, generator, encoder, stored, holders, remembered }
    }

    /// The layout that the code was built for.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Strips `0..data_strips()` are the data, in order.
    pub fn data_strips(&self) -> usize {
        self.generator.data
    }

    /// The number of distinct strips, data and parity.
    pub fn strips(&self) -> usize {
        self.generator.strips()
    }

    /// The strip in each slot of a node. Every node has equally many.
    ///
    /// # Panics
    /// If `position` is not below `n`.
    pub fn stored(&self, position: usize) -> &[usize] {
        &self.stored[position]
    }

    /// The position and slot of each copy of a strip.
    ///
    /// # Panics
    /// If `strip` is not below [`Code::strips`].
    pub fn holders(&self, strip: usize) -> &[(usize, usize)] {
        &self.holders[strip]
    }

    /// Overwrites `parity` with strips `data_strips()..strips()`.
    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<(), ShapeError> {
        self.encoder.apply(data, parity)
    }

    /// How to compute the strips in `want` from few of those marked in `have`, data strips first.
    ///
    /// It succeeds whenever they follow from the strips at hand, even if the rest of the data does
    /// not. Strips past the end of `have` count as missing.
    pub fn recipe(&self, want: &[usize], have: &[bool]) -> Option<Recipe> {
        if want.iter().any(|&strip| strip >= self.strips()) {
            return None;
        }
        let mut have = have.to_vec();
        have.resize(self.strips(), false);
        let rows = self.generator.solve(want, &have)?;
        let inputs: Vec<usize> =
            (0..self.strips()).filter(|&strip| rows.iter().any(|row| row[strip] != 0)).collect();
        Some(Recipe { matrix: Matrix::of_columns(&rows, &inputs), inputs })
    }

    /// How to rebuild a node exactly from the helpers that the layout names.
    ///
    /// # Panics
    /// If `position` is not below `n`.
    pub fn repair(&self, position: usize) -> RepairPlan {
        match &self.construction {
            Construction::Gfr(graph, coefficients) => graph.repair(position, coefficients),
            Construction::Clay(clay) => clay.repair(position, &self.generator),
        }
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Code({})", self.layout)
    }
}
