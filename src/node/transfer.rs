//! The work of a repair and of a scrub, written once for whichever side does it: the helper, the
//! newcomer, or the mount on their behalf.
//!
//! Plans and shares may come from a peer, so every length in them is checked before it is used.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Buffer, Error, MAX_OBJECT, Name, Node, Progress, Result, block, read_around};
use crate::code::Matrix;

/// Strips computed from strips. Inputs are checked against their seeds and outputs get their checksums.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Combination {
    pub inputs: Vec<u64>,
    pub matrix: Matrix,
    pub outputs: Vec<u64>,
}

/// What one helper sends: these bytes of its object, or a combination of them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Share {
    pub ranges: Vec<Range<u64>>,
    pub mix: Option<Combination>,
}

/// How to make a newcomer's object: its helpers' shares end to end, combined if need be.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RebuildPlan {
    pub name: Name,
    pub shares: Vec<Share>,
    pub combine: Option<Combination>,
    /// The strips of the result.
    pub strip_len: u64,
    pub seeds: Vec<u64>,
}

fn malformed() -> Error {
    Error::Refused("the lengths in the request do not agree, or exceed the largest object".into())
}

/// The length of an object of `count` strips, if there can be such an object.
fn object_len(strip_len: u64, count: usize) -> Result<u64> {
    let len = strip_len.checked_mul(count as u64);
    len.filter(|len| (1..=MAX_OBJECT).contains(len)).ok_or_else(malformed)
}

/// Cuts `parts` into one strip for each seed, and checks every block.
fn checked_strips(parts: &[Bytes], seeds: &[u64]) -> Result<Vec<Bytes>> {
    let total: usize = parts.iter().map(Bytes::len).sum();
    let len = total.checked_div(seeds.len()).filter(|&len| len > 0 && len * seeds.len() == total);
    let len = len.ok_or(Error::Damaged)?;
    let whole;
    let parts = if parts.iter().all(|part| part.len() % len == 0) {
        parts
    } else {
        whole = [Buffer::concat(parts).freeze()];
        &whole
    };
    let strips: Vec<Bytes> =
        parts.iter().flat_map(|part| part.chunks(len).map(|strip| part.slice_ref(strip))).collect();
    let good = strips
        .iter()
        .zip(seeds)
        .all(|(strip, &seed)| block::bad_blocks(strip, len, seed).next().is_none());
    if good { Ok(strips) } else { Err(Error::Damaged) }
}

impl Combination {
    fn apply(&self, parts: &[Bytes]) -> Result<Vec<Bytes>> {
        let strips = checked_strips(parts, &self.inputs)?;
        let len = strips[0].len();
        let mut result = Buffer::new(object_len(len as u64, self.outputs.len())? as usize);
        let inputs: Vec<&[u8]> = strips.iter().map(|strip| &strip[..]).collect();
        let mut outputs: Vec<&mut [u8]> = result.chunks_mut(len).collect();
        self.matrix.apply(&inputs, &mut outputs).map_err(|_| malformed())?;
        for (strip, &seed) in outputs.into_iter().zip(&self.outputs) {
            block::write_checksums(strip, seed);
        }
        Ok(vec![result.freeze()])
    }
}

impl Share {
    /// The bytes that the helper reads from its disk.
    pub fn read_len(&self) -> u64 {
        self.ranges
            .iter()
            .fold(0, |sum, range| sum.saturating_add(range.end.saturating_sub(range.start)))
    }

    /// The length of the share.
    pub fn sent_len(&self) -> u64 {
        self.mix.as_ref().map_or(self.read_len(), |mix| {
            let strip_len = self.read_len().checked_div(mix.inputs.len() as u64).unwrap_or(0);
            strip_len.saturating_mul(mix.outputs.len() as u64)
        })
    }

    /// The helper's ranges. `read` is given the offset and the length of each.
    pub(super) fn read(&self, read: impl Fn(u64, u64) -> Result<Bytes>) -> Result<Vec<Bytes>> {
        if self.read_len() > MAX_OBJECT {
            return Err(malformed());
        }
        let read = |range: &Range<u64>| {
            let len = range.end.checked_sub(range.start).ok_or_else(malformed)?;
            let part = read(range.start, len)?;
            if part.len() as u64 == len { Ok(part) } else { Err(Error::Damaged) }
        };
        self.ranges.iter().map(read).collect()
    }

    /// What the helper sends, once it has read those `parts`.
    pub(super) fn combine(&self, parts: Vec<Bytes>) -> Result<Vec<Bytes>> {
        match &self.mix {
            Some(mix) => mix.apply(&parts),
            None => Ok(parts),
        }
    }
}

impl RebuildPlan {
    /// The newcomer's object, made from all shares in order, with every block checked.
    pub fn assemble(&self, shares: &[Bytes]) -> Result<Vec<Bytes>> {
        let len = object_len(self.strip_len, self.seeds.len())?;
        let object = match &self.combine {
            Some(mix) if mix.outputs == self.seeds => mix.apply(shares)?,
            Some(_) => return Err(malformed()),
            None => checked_strips(shares, &self.seeds)?,
        };
        let made: usize = object.iter().map(Bytes::len).sum();
        if made as u64 == len { Ok(object) } else { Err(Error::Damaged) }
    }
}

pub(super) fn verify(
    node: &(impl Node + ?Sized),
    name: Name,
    strip_len: u64,
    seeds: &[u64],
    progress: &Progress,
) -> Result<u64> {
    let len = object_len(strip_len, seeds.len())?;
    // One byte more shows an object that has grown.
    let object = read_around(node, name, 0, len + 1, progress)?.bytes;
    let strip_len = strip_len as usize;
    let bad = seeds.iter().enumerate().map(|(slot, &seed)| {
        let strip = object.get(slot * strip_len..).unwrap_or_default();
        block::bad_blocks(strip, strip_len, seed).count() as u64
    });
    Ok(bad.sum::<u64>() + u64::from(object.len() as u64 > len))
}
