//! The catalog's owner. Its lock comes after the cluster's, so whatever depends on a member's
//! generation is done while the members are held.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::RwLock;

use super::checks::{Cursor, Reason};
use super::damage::CopyId;
use super::holding::{Life, ReplicaState};
use super::listing::Listing;
use super::object::Object;
use super::pins::{Pin, SetPin};
use super::queue::Running;
use super::state::{Deletion, State};
use super::summary::Summary;
use super::tally::Missing;
use crate::format::{DamageRecord, HighWaterMark, JobKind, Loss, ObjectInfo, Records, SetId};
use crate::node::block::BLOCK;
use crate::node::{self, Kind, Name, NodeId, ObjectId};
use crate::store::cluster::{Cluster, Fall, MemberSet, Members, Replica, Target};
use crate::store::error::{Problem, Refusal};
use crate::store::placement::{Sets, Sizes, StripeSet};
use crate::store::setup::Notes;

/// How long repairs leave a node alone after one of its objects has vanished, so as not to race an `rm -rf`.
const CALM: Duration = Duration::from_secs(2);
/// Every node's check takes the lock in turn, and each read and write waits behind them all.
const LISTED_AT_ONCE: usize = 64;

pub struct Catalog {
    cluster: Arc<Cluster>,
    notes: Arc<dyn Notes>,
    state: RwLock<State>,
}

impl Catalog {
    /// For members that have been found. `records` are those of the journal.
    pub fn new(cluster: Arc<Cluster>, notes: Arc<dyn Notes>, records: &Records) -> Catalog {
        let mut state = State::default();
        state.damage.replay(&records.damage_records);
        state.losses.replay(&records.losses);
        let members = cluster.members();
        let empty = Summary::new((&state.index, MemberSet::EMPTY), &members, Sizes::default(), 0);
        state.sizes = empty.capacity(&members).fitting_sizes(cluster.settings());
        drop(members);
        Catalog { cluster, notes, state: RwLock::new(state) }
    }

    // Objects.

    /// Adds a stored object, of which the keepers among `presumed` are taken to have a copy.
    pub fn adopt(&self, info: ObjectInfo, presumed: MemberSet) -> Result<Name, Refusal> {
        let members = self.cluster.members();
        let set = members.sets().of(&info);
        let object = Object::new(info, set.map(|set| set.coder().clone()))?;
        let mut holding = ReplicaState::new(Life::Stored, set.map_or(SetId::MIRROR, StripeSet::id));
        let mut state = self.state.write();
        holding.have = members.keepers(holding.set) & presumed;
        holding.damaged = state.known_damage(object.name(), holding.have, &members);
        state.index.insert(&object, holding);
        Ok(object.name())
    }

    /// Tells a reader of the segments that have come and gone. A read finds out who really has a new one.
    pub fn learn(&self, added: &[ObjectInfo], removed: &[ObjectId]) -> Result<(), Refusal> {
        for &id in removed {
            self.state.write().index.remove(Name { kind: Kind::Segment, id });
        }
        let all = self.cluster.members().all();
        added.iter().try_for_each(|&info| self.adopt(info, all).map(drop))
    }

    /// Gives a reader the segments that its predecessor knew, and that one's checks of the members in
    /// `kept`. It says no if the members or the sets of those segments have changed.
    pub fn inherit(&self, older: &Catalog, kept: MemberSet) -> bool {
        let members = self.cluster.members();
        let before = older.cluster.members();
        let old = older.state.read();
        let ids = |all: &Members| Vec::from_iter(all.iter().map(|(at, member)| (at, member.id())));
        let used = old.index.groups().map(|(holding, _)| holding.set).collect();
        if ids(&members) != ids(&before) || !members.sets().keeps_in_place(before.sets(), &used) {
            return false;
        }
        let state = &mut *self.state.write();
        let mut index = old.index.clone();
        index.update_all(|holding| holding.drop_copies(members.all() - kept));
        for name in old.index.names(ReplicaState::is_pack) {
            index.remove(name);
        }
        for name in state.index.names(ReplicaState::is_pack) {
            if let Some((pack, holding)) = state.index.object(name).zip(state.index.holding(name)) {
                index.insert(&pack, holding);
            }
        }
        let changed = state.damage.differences(&old.damage);
        for ((id, name), damaged) in changed {
            let Some(at) = members.index_of(id) else { continue };
            index.update(name, |holding| {
                holding.damaged.set(at, damaged && holding.have.contains(at))
            });
        }
        state.index = index;
        state.checks = old.checks.clone();
        true
    }

