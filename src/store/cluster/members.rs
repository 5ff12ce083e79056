//! All members at one moment, with their stripe sets and quorums. Only the cluster changes them.

use std::sync::Arc;

use super::member::Member;
use super::member_set::MemberSet;
use super::membership::{Membership, Step};
use crate::node::{NodeId, ObjectId};
use crate::store::error::{Absentee, Problem, Refusal};
use crate::store::format::{Description, MAX_MEMBERS, NodeNumber, SetId};
use crate::store::io::Link;
use crate::store::placement::StripeSet;
use crate::store::setup::Site;

/// A member, in one generation, to call without holding the cluster's lock.
#[derive(Clone)]
pub struct Target {
    pub index: usize,
    pub generation: u64,
    pub id: NodeId,
    pub number: NodeNumber,
    pub link: Arc<Link>,
}

/// A member as the holder of one position of a stripe set. For a pack, that is position 0.
#[derive(Clone)]
pub struct Replica {
    pub target: Target,
    pub position: usize,
}

pub struct Members {
    /// A member keeps its index for as long as the store is open.
    pub(super) slots: Vec<Option<Member>>,
    pub(super) sets: Vec<StripeSet>,
    pub(super) membership: Membership,
    pub(super) writing: bool,
    /// Whether the operator has waived the majority, and there has been none since.
    pub(super) waived: bool,
    /// This writer's latest journal whose checkpoint is settled. Earlier ones can go.
    pub(super) journal: Option<ObjectId>,
    /// Whether that takes records. One that misses its quorum ends this.
    pub(super) journal_is_open: bool,
}

impl Members {
    /// Checks `description`, which comes from a disk.
    pub(super) fn new(
        description: &Description,
        writing: bool,
        waived: bool,
    ) -> Result<Members, Refusal> {
        let sets = description.sets.iter().cloned().map(StripeSet::load);
        let members = Members {
            slots: description.members.iter().cloned().map(Member::new).map(Some).collect(),
            sets: sets.collect::<Result<_, _>>()?,
            membership: Membership::new(description.membership.clone()),
            writing,
            waived,
            journal: None,
            journal_is_open: false,
        };
        let membership = &members.membership;
        let can_count_on =
            description.members.iter().all(|one| (one.failures | one.bad_blocks) >> 63 == 0)
                && (membership.last_number().0 | membership.present().set.0) >> 31 == 0;
        let sane = can_count_on
            && members.slots.len() <= MAX_MEMBERS
            && members.set(SetId::MIRROR).is_none()
            && members.set(membership.present().set).is_some()
            && members.set(membership.last().set).is_some();
        if sane { Ok(members) } else { Err(Refusal::MalformedDescription) }
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &Member)> + Clone {
        self.slots.iter().enumerate().filter_map(|(index, slot)| Some((index, slot.as_ref()?)))
    }

    pub fn get(&self, index: usize) -> Option<&Member> {
        self.slots.get(index)?.as_ref()
    }

    pub(super) fn get_mut(&mut self, index: usize) -> Option<&mut Member> {
        self.slots.get_mut(index)?.as_mut()
    }

    pub fn among(&self, indexes: MemberSet) -> impl Iterator<Item = &Member> {
        indexes.iter().filter_map(|index| self.get(index))
    }

    pub fn index_of(&self, id: NodeId) -> Option<usize> {
        self.iter().find(|(_, member)| member.id() == id).map(|(index, _)| index)
    }

    pub fn select(&self, keep: impl Fn(&Member) -> bool) -> MemberSet {
        self.iter().filter(|(_, member)| keep(member)).map(|(index, _)| index).collect()
    }

    pub fn all(&self) -> MemberSet {
        self.select(|_| true)
    }

    pub fn readable(&self) -> MemberSet {
        self.select(Member::is_readable)
    }

    pub fn writable(&self) -> MemberSet {
        self.select(Member::is_writable)
    }

    /// Those whose answer to the next record counts toward its quorum.
    pub fn voting(&self) -> MemberSet {
        self.select(|member| member.is_writable() && member.has_journal())
    }

    /// Those that do all that this process asks of them.
    pub fn in_use(&self) -> MemberSet {
        if self.writing { self.writable() } else { self.readable() }
    }

    /// Those with no call that is stalled.
    pub fn prompt(&self) -> MemberSet {
        self.select(|member| member.link().is_some_and(|link| !link.is_stalled()))
    }

    /// Those that are being replaced or removed.
    pub fn leaving(&self) -> MemberSet {
        self.select(|member| !self.membership.last().voters.contains(&member.id()))
    }

    pub fn joining(&self) -> MemberSet {
        self.select(|member| !self.membership.present().voters.contains(&member.id()))
            - self.leaving()
    }

    /// A node and its replacements.
    pub fn numbered(&self, number: NodeNumber) -> MemberSet {
        self.select(|member| member.number() == number)
    }

    pub fn target(&self, index: usize) -> Option<Target> {
        let member = self.get(index)?;
        let (id, number, generation) = (member.id(), member.number(), member.generation());
        Some(Target { index, generation, id, number, link: member.link()?.clone() })
    }

    pub fn targets(&self, indexes: MemberSet) -> Vec<Target> {
        indexes.iter().filter_map(|index| self.target(index)).collect()
    }

