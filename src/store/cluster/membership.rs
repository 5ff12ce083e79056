//! Who votes, and the steps by which that changes. Pure.
//!
//! Every change of nodes or policy takes the same steps, and a checkpoint carries each before the next:
//!
//! ```text
//!  Stable --begin--> Joining --advance--> Joint --advance--> Stable
//!                       ^-------------------'
//! ```
//!
//! While joining, new nodes get the journal and their data, and have no vote. While joint, every quorum
//! counts among the old voters and among the new, and new segments follow the new policy.
//!
//! Going back to joining takes only the old voters. That cannot fork: no writer ends a change before
//! half of the old voters have the joint checkpoint, and whoever finds that one needs a majority of the
//! new voters too, to become the writer. A change is cancelled by a change to the old configuration.

use std::collections::BTreeSet;

use crate::format::{Configuration, MembershipRecord, NodeNumber};
use crate::node::NodeId;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Stable,
    Joining,
    Joint,
}

/// What the next step waits for.
#[derive(Debug, Clone, Copy)]
pub struct Readiness {
    /// How many voters of the next configuration are in use and have the journal.
    pub arrived: usize,
    /// Whether half of the present voters are in use and have the journal.
    pub present_can_commit: bool,
    /// Whether data has to be laid out as the next configuration says, before the change can end.
    pub needs_next_pool: bool,
    /// Whether the operator has waived the majority.
    pub waived: bool,
    /// Whether nothing needs an outdated stripe set or the leaving nodes any more.
    pub handed_over: bool,
}

pub struct Membership {
    record: MembershipRecord,
    /// The fast nodes, which take the same steps and never vote.
    non_voters: BTreeSet<NodeId>,
    /// Counts changes, and the last of them that a checkpoint has carried.
    version: u64,
    committed: u64,
}

impl Membership {
    /// Until this process's first checkpoint, it counts as not committed.
    pub fn new(record: MembershipRecord) -> Membership {
        let joint = record.joint && record.next.is_some();
        let record = MembershipRecord { joint, ..record };
        Membership { record, non_voters: BTreeSet::new(), version: 1, committed: 0 }
    }

    pub(super) fn deny_vote(&mut self, node: NodeId) {
        self.non_voters.insert(node);
    }

    fn voters(&self, configuration: &Configuration) -> impl Iterator<Item = NodeId> {
        configuration.nodes.iter().copied().filter(|node| !self.non_voters.contains(node))
    }

    pub fn step(&self) -> Step {
        match (&self.record.next, self.record.joint) {
            (None, _) => Step::Stable,
            (Some(_), false) => Step::Joining,
            (Some(_), true) => Step::Joint,
        }
    }

    pub fn present(&self) -> &Configuration {
        &self.record.present
    }

    /// The configuration that the volume will have when the change is over.
    pub fn last(&self) -> &Configuration {
        self.record.next.as_ref().unwrap_or(self.present())
    }

    /// The configuration that new segments are written in.
    pub fn newest(&self) -> &Configuration {
        if self.step() == Step::Joint { self.last() } else { self.present() }
    }

    /// The configurations that each need their own majority. They may be the same one.
    pub fn in_force(&self) -> [&Configuration; 2] {
        [self.present(), self.newest()]
    }

    /// Whether the change recodes every segment.
    pub fn recodes(&self) -> bool {
        self.record.recode
    }

    pub fn last_number(&self) -> NodeNumber {
        self.record.last_number
    }

    pub fn is_committed(&self) -> bool {
        self.version == self.committed
    }

    /// What a checkpoint stores, and the version to call committed once it is settled.
    pub(super) fn record(&self) -> (MembershipRecord, u64) {
        (self.record.clone(), self.version)
    }

    /// Marks `version` as committed, and says whether it was not already.
    pub(super) fn commit(&mut self, version: u64) -> bool {
        assert!((self.committed..=self.version).contains(&version), "checkpoints settle in order");
        let news = self.committed != version;
        self.committed = version;
        news
    }

