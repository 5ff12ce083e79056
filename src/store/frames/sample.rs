//! Telling cheaply that a frame will not compress.

use std::ops::Range;

use super::shape::Source;

const RUNS: usize = 32;
const RUN: usize = 16;

/// Whether a sample of the bytes in `range` is as even as noise. A short range is not worth a guess.
pub(super) fn looks_random(source: Source, range: Range<usize>) -> bool {
    let stride = range.len() / RUNS;
    if stride < 4 * RUN {
        return false;
    }
    let mut counts = [0; 256];
    let mut equal_pairs = 0;
    let mut run = [0; RUN];
    for index in 0..RUNS {
        source(range.start + index * stride, &mut run);
        for byte in run {
            equal_pairs += counts[usize::from(byte)];
            counts[usize::from(byte)] += 1;
        }
    }
    // In noise one pair in 256 is equal. A third more is seven standard deviations away.
    let pairs = RUNS * RUN * (RUNS * RUN - 1) / 2;
    equal_pairs < pairs / 256 * 4 / 3
}