    /// Adds a new object before any node has it, so that it is never taken for unused.
    pub fn enrol(&self, object: Object) -> Pin {
        let members = self.cluster.members();
        let set = members.sets().of(object.info()).map_or(SetId::MIRROR, StripeSet::id);
        assert_eq!(set == SetId::MIRROR, object.coder().is_none(), "a draft keeps its set");
        let mut state = self.state.write();
        assert!(state.index.holding(object.name()).is_none(), "no id is used twice");
        state.index.insert(&object, ReplicaState::new(Life::Writing, set));
        state.pins.pin(object)
    }

    /// Notes that `written` have stored a new object, and says whether that is enough.
    pub fn note_written(&self, object: &Object, written: &[Replica]) -> bool {
        let members = self.cluster.members();
        let mut state = self.state.write();
        for replica in written {
            state.note_copy(object, replica, false, &members);
        }
        let mut enough = false;
        state.index.update(object.name(), |holding| {
            let keepers = members.keepers(holding.set) & members.writable();
            // No helper had a hand in these copies.
            holding.verified =
                holding.verified | holding.intact() & keepers & members.unproven(holding.set);
            enough = members.decodes(holding.set, holding.intact() & keepers);
            if enough {
                holding.life = Life::Stored;
            }
        });
        enough
    }

    /// Gives up objects that no durable commit needs.
    pub fn retire(&self, objects: impl IntoIterator<Item = Pin>) {
        for object in objects {
            self.state.write().index.update(object.name(), |holding| holding.life = Life::Retired);
        }
    }

    pub fn pin(&self, name: Name) -> Option<Pin> {
        let state = self.state.read();
        state.index.object(name).map(|object| state.pins.pin(object))
    }

    /// The objects whose holding passes `keep`, in order of name, up to `most`.
    pub fn names(&self, most: usize, keep: impl Fn(&ReplicaState) -> bool) -> Vec<Name> {
        self.state.read().index.sorted_names(keep).take(most).collect()
    }

    /// Segments come before packs.
    pub fn name_after(&self, after: Option<Name>) -> Option<Name> {
        self.state.read().index.name_after(after)
    }

    pub fn newest(&self) -> Option<ObjectId> {
        self.state.read().index.groups().filter_map(|(_, group)| group.newest()).max()
    }

    /// The oldest and the newest segment that `member` is thought to have.
    pub fn ends(&self, member: usize) -> Vec<Pin> {
        let state = self.state.read();
        let held = state.index.groups().filter(|(holding, _)| {
            holding.is_stored() && !holding.is_pack() && holding.intact().contains(member)
        });
        let oldest = held.clone().filter_map(|(_, group)| group.names().next()).min();
        let newest = held.filter_map(|(_, group)| group.newest()).max();
        let names = oldest.into_iter().chain(newest.map(|id| Name { kind: Kind::Segment, id }));
        names.filter_map(|name| Some(state.pins.pin(state.index.object(name)?))).collect()
    }

    /// Whether there are so few objects that a node is listed in a moment.
    pub fn is_small(&self) -> bool {
        self.state.read().index.len() <= self.cluster.settings().quick_listing
    }

    /// A reader may have forgotten an object that is pinned. It then has no copies.
    pub fn holding(&self, object: &Object) -> ReplicaState {
        let found = self.state.read().index.holding(object.name());
        found.unwrap_or(ReplicaState::new(Life::Retired, object.info().set))
    }

    /// The holdings that pass `keep`, one for each group.
    pub fn holdings(&self, keep: impl Fn(&ReplicaState) -> bool) -> Vec<ReplicaState> {
        self.state.read().index.groups().map(|(holding, _)| *holding).filter(keep).collect()
    }

    /// How many objects have a holding that passes `keep`.
    pub fn count(&self, keep: impl Fn(&ReplicaState) -> bool) -> usize {
        let state = self.state.read();
        state
            .index
            .groups()
            .filter(|(holding, _)| keep(holding))
            .map(|(_, group)| group.len())
            .sum()
    }

