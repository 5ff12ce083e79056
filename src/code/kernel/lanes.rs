//! The body of the kernel, written once for vectors of any width.
//!
//! All of it is inlined into functions that enable an instruction set. The loops over rows and
//! vectors are spelled out by a macro, so that sums stay in registers in lightly optimized builds too.

use std::ops::Range;

use super::tables::PRODUCTS;
use super::{BAND_ROWS, Term};

/// A vector of GF(256) elements.
///
/// # Safety
/// Every method needs a processor with the instructions that the implementation uses. `load` and
/// `store` need `WIDTH` valid bytes, at any alignment.
pub(super) trait Lanes: Copy {
    const WIDTH: usize;
    /// A constant, made ready to multiply by.
    type Factor: Copy;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn factor(factor: u8) -> Self::Factor;
    /// `self + factor * input`
    unsafe fn add_product(self, factor: Self::Factor, input: Self) -> Self;
}

/// One byte at a time: the fallback, and what finishes the runs of the others.
#[derive(Clone, Copy)]
pub(super) struct Portable(u8);

impl Lanes for Portable {
    const WIDTH: usize = 1;
    type Factor = &'static [u8; 256];

    #[inline(always)]
    unsafe fn zero() -> Self {
        Portable(0)
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller gives a valid byte.
        Portable(unsafe { *from })
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller gives a valid byte.
        unsafe { *to = self.0 }
    }

    #[inline(always)]
    unsafe fn factor(factor: u8) -> Self::Factor {
        &PRODUCTS[usize::from(factor)]
    }

    #[inline(always)]
    unsafe fn add_product(self, factor: Self::Factor, input: Self) -> Self {
        Portable(self.0 ^ factor[usize::from(input.0)])
    }
}

/// A band, with the strips that it reads and the first `rows` of `targets` to write.
pub(super) struct Job<'a> {
    pub terms: &'a [Term],
    pub inputs: &'a [&'a [u8]],
    pub targets: [*mut u8; BAND_ROWS],
    pub rows: usize,
}

/// Repeats a block for each index below a constant of at most 4.
macro_rules! unrolled {
    ($index:ident < $count:ident, $body:block) => {
        unrolled!($index < $count, $body, 0 1 2 3)
    };
    ($index:ident < $count:ident, $body:block, $($value:literal)*) => {
        $(if $value < $count {
            let $index: usize = $value;
            $body
        })*
    };
}

/// Computes `bytes` of the job's targets, `UNROLL` vectors at a time.
///
/// # Safety
/// The processor must support `L`. Every term must name an input, and `bytes` must lie within
/// every input and target. No target may overlap an input.
#[inline(always)]
pub(super) unsafe fn multiply<L: Lanes, const UNROLL: usize>(job: &Job, bytes: Range<usize>) {
    // SAFETY: the caller meets the same requirements.
    unsafe {
        match job.rows {
            1 => multiply_rows::<L, 1, UNROLL>(job, bytes),
            2 => multiply_rows::<L, 2, UNROLL>(job, bytes),
            3 => multiply_rows::<L, 3, UNROLL>(job, bytes),
            4 => multiply_rows::<L, 4, UNROLL>(job, bytes),
            _ => unreachable!("a band has from one to four rows"),
        }
    }
}

#[inline(always)]
unsafe fn multiply_rows<L: Lanes, const ROWS: usize, const UNROLL: usize>(
    job: &Job,
    bytes: Range<usize>,
) {
    let Range { start: mut at, end } = bytes;
    // SAFETY: each step stays below `end`, and the caller guarantees the rest.
    unsafe {
        while at + UNROLL * L::WIDTH <= end {
            step::<L, ROWS, UNROLL>(job, at);
            at += UNROLL * L::WIDTH;
        }
        while at < end && L::WIDTH <= end {
            // The last vector may reach back over finished bytes, which it computes again.
            step::<L, ROWS, 1>(job, at.min(end - L::WIDTH));
            at += L::WIDTH;
        }
        while at < end {
            step::<Portable, ROWS, 1>(job, at);
            at += 1;
        }
    }
}

/// Computes `UNROLL` vectors of each target from `at` on, loading each input once.
#[inline(always)]
unsafe fn step<L: Lanes, const ROWS: usize, const UNROLL: usize>(job: &Job, at: usize) {
    // SAFETY: the caller keeps `UNROLL` vectors from `at` within every strip, and has checked that
    // every term names an input.
    unsafe {
        let mut sums = [[L::zero(); 4]; BAND_ROWS];
        for term in job.terms {
            let input = (*job.inputs.as_ptr().add(term.input as usize)).as_ptr().add(at);
            let mut vectors = [L::zero(); 4];
            unrolled!(i < UNROLL, { vectors[i] = L::load(input.add(i * L::WIDTH)) });
            unrolled!(row < ROWS, {
                let factor = L::factor(term.factors[row]);
                unrolled!(i < UNROLL, {
                    sums[row][i] = sums[row][i].add_product(factor, vectors[i])
                });
            });
        }
        unrolled!(row < ROWS, {
            unrolled!(i < UNROLL, { sums[row][i].store(job.targets[row].add(at + i * L::WIDTH)) });
        });
    }
}

/// Adds `factor` times `input` to `sum`.
///
/// # Safety
/// The processor must support `L`, and the slices must be equally long.
#[inline(always)]
pub(super) unsafe fn add_multiple<L: Lanes>(sum: &mut [u8], factor: u8, input: &[u8]) {
    let mut at = 0;
    // SAFETY: each vector ends within both slices.
    unsafe {
        let factor = L::factor(factor);
        while at + L::WIDTH <= sum.len() {
            let to = sum.as_mut_ptr().add(at);
            L::load(to).add_product(factor, L::load(input.as_ptr().add(at))).store(to);
            at += L::WIDTH;
        }
    }
    let products = &PRODUCTS[usize::from(factor)];
    while at < sum.len() {
        sum[at] ^= products[usize::from(input[at])];
        at += 1;
    }
}