    /// Begins to put `new` in the place of `old`, on top of any change that is under way.
    pub(super) fn begin_replace(&mut self, old: NodeId, new: NodeId) {
        let mut next = self.last().clone();
        for node in next.nodes.iter_mut().filter(|node| **node == old) {
            *node = new;
        }
        self.amend(next);
    }

    /// Changes which node has which number. Recoding would begin anew if it went back to joining.
    pub(super) fn amend(&mut self, next: Configuration) {
        self.record.next = Some(next);
        self.record.joint &= self.record.recode;
        self.version += 1;
    }

    /// Cancels the policy and the recoding of the change that is under way, and changes to `next` instead.
    pub(super) fn go_back(&mut self, next: Configuration) {
        assert!(
            self.step() != Step::Stable,
            "a change that has ended may be on the new nodes alone"
        );
        self.record.recode = false;
        self.amend(next);
    }

    /// Whether a change is under way that leads to the present configuration.
    pub fn is_going_back(&self) -> bool {
        self.step() != Step::Stable && !self.recodes() && self.last() == self.present()
    }

    /// Begins a change to `next`, in place of any that is under way. That goes back to joining, since
    /// new voters could otherwise take the quorum away that they need to get the journal.
    pub(super) fn begin(&mut self, next: Configuration, last_number: NodeNumber, recode: bool) {
        self.record.next = Some(next);
        self.record.joint = false;
        self.record.recode |= recode;
        self.record.last_number = last_number;
        self.version += 1;
    }

    /// Takes the next step if its time has come, and returns it.
    pub(super) fn advance(&mut self, ready: Readiness) -> Option<Step> {
        let voters = self.voters(self.last()).count();
        let recoding = self.recodes();
        let lacks_quorum = 2 * ready.arrived < voters && !ready.waived;
        if self.step() == Step::Joint && lacks_quorum && ready.present_can_commit && !recoding {
            self.amend(self.last().clone());
            return Some(self.step());
        }
        if !self.is_committed() || 2 * ready.arrived <= voters && !ready.waived {
            return None;
        }
        // Recoding without one of the nodes would only make work for the rebuild. Any other change
        // stays joining for as long as it can, since the new nodes may then fail at no cost.
        let is_due = if recoding {
            ready.arrived == voters
        } else {
            ready.needs_next_pool || ready.handed_over
        };
        match self.step() {
            Step::Joining if is_due => self.record.joint = true,
            Step::Joint if ready.handed_over => {
                self.record.present = self.last().clone();
                self.record.next = None;
                self.record.joint = false;
                self.record.recode = false;
            }
            Step::Stable | Step::Joining | Step::Joint => return None,
        }
        self.version += 1;
        Some(self.step())
    }

    fn poll(&self, votes: impl Fn(NodeId) -> bool, wins: fn(usize, usize) -> bool) -> bool {
        self.in_force().into_iter().all(|configuration| {
            let voters = || self.voters(configuration);
            wins(voters().filter(|&voter| votes(voter)).count(), voters().count())
        })
    }

    /// Enough to become the writer.
    pub fn is_majority(&self, votes: impl Fn(NodeId) -> bool) -> bool {
        self.poll(votes, |votes, voters| 2 * votes > voters)
    }