    /// The target's member, if it has not fallen since the target was taken.
    pub fn current(&self, target: &Target) -> Option<&Member> {
        let member = self.get(target.index)?;
        (member.generation() == target.generation && member.id() == target.id).then_some(member)
    }

    pub fn sets(&self) -> &[StripeSet] {
        &self.sets
    }

    pub fn set(&self, id: SetId) -> Option<&StripeSet> {
        self.sets.iter().find(|set| set.id() == id)
    }

    /// The stripe set of new segments.
    pub fn newest_set(&self) -> &StripeSet {
        self.set(self.membership.newest().set).expect("every configuration's set is loaded")
    }

    /// The stripe set that the volume has, or is changing to.
    pub fn last_set(&self) -> &StripeSet {
        self.set(self.membership.last().set).expect("every configuration's set is loaded")
    }

    /// Where node `number` is in a set, if it is.
    pub fn position(&self, set: SetId, number: NodeNumber) -> Option<usize> {
        if set == SetId::MIRROR { Some(0) } else { self.set(set)?.position(number) }
    }

    /// The members that should hold the objects of `set`.
    pub fn holders(&self, set: SetId) -> MemberSet {
        self.select(|member| self.position(set, member.number()).is_some())
    }

    /// Those of `indexes` that are in `set`.
    pub fn replicas(&self, set: SetId, indexes: MemberSet) -> Vec<Replica> {
        let replica =
            |target: Target| Some(Replica { position: self.position(set, target.number)?, target });
        self.targets(indexes).into_iter().filter_map(replica).collect()
    }

    fn positions(&self, set: &StripeSet, indexes: MemberSet) -> u64 {
        let positions = self.among(indexes).filter_map(|member| set.position(member.number()));
        positions.fold(0, |filled, position| filled | 1 << position)
    }

    /// Whether copies on `indexes` are enough to read an object of `set`.
    pub fn decodes(&self, set: SetId, indexes: MemberSet) -> bool {
        match self.set(set) {
            Some(set) => set.code().decodable(self.positions(set, indexes)),
            None => !indexes.is_empty(),
        }
    }

    /// How many of the `whole` members may fail, whichever they are.
    pub fn can_lose(&self, whole: MemberSet) -> usize {
        let sets = self.membership.in_force().into_iter().filter_map(|voters| self.set(voters.set));
        sets.map(|set| set.code().can_lose(self.positions(set, whole)).unwrap_or(0))
            .min()
            .unwrap_or(0)
    }

    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    /// Whether a replace or a reshape is under way.
    pub fn is_changing(&self) -> bool {
        self.membership.step() != Step::Stable || self.writing && !self.membership.is_committed()
    }

    /// Whether segments of an old stripe set are waiting to be recoded.
    pub fn is_recoding(&self) -> bool {
        self.membership.newest().set != self.membership.present().set
            && self.membership.is_committed()
    }

    fn votes(&self, indexes: MemberSet) -> impl Fn(NodeId) -> bool {
        move |id| self.index_of(id).is_some_and(|index| indexes.contains(index))
    }

    pub fn is_majority(&self, indexes: MemberSet) -> bool {
        self.membership.is_majority(self.votes(indexes))
    }

    pub fn is_half(&self, indexes: MemberSet) -> bool {
        self.membership.is_half(self.votes(indexes))
    }

    /// Enough to commit.
    pub fn is_quorum(&self, indexes: MemberSet) -> bool {
        self.is_half(indexes) || self.waived && !indexes.is_empty()
    }

    /// Enough for a new writer's first record.
    pub fn can_elect(&self, indexes: MemberSet) -> bool {
        self.is_majority(indexes) || self.waived && !indexes.is_empty()
    }

    pub fn settled_journal(&self) -> Option<ObjectId> {
        self.journal
    }

    pub fn journal_is_open(&self) -> bool {
        self.journal_is_open
    }

    /// Whether commits and new segments can be stored now.
    pub(super) fn can_write(&self) -> bool {
        self.journal_is_open
            && self.is_quorum(self.voting())
            && self.decodes(self.newest_set().id(), self.writable())
    }

    /// Whether the members that answer are enough, so that the others can be given up.
    pub fn can_spare_the_stalled(&self) -> bool {
        let prompt = self.in_use() & self.prompt();
        self.decodes(self.newest_set().id(), prompt) && (!self.writing || self.is_quorum(prompt))
    }

    /// Whether the last checkpoint's description is out of date in a way that matters.
    pub fn needs_checkpoint(&self) -> bool {
        !self.journal_is_open
            || !self.membership.is_committed()
            || self.iter().any(|(_, member)| member.room_is_outdated())
    }

    pub fn sites(&self) -> Vec<Site> {
        let site = |(_, member): (usize, &Member)| Site {
            number: member.number(),
            id: member.id(),
            location: member.link().map(|link| link.location().clone()),
        };
        let mut sites: Vec<Site> = self.iter().map(site).collect();
        sites.sort_by_key(|site| site.number);
        sites
    }

    /// Each member that has a problem, or is among `voteless`.
    pub fn absentees(&self, voteless: MemberSet) -> Vec<Absentee> {
        let absentee = |(index, member): (usize, &Member)| {
            let fallback = voteless.contains(index).then_some(Problem::NoJournal);
            Some(Absentee {
                node: member.label(),
                problem: member.problem().cloned().or(fallback)?,
            })
        };
        self.iter().filter_map(absentee).collect()
    }
}