    /// The objects' lengths on one node, each times the `copies` that its holding stands for.
    pub fn node_bytes(&self, copies: impl Fn(&ReplicaState) -> usize) -> u64 {
        let state = self.state.read();
        state.index.groups().map(|(it, group)| copies(it) as u64 * group.node_bytes).sum()
    }

    // Sets. The members must be held throughout, so that sets and objects change together.

    /// Keeps `set`, and `bytes` on each of its nodes, for a new segment.
    pub fn pin_set(&self, _: &Members, set: SetId, bytes: u64) -> SetPin {
        SetPin::new(self.state.write().drafts.entry(set).or_default(), bytes)
    }

    /// The sets that no segment is in, or is going to be.
    pub fn empty_sets(&self, members: &Members) -> Vec<SetId> {
        let state = &mut *self.state.write();
        state.drafts.retain(|_, promised| promised.load(Ordering::SeqCst) > 0);
        let mut used: BTreeSet<SetId> = state.index.groups().map(|(it, _)| it.set).collect();
        used.extend(state.drafts.keys());
        used.insert(members.sets().filling().id());
        members.sets().iter().map(StripeSet::id).filter(|id| !used.contains(id)).collect()
    }

    pub fn drop_empty_sets(&self, members: &mut Members) {
        let empty = self.empty_sets(members);
        if !empty.is_empty() {
            members.edit_sets(|sets| empty.iter().for_each(|&id| sets.remove(id)));
        }
    }

    /// Makes a set of its own of the oldest segments of `set`, of about `bytes` on each node. Says
    /// whether there were more than that.
    pub fn cut_set(&self, members: &mut Members, set: SetId, bytes: u64) -> bool {
        let index = &mut self.state.write().index;
        let mut names = Vec::new();
        let mut sum = 0;
        let mut below = None;
        for name in index.sorted_names(|holding| holding.set == set) {
            let len = index.node_len(name).unwrap_or(0);
            if sum + len / 2 > bytes && !names.is_empty() {
                below = Some(name.id);
                break;
            }
            sum += len;
            names.push(name);
        }
        let Some(below) = below else { return false };
        let part = members.edit_sets(|sets| sets.cut(set, below));
        for name in names {
            index.update(name, |holding| holding.set = part);
        }
        true
    }

    /// Lets `edit` end or cancel a move of `set`. The copies of those who leave it become leftovers,
    /// which a node that is away shows when it is checked on its return.
    pub fn reassign(&self, members: &mut Members, set: SetId, edit: impl FnOnce(&mut Sets)) {
        let before = members.set(set).cloned();
        let held = members.holders(set);
        members.edit_sets(edit);
        let State { index, damage, leftovers, .. } = &mut *self.state.write();
        let gone = held - members.holders(set);
        for (at, member) in members.iter().filter(|&(at, _)| gone.contains(at)) {
            let incarnation =
                before.as_ref().map(|set| set.incarnation(member.number())).unwrap_or_default();
            let has =
                |holding: &ReplicaState| holding.set == set && holding.possible().contains(at);
            for name in index.names(|holding| has(holding) && member.is_readable()) {
                leftovers.add(member, incarnation.file(name), index, members);
            }
            for name in index.names(|holding| has(holding) && holding.damaged.contains(at)) {
                damage.forget((member.id(), name));
            }
        }
        index.update_all(|holding| {
            if holding.set == set {
                holding.drop_copies(gone);
                holding.verified = holding.verified & members.unproven(set);
            }
        });
    }

    /// Whether a writable member has yet to delete something, so that its free space is understated.
    pub fn awaits_deletes(&self, members: &Members) -> bool {
        let state = self.state.read();
        members.among(members.writable()).any(|member| state.leftovers.has_any(member))
            || state.index.groups().any(|(holding, _)| holding.is_retired())
    }

    // Sums.

    pub fn sizes(&self) -> Sizes {
        self.state.read().sizes
    }