    /// Enough to stay the writer, since every majority overlaps it.
    pub fn is_half(&self, votes: impl Fn(NodeId) -> bool) -> bool {
        self.poll(votes, |votes, voters| 2 * votes >= voters)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Coding;

    const READY: Readiness = Readiness {
        arrived: 3,
        present_can_commit: true,
        needs_next_pool: false,
        waived: false,
        handed_over: true,
    };

    fn configuration(survive: usize, voters: [u128; 3]) -> Configuration {
        Configuration {
            nodes: voters.map(NodeId).into(),
            policy: Coding::Pool { survive, msr: false }.into(),
        }
    }

    fn three() -> Membership {
        let present = configuration(1, [1, 2, 3]);
        Membership::new(MembershipRecord {
            present,
            next: None,
            joint: false,
            recode: false,
            last_number: NodeNumber(3),
        })
    }

    fn commit_and_advance(membership: &mut Membership, ready: Readiness) -> Option<Step> {
        membership.commit(membership.record().1);
        membership.advance(ready)
    }

    #[test]
    fn each_step_waits_for_the_checkpoint_of_the_one_before() {
        let mut membership = three();
        membership.begin_replace(NodeId(3), NodeId(4));
        for step in [Step::Joint, Step::Stable] {
            assert_eq!(membership.advance(READY), None);
            assert_eq!(commit_and_advance(&mut membership, READY), Some(step));
        }
        assert_eq!(commit_and_advance(&mut membership, READY), None);
        assert_eq!(*membership.present(), configuration(1, [1, 2, 4]));
    }

    #[test]
    fn a_joint_majority_is_one_of_the_old_voters_and_of_the_new() {
        let mut membership = three();
        membership.begin_replace(NodeId(3), NodeId(4));
        let wins = |membership: &Membership| {
            [[1, 2], [1, 3], [1, 4]].map(|ids| membership.is_majority(|id| ids.contains(&id.0)))
        };
        assert_eq!(wins(&membership), [true, true, false]);
        commit_and_advance(&mut membership, READY);
        assert_eq!(wins(&membership), [true, false, false]);
        commit_and_advance(&mut membership, READY);
        assert_eq!(wins(&membership), [true, false, true]);
    }

    #[test]
    fn a_replace_needs_a_majority_of_the_new_voters_and_ends_only_after_the_handover() {
        let mut membership = three();
        membership.begin_replace(NodeId(3), NodeId(4));
        let alone = Readiness { arrived: 1, ..READY };
        assert_eq!(commit_and_advance(&mut membership, alone), None);
        assert_eq!(membership.advance(Readiness { waived: true, ..alone }), Some(Step::Joint));
        assert_eq!(
            commit_and_advance(&mut membership, Readiness { handed_over: false, ..READY }),
            None
        );
    }

    #[test]
    fn replacements_get_no_vote_until_they_are_whole_and_lose_it_if_they_fail() {
        let mut membership = three();
        membership.begin_replace(NodeId(2), NodeId(5));
        membership.begin_replace(NodeId(3), NodeId(4));
        let old_suffice = |membership: &Membership| membership.is_majority(|id| id.0 <= 3);
        let filling = Readiness { handed_over: false, ..READY };
        assert_eq!(commit_and_advance(&mut membership, filling), None);
        assert!(old_suffice(&membership));
        assert_eq!(membership.advance(READY), Some(Step::Joint));
        assert!(!old_suffice(&membership));
        assert_eq!(membership.advance(Readiness { arrived: 1, ..READY }), Some(Step::Joining));
        assert!(old_suffice(&membership));
    }

    #[test]
    fn a_new_policy_is_used_only_once_all_its_nodes_have_arrived() {
        let mut membership = three();
        membership.begin(configuration(2, [1, 2, 4]), NodeNumber(4), true);
        assert_eq!(commit_and_advance(&mut membership, Readiness { arrived: 2, ..READY }), None);
        assert_eq!(*membership.newest(), configuration(1, [1, 2, 3]));
        assert_eq!(membership.advance(READY), Some(Step::Joint));
        assert_eq!(*membership.newest(), configuration(2, [1, 2, 4]));
    }

    #[test]
    fn voters_that_are_added_on_top_of_a_change_count_only_once_most_have_arrived() {
        let mut membership = three();
        membership.begin(configuration(1, [1, 2, 4]), NodeNumber(4), false);
        assert_eq!(commit_and_advance(&mut membership, READY), Some(Step::Joint));
        membership.begin(configuration(1, [1, 5, 6]), NodeNumber(6), false);
        assert!(membership.is_half(|id| [1, 2].contains(&id.0)));
        assert_eq!(commit_and_advance(&mut membership, Readiness { arrived: 1, ..READY }), None);
    }
}
