//! When a move may end, one way or the other. Pure.

use super::handover::Handover;
use crate::format::Move;
use crate::store::catalog::ReplicaState;
use crate::store::cluster::{MemberSet, Members};
use crate::store::placement::{Ending, StripeSet};

/// What the endings depend on, beside the members.
#[derive(Clone, Copy)]
pub struct Circumstances {
    /// The members that are in use and lack nothing that they could be given.
    pub caught_up: MemberSet,
    /// Those that cannot take what they were to receive.
    pub unable: MemberSet,
    /// Whether the operator has given up what only leaving nodes may hold.
    pub accept_loss: bool,
    /// Whether the operator has cancelled the rebalance.
    pub cancelled: bool,
}

pub struct Judge<'a> {
    pub members: &'a Members,
    pub set: &'a StripeSet,
    /// Of every object in the set.
    pub holdings: &'a [ReplicaState],
    pub circumstances: Circumstances,
}

impl Judge<'_> {
    pub fn ending(&self) -> Option<Ending> {
        if self.set.begun_moves().next().is_some_and(|first| self.is_done(first)) {
            return Some(Ending::Switch);
        }
        let index = self.set.moves().position(|one| self.is_pointless(one))?;
        let receivers = self.set.moves().skip(index).map(|one| self.members.numbered(one.to));
        self.can_do_without(MemberSet::union(receivers)).then_some(Ending::Cancel(index))
    }

    fn is_done(&self, one: Move) -> bool {
        let Judge { members, circumstances, .. } = self;
        let receivers = members.numbered(one.to) - members.leaving();
        let sources = members.numbered(self.set.numbers()[one.position]);
        let may_give_up = circumstances.accept_loss && members.leaving().includes(sources);
        let handover = Handover {
            sources,
            targets: receivers,
            must_verify: receivers,
            readable: members.readable(),
            accept_loss: may_give_up,
        };
        // Trading a node for one that is behind would lower what the volume can lose.
        !receivers.is_empty()
            && members.voting().includes(receivers)
            && (may_give_up || circumstances.caught_up.includes(receivers))
            && self.holdings.iter().all(|holding| handover.is_complete(holding))
    }

    fn is_pointless(&self, one: Move) -> bool {
        let members = self.members;
        let receivers = members.numbered(one.to) - members.leaving();
        let source = members.numbered(self.set.numbers()[one.position]) - members.leaving();
        // A rebalance can do without a set that cannot be copied whole.
        let is_optional = !one.heals && !source.is_empty();
        self.set.is_outdated()
            || is_optional && self.circumstances.cancelled
            || is_optional
                && self.holdings.iter().any(|holding| holding.lost && holding.is_stored())
            || receivers.is_empty()
            || self.circumstances.unable.overlaps(receivers)
            || one.heals && members.writable().overlaps(source)
    }

    /// Whether `receivers` hold nothing that the keepers at hand cannot decode.
    fn can_do_without(&self, receivers: MemberSet) -> bool {
        let members = self.members;
        let keepers = members.keepers(self.set.id()) & members.readable();
        let is_safe = |holding: &ReplicaState| {
            !holding.is_stored()
                || !holding.have.overlaps(receivers)
                || holding.lost && (holding.have & keepers) == members.keepers(holding.set)
                || members.decodes(holding.set, holding.intact() & keepers)
        };
        let may_give_up = self.circumstances.accept_loss && members.leaving().overlaps(receivers);
        may_give_up || self.holdings.iter().all(is_safe)
    }
}
