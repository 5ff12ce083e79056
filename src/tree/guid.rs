//! The name of a tree that no other ever has.

use serde::{Deserialize, Serialize};

/// The root dataset's is all zeros.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Guid(pub [u8; 16]);

impl Guid {
    /// Turns that of a dataset below `top` into what every replica of `top` calls it, and back.
    pub fn across(self, top: Guid) -> Guid {
        Guid((u128::from_be_bytes(self.0) ^ u128::from_be_bytes(top.0)).to_be_bytes())
    }
}
