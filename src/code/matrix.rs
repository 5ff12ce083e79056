//! A matrix over GF(256), kept in the form that the kernel applies to strips.
//!
//! Zeros cost nothing, and rows that use the same inputs share one pass over them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::kernel::{BAND_ROWS, BEST, Band, Term};

/// No code has more strips than this, so no matrix has more inputs or outputs.
pub(super) const MAX_SIDE: usize = 1 << 14;

/// The strips or coefficients given do not have the shape that is needed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ShapeError(String);

/// Computes strips from strips: each byte of an output is a GF(256) sum of multiples of the inputs'
/// bytes at the same offset.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "Coefficients", into = "Coefficients")]
pub struct Matrix {
    inputs: usize,
    outputs: usize,
    /// Each output is in exactly one band.
    bands: Vec<Band>,
}

/// A matrix as it is serialized: one row of `inputs` coefficients for each output.
#[derive(Serialize, Deserialize)]
struct Coefficients {
    inputs: usize,
    rows: Vec<Vec<u8>>,
}

impl TryFrom<Coefficients> for Matrix {
    type Error = ShapeError;

    fn try_from(Coefficients { inputs, rows }: Coefficients) -> Result<Matrix, ShapeError> {
        if inputs.max(rows.len()) > MAX_SIDE {
            return Err(ShapeError(format!("a matrix has at most {MAX_SIDE} inputs and outputs")));
        }
        if rows.iter().any(|row| row.len() != inputs) {
            return Err(ShapeError(format!("each row of the matrix needs {inputs} coefficients")));
        }
        Ok(Matrix::new(inputs, &rows))
    }
}

impl From<Matrix> for Coefficients {
    fn from(matrix: Matrix) -> Coefficients {
        let mut rows = vec![vec![0; matrix.inputs]; matrix.outputs];
        for band in &matrix.bands {
            for term in &band.terms {
                for (&output, factor) in band.outputs.iter().zip(term.factors) {
                    rows[output][term.input as usize] = factor;
                }
            }
        }
        Coefficients { inputs: matrix.inputs, rows }
    }
}

impl Matrix {
    /// Each row has `inputs` coefficients.
    pub(super) fn new(inputs: usize, rows: &[Vec<u8>]) -> Matrix {
        let mut by_support: BTreeMap<Vec<u32>, Vec<usize>> = BTreeMap::new();
        for (output, row) in rows.iter().enumerate() {
            let mut support: Vec<u32> =
                (0..inputs as u32).filter(|&input| row[input as usize] != 0).collect();
            // A dense row shares a pass with others even if a few of its entries happen to be zero.
            if support.len() * 4 >= inputs * 3 {
                support = (0..inputs as u32).collect();
            }
            by_support.entry(support).or_default().push(output);
        }
        let mut bands = Vec::new();
        for (support, outputs) in by_support {
            for outputs in outputs.chunks(BAND_ROWS) {
                let terms = support.iter().map(|&input| {
                    let factor =
                        |row| outputs.get(row).map_or(0, |&o: &usize| rows[o][input as usize]);
                    Term { input, factors: std::array::from_fn(factor) }
                });
                bands.push(Band { outputs: outputs.to_vec(), terms: terms.collect() });
            }
        }
        Matrix { inputs, outputs: rows.len(), bands }
    }

    /// The matrix whose inputs are the given columns of `rows`.
    pub(super) fn of_columns(rows: &[Vec<u8>], columns: &[usize]) -> Matrix {
        let pick = |row: &Vec<u8>| columns.iter().map(|&column| row[column]).collect();
        Matrix::new(columns.len(), &rows.iter().map(pick).collect::<Vec<_>>())
    }

    /// The number of strips that it reads.
    pub fn inputs(&self) -> usize {
        self.inputs
    }

    /// The number of strips that it writes.
    pub fn outputs(&self) -> usize {
        self.outputs
    }

    /// Overwrites `outputs`. All strips must be equally long.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> Result<(), ShapeError> {
        if (inputs.len(), outputs.len()) != (self.inputs, self.outputs) {
            return Err(ShapeError(format!(
                "the matrix takes {} strips to {}, but was given {} and {}",
                self.inputs,
                self.outputs,
                inputs.len(),
                outputs.len()
            )));
        }
        let mut lengths = inputs.iter().map(|s| s.len()).chain(outputs.iter().map(|s| s.len()));
        if let Some(first) = lengths.next()
            && let Some(other) = lengths.find(|&length| length != first)
        {
            return Err(ShapeError(format!(
                "strips must be equally long, but have {first} and {other} bytes"
            )));
        }
        BEST.multiply(&self.bands, inputs, outputs);
        Ok(())
    }
}
