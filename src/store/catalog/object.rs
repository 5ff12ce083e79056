//! A segment or a pack, and how it is cut into strips and blocks.

use std::ops::Range;
use std::sync::Arc;

use crate::format::{ObjectInfo, SERIAL_BITS, SetId};
use crate::node::block::{self, BLOCK};
use crate::node::{self, Kind, MAX_OBJECT, Name, Node, ObjectId, Progress};
use crate::store::cluster::Replica;
use crate::store::error::Refusal;
use crate::store::frames::Shape;
use crate::store::placement::Coder;

pub struct Object {
    info: ObjectInfo,
    /// `None` for a pack.
    coder: Option<Arc<Coder>>,
    seed: u64,
}

impl Object {
    /// Checks `info`, which may come from a disk, so that no later arithmetic on it can fail.
    pub fn new(info: ObjectInfo, coder: Option<Arc<Coder>>) -> Result<Object, Refusal> {
        let ObjectId { writer, serial } = info.id;
        let fields = [writer.epoch, writer.nonce, serial, info.set.0.into()].map(u64::to_le_bytes);
        let seed = block::checksum(0, fields.as_flattened());
        let object = Object { info, coder, seed };
        let sane = object.coder.is_none() == (info.set == SetId::MIRROR)
            && serial >> SERIAL_BITS == 0
            && info.strip_len <= MAX_OBJECT
            && object.node_len() <= MAX_OBJECT
            && block::stored_len(object.strip_payload()) as u64 == info.strip_len
            && (1..=(object.strip_payload() * object.data_strips()) as u64)
                .contains(&info.stored_len())
            && info.len > 0
            && info.framing.is_some() == Shape::of(&info).is_some();
        if sane { Ok(object) } else { Err(Refusal::MalformedObject { id: info.id }) }
    }

    pub fn info(&self) -> &ObjectInfo {
        &self.info
    }

    pub fn name(&self) -> Name {
        Name {
            kind: if self.coder.is_some() { Kind::Segment } else { Kind::Pack },
            id: self.info.id,
        }
    }

    pub fn coder(&self) -> Option<&Coder> {
        self.coder.as_deref()
    }

    pub fn data_strips(&self) -> usize {
        self.coder().map_or(1, |coder| coder.code().data_strips())
    }

    pub fn strip_payload(&self) -> usize {
        block::payload_len(self.info.strip_len as usize)
    }

    /// Blocks in each strip.
    pub fn blocks(&self) -> usize {
        (self.info.strip_len as usize).div_ceil(BLOCK)
    }

    /// Where `blocks` lie in a strip.
    pub fn bytes_of(&self, blocks: &Range<usize>) -> Range<usize> {
        blocks.start * BLOCK..(blocks.end * BLOCK).min(self.info.strip_len as usize)
    }

    /// Its length on each node that holds it.
    pub fn node_len(&self) -> u64 {
        self.info.strip_len * self.coder().map_or(1, |coder| coder.slots() as u64)
    }

    /// The strips that the node at `position` holds, in order.
    pub fn strips_at(&self, position: usize) -> &[usize] {
        self.coder().map_or(&[0], |coder| coder.code().stored(position))
    }

    pub fn seed(&self, strip: usize, block: usize) -> u64 {
        self.seed.wrapping_add((strip as u64) << 32).wrapping_add(block as u64)
    }

    /// The seed of each strip that the node at `position` holds.
    pub fn seeds_at(&self, position: usize) -> Vec<u64> {
        self.strips_at(position).iter().map(|&strip| self.seed(strip, 0)).collect()
    }

    /// The call that has a node count the bad blocks of its copy.
    pub fn verifier(
        &self,
        replica: &Replica,
    ) -> impl FnOnce(&dyn Node, &Progress) -> node::Result<u64> + use<> {
        let name = replica.file(self.name());
        let strip_len = self.info.strip_len;
        let seeds = self.seeds_at(replica.position);
        move |node, progress| node.verify(name, strip_len, &seeds, progress)
    }

    /// Cuts a range of the stored bytes at the strips' ends: each strip, and the range of its payload.
    pub fn cut(&self, range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> + use<> {
        cut(range, self.strip_payload())
    }

    pub(super) fn shared_coder(&self) -> Option<Arc<Coder>> {
        self.coder.clone()
    }
}

/// Cuts `range` at the multiples of `unit`: the index of each unit, and the range within it.
pub fn cut(range: Range<usize>, unit: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
    let units = if range.is_empty() { 0..0 } else { range.start / unit..range.end.div_ceil(unit) };
    units.map(move |index| {
        (index, range.start.saturating_sub(index * unit)..unit.min(range.end - index * unit))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn no_stored_object_entry_panics(len: u64, strip_len: u64, shift in 0..64u32) {
            let id = ObjectId { writer: Default::default(), serial: 5 };
            let info = ObjectInfo { id, set: SetId::MIRROR, len: len >> shift, strip_len: strip_len >> shift, framing: None };
            if let Ok(object) = Object::new(info, None) {
                prop_assert!(object.node_len() <= MAX_OBJECT && info.len < info.strip_len);
            }
        }
    }
}
