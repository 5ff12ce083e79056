//! Checksummed blocks. A strip is stored as blocks of 4096 bytes, of which the last may be short,
//! and each block ends in the checksum of its payload.
//!
//! Block `i` is hashed with the strip's seed plus `i`. The seed stands for the object, its layout
//! and the strip, so a stale or misplaced block fails like a rotten one.

use std::ops::Range;

use twox_hash::XxHash3_64;

pub const BLOCK: usize = 4096;
pub const CHECKSUM: usize = 8;
pub const PAYLOAD: usize = BLOCK - CHECKSUM;

#[cfg(test)]
thread_local! {
    /// Takes the test of checksums out, to show that the simulation notices.
    pub static TRUSTING: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

pub fn checksum(seed: u64, bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(seed, bytes)
}

/// The stored length of `payload` bytes.
pub fn stored_len(payload: usize) -> usize {
    payload + payload.div_ceil(PAYLOAD) * CHECKSUM
}

/// The payload in `stored` bytes.
pub fn payload_len(stored: usize) -> usize {
    stored.saturating_sub(stored.div_ceil(BLOCK) * CHECKSUM)
}

/// Writes the checksum of every block.
pub fn write_checksums(stored: &mut [u8], seed: u64) {
    for (index, block) in (0u64..).zip(stored.chunks_mut(BLOCK)) {
        if let Some((payload, sum)) = block.split_last_chunk_mut::<CHECKSUM>() {
            *sum = checksum(seed.wrapping_add(index), payload).to_le_bytes();
        }
    }
}

/// The blocks that fail in `stored`, which should be `len` bytes long. Missing blocks fail too.
pub fn bad_blocks(stored: &[u8], len: usize, seed: u64) -> impl Iterator<Item = usize> {
    (0..len.div_ceil(BLOCK)).filter(move |&index| {
        let block = stored.get(index * BLOCK..len.min((index + 1) * BLOCK));
        block.and_then(<[u8]>::split_last_chunk::<CHECKSUM>).is_none_or(|(payload, sum)| {
            #[cfg(test)]
            if TRUSTING.get() {
                return false;
            }
            checksum(seed.wrapping_add(index as u64), payload).to_le_bytes() != *sum
        })
    })
}

/// Where the payload bytes `range` lie among the stored bytes, as one run for each block.
fn runs(range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let mut at = range.start;
    std::iter::from_fn(move || {
        let len = (PAYLOAD - at % PAYLOAD).min(range.end - at);
        let start = at + at / PAYLOAD * CHECKSUM;
        at += len;
        (len > 0).then_some(start..start + len)
    })
}

/// Fills `out` with the payload from byte `offset` of the payload on.
pub fn gather(stored: &[u8], offset: usize, out: &mut [u8]) {
    let mut done = 0;
    for run in runs(offset..offset + out.len()) {
        out[done..done + run.len()].copy_from_slice(&stored[run.clone()]);
        done += run.len();
    }
}

/// Puts `data` at byte `offset` of the payload.
pub fn scatter(stored: &mut [u8], offset: usize, data: &[u8]) {
    let mut done = 0;
    for run in runs(offset..offset + data.len()) {
        stored[run.clone()].copy_from_slice(&data[done..done + run.len()]);
        done += run.len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn any_flip_cut_or_wrong_seed_is_found(len in 1..20_000usize, seed: u64, at: usize, flip in 1..=255u8) {
            let data: Vec<u8> = (0..len).map(|i| (i * 7 + i / 256) as u8).collect();
            let size = stored_len(len);
            let mut stored = vec![0; size];
            scatter(&mut stored, 0, &data);
            write_checksums(&mut stored, seed);
            prop_assert_eq!(payload_len(size), len);
            prop_assert_eq!(bad_blocks(&stored, size, seed).count(), 0);
            let mut tail = vec![0; len - at % len];
            gather(&stored, at % len, &mut tail);
            prop_assert_eq!(&tail[..], &data[at % len..]);

            let at = at % size;
            let blocks = size.div_ceil(BLOCK);
            prop_assert_eq!(bad_blocks(&stored, size, seed.wrapping_add(1)).count(), blocks);
            prop_assert!(bad_blocks(&stored[..at], size, seed).eq(at / BLOCK..blocks));
            stored[at] ^= flip;
            prop_assert!(bad_blocks(&stored, size, seed).eq([at / BLOCK]));
        }
    }
}
