//! What the filesystem asks about its segments.

use super::catalog::Catalog;
use super::pins::Pin;
use crate::format::SetId;
use crate::node::{Kind, Name, ObjectId};
use crate::store::cluster::{Members, Reach};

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

    /// The members that a pack is meant for.
    pub fn reach_of(&self, pack: &Pin) -> Reach {
        if self.replica_state(pack).set == SetId::FAST_MIRROR {
            Reach::CommitSet
        } else {
            Reach::All
        }
    }

    /// The cached segments that some node lacks, or has damaged.
    pub fn spoilt_copies(&self, members: &Members) -> Vec<ObjectId> {
        let names = self.names(usize::MAX, |it| it.cached && !it.missing_on(members).is_empty());
        names.into_iter().map(|name| name.id).collect()
    }

    pub fn lost_objects(&self) -> usize {
        self.count(|state| state.is_stored() && state.lost)
    }
}