    /// The least and the most that a node holds back.
    pub fn reserve_bounds(&self, members: &Members) -> (u64, u64) {
        let state = self.state.read();
        let sizes = state.sizes.for_code(members.sets().filling().coder());
        (sizes.least_reserve(state.metadata), sizes.held_reserve(state.metadata))
    }

    pub fn summary(&self, members: &Members) -> Summary {
        let state = self.state.read();
        let doubted = state.checks.members(Reason::Returned);
        let mut summary =
            Summary::new((&state.index, doubted), members, state.sizes, state.metadata);
        for (&set, promised) in &state.drafts {
            summary.promise(members.holders(set), promised.load(Ordering::SeqCst));
        }
        summary
    }

    /// Whether every member is in use and lacks nothing.
    pub fn is_complete(&self) -> bool {
        let members = self.cluster.members();
        self.summary(&members).whole(&members) == members.all()
    }

    /// How many segments the readable members cannot decode.
    pub fn undecodable(&self, members: &Members) -> usize {
        let readable = members.readable();
        self.count(|holding| {
            holding.is_stored()
                && !holding.is_pack()
                && !members.decodes(holding.set, holding.possible() & readable)
        })
    }

    /// Tells the cluster what each node that takes writes can hold, for the time when it is away.
    /// Segments and journals shrink or grow to suit.
    pub fn remember_rooms(&self) {
        let members = self.cluster.members();
        let capacity = self.summary(&members).capacity(&members);
        self.state.write().sizes = capacity.fitting_sizes(self.cluster.settings());
        let writable =
            members.iter().zip(&capacity.nodes).filter(|((_, member), _)| member.is_writable());
        let rooms = writable
            .filter_map(|((_, member), node)| Some((member.id(), capacity.room(node)?)))
            .collect();
        drop(members);
        self.cluster.note_rooms(rooms);
    }

    pub fn note_checkpoint(&self, packs: &[Pin]) {
        self.state.write().metadata =
            packs.iter().map(|pack| pack.node_len().max(pack.info().len)).sum();
    }

    // What members hold.

    /// What the journal is to say of it.
    pub fn high_water_marks(&self) -> Vec<HighWaterMark> {
        let members = self.cluster.members();
        self.state.read().high_water_marks(&members)
    }

    /// Returns the check's first page.
    pub fn begin_check(&self, target: &Target, reason: Reason) -> Option<Cursor> {
        let members = self.cluster.members();
        members.current(target)?;
        Some(self.state.write().begin_check(target.index, reason, &members))
    }

    /// The page that a member's check is waiting for.
    pub fn check_cursor(&self, target: &Target) -> Option<Cursor> {
        self.state.read().checks.cursor(target.index)
    }

    /// The readable members that are being checked for `least`, or for a graver reason.
    pub fn checking(&self, members: &Members, least: Reason) -> MemberSet {
        self.state.read().checks.members(least) & members.readable()
    }

    /// Lets `note` take in a part of a page, unless the member or its check has moved on.
    fn in_check<T>(
        &self,
        (target, cursor): (&Target, &Cursor),
        note: impl FnOnce(&mut State, &Members, Reason) -> T,
    ) -> Option<T> {
        let members = self.cluster.members();
        members.current(target)?;
        let mut state = self.state.write();
        let reason = state.checks.reason(target.index, cursor)?;
        Some(note(&mut state, &members, reason))
    }

    /// Takes in one page of a check. What a member lacks on its return is left to the rebuild's report.
    pub fn note_page(&self, target: &Target, cursor: &Cursor, listing: &Listing) {
        let writer = self.cluster.writer();
        let mut faults = 0;
        for files in listing.files.chunks(LISTED_AT_ONCE) {
            self.in_check((target, cursor), |state, members, _| {
                for &file in files {
                    faults += usize::from(state.note_listed(target, file, members, writer));
                }
            });
        }
        self.in_check((target, cursor), |state, members, reason| {
            let is_last = listing.next.is_none();
            let (files, blocks) =
                state.drop_unlisted(target.index, |holding| is_last || holding.is_pack());
            // A reader cannot tell a vanished file from one that the writer has deleted since the open.
            if files > 0 && reason != Reason::Returned && writer.is_some() {
                state.tally.add_missing(members, target, files, blocks);
                state.vanishing.insert(target.id, self.cluster.io().now() + CALM);
            }
            match &listing.next {
                Some(from) => state.checks.turn_page(target.index, from.clone()),
                None => state.checks.end(target.index),
            }
        });
        if faults > 0 {
            let what = format_args!("{faults} of its files must be written anew");
            self.count_bad_blocks(target, faults as u64, what);
        }
    }

