//! What the catalog keeps under its lock, and the changes that touch several parts of that. Pure.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use super::checks::{Checks, Cursor, Reason};
use super::damage::Damage;
use super::holding::ReplicaState;
use super::index::Index;
use super::leftovers::Leftovers;
use super::losses::Losses;
use super::object::Object;
use super::pins::Pins;
use super::queue::Queue;
use super::tally::Tally;
use crate::format::{HighWaterMark, Incarnation, SetId};
use crate::node::block::BLOCK;
use crate::node::{Name, NodeId, ObjectId, WriterId};
use crate::store::cluster::{MemberSet, Members, Replica, Target};
use crate::store::placement::Sizes;

/// The most objects that are deleted at once.
const BATCH: usize = 2048;

#[derive(Default)]
pub struct State {
    pub index: Index,
    pub pins: Pins,
    pub checks: Checks,
    pub damage: Damage,
    pub tally: Tally,
    pub losses: Losses,
    pub queue: Queue,
    /// Until when each member's files may still be vanishing.
    pub vanishing: BTreeMap<NodeId, Duration>,
    pub leftovers: Leftovers,
    /// The journal before which each member's have been deleted.
    swept: BTreeMap<NodeId, ObjectId>,
    /// What the segments that are being filled may take on each node of their set.
    pub drafts: BTreeMap<SetId, Arc<AtomicU64>>,
    pub sizes: Sizes,
    /// The bytes of the last checkpoint's packs, as they would be without compression.
    pub metadata: u64,
}

/// What to delete on one node.
pub struct Deletion {
    pub target: Target,
    pub names: Vec<Name>,
    pub journals_before: Option<ObjectId>,
}

impl State {
    /// A copy for a node that has left the set meanwhile is a leftover.
    pub fn note_copy(
        &mut self,
        object: &Object,
        replica: &Replica,
        damaged: bool,
        members: &Members,
    ) {
        let name = object.name();
        let target = &replica.target;
        let Some((holding, member)) = self.index.holding(name).zip(members.current(target)) else {
            return;
        };
        if members.still_holds(holding.set, replica) {
            self.index.update(name, |holding| holding.set_copy(target.index, true, damaged));
            self.damage.set((target.id, name), damaged);
        } else {
            self.leftovers.add(member, replica.file(name), &self.index, members);
        }
    }

    /// A routine check can only miss what was there before it began. It looks for a copy that was
    /// missing only where no repair could make one.
    pub fn begin_check(&mut self, member: usize, reason: Reason, members: &Members) -> Cursor {
        self.index.update_all(|holding| {
            if reason == Reason::Routine {
                let is_needed = holding.is_stored()
                    && !members.decodes(holding.set, holding.intact() & members.readable())
                    && members.keepers(holding.set).contains(member);
                holding.unlisted.set(member, is_needed || holding.possible().contains(member));
            } else {
                holding.unlisted.set(member, members.holders(holding.set).contains(member));
                holding.verified.set(member, false);
            }
        });
        self.checks.begin(member, reason)
    }

    /// Takes in a file that a member has listed. Says whether it is news that it has the wrong length.
    pub fn note_listed(
        &mut self,
        target: &Target,
        (file, len): (Name, u64),
        members: &Members,
        writer: Option<WriterId>,
    ) -> bool {
        let at = target.index;
        let (name, _) = Incarnation::split(file);
        let is_current = |holding: &ReplicaState| members.file(holding.set, at, name) == Some(file);
        let Some(holding) = self.index.holding(name).filter(is_current) else {
            // A later writer's files are not ours to judge.
            if let Some(member) = members.get(at).filter(|_| Some(file.id.writer) <= writer) {
                self.leftovers.add(member, file, &self.index, members);
            }
            return false;
        };
        if !holding.unlisted.contains(at) && !holding.is_retired() {
            return false;
        }
        let misshapen = self.index.node_len(name) != Some(len);
        let is_known = self.damage.contains((target.id, name));
        self.index.update(name, |holding| {
            holding.unlisted.set(at, false);
            holding.lost &= holding.have.contains(at);
            if misshapen || is_known || !holding.have.contains(at) {
                holding.set_copy(at, true, misshapen || is_known);
            }
        });
        if misshapen && writer.is_some() {
            self.damage.set((target.id, name), true);
        }
        let is_news = misshapen && !holding.damaged.contains(at);
        if is_news {
            self.tally.begin((target.id, name), 1);
        }
        is_news
    }

