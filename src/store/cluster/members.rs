//! All members at one moment, with their stripe sets and quorums. Only the cluster changes them.

use std::sync::Arc;
use std::time::Duration;

use super::arrival::Arrival;
use super::member::Member;
use super::member_set::MemberSet;
use super::membership::{Membership, Step};
use super::roles::Roles;
use super::target::{Replica, Target};
use crate::format::{
    CommitSet, Configuration, Description, Incarnation, Keys, MAX_MEMBERS, NodeNumber, Options,
    SetId, Tier,
};
use crate::node::{Name, NodeId, ObjectId};
use crate::store::error::{Absentee, Problem, Refusal};
use crate::store::placement::{Pool, Sets, StripeSet};
use crate::store::setup::Site;

/// The operator's permission to write without a majority.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Waiver {
    /// It was not given, or there has been a majority since.
    None,
    Granted,
    /// A node has seen a later writer, so the absent nodes were not gone for good.
    Revoked,
}

pub struct Members {
    pub(super) arrival: Option<Arrival>,
    /// A member keeps its index for as long as the store is open.
    pub(super) slots: Vec<Option<Member>>,
    sets: Sets,
    /// Derived from the slots and the sets.
    roles: Roles,
    pub(super) membership: Membership,
    /// The pools of the present configuration, and of the one that a change leads to.
    pub(super) present_pool: Arc<Pool>,
    pub(super) last_pool: Arc<Pool>,
    pub(super) options: Options,
    pub(super) keys: Option<Keys>,
    pub(super) writing: bool,
    pub(super) waiver: Waiver,
    /// This writer's latest journal whose checkpoint is settled, and the latest that went to the bulk nodes too.
    pub(super) journal: Option<ObjectId>,
    pub(super) journal_of_all: Option<ObjectId>,
    /// Whether that journal takes records. It stops when one misses its quorum.
    pub(super) journal_is_open: bool,
    pub(super) commit_set: Option<CommitSet>,
    /// Whether the last record on the bulk nodes names a commit set, even if that has ended since.
    pub(super) bulk_is_idle: bool,
    /// The time of the recovery point in that checkpoint.
    pub(super) flushed: Option<Duration>,
}

impl Members {
    /// Checks `description`, which comes from a disk.
    pub(super) fn new(
        description: &Description,
        writing: bool,
        waived: bool,
    ) -> Result<Members, Refusal> {
        let of_tier = |tier| description.members.iter().filter(move |one| one.tier == tier);
        let mut membership = Membership::new(description.membership.clone());
        of_tier(Tier::Fast).for_each(|one| membership.deny_vote(one.id));
        let can_count_on =
            description.members.iter().all(|one| (one.failures | one.bad_blocks) >> 63 == 0)
                && membership.last_number().0 >> 31 == 0;
        if !can_count_on || description.members.len() > MAX_MEMBERS {
            return Err(Refusal::MalformedDescription);
        }
        let pool = |Configuration { nodes, policy }: &Configuration| {
            let [bulk, fast] = [Tier::Bulk, Tier::Fast].map(|tier| {
                of_tier(tier).filter(|one| nodes.contains(&one.id)).map(|one| one.number).collect()
            });
            Pool::new(policy, bulk, fast).map(Arc::new)
        };
        let fast = Vec::from_iter(of_tier(Tier::Fast).map(|one| one.number));
        let present_pool = pool(membership.present())?;
        let last_pool = match &description.membership.next {
            Some(next) => pool(next)?,
            None => present_pool.clone(),
        };
        let mut members = Members {
            arrival: None,
            slots: description.members.iter().cloned().map(Member::new).map(Some).collect(),
            sets: Sets::load(&description.sets, &fast)?,
            roles: Roles::default(),
            membership,
            present_pool,
            last_pool,
            options: description.options.clone(),
            keys: description.keys.clone(),
            writing,
            waiver: if waived { Waiver::Granted } else { Waiver::None },
            journal: None,
            journal_of_all: None,
            journal_is_open: false,
            commit_set: None,
            bulk_is_idle: false,
            flushed: description.flushed,
        };
        members.assign_roles();
        Ok(members)
    }

    /// To be called whenever a slot or a set has changed.
    pub(super) fn assign_roles(&mut self) {
        let numbers = self.iter().map(|(index, member)| (index, member.number()));
        let (present, leaving, fast) =
            (self.present(), self.leaving(), self.select(Member::is_fast));
        self.roles = Roles::new(&self.sets, numbers, present, leaving, fast, self.keys.is_some());
    }

