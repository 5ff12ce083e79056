//! The catalog's owner. Its lock comes after the cluster's, so whatever depends on a member's
//! generation is done while the members are held.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::RwLock;

use super::damage::Damage;
use super::index::{Holding, Index, Life};
use super::leftovers::Leftovers;
use super::listing::Listing;
use super::object::{Object, Pin, SetPin};
use super::queue::{Queue, Running};
use super::summary::Summary;
use crate::node::{self, Kind, Name, NodeId, ObjectId};
use crate::store::cluster::{Cluster, Fall, MemberSet, Members, Replica, Target};
use crate::store::error::{Problem, Refusal};
use crate::store::format::{Finding, ObjectInfo, SetId};
use crate::store::placement::{Cleanable, Sets, Sizes, Space, StripeSet};
use crate::store::setup::Notes;

/// How long repairs leave a node alone after one of its objects has vanished, so as not to race an `rm -rf`.
const CALM: Duration = Duration::from_secs(2);

pub struct Catalog {
    cluster: Arc<Cluster>,
    notes: Arc<dyn Notes>,
    state: RwLock<State>,
}

#[derive(Default)]
struct State {
    index: Index,
    damage: Damage,
    queue: Queue,
    /// Until when each member's files may still be vanishing.
    vanishing: BTreeMap<NodeId, Duration>,
    leftovers: Leftovers,
    /// The journal before which each member's have been deleted.
    swept: BTreeMap<NodeId, ObjectId>,
    /// What the segments that are being filled may take on each node of their set.
    drafts: BTreeMap<SetId, Arc<AtomicU64>>,
    sizes: Sizes,
    /// The bytes of the last checkpoint's packs, as they would be without compression.
    metadata: u64,
}

/// What to delete on one node.
pub struct Deletion {
    pub target: Target,
    pub names: Vec<Name>,
    pub journals_before: Option<ObjectId>,
}

impl Catalog {
    /// For members that have been found. `findings` are those of the journal.
    pub fn new(cluster: Arc<Cluster>, notes: Arc<dyn Notes>, findings: &[Finding]) -> Catalog {
        let mut state = State::default();
        state.damage.replay(findings);
        let members = cluster.members();
        let empty = Summary::new(&state.index, &members, Sizes::default(), 0);
        state.sizes = empty.capacity(&members).fitting_sizes(cluster.settings());
        drop(members);
        Catalog { cluster, notes, state: RwLock::new(state) }
    }

    // Objects.

    /// Adds stored objects, of which each of `listings` says whether its member has a copy.
    pub fn adopt(
        &self,
        infos: impl Iterator<Item = ObjectInfo>,
        listings: &[(usize, &Listing)],
    ) -> Result<(), Refusal> {
        let members = self.cluster.members();
        let state = &mut *self.state.write();
        for info in infos {
            let (object, mut holding) = stored(info, &members)?;
            let holders = members.holders(holding.set);
            for &(index, listing) in listings.iter().filter(|(index, _)| holders.contains(*index)) {
                note_listed(&object, &mut holding, (index, listing), &members, &state.damage);
            }
            state.index.insert(object.into(), holding);
        }
        Ok(())
    }

    /// Makes `segments`, in order of id, a reader's only ones. A read finds out who really has a new one.
    pub fn learn(&self, segments: &[ObjectInfo]) -> Result<(), Refusal> {
        let members = self.cluster.members();
        let index = &mut self.state.write().index;
        for name in index.names(|holding| !holding.is_pack()) {
            if segments.binary_search_by_key(&name.id, |info| info.id).is_err() {
                index.remove(name);
            }
        }
        for &info in segments {
            if index.get(Name { kind: Kind::Segment, id: info.id }).is_none() {
                let (object, holding) = stored(info, &members)?;
                index.insert(
                    object.into(),
                    Holding { have: members.keepers(holding.set), ..holding },
                );
            }
        }
        Ok(())
    }

