//! What the metadata keeps of a segment or a pack.

use serde::{Deserialize, Serialize};

use super::numbers::SetId;
use crate::crypto::Salt;
use crate::node::ObjectId;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectInfo {
    pub id: ObjectId,
    /// The set that it was written in, which seeds its checksums. It may lie in a part of that now.
    pub set: SetId,
    /// The bytes of data in it, before any compression.
    pub len: u64,
    /// The stored length of each strip, checksums included.
    pub strip_len: u64,
    /// `None` if the data is stored as it is.
    pub framing: Option<Framing>,
}

/// That the data is stored as frames, which are compressed, encrypted, or both.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Framing {
    pub stored_len: u64,
    /// Whether an index stands before the frames and after them. Without one, none is compressed.
    pub indexed: bool,
    /// Of its key, if it is encrypted.
    pub salt: Option<Salt>,
}

impl ObjectInfo {
    /// The bytes that are coded.
    pub fn stored_len(&self) -> u64 {
        self.framing.map_or(self.len, |framing| framing.stored_len)
    }

    /// The stored bytes that so many bytes of the data account for, if it compresses evenly.
    pub fn even_share(&self, bytes: u64) -> u64 {
        (u128::from(bytes) * u128::from(self.stored_len())).div_ceil(self.len.max(1).into()) as u64
    }

    pub fn is_compressed(&self) -> bool {
        self.framing.is_some_and(|framing| framing.indexed)
    }
}
