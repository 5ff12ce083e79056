//! Whether the leaving nodes have passed on all that they hold. Pure.

use crate::store::catalog::ReplicaState;
use crate::store::cluster::MemberSet;

/// The members as they stand to one object.
#[derive(Debug, Clone, Copy)]
pub struct Parties {
    pub keepers: MemberSet,
    /// Those that take over from a leaving node: the new ones, and any whose replacement is
    /// cancelled and may have this object.
    pub joining: MemberSet,
    pub unproven: MemberSet,
    pub leaving: MemberSet,
    pub readable: MemberSet,
}

pub fn is_handed_over(holding: &ReplicaState, parties: Parties, accept_loss: bool) -> bool {
    let wanting = parties.keepers & parties.joining;
    // Of a segment, a newcomer with a whole copy has all that its predecessor had.
    let copied = holding.intact().includes(wanting)
        && holding.verified.includes(wanting & parties.unproven)
        && (!holding.is_pack() || holding.intact().overlaps(parties.readable - parties.leaving));
    // Only the operator can give up what a leaving node may hold. Whatever can be read there is
    // passed on first.
    let within_reach = holding.have.overlaps(parties.leaving & parties.readable);
    let given_up = holding.lost && accept_loss && (!within_reach || holding.have.includes(wanting));
    holding.is_retired() || copied || given_up
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::SetId;
    use crate::store::catalog::Life;

    fn set(indexes: &[usize]) -> MemberSet {
        indexes.iter().copied().collect()
    }

    /// Member 2 takes the place of member 1.
    fn replacing(readable: &[usize], unproven: &[usize]) -> Parties {
        Parties {
            keepers: set(&[0, 1, 2]),
            joining: set(&[2]),
            unproven: set(unproven),
            leaving: set(&[1]),
            readable: set(readable),
        }
    }

    fn held_by(indexes: &[usize]) -> ReplicaState {
        ReplicaState { have: set(indexes), ..ReplicaState::new(Life::Stored, SetId(1)) }
    }

    #[test]
    fn a_newcomer_needs_a_good_copy_and_where_it_could_be_forged_a_proven_one() {
        let copied = held_by(&[0, 1, 2]);
        let cases = [
            held_by(&[0, 1]),
            ReplicaState { damaged: set(&[2]), ..copied },
            copied,
            ReplicaState { verified: set(&[2]), ..copied },
        ];
        let judged = |unproven| {
            cases.map(|holding| is_handed_over(&holding, replacing(&[0, 1, 2], unproven), true))
        };
        assert_eq!(
            [judged(&[]), judged(&[2])],
            [[false, false, true, true], [false, false, false, true]]
        );
    }

    #[test]
    fn what_is_lost_goes_only_at_the_operators_word_and_once_all_within_reach_is_passed_on() {
        let lost = ReplicaState { lost: true, ..held_by(&[1]) };
        let judged =
            |readable, accept_loss| is_handed_over(&lost, replacing(readable, &[]), accept_loss);
        assert_eq!(
            [judged(&[0, 2], false), judged(&[0, 1, 2], true), judged(&[0, 2], true)],
            [false, false, true]
        );
    }
}