    /// Calls the member's unlisted copies missing, where they are `among` these. Returns how many
    /// stored ones it was thought to have, and their blocks.
    pub fn drop_unlisted(
        &mut self,
        member: usize,
        among: impl Fn(&ReplicaState) -> bool,
    ) -> (u64, u64) {
        let is_missing =
            |holding: &ReplicaState| holding.unlisted.contains(member) && among(holding);
        let missing = self.index.names(|holding| {
            is_missing(holding) && holding.is_stored() && holding.have.contains(member)
        });
        let count = missing
            .filter_map(|name| self.index.node_len(name))
            .fold((0, 0), |(files, blocks), len| (files + 1, blocks + len.div_ceil(BLOCK as u64)));
        self.index.update_all(|holding| {
            if is_missing(holding) {
                holding.set_copy(member, false, false);
            }
        });
        count
    }

    pub fn high_water_marks(&self, members: &Members) -> Vec<HighWaterMark> {
        let mut first_lacking: BTreeMap<usize, ObjectId> = BTreeMap::new();
        for (holding, group) in self.index.groups() {
            let lacking = members.keepers(holding.set) - holding.have;
            if holding.is_stored()
                && !holding.is_pack()
                && !lacking.is_empty()
                && let Some(Name { id, .. }) = group.names().next()
            {
                for member in lacking.iter() {
                    let first = first_lacking.entry(member).or_insert(id);
                    *first = id.min(*first);
                }
            }
        }
        let doubted = self.checks.members(Reason::Returned);
        let known = members.iter().filter(|&(at, _)| !doubted.contains(at));
        let high_water_marks = known.map(|(at, member)| HighWaterMark {
            node: member.id(),
            first_lacking: first_lacking.get(&at).copied(),
        });
        high_water_marks.collect()
    }

    /// A batch of the files that `target` can do without.
    pub fn take_leftovers(&mut self, target: &Target, members: &Members) -> Vec<Name> {
        // Without a majority, what looks unused may belong to writes that we cannot see.
        // Its nodes need not all have the journal yet: half are enough for every mount to find it.
        let sure = members.is_majority(members.writable())
            && members.is_half(members.voting())
            && members.journal_is_open();
        let most = if sure { BATCH } else { 0 };
        self.leftovers.take((target, most), (&self.index, &self.pins), members)
    }

    /// Takes out retired objects that no pin holds, and says what each writable node is to delete.
    pub fn take_deletions(&mut self, members: &Members) -> Vec<Deletion> {
        let unpinned =
            self.index.names(ReplicaState::is_retired).filter(|&name| !self.pins.holds(name));
        let dropped: Vec<Name> = unpinned.take(BATCH).collect();
        let dropped: Vec<(Name, ReplicaState)> =
            dropped.into_iter().filter_map(|name| Some((name, self.index.remove(name)?))).collect();
        let mut deletions = Vec::new();
        for target in members.targets(members.writable()) {
            let held = dropped.iter().filter(|(_, it)| it.possible().contains(target.index));
            let files = held.map(|&(name, it)| members.file(it.set, target.index, name));
            let mut names: Vec<Name> = files.flatten().collect();
            // Even before it has the journal, for which they may leave no room.
            names.extend(self.take_leftovers(&target, members));
            let journal =
                members.settled_journal().filter(|_| members.voting().contains(target.index));
            let journals_before =
                journal.filter(|journal| self.swept.get(&target.id) != Some(journal));
            self.swept.extend(journals_before.map(|journal| (target.id, journal)));
            if !names.is_empty() || journals_before.is_some() {
                deletions.push(Deletion { target, names, journals_before });
            }
        }
        deletions
    }

    /// Those of `holders` whose copy of an object is known to be damaged.
    pub fn known_damage(&self, name: Name, holders: MemberSet, members: &Members) -> MemberSet {
        let is_known =
            |&at: &usize| members.get(at).is_some_and(|it| self.damage.contains((it.id(), name)));
        holders.iter().filter(is_known).collect()
    }
}
