//! Blocks of a strip. Each stands alone, so damage costs only the blocks that it hits.

use bytes::Bytes;

use crate::node::block::BLOCK;

/// Some blocks of a strip, as they are stored.
#[derive(Clone)]
pub struct Piece {
    pub bytes: Bytes,
    /// The blocks that are missing or failed their checksum, counted from the first, in order.
    pub bad: Vec<usize>,
}

impl Piece {
    pub fn is_bad(&self, block: usize) -> bool {
        self.bad.binary_search(&block).is_ok()
    }

    /// Takes each bad block from `other`, where that has it.
    pub(super) fn patch(&mut self, other: Piece, len: usize) {
        let gained: Vec<usize> =
            self.bad.iter().copied().filter(|&block| !other.is_bad(block)).collect();
        if other.bad.is_empty() || self.bytes.is_empty() {
            *self = other;
        } else if !gained.is_empty() {
            let mut bytes = self.bytes.to_vec();
            bytes.resize(len, 0);
            for range in gained.iter().map(|block| block * BLOCK..len.min((block + 1) * BLOCK)) {
                bytes[range.clone()].copy_from_slice(&other.bytes[range]);
            }
            self.bytes = bytes.into();
            self.bad.retain(|&block| other.is_bad(block));
        }
    }
}
