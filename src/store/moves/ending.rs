//! When a move may be completed, and when it should be cancelled. Pure.

use super::handover::Handover;
use crate::format::Move;
use crate::store::catalog::ReplicaState;
use crate::store::cluster::{MemberSet, Members};
use crate::store::placement::{Ending, StripeSet};

/// What the endings depend on, beside the members.
#[derive(Clone, Copy)]
pub struct MoveConditions {
    /// The members that are in use and lack nothing that they could be given.
    pub caught_up: MemberSet,
    /// Those that cannot take what they were to receive.
    pub unable: MemberSet,
    /// Whether the operator has given up what only leaving nodes may hold.
    pub accept_loss: bool,
    /// Whether the operator has cancelled the rebalance.
    pub cancelled: bool,
}

pub struct MovingSet<'a> {
    pub members: &'a Members,
    pub set: &'a StripeSet,
    /// The replica states of all objects in the set.
    pub states: &'a [ReplicaState],
    pub conditions: MoveConditions,
}

impl MovingSet<'_> {
    pub fn ending(&self) -> Option<Ending> {
        if self.set.begun_moves().next().is_some_and(|first| self.is_done(first)) {
            return Some(Ending::Switch);
        }
        let index = self.set.moves().position(|one| self.is_pointless(one))?;
        let targets = self.set.moves().skip(index).map(|one| self.members.numbered(one.to));
        self.can_do_without(MemberSet::union(targets)).then_some(Ending::Cancel(index))
    }

    fn is_done(&self, one: Move) -> bool {
        let MovingSet { members, conditions, .. } = self;
        let targets = members.numbered(one.to) - members.leaving();
        let sources = members.numbered(self.set.numbers()[one.position]);
        let may_give_up = conditions.accept_loss && members.leaving().includes(sources);
        let handover = Handover {
            sources,
            targets,
            must_verify: targets,
            readable: members.readable(),
            accept_loss: may_give_up,
        };
        // Switching to a node that is behind would lower the number of losses that the volume survives.
        !targets.is_empty()
            && members.voting().includes(targets)
            && (may_give_up || conditions.caught_up.includes(targets))
            && self.states.iter().all(|state| handover.is_complete(state))
    }

    fn is_pointless(&self, one: Move) -> bool {
        let members = self.members;
        let targets = members.numbered(one.to) - members.leaving();
        let source = members.numbered(self.set.numbers()[one.position]) - members.leaving();
        // A rebalance can do without a set that cannot be copied whole.
        let is_optional = !one.heals && !source.is_empty();
        self.set.is_outdated()
            || is_optional && self.conditions.cancelled
            || is_optional && self.states.iter().any(|state| state.lost && state.is_stored())
            || targets.is_empty()
            || self.conditions.unable.overlaps(targets)
            || one.heals && members.writable().overlaps(source)
    }

    /// Whether `targets` hold nothing that the owners at hand cannot decode.
    fn can_do_without(&self, targets: MemberSet) -> bool {
        let members = self.members;
        let owners = members.owners(self.set.id()) & members.readable();
        let is_safe = |state: &ReplicaState| {
            !state.is_stored()
                || !state.have.overlaps(targets)
                || state.lost && (state.have & owners) == members.owners(state.set)
                || members.decodes(state.set, state.intact() & owners)
        };
        let may_give_up = self.conditions.accept_loss && members.leaving().overlaps(targets);
        may_give_up || self.states.iter().all(is_safe)
    }
}
