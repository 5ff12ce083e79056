//! What is known of one object's copies. Pure.

use crate::format::{JobKind, SetId};
use crate::store::cluster::{MemberSet, Members};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lifecycle {
    /// Not yet on enough nodes. Whoever writes it retries; repairs leave it alone.
    Writing,
    Stored,
    /// A durable commit has dropped it. It is deleted when no pin holds it.
    Retired,
}

/// All that the catalog knows of an object's copies.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReplicaState {
    pub lifecycle: Lifecycle,
    /// The set that it lies in now.
    pub set: SetId,
    /// The members that have a copy. All are holders of that set.
    pub have: MemberSet,
    /// Those of `have` that are known to hold a bad block.
    pub damaged: MemberSet,
    /// The newcomers whose copy has been read back and found whole.
    pub verified: MemberSet,
    /// The holders whose running check has yet to show its file. Until then `have` is only presumed.
    pub unlisted: MemberSet,
    /// The last repair could not recover all of it.
    pub lost: bool,
    /// It stays as a copy for reads once it is retired. No repair looks after it then.
    pub cached: bool,
}

impl ReplicaState {
    pub fn new(lifecycle: Lifecycle, set: SetId) -> ReplicaState {
        let (have, damaged, verified, unlisted, lost, cached) = Default::default();
        ReplicaState { lifecycle, set, have, damaged, verified, unlisted, lost, cached }
    }

    pub fn intact(&self) -> MemberSet {
        self.have - self.damaged
    }

    /// Those that have it, or may.
    pub fn possible(&self) -> MemberSet {
        self.have | self.unlisted
    }

    pub fn is_stored(&self) -> bool {
        self.lifecycle == Lifecycle::Stored
    }

    pub fn is_retired(&self) -> bool {
        self.lifecycle == Lifecycle::Retired
    }

    /// Whether it is deleted once no pin holds it.
    pub fn is_unused(&self) -> bool {
        self.is_retired() && !self.cached
    }

    pub fn is_pack(&self) -> bool {
        self.set.is_mirror()
    }

    /// Whether it is a segment on the fast nodes.
    pub fn is_fast(&self, members: &Members) -> bool {
        members.set(self.set).is_some_and(|set| set.is_fast())
    }

    /// The owners that have no intact copy.
    pub fn missing_on(&self, members: &Members) -> MemberSet {
        members.owners(self.set) - self.intact()
    }

    /// Whether a check may be about to find a copy, which would spare a repair or help it.
    pub fn awaits_check(&self, members: &Members) -> bool {
        let unknown = self.unlisted - self.have;
        self.is_stored() && !unknown.is_empty() && unknown.overlaps(members.readable())
    }

    /// The writable members that a repair could give a good copy now, or whose copy a move has to check.
    pub fn wanted_by(&self, members: &Members) -> MemberSet {
        if !self.is_stored() || self.lost || self.awaits_check(members) {
            return MemberSet::EMPTY;
        }
        let lacking = self.missing_on(members);
        let awaiting = members.must_verify(self.set) - self.verified;
        let wanting = lacking | awaiting;
        if wanting.is_empty() {
            return wanting;
        }
        // A full node takes no more segments, but one that it has may be checked or written anew.
        let full = if self.is_pack() { MemberSet::EMPTY } else { members.full() - self.have };
        (wanting & members.writable()) - full
    }

    /// The job that gives `newcomers` their copies.
    pub fn job(&self, newcomers: MemberSet, members: &Members) -> JobKind {
        let moves = members.set(self.set).into_iter().flat_map(|set| set.moves());
        let mut healers = moves.filter(|one| one.heals).map(|one| members.numbered(one.to));
        let repairs = newcomers.overlaps(members.owners(self.set))
            || healers.any(|healer| healer.overlaps(newcomers));
        if repairs { JobKind::Repair } else { JobKind::Rebalance }
    }

    /// Forgets all about the copies of `gone`.
    pub(super) fn drop_copies(&mut self, gone: MemberSet) {
        for index in (self.possible() & gone).iter() {
            self.set_copy(index, false, false);
        }
    }

    pub(super) fn set_copy(&mut self, index: usize, have: bool, damaged: bool) {
        self.have.set(index, have);
        self.damaged.set(index, have && damaged);
        self.verified.set(index, false);
        self.unlisted.set(index, false);
    }
}
