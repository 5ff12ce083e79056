//! Whether the leaving nodes have passed on all that they hold. Pure.

use crate::store::catalog::Holding;
use crate::store::cluster::MemberSet;

/// The members as they stand to one object.
#[derive(Debug, Clone, Copy)]
pub struct Parties {
    pub keepers: MemberSet,
    pub joining: MemberSet,
    pub unproven: MemberSet,
    pub leaving: MemberSet,
    pub readable: MemberSet,
}

pub fn is_handed_over(holding: &Holding, parties: Parties, accept_loss: bool) -> bool {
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