    /// Notes a copy that has been written or checked. With `damaged`, it is known to have bad blocks.
    pub fn note_copy(&self, object: &Object, replica: &Replica, damaged: bool) {
        let members = self.cluster.members();
        self.state.write().note_copy(object, replica, damaged, &members);
    }

    /// Notes that a newcomer's copy has been read back, and found whole.
    pub fn note_verified(&self, object: &Object, replica: &Replica) {
        let members = self.cluster.members();
        let at = replica.target.index;
        self.state.write().index.update(object.name(), |holding| {
            let awaited = members.unproven(holding.set) & holding.intact();
            if members.still_holds(holding.set, replica) && awaited.contains(at) {
                holding.verified.set(at, true);
            }
        });
    }

    /// A reader's listings go out of date as the writer works, so before it gives up it tries the
    /// nodes that lacked the object. Says whether there are any.
    pub fn assume_copies(&self, object: &Object) -> bool {
        let members = self.cluster.members();
        let possible = members.keepers(self.holding(object).set) & members.readable();
        let before = self.state.write().index.update(object.name(), |holding| {
            for index in (possible - holding.have).iter() {
                holding.set_copy(index, true, true);
            }
        });
        before.is_some_and(|before| !before.have.includes(possible))
    }

    /// Forgets members that have been released.
    pub fn forget(&self, released: MemberSet) {
        let mut state = self.state.write();
        state.index.update_all(|holding| holding.drop_copies(released));
        released.iter().for_each(|member| state.checks.end(member));
    }

    // Damage.

    /// A node that answers stays in use. If its disk is dead, the repair's write will show that.
    pub fn read_failed(&self, object: &Object, target: &Target, error: node::Error) {
        match error {
            node::Error::NotFound
            | node::Error::Damaged
            | node::Error::Forged
            | node::Error::Io(_) => {
                self.note_damage(object, target, 1, &error);
            }
            _ => self.cluster.fall(target, Fall::Away, Problem::Read(error)),
        }
    }

    /// Marks a node's copy for repair, ahead of all others.
    pub fn note_damage(&self, object: &Object, target: &Target, blocks: u64, error: &node::Error) {
        let name = object.name();
        let gone = *error == node::Error::NotFound;
        let members = self.cluster.members();
        if members.current(target).is_none() {
            return;
        }
        let mut state = self.state.write();
        let before = state.index.update(name, |holding| {
            holding.set_copy(
                target.index,
                !gone && holding.possible().contains(target.index),
                true,
            );
        });
        let Some(before) = before else { return };
        if gone {
            state.vanishing.insert(target.id, self.cluster.io().now() + CALM);
        } else if before.possible().contains(target.index) {
            state.damage.set((target.id, name), true);
        }
        let is_news = before.intact().contains(target.index);
        match (is_news, gone, self.cluster.writer()) {
            (false, ..) => {}
            (true, false, _) => state.tally.begin((target.id, name), blocks),
            (true, true, None) => state.tally.add_miss((target.id, name)),
            (true, true, Some(_)) => {
                state.tally.add_missing(
                    &members,
                    target,
                    1,
                    object.node_len().div_ceil(BLOCK as u64),
                );
            }
        }
        drop((state, members));
        if is_news && !gone {
            self.count_bad_blocks(target, blocks, format_args!("{name}: {error}"));
        }
        if is_news {
            self.hurry(object);
        }
        // A reader may end at any moment, and has no journal.
        if self.cluster.writer().is_none() {
            self.leave_notes();
        }
    }

    pub fn count_bad_blocks(&self, target: &Target, blocks: u64, what: std::fmt::Arguments) {
        self.cluster.report_damage(target, blocks, what);
        self.state.write().tally.has_risen = true;
    }

