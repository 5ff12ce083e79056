//! The key slots of an encrypted volume.

use serde::{Deserialize, Serialize};

use crate::crypto::Wrapped;

/// A wrong key is tried on every one.
pub const MAX_SLOTS: usize = 32;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keys {
    pub slots: Vec<Slot>,
    /// The highest number ever given to a slot.
    pub last_number: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    pub number: u32,
    /// Seconds since 1970.
    pub created: u64,
    pub wrapped: Wrapped,
}

impl Keys {
    /// Returns the new slot's number.
    pub fn add(&mut self, wrapped: Wrapped, created: u64) -> u32 {
        self.last_number = self.last_number.saturating_add(1);
        self.slots.push(Slot { number: self.last_number, created, wrapped });
        self.last_number
    }
}