    /// Adds a new object before any node has it, so that it is never taken for unused.
    pub fn enrol(&self, object: Object) -> Pin {
        let members = self.cluster.members();
        let set = members.sets().of(object.info()).map_or(SetId::MIRROR, StripeSet::id);
        assert_eq!(set == SetId::MIRROR, object.coder().is_none(), "a draft keeps its set");
        let object = Arc::new(object);
        let mut state = self.state.write();
        assert!(state.index.get(object.name()).is_none(), "no id is used twice");
        state.index.insert(object.clone(), Holding::new(Life::Writing, set));
        Pin::new(&object)
    }

    /// Notes that `written` have stored a new object, and says whether that is enough.
    pub fn note_written(&self, object: &Object, written: &[Replica]) -> bool {
        let members = self.cluster.members();
        let mut state = self.state.write();
        for replica in written {
            state.note_copy(object, replica, false, &members);
        }
        let mut enough = false;
        state.index.update(object.name(), |_, holding| {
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
            self.state
                .write()
                .index
                .update(object.name(), |_, holding| holding.life = Life::Retired);
        }
    }

    pub fn pin(&self, name: Name) -> Option<Pin> {
        self.state.read().index.get(name).map(|(object, _)| Pin::new(object))
    }

    /// The objects whose holding passes `keep`, in order of name.
    pub fn names(&self, keep: impl Fn(&Holding) -> bool) -> Vec<Name> {
        let mut names = self.state.read().index.names(keep);
        names.sort_unstable();
        names
    }

    /// A reader may have forgotten an object that is pinned. It then has no copies.
    pub fn holding(&self, object: &Object) -> Holding {
        let found = self.state.read().index.get(object.name()).map(|(_, holding)| holding);
        found.unwrap_or(Holding::new(Life::Retired, object.info().set))
    }

    /// The holdings that pass `keep`, each once.
    pub fn holdings(&self, keep: impl Fn(&Holding) -> bool) -> Vec<Holding> {
        self.state.read().index.groups().map(|(holding, _)| *holding).filter(keep).collect()
    }

    /// How many objects have a holding that passes `keep`.
    pub fn count(&self, keep: impl Fn(&Holding) -> bool) -> usize {
        let state = self.state.read();
        state
            .index
            .groups()
            .filter(|(holding, _)| keep(holding))
            .map(|(_, group)| group.names.len())
            .sum()
    }

    /// Their length on one node.
    pub fn node_bytes(&self, keep: impl Fn(&Holding) -> bool) -> u64 {
        let state = self.state.read();
        state.index.groups().filter(|(it, _)| keep(it)).map(|(_, group)| group.node_bytes).sum()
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

    /// Cuts `set` into about `count` sets of equal size, by ranges of id.
    pub fn cut_set(&self, members: &mut Members, set: SetId, count: usize) {
        let index = &mut self.state.write().index;
        let mut names = index.names(|holding| holding.set == set);
        names.sort_unstable();
        let len = |&name| index.get(name).map_or(0, |(object, _)| object.node_len());
        let lens: Vec<u64> = names.iter().map(len).collect();
        let piece = lens.iter().sum::<u64>() / count.max(1) as u64;
        members.edit_sets(|sets| {
            let mut first = 0;
            let mut bytes = 0;
            for (at, len) in lens.into_iter().enumerate() {
                if bytes + len / 2 > piece && at > first {
                    let part = sets.cut(set, names[at].id);
                    for &name in &names[first..at] {
                        index.update(name, |_, holding| holding.set = part);
                    }
                    first = at;
                    bytes = 0;
                }
                bytes += len;
            }
        });
    }

    /// Lets `edit` end or cancel a move of `set`. The copies of those who leave it become leftovers.
    pub fn reassign(&self, members: &mut Members, set: SetId, edit: impl FnOnce(&mut Sets)) {
        let before = members.set(set).cloned();
        members.edit_sets(edit);
        let State { index, damage, leftovers, .. } = &mut *self.state.write();
        let holders = members.holders(set);
        let unproven = members.unproven(set);
        for name in index.names(|holding| holding.set == set) {
            let was = index.update(name, |_, holding| {
                for gone in (holding.have - holders).iter() {
                    holding.set_copy(gone, false, false);
                }
                holding.verified = holding.verified & unproven;
            });
            for member in members.among(was.map_or(MemberSet::EMPTY, |was| was.have - holders)) {
                let turn = before.as_ref().map(|set| set.turn(member.number())).unwrap_or_default();
                leftovers.add(member, turn.file(name), index, members);
                damage.forget((member.id(), name));
            }
        }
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

    pub fn summary(&self, members: &Members) -> Summary {
        let state = self.state.read();
        let mut summary = Summary::new(&state.index, members, state.sizes, state.metadata);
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
                && !members.decodes(holding.set, holding.have & readable)
        })
    }

    pub fn space(&self, cleanable: &Cleanable) -> Space {
        let members = self.cluster.members();
        self.summary(&members).capacity(&members).space(
            members.pool(),
            members.sets().filling(),
            cleanable,
        )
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

    /// Notes all that a member holds, as it is let in.
    pub fn note_listing(&self, target: &Target, listing: &Listing) {
        let members = self.cluster.members();
        if members.current(target).is_some() {
            let State { index, damage, .. } = &mut *self.state.write();
            index.update_all(
                |holding| members.holders(holding.set).contains(target.index),
                |object, holding| {
                    note_listed(object, holding, (target.index, listing), &members, damage)
                },
            );
        }
    }

    /// Notes what a member that has just become writable has no need to keep.
    pub fn note_unused(&self, target: &Target, listing: &Listing) {
        let members = self.cluster.members();
        let State { index, leftovers, .. } = &mut *self.state.write();
        leftovers.find((target, listing), self.cluster.writer(), index, &members);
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
        self.state.write().index.update(object.name(), |_, holding| {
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
        let before = self.state.write().index.update(object.name(), |_, holding| {
            for index in (possible - holding.have).iter() {
                holding.set_copy(index, true, true);
            }
        });
        before.is_some_and(|before| !before.have.includes(possible))
    }

    /// Forgets members that have been released.
    pub fn forget(&self, released: MemberSet) {
        self.state.write().index.update_all(
            |holding| holding.have.overlaps(released),
            |_, holding| released.iter().for_each(|index| holding.set_copy(index, false, false)),
        );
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
        let before = state.index.update(name, |_, holding| {
            holding.set_copy(target.index, !gone && holding.have.contains(target.index), true);
        });
        let Some(before) = before else { return };
        if gone {
            state.vanishing.insert(target.id, self.cluster.io().now() + CALM);
        } else if before.have.contains(target.index) {
            state.damage.set((target.id, name), true);
        }
        drop((state, members));
        if before.intact().contains(target.index) {
            self.cluster.report_damage(target, blocks, format_args!("{name}: {error}"));
            self.hurry(object);
        }
        // A reader may end at any moment, and has no journal.
        if self.cluster.writer().is_none() {
            self.leave_notes();
        }
    }

    /// Calls a copy damaged before it is written, so that the journal can say so first.
    pub fn expect_damage(&self, object: &Object, target: &Target) {
        self.state.write().damage.set((target.id, object.name()), true);
    }

    pub fn set_lost(&self, object: &Object, lost: bool) {
        self.state.write().index.update(object.name(), |_, holding| holding.lost = lost);
    }

    /// Gives lost objects another chance.
    pub fn retry_lost(&self) {
        self.state
            .write()
            .index
            .update_all(|holding| holding.lost, |_, holding| holding.lost = false);
    }

    pub fn damage_is_recorded(&self) -> bool {
        self.state.read().damage.is_recorded()
    }

    /// The findings for a journal's next record.
    pub fn take_new_findings(&self) -> Vec<Finding> {
        self.state.write().damage.take_changes()
    }

    /// The findings for a new journal, less those of copies that are wanted no more.
    pub fn take_all_findings(&self) -> Vec<Finding> {
        let members = self.cluster.members();
        let State { index, damage, .. } = &mut *self.state.write();
        damage.retain(|&(id, name)| {
            let copy = index.get(name).zip(members.index_of(id));
            copy.is_some_and(|((_, holding), at)| members.holders(holding.set).contains(at))
        });
        damage.take_all()
    }

    /// Takes in what the writer has found.
    pub fn follow(&self, findings: &[Finding]) {
        let members = self.cluster.members();
        let mut state = self.state.write();
        state.damage.replay(findings);
        for finding in findings {
            let Some(index) = members.index_of(finding.node) else { continue };
            for &name in &finding.objects {
                state.index.update(name, |_, holding| {
                    let holds = members.holders(holding.set).contains(index);
                    holding.set_copy(index, holds, finding.damaged);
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
            let before = state.index.update(name, |_, holding| {
                holding.set_copy(index, holding.have.contains(index), true);
            });
            let Some(before) = before else { continue };
            state.damage.set((id, name), true);
            let target = members.target(index).filter(|_| before.intact().contains(index));
            drop((state, members));
            if let Some(target) = target {
                self.cluster.report_damage(
                    &target,
                    1,
                    format_args!("{name}, as a reader has found"),
                );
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
    }

    /// The object that most needs repair on one of `newcomers`, and is not `running`.
    pub fn next_to_repair(
        &self,
        members: &Members,
        newcomers: MemberSet,
        running: &Running,
    ) -> Option<Pin> {
        let State { index, queue, .. } = &mut *self.state.write();
        let name = queue.next(index, members, newcomers, running)?;
        index.get(name).map(|(object, _)| Pin::new(object))
    }

    // What to delete.

    /// Takes out the retired objects that no pin holds, and says what each writable node is to delete.
    pub(super) fn take_deletions(&self) -> Vec<Deletion> {
        let members = self.cluster.members();
        let state = &mut *self.state.write();
        let mut dropped = state.index.names(Holding::is_retired);
        dropped
            .retain(|&name| state.index.get(name).is_some_and(|(object, _)| !object.is_pinned()));
        let dropped: Vec<_> =
            dropped.into_iter().filter_map(|name| state.index.remove(name)).collect();
        // Without a majority, what looks unused may belong to writes that we cannot see.
        // Its nodes need not all have the journal yet: half are enough for every mount to find it.
        let sure = members.is_majority(members.writable())
            && members.is_half(members.voting())
            && members.journal_is_open();
        let mut deletions = Vec::new();
        for target in members.targets(members.writable()) {
            let held = dropped.iter().filter(|(_, holding)| holding.have.contains(target.index));
            let files = held.map(|(object, it)| members.file(it.set, target.index, object.name()));
            let mut names: Vec<Name> = files.flatten().collect();
            if sure {
                // Even before it has the journal, for which they may leave no room.
                names.extend(state.leftovers.take(&target, &state.index, &members));
            }
            let journal =
                members.settled_journal().filter(|_| members.voting().contains(target.index));
            let journals_before =
                journal.filter(|journal| state.swept.get(&target.id) != Some(journal));
            state.swept.extend(journals_before.map(|journal| (target.id, journal)));
            if !names.is_empty() || journals_before.is_some() {
                deletions.push(Deletion { target, names, journals_before });
            }
        }
        deletions
    }
}

impl State {
    /// A copy for a node that has left the set meanwhile is a leftover.
    fn note_copy(&mut self, object: &Object, replica: &Replica, damaged: bool, members: &Members) {
        let name = object.name();
        let target = &replica.target;
        let Some(((_, holding), member)) = self.index.get(name).zip(members.current(target)) else {
            return;
        };
        if members.still_holds(holding.set, replica) {
            self.index.update(name, |_, holding| holding.set_copy(target.index, true, damaged));
            self.damage.set((target.id, name), damaged);
        } else {
            self.leftovers.add(member, replica.file(name), &self.index, members);
        }
    }
}

/// An object that the metadata names, with no copies yet.
fn stored(info: ObjectInfo, members: &Members) -> Result<(Object, Holding), Refusal> {
    let set = members.sets().of(&info);
    let object = Object::new(info, set.map(|set| set.coder().clone()))?;
    Ok((object, Holding::new(Life::Stored, set.map_or(SetId::MIRROR, StripeSet::id))))
}

/// A copy of the wrong length is damaged, as is one that is known to be.
fn note_listed(
    object: &Object,
    holding: &mut Holding,
    (index, listing): (usize, &Listing),
    members: &Members,
    damage: &Damage,
) {
    let len = members.file(holding.set, index, object.name()).and_then(|file| listing.get(&file));
    let known = members.get(index).is_some_and(|it| damage.contains((it.id(), object.name())));
    holding.set_copy(index, len.is_some(), known || len != Some(&object.node_len()));
}