    /// A read counts only the bad blocks that it meets. This counts the rest of a damaged copy, unless
    /// that has been done: `check` says how many it has in all.
    pub fn finish_count(&self, object: &Object, target: &Target, check: impl FnOnce() -> u64) {
        let name = object.name();
        let counted = self.state.write().tally.end((target.id, name));
        let more = counted.map_or(0, |counted| check().saturating_sub(counted));
        if more > 0 {
            self.count_bad_blocks(target, more, format_args!("{name} has {more} more bad blocks"));
        }
    }

    /// Notes that a member's journal is gone, which may be the first sign that all of it is.
    pub fn note_missing_journal(&self, target: &Target) {
        let members = self.cluster.members();
        let mut state = self.state.write();
        state.tally.add_missing(&members, target, 1, 1);
        state.vanishing.insert(target.id, self.cluster.io().now() + CALM);
    }

    /// Counts the files that are missing on members that have stayed in use, and lose no more.
    pub fn count_missing_files(&self) {
        let members = self.cluster.members();
        let vanishing = self.vanishing(&members);
        let is_calm = |&id: &NodeId| members.index_of(id).is_none_or(|at| !vanishing.contains(at));
        let calm = Vec::from_iter(self.state.read().tally.nodes_with_missing().filter(is_calm));
        drop(members);
        for id in calm {
            let missing = self.state.write().tally.take_missing(id);
            let Some(Missing { target, files, blocks }) = missing else { continue };
            if self.cluster.members().current(&target).is_some_and(|it| it.is_writable()) {
                let what = format_args!("{files} of its files must be written anew");
                self.count_bad_blocks(&target, blocks, what);
            }
        }
    }

    /// Whether a member's count of bad blocks has risen since this was last asked.
    pub fn take_rise_in_counts(&self) -> bool {
        std::mem::take(&mut self.state.write().tally.has_risen)
    }

    /// The copies that a reader has not found since this was last asked.
    pub fn take_misses(&self) -> Vec<CopyId> {
        self.state.write().tally.take_misses()
    }

    /// Takes in `misses` from before this reader last caught up with the journal. A writer deletes a
    /// file only after the journal says so, so those that are still wanted were really missing.
    pub fn confirm_misses(&self, misses: Vec<CopyId>) {
        for (id, name) in misses {
            let members = self.cluster.members();
            let holding = self.state.read().index.holding(name);
            let keepers = holding.map_or(MemberSet::EMPTY, |it| members.keepers(it.set));
            let at = members.index_of(id).filter(|&at| (keepers & members.readable()).contains(at));
            let target = at.and_then(|at| members.target(at));
            drop(members);
            if let Some(target) = target {
                self.cluster.report_damage(&target, 0, format_args!("{name} is missing"));
            }
        }
    }

    /// Calls a copy damaged before it is written, so that the journal can say so first.
    pub fn expect_damage(&self, object: &Object, target: &Target) {
        self.state.write().damage.set((target.id, object.name()), true);
    }

    pub fn set_lost(&self, object: &Object, lost: bool) {
        self.state.write().index.update(object.name(), |holding| holding.lost = lost);
    }

    /// Gives lost objects another chance.
    pub fn retry_lost(&self) {
        self.state.write().index.update_all(|holding| holding.lost = false);
    }

    /// Notes what could not be read of a segment just now, if anything.
    pub fn note_loss(&self, loss: Loss) {
        self.state.write().losses.set(loss);
    }

    /// Notes a range that a user could not read, until a repair or a scrub knows better.
    pub fn add_loss(&self, segment: ObjectId, range: Range<u64>) {
        self.state.write().losses.add(segment, range);
    }

    /// The losses that no node has made good since, in order of segment.
    pub fn losses(&self) -> Vec<Loss> {
        let members = self.cluster.members();
        let state = self.state.read();
        let stands = |loss: &&Loss| {
            let holding = state.index.holding(Name { kind: Kind::Segment, id: loss.segment });
            holding.filter(ReplicaState::is_stored).is_some_and(|holding| {
                loss.forged || !members.decodes(holding.set, holding.intact() & members.readable())
            })
        };
        state.losses.iter().filter(stands).cloned().collect()
    }

    pub fn damage_is_recorded(&self) -> bool {
        let state = self.state.read();
        state.damage.is_recorded() && state.losses.is_recorded()
    }

