//! The numbers of nodes and of stripe sets. Neither is ever given out twice.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The number that users see. It stays with a node, and passes only to its replacement.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeNumber(pub u32);

impl fmt::Display for NodeNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names a stripe set.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SetId(pub u32);

impl SetId {
    /// No code: every member holds the whole object.
    pub const MIRROR: SetId = SetId(0);
    /// The same for the fast nodes alone. It is never stored: such a pack names [`SetId::MIRROR`] too.
    pub const FAST_MIRROR: SetId = SetId(u32::MAX);

    pub fn is_mirror(self) -> bool {
        self == SetId::MIRROR || self == SetId::FAST_MIRROR
    }
}
