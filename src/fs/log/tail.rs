//! File data that rides in the journal, so that a small fsync makes no segment.

use serde::{Deserialize, Serialize};

use crate::tree::Malformed;

/// A part of the open segment: `bytes`, at `offset` from its first address, `base`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Tail {
    pub base: u64,
    pub offset: u64,
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

impl Tail {
    /// Adds a later record's tail to this one, which starts at offset 0.
    pub fn extend(&mut self, later: Tail) -> Result<(), Malformed> {
        if later.base != self.base {
            *self = Tail { base: later.base, ..Tail::default() };
        }
        if later.offset != self.bytes.len() as u64 || later.base > i64::MAX as u64 {
            return Err(Malformed("journal data"));
        }
        self.bytes.extend(later.bytes);
        Ok(())
    }
}
