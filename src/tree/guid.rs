//! The name of a tree that no other ever has.

use serde::{Deserialize, Serialize};

/// The root dataset's is all zeros.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Guid(pub [u8; 16]);
