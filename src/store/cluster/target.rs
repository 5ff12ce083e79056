//! Handles by which a member is called while the cluster's lock is not held.

use std::sync::Arc;

use crate::format::{Incarnation, NodeNumber};
use crate::node::{Name, NodeId};
use crate::store::io::Link;

/// A member, in one generation, to call without holding the cluster's lock.
#[derive(Clone)]
pub struct Target {
    pub index: usize,
    pub generation: u64,
    pub id: NodeId,
    pub number: NodeNumber,
    pub link: Arc<Link>,
}

/// A member as the holder of one position of a stripe set. For a pack, that is position 0.
#[derive(Clone)]
pub struct Replica {
    pub target: Target,
    pub position: usize,
    pub incarnation: Incarnation,
}

impl Replica {
    /// The name that its copy of `object` has on the node.
    pub fn file(&self, object: Name) -> Name {
        self.incarnation.file(object)
    }
}
