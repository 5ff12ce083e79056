//! When the members that give up a position no longer need to keep an object. Pure.
//!
//! This one rule ends both a move and a change of membership. Afterwards the sources' copies are
//! deleted or released, so a wrong "yes" loses data.

use crate::store::catalog::ReplicaState;
use crate::store::cluster::MemberSet;

#[derive(Debug, Clone, Copy)]
pub struct Handover {
    /// The members that give up their copies, and those that take over from them.
    pub sources: MemberSet,
    pub targets: MemberSet,
    /// The members whose copy counts only once it has been read back.
    pub must_verify: MemberSet,
    pub readable: MemberSet,
    /// Whether the operator has given up what only the sources may hold.
    pub accept_loss: bool,
}

impl Handover {
    pub fn is_complete(&self, state: &ReplicaState) -> bool {
        self.is_copied(state) || self.is_given_up(state)
    }

    fn is_copied(&self, state: &ReplicaState) -> bool {
        // A node that is only removed has no target, so a pack must be on some node that stays.
        let stays_readable = state.intact().overlaps(self.readable - self.sources);
        state.intact().includes(self.targets)
            && state.verified.includes(self.targets & self.must_verify)
            && (!state.is_pack() || stays_readable)
    }

    /// Even of a lost object, the targets first get whatever can still be read on a source.
    fn is_given_up(&self, state: &ReplicaState) -> bool {
        let can_be_read = state.have.overlaps(self.sources & self.readable);
        self.accept_loss && state.lost && (!can_be_read || state.have.includes(self.targets))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::SetId;
    use crate::store::catalog::Lifecycle;

    fn set(indexes: &[usize]) -> MemberSet {
        indexes.iter().copied().collect()
    }

    fn from_1_to_2() -> Handover {
        Handover {
            sources: set(&[1]),
            targets: set(&[2]),
            must_verify: set(&[]),
            readable: set(&[0, 1, 2, 3]),
            accept_loss: false,
        }
    }

    fn segment_on(indexes: &[usize]) -> ReplicaState {
        ReplicaState { have: set(indexes), ..ReplicaState::new(Lifecycle::Stored, SetId(1)) }
    }

    #[test]
    fn every_target_needs_an_intact_copy() {
        let handover = Handover { targets: set(&[2, 3]), ..from_1_to_2() };
        let copied = segment_on(&[0, 1, 2, 3]);
        assert!(handover.is_complete(&copied));
        assert!(!handover.is_complete(&segment_on(&[0, 1, 2])));
        assert!(!handover.is_complete(&ReplicaState { damaged: set(&[2]), ..copied }));
    }

    #[test]
    fn a_copy_that_must_be_verified_counts_only_once_it_is() {
        let handover = Handover { must_verify: set(&[2, 3]), ..from_1_to_2() };
        let copied = segment_on(&[0, 1, 2]);
        assert!(!handover.is_complete(&copied));
        assert!(handover.is_complete(&ReplicaState { verified: set(&[2]), ..copied }));
    }

    #[test]
    fn a_pack_must_be_readable_on_a_node_that_stays() {
        let removal = Handover { targets: set(&[]), ..from_1_to_2() };
        let pack_on = |indexes| ReplicaState { set: SetId::MIRROR, ..segment_on(indexes) };
        assert!(removal.is_complete(&pack_on(&[0, 1])));
        assert!(!removal.is_complete(&pack_on(&[1])));
        assert!(!Handover { readable: set(&[1, 2]), ..removal }.is_complete(&pack_on(&[0, 1])));
    }

    #[test]
    fn only_a_lost_object_is_given_up_and_only_if_the_operator_accepts_that() {
        let refused = Handover { readable: set(&[0, 2]), ..from_1_to_2() };
        let accepted = Handover { accept_loss: true, ..refused };
        let lost = ReplicaState { lost: true, ..segment_on(&[1]) };
        assert!(accepted.is_complete(&lost));
        assert!(!refused.is_complete(&lost));
        assert!(!accepted.is_complete(&segment_on(&[1])));
    }

    #[test]
    fn what_a_source_can_still_give_of_a_lost_object_is_copied_first() {
        let handover = Handover { accept_loss: true, ..from_1_to_2() };
        let lost = ReplicaState { lost: true, ..segment_on(&[1]) };
        let copied_with_gaps = ReplicaState { have: set(&[1, 2]), damaged: set(&[1, 2]), ..lost };
        assert!(!handover.is_complete(&lost));
        assert!(handover.is_complete(&copied_with_gaps));
    }
}
