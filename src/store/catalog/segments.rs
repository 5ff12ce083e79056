//! What the filesystem asks about its segments.

use super::catalog::Catalog;
use super::pins::Pin;
use crate::node::{Kind, Name, ObjectId};

impl Catalog {
    pub fn segment(&self, id: ObjectId) -> Option<Pin> {
        self.pin(Name { kind: Kind::Segment, id })
    }

    /// The segments that the last repair could not recover whole, in order.
    pub fn lost_segments(&self) -> Vec<ObjectId> {
        let names = self.names(usize::MAX, |state| state.lost && !state.is_pack());
        names.into_iter().map(|name| name.id).collect()
    }

    /// Whether the last repair could not recover all of it.
    pub fn is_lost(&self, object: &Pin) -> bool {
        self.replica_state(object).lost
    }

    pub fn lost_objects(&self) -> usize {
        self.count(|state| state.is_stored() && state.lost)
    }
}
