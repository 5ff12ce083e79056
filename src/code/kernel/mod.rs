//! The coding kernel: sums of products of GF(256) constants and runs of bytes.
//!
//! One generic body, in `lanes`, is compiled for each instruction set, and the best that the
//! processor has is chosen once. Everything that leaves this module is safe to call.

#[cfg(target_arch = "aarch64")]
mod arm;
mod lanes;
mod tables;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::ops::Range;
use std::sync::LazyLock;

use lanes::{Job, Portable};
pub(super) use tables::PRODUCTS;

/// The most outputs that are computed in one pass over their inputs.
pub(super) const BAND_ROWS: usize = 4;

/// Runs whose length is a multiple of this are done by vector instructions alone.
pub(super) const WIDEST_VECTOR: usize = 64;

/// From one to [`BAND_ROWS`] rows of a matrix that use the same inputs.
#[derive(Clone, Debug)]
pub(super) struct Band {
    pub outputs: Vec<usize>,
    pub terms: Vec<Term>,
}

/// An input, and its factor in each row of a band.
#[derive(Clone, Copy, Debug)]
pub(super) struct Term {
    pub input: u32,
    pub factors: [u8; BAND_ROWS],
}

/// The routines for one instruction set. One exists only if the processor can run it.
#[derive(Clone, Copy)]
pub(super) struct Kernel {
    multiply: unsafe fn(&Job, Range<usize>),
    add_multiple: unsafe fn(&mut [u8], u8, &[u8]),
}

/// Defines a [`Kernel`] whose routines are compiled with the given attributes, and which keeps
/// `$unroll` vectors of each output in registers.
macro_rules! kernel {
    ($lanes:ty, $unroll:literal $(, #[$features:meta])?) => {{
        use $crate::code::kernel::{Kernel, lanes};

        $(#[$features])?
        unsafe fn multiply(job: &lanes::Job, bytes: std::ops::Range<usize>) {
            // SAFETY: the caller meets the same requirements.
            unsafe { lanes::multiply::<$lanes, $unroll>(job, bytes) }
        }
        $(#[$features])?
        unsafe fn add_multiple(sum: &mut [u8], factor: u8, input: &[u8]) {
            // SAFETY: the caller meets the same requirements.
            unsafe { lanes::add_multiple::<$lanes>(sum, factor, input) }
        }
        Kernel { multiply, add_multiple }
    }};
}
use kernel;

/// Every kernel that this processor can run, slowest first.
fn available() -> Vec<Kernel> {
    let portable = kernel!(Portable, 4);
    #[cfg(target_arch = "x86_64")]
    let vector = x86::available();
    #[cfg(target_arch = "aarch64")]
    let vector = arm::available();
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let vector = Vec::new();
    [vec![portable], vector].concat()
}

/// The fastest kernel that this processor can run.
pub(super) static BEST: LazyLock<Kernel> =
    LazyLock::new(|| available().pop().expect("the portable kernel runs anywhere"));

/// How many bytes of all strips together are worked on before moving along them. They stay in the
/// second-level cache while one band after another reads them.
const CACHE_BYTES: usize = 256 << 10;

/// Shorter runs than this defeat the processor's prefetching.
const SHORTEST_RUN: usize = 2 << 10;

impl Kernel {
    /// Overwrites the outputs that `bands` name.
    ///
    /// # Panics
    /// If the strips differ in length, or a band names one that is not there.
    pub(super) fn multiply(&self, bands: &[Band], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let Some(length) = outputs.first().map(|output| output.len()) else { return };
        assert!(inputs.iter().all(|input| input.len() == length));
        assert!(outputs.iter().all(|output| output.len() == length));
        assert!(bands.iter().flat_map(|b| &b.terms).all(|t| (t.input as usize) < inputs.len()));

        let run = (CACHE_BYTES / inputs.len().max(1)).max(SHORTEST_RUN).next_multiple_of(256);
        for start in (0..length).step_by(run) {
            for band in bands {
                let mut targets = [std::ptr::null_mut(); BAND_ROWS];
                for (row, &output) in band.outputs.iter().enumerate() {
                    targets[row] = outputs[output].as_mut_ptr();
                }
                let job = Job { terms: &band.terms, inputs, targets, rows: band.outputs.len() };
                // SAFETY: this kernel exists, so the processor can run it. Every term names an
                // input, every strip has `length` bytes, and the outputs are borrowed exclusively.
                unsafe { (self.multiply)(&job, start..length.min(start + run)) }
            }
        }
    }

    /// Adds `factor` times `input` to `sum`, which must be equally long.
    pub(super) fn add_multiple(&self, sum: &mut [u8], factor: u8, input: &[u8]) {
        assert_eq!(sum.len(), input.len());
        if factor != 0 {
            // SAFETY: this kernel exists, so the processor can run it, and the lengths are equal.
            unsafe { (self.add_multiple)(sum, factor, input) }
        }
    }
}
