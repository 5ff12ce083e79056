//! When the fast nodes alone take commits, and which members then have what. Pure.
//!
//! The invariants, of which `docs/internals/fast-nodes.md` gives the argument:
//!
//! 1. A record is settled on half of the voters, or on every node of the commit set.
//! 2. A commit set begins with a record on half of the voters, in a journal that all its nodes have.
//! 3. It ends in this process before a checkpoint goes to the voters, and whenever a record fails.
//! 4. Nothing that the voters' last record needs is deleted on a bulk node.

use super::member::Member;
use super::member_set::MemberSet;
use super::members::{Members, Waiver};
use super::membership::Step;
use crate::format::CommitSet;
use crate::node::ObjectId;
use crate::store::error::Problem;

/// Where a record goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    All,
    CommitSet,
}

/// Why the bulk nodes have to take commits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    /// One is out of use or full, or there are none.
    FastNode,
    /// Too few are in use, or one has to be given the journal.
    BulkNode,
    /// Of members, of layout, or of where data lies.
    Change,
}

impl Members {
    pub fn commit_set(&self) -> Option<&CommitSet> {
        self.commit_set.as_ref()
    }

    /// Whether the bulk nodes have had no record since one that named a commit set.
    pub fn bulk_is_idle(&self) -> bool {
        self.bulk_is_idle
    }

    /// Where the next record goes, unless it is a checkpoint.
    pub fn reach(&self) -> Reach {
        if self.commit_set.is_some() { Reach::CommitSet } else { Reach::All }
    }

    /// The members that a record is meant for.
    pub fn within(&self, reach: Reach) -> MemberSet {
        match (reach, &self.commit_set) {
            (Reach::All, _) => self.all(),
            (Reach::CommitSet, Some(set)) => self.select(|it| set.nodes.contains(&it.id())),
            (Reach::CommitSet, None) => MemberSet::EMPTY,
        }
    }

    /// Whether a record on `holders` is settled. A writer's first one elects it, which takes more.
    pub fn settles(&self, reach: Reach, holders: MemberSet) -> bool {
        match (reach, self.journal) {
            (Reach::CommitSet, _) => {
                let needed = self.within(reach);
                #[cfg(test)]
                if super::planted::Bug::OneFastNodeSettles.is_planted() {
                    return holders.overlaps(needed);
                }
                !needed.is_empty() && holders.includes(needed)
            }
            (Reach::All, None) => self.can_elect(holders),
            (Reach::All, Some(_)) => self.is_quorum(holders),
        }
    }

    /// The latest journal of this writer that is meant for the member at `index`. Earlier ones can go there.
    pub fn journal_for(&self, index: usize) -> Option<ObjectId> {
        if self.fast().contains(index) { self.journal } else { self.journal_of_all }
    }

    /// Whether new segments may go to the fast nodes. Without a recovery point, their loss would be the volume's.
    pub fn takes_fast_data(&self) -> bool {
        self.flushed.is_some()
            && !self.fast().is_empty()
            && self.membership.step() == Step::Stable
            && (self.writable() - self.full()).includes(self.fast())
    }

    pub fn obstacle_to_commit_set(&self) -> Option<Obstacle> {
        let (fast, voting) = (self.fast(), self.voting());
        let awaits_quorum = |it: &Member| it.problem() == Some(&Problem::AwaitsQuorum);
        if fast.is_empty() {
            Some(Obstacle::FastNode)
        } else if self.is_changing()
            || self.flushed.is_none()
            || self.sets().iter().any(|set| set.is_moving() || set.is_outdated())
        {
            Some(Obstacle::Change)
        } else if !(voting - self.full()).includes(fast) || !self.journal_is_open {
            Some(Obstacle::FastNode)
        } else if self.waiver != Waiver::None
            || !self.is_half(voting)
            || voting != self.writable()
            || !self.select(awaits_quorum).is_empty()
        {
            Some(Obstacle::BulkNode)
        } else {
            None
        }
    }

    /// The bulk nodes that are left alone: they take no commits, and nothing has changed them since their last probe.
    pub fn resting(&self) -> MemberSet {
        if self.commit_set.is_none() {
            return MemberSet::EMPTY;
        }
        let unchanged = self.select(|it| it.link().is_some_and(|link| !link.has_changed()));
        (self.in_use() & unchanged) - self.fast()
    }
}