    /// The only change that can be made through [`super::Cluster::edit`].
    pub fn edit_sets<T>(&mut self, edit: impl FnOnce(&mut Sets) -> T) -> T {
        let result = edit(&mut self.sets);
        self.assign_roles();
        result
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

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = (usize, &mut Member)> {
        self.slots.iter_mut().enumerate().filter_map(|(index, slot)| Some((index, slot.as_mut()?)))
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

    pub fn fast(&self) -> MemberSet {
        self.roles.fast
    }

    /// The time of the recovery point, counted from 1970.
    pub fn flushed(&self) -> Option<Duration> {
        self.flushed.filter(|_| !self.fast().is_empty())
    }

    pub fn readable(&self) -> MemberSet {
        self.select(Member::is_readable)
    }

    pub fn writable(&self) -> MemberSet {
        self.select(Member::is_writable)
    }

    /// The writable ones that have refused a write for lack of room, and have found none since.
    pub fn full(&self) -> MemberSet {
        let is_spent =
            |member: &Member| member.link().is_some_and(|link| link.reserve().is_spent());
        self.select(|member| member.is_writable() && is_spent(member))
    }

    /// Those whose answer to the next record counts toward its quorum.
    pub fn voting(&self) -> MemberSet {
        self.select(|member| member.is_writable() && member.has_journal())
    }

    /// The writable members for a writer, and the readable ones for a reader.
    pub fn in_use(&self) -> MemberSet {
        if self.writing { self.writable() } else { self.readable() }
    }

    pub fn is_writing(&self) -> bool {
        self.writing
    }

    /// The members with no stalled call.
    pub fn prompt(&self) -> MemberSet {
        self.select(|member| member.link().is_some_and(|link| !link.is_stalled()))
    }

    /// Those that are being replaced or removed.
    pub fn leaving(&self) -> MemberSet {
        self.select(|member| !self.membership.last().nodes.contains(&member.id()))
    }

    /// The members from before any change that is under way.
    pub fn present(&self) -> MemberSet {
        self.select(|member| self.membership.present().nodes.contains(&member.id()))
    }

    pub fn joining(&self) -> MemberSet {
        self.all() - self.present() - self.leaving()
    }

    /// Replacements that were given up before they got a vote. No repair fills them any more.
    pub fn abandoned(&self) -> MemberSet {
        self.roles.abandoned
    }

    /// A node and its replacements.
    pub fn numbered(&self, number: NodeNumber) -> MemberSet {
        self.select(|member| member.number() == number)
    }

    pub fn target(&self, index: usize) -> Option<Target> {
        let member = self.get(index)?;
        let id = member.id();
        let number = member.number();
        let generation = member.generation();
        Some(Target { index, generation, id, number, link: member.link()?.clone() })
    }

    pub fn targets(&self, indexes: MemberSet) -> Vec<Target> {
        indexes.iter().filter_map(|index| self.target(index)).collect()
    }

    /// The target's member, unless it has been demoted or moved since the target was taken.
    pub fn current(&self, target: &Target) -> Option<&Member> {
        let member = self.get(target.index)?;
        (member.generation() == target.generation && member.id() == target.id).then_some(member)
    }

    pub fn sets(&self) -> &Sets {
        &self.sets
    }

    pub fn set(&self, id: SetId) -> Option<&StripeSet> {
        self.sets.get(id)
    }

    /// The nodes and the policy for new segments.
    pub fn pool(&self) -> &Arc<Pool> {
        if self.membership.step() == Step::Joint { &self.last_pool } else { &self.present_pool }
    }

    /// The nodes and the policy that the volume has, or is changing to.
    pub fn last_pool(&self) -> &Arc<Pool> {
        &self.last_pool
    }

    /// The fixed layout of the last pool, or else the layout of new segments.
    pub fn last_layout(&self) -> &crate::scheme::Layout {
        self.last_pool().fixed_layout().unwrap_or(self.sets.filling().layout())
    }

    /// A node's failure domain, in the latest configuration that has the node.
    pub fn domain(&self, number: NodeNumber) -> Option<&str> {
        let pool =
            if self.last_pool.has_node(number) { &self.last_pool } else { &self.present_pool };
        pool.domain(number)
    }

    pub fn keys(&self) -> Option<&Keys> {
        self.keys.as_ref()
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    /// The members at the positions of `set`, which must hold its objects.
    pub fn owners(&self, set: SetId) -> MemberSet {
        self.roles.of(set).owners
    }

    /// The members that a position of `set` is moving to.
    pub fn move_targets(&self, set: SetId) -> MemberSet {
        self.roles.of(set).move_targets
    }

    /// The members whose copies are read back before their source is released: the set's move targets, and
    /// on an encrypted volume its replacements too, since a helper may have forged what they got.
    pub fn must_verify(&self, set: SetId) -> MemberSet {
        self.roles.of(set).must_verify
    }

    /// Its owners and move targets. No other member's copy counts.
    pub fn holders(&self, set: SetId) -> MemberSet {
        self.owners(set) | self.move_targets(set)
    }

    /// The position and the incarnation of the member at `index`, if it holds one of `set`.
    fn place(&self, set: SetId, index: usize) -> Option<(usize, Incarnation)> {
        let number = self.get(index)?.number();
        if set.is_mirror() {
            return Some((0, Incarnation::default()));
        }
        let set = self.set(set)?;
        Some((set.position(number)?, set.incarnation(number)))
    }

    /// The name of that member's copy of `object`.
    pub fn file(&self, set: SetId, index: usize, object: Name) -> Option<Name> {
        self.place(set, index).map(|(_, incarnation)| incarnation.file(object))
    }

    pub fn replica(&self, set: SetId, index: usize) -> Option<Replica> {
        let (position, incarnation) = self.place(set, index)?;
        Some(Replica { target: self.target(index)?, position, incarnation })
    }

    /// Those of `indexes` that are in `set`.
    pub fn replicas(&self, set: SetId, indexes: MemberSet) -> Vec<Replica> {
        (indexes & self.holders(set)).iter().filter_map(|index| self.replica(set, index)).collect()
    }

    /// Whether `replica` has neither been demoted nor left `set` since it was taken.
    pub fn still_holds(&self, set: SetId, replica: &Replica) -> bool {
        self.current(&replica.target).is_some()
            && self.place(set, replica.target.index)
                == Some((replica.position, replica.incarnation))
    }

    /// The holders of one position: a node, its replacements, and its move target.
    pub fn at_position(&self, set: SetId, position: usize) -> MemberSet {
        let is_there =
            |&index: &usize| self.place(set, index).is_some_and(|(at, _)| at == position);
        self.holders(set).iter().filter(is_there).collect()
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

    /// Whether `indexes` are enough for every set of bulk nodes.
    pub fn decodes_all(&self, indexes: MemberSet) -> bool {
        self.sets.bulk().all(|set| self.decodes(set.id(), indexes & self.owners(set.id())))
    }

    /// How many of the `whole` owners of `set` may fail, whichever they are.
    pub fn can_lose(&self, set: &StripeSet, whole: MemberSet) -> usize {
        set.code().can_lose(self.positions(set, whole & self.owners(set.id()))).unwrap_or(0)
    }

    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    /// Whether a change of nodes or policy is under way.
    pub fn is_changing(&self) -> bool {
        self.membership.step() != Step::Stable || self.writing && !self.membership.is_committed()
    }

    /// Whether segments of outdated stripe sets are waiting to be recoded.
    pub fn is_recoding(&self) -> bool {
        self.membership.step() != Step::Joining
            && self.membership.is_committed()
            && self.sets.iter().any(StripeSet::is_outdated)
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
        match self.waiver {
            Waiver::None => self.is_half(indexes),
            // Half is enough only for a writer that a majority has elected.
            Waiver::Granted | Waiver::Revoked => self.can_elect(indexes),
        }
    }

    /// Enough for a new writer's first record.
    pub fn can_elect(&self, indexes: MemberSet) -> bool {
        self.is_majority(indexes) || self.is_waived() && !(indexes - self.fast()).is_empty()
    }

    /// Whether any one bulk node is enough.
    pub fn is_waived(&self) -> bool {
        self.waiver == Waiver::Granted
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
            && self.can_fill(self.sets.filling().id())
    }

    /// Whether `indexes` have a member at every position of `set`.
    pub fn fills_whole(&self, set: SetId, indexes: MemberSet) -> bool {
        let has = |&number| self.numbered(number).overlaps(indexes);
        self.set(set).is_some_and(|set| set.numbers().iter().all(has))
    }

    /// Whether a segment that was written now would be on every node of its set.
    pub fn writes_are_whole(&self) -> bool {
        self.fills_whole(self.sets.filling().id(), self.in_use() - self.full())
    }

    /// Whether a new segment of `set` would reach enough nodes.
    pub fn can_fill(&self, set: SetId) -> bool {
        self.decodes(set, self.writable() & self.owners(set))
    }

    /// Whether the members that answer are enough, so that stalled calls can be given up.
    pub fn can_spare_the_stalled(&self) -> bool {
        let prompt = self.in_use() & self.prompt();
        self.decodes_all(prompt) && (!self.writing || self.is_quorum(prompt))
    }

    /// Whether the last checkpoint's description is out of date in a way that matters.
    pub fn needs_checkpoint(&self) -> bool {
        !self.journal_is_open
            || !self.membership.is_committed()
            || self.iter().any(|(_, member)| member.record_is_outdated())
    }

    pub fn arrival(&self) -> Option<&Arrival> {
        self.arrival.as_ref()
    }

    /// The bulk nodes whose disks are failing.
    pub fn failing(&self) -> Vec<NodeNumber> {
        let failing = self.iter().map(|(_, it)| it).filter(|it| !it.is_fast() && it.is_failing());
        failing.map(Member::number).collect()
    }

    pub fn sites(&self) -> Vec<Site> {
        let site = |(_, member): (usize, &Member)| Site {
            number: member.number(),
            id: member.id(),
            location: member.link().map(|link| link.location().clone()),
            tier: member.tier(),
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