    /// The damage records and losses for a journal's next record.
    pub fn take_new_damage_records(&self) -> (Vec<DamageRecord>, Vec<Loss>) {
        let mut state = self.state.write();
        (state.damage.take_changes(), state.losses.take_changes())
    }

    /// Those for a new journal, less those of copies that are wanted no more.
    pub fn take_all_damage_records(&self) -> (Vec<DamageRecord>, Vec<Loss>) {
        let members = self.cluster.members();
        let State { index, damage, tally, losses, .. } = &mut *self.state.write();
        damage.retain(|&(id, name)| {
            let copy = index.holding(name).zip(members.index_of(id));
            copy.is_some_and(|(holding, at)| members.holders(holding.set).contains(at))
        });
        tally.retain(|copy| damage.contains(copy));
        let is_wanted = |id| index.holding(Name { kind: Kind::Segment, id }).is_some();
        (damage.take_all(), losses.take_all(is_wanted))
    }

    /// Takes in what the writer has found.
    pub fn follow(&self, Records { damage_records, losses, .. }: &Records) {
        let members = self.cluster.members();
        let mut state = self.state.write();
        state.damage.replay(damage_records);
        state.losses.replay(losses);
        for record in damage_records {
            let Some(index) = members.index_of(record.node) else { continue };
            for &name in &record.objects {
                state.index.update(name, |holding| {
                    let holds = members.holders(holding.set).contains(index);
                    holding.set_copy(index, holds, record.damaged);
                });
            }
        }
    }

    /// Leaves notes of the damage that the journal may lack.
    pub fn leave_notes(&self) {
        let new = self.state.write().damage.take_unnoted(self.cluster.writer().is_some());
        for copy in new {
            self.notes.add(copy);
        }
    }

    /// Removes the notes of what the journal has.
    pub fn remove_spent_notes(&self) {
        let spent = self.state.write().damage.take_spent_notes();
        for copy in spent {
            self.notes.remove(copy);
        }
    }

    /// Takes in the notes that others have left.
    pub fn read_notes(&self) {
        for (id, name) in self.notes.list() {
            let members = self.cluster.members();
            let mut state = self.state.write();
            let is_news = state.damage.take_note((id, name));
            let Some(index) = members.index_of(id).filter(|_| is_news) else { continue };
            let before = state.index.update(name, |holding| {
                holding.damaged.set(index, holding.have.contains(index));
                holding.verified.set(index, false);
            });
            let Some(before) = before else { continue };
            state.damage.set((id, name), true);
            let target = members.target(index).filter(|_| before.intact().contains(index));
            if target.is_some() {
                state.tally.begin((id, name), 1);
            }
            drop((state, members));
            if let Some(target) = target {
                self.count_bad_blocks(&target, 1, format_args!("{name}, as a reader has found"));
            }
        }
    }

    // What to repair.

    /// Moves an object ahead of the others that need repair.
    pub fn hurry(&self, object: &Object) {
        self.state.write().queue.hurry(object.name());
    }

    /// The members whose files may still be vanishing.
    pub fn vanishing(&self, members: &Members) -> MemberSet {
        let state = self.state.read();
        let now = self.cluster.io().now();
        members.select(|member| state.vanishing.get(&member.id()).is_some_and(|&until| now < until))
    }

    /// Lets repairs of a member begin at once.
    pub fn calm(&self, id: NodeId) {
        self.state.write().vanishing.remove(&id);
        self.count_missing_files();
    }

    /// The object that most needs repair on one of `newcomers`, is not `running`, and is of no job that is `held`.
    pub fn next_to_repair(
        &self,
        members: &Members,
        (newcomers, held): (MemberSet, &[JobKind]),
        running: &Running,
    ) -> Option<Pin> {
        let State { index, queue, pins, .. } = &mut *self.state.write();
        let name = queue.next(index, members, (newcomers, held), running)?;
        index.object(name).map(|object| pins.pin(object))
    }

    pub(super) fn take_leftovers(&self, target: &Target) -> Vec<Name> {
        let members = self.cluster.members();
        self.state.write().take_leftovers(target, &members)
    }

    pub(super) fn take_deletions(&self) -> Vec<Deletion> {
        let members = self.cluster.members();
        self.state.write().take_deletions(&members)
    }
}
