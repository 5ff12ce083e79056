//! The catalog's owner. Its lock comes after the cluster's, so whatever depends on a member's
//! generation is done while the members are held.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::RwLock;

use super::damage::Damage;
use super::index::{Holding, Index, Life};
use super::listing::Listing;
use super::object::{Object, Pin, SetPin};
use super::summary::Summary;
use crate::node::{self, Kind, Name, NodeId, ObjectId};
use crate::store::cluster::{Cluster, Fall, MemberSet, Members, Target};
use crate::store::error::{Problem, Refusal};
use crate::store::format::{Finding, ObjectInfo, SetId};
use crate::store::placement::{Sizes, Space};
use crate::store::setup::Notes;

/// How long repairs leave a node alone after one of its objects has vanished, so as not to race an `rm -rf`.
const CALM: Duration = Duration::from_secs(2);
const MOST_URGENT: usize = 64;

pub struct Catalog {
    cluster: Arc<Cluster>,
    notes: Arc<dyn Notes>,
    sizes: Sizes,
    state: RwLock<State>,
}

#[derive(Default)]
struct State {
    index: Index,
    damage: Damage,
    /// The objects that reads have just missed, the latest first.
    urgent: VecDeque<Name>,
    /// Until when each member's files may still be vanishing.
    vanishing: BTreeMap<NodeId, Duration>,
    /// What each member has that the volume has no use for.
    unused: BTreeMap<NodeId, Vec<Name>>,
    /// The journal before which each member's have been deleted.
    swept: BTreeMap<NodeId, ObjectId>,
    drafts: BTreeMap<SetId, Arc<AtomicUsize>>,
    /// The bytes of the last checkpoint's packs.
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
        let sizes = empty.capacity(&members, 0).fitting_sizes(cluster.settings());
        drop(members);
        Catalog { cluster, notes, sizes, state: RwLock::new(state) }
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
            let object = Object::new(info, members.set(info.set).map(|set| set.coder().clone()))?;
            let mut holding = Holding::new(Life::Stored, info.set);
            for &(index, listing) in listings {
                let id = members.get(index).map(|member| member.id());
                let known = id.is_some_and(|id| state.damage.contains((id, object.name())));
                note_listed(&object, &mut holding, index, listing, known);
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
                let object =
                    Object::new(info, members.set(info.set).map(|set| set.coder().clone()))?;
                let have = members.holders(info.set);
                index.insert(
                    object.into(),
                    Holding { have, ..Holding::new(Life::Stored, info.set) },
                );
            }
        }
        Ok(())
    }

    /// Adds a new object before any node has it, so that it is never taken for unused.
    pub fn enrol(&self, object: Object) -> Pin {
        let (object, mut state) = (Arc::new(object), self.state.write());
        assert!(state.index.get(object.name()).is_none(), "no id is used twice");
        state.index.insert(object.clone(), Holding::new(Life::Writing, object.info().set));
        Pin::new(&object)
    }

    /// Notes that `written` have stored a new object, and says whether that is enough.
    pub fn note_written(&self, object: &Object, written: &[Target]) -> bool {
        let members = self.cluster.members();
        let mut enough = false;
        self.state.write().index.update(object.name(), |_, holding| {
            for target in written.iter().filter(|target| members.current(target).is_some()) {
                holding.set_copy(target.index, true, false);
            }
            enough = members.decodes(holding.set, holding.intact() & members.writable());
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

    /// The members must be held, so that the set is still the newest when it is pinned.
    pub fn pin_set(&self, members: &Members) -> SetPin {
        SetPin::new(self.state.write().drafts.entry(members.newest_set().id()).or_default())
    }

    /// Whether any segment is of `set`, or is going to be.
    pub fn uses_set(&self, set: SetId) -> bool {
        let state = self.state.read();
        state.drafts.get(&set).is_some_and(|drafts| drafts.load(Ordering::SeqCst) > 0)
            || state.index.groups().any(|(holding, _)| holding.set == set)
    }

    // Sums.

    pub fn sizes(&self) -> Sizes {
        self.sizes
    }

    pub fn summary(&self, members: &Members) -> Summary {
        let state = self.state.read();
        Summary::new(&state.index, members, self.sizes, state.metadata)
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

    pub fn space(&self) -> Space {
        let members = self.cluster.members();
        self.summary(&members)
            .capacity(&members, self.cluster.written())
            .space(members.newest_set())
    }

    /// Tells the cluster what each node that takes writes can hold, for the time when it is away.
    pub fn remember_rooms(&self) {
        let members = self.cluster.members();
        let capacity = self.summary(&members).capacity(&members, self.cluster.written());
        let writable =
            members.iter().zip(&capacity.nodes).filter(|((_, member), _)| member.is_writable());
        let rooms = writable
            .filter_map(|((_, member), node)| Some((member.id(), capacity.room(node)?)))
            .collect();
        drop(members);
        self.cluster.note_rooms(rooms);
    }

    pub fn note_checkpoint(&self, packs: &[Pin]) {
        self.state.write().metadata = packs.iter().map(|pack| pack.node_len()).sum();
    }

    // What members hold.

    /// Notes all that a member holds, as it is let in.
    pub fn note_listing(&self, target: &Target, listing: &Listing) {
        let members = self.cluster.members();
        if members.current(target).is_some() {
            let State { index, damage, .. } = &mut *self.state.write();
            index.update_all(
                |_| true,
                |object, holding| {
                    let known = damage.contains((target.id, object.name()));
                    note_listed(object, holding, target.index, listing, known);
                },
            );
        }
    }

    /// Notes what a member that has just become writable has no need to keep.
    pub fn note_unused(&self, target: &Target, listing: &Listing) {
        let mut state = self.state.write();
        let is_unused = |name: &Name| {
            let needed = state.index.get(*name).is_some_and(|(_, holding)| !holding.is_retired());
            !needed && Some(name.id.writer) <= self.cluster.writer()
        };
        let mut unused: Vec<Name> = listing.keys().copied().filter(is_unused).collect();
        unused.sort_unstable();
        state.unused.insert(target.id, unused);
    }

    /// Notes a copy that has been written or checked. With `damaged`, it is known to have bad blocks.
    pub fn note_copy(&self, object: &Object, target: &Target, damaged: bool) {
        let members = self.cluster.members();
        if members.current(target).is_some() {
            let mut state = self.state.write();
            state
                .index
                .update(object.name(), |_, holding| holding.set_copy(target.index, true, damaged));
            state.damage.set((target.id, object.name()), damaged);
        }
    }

    /// A reader's listings go out of date as the writer works, so before it gives up it tries the
    /// nodes that lacked the object. Says whether there are any.
    pub fn assume_copies(&self, object: &Object) -> bool {
        let members = self.cluster.members();
        let possible = members.holders(object.info().set) & members.readable();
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
            node::Error::NotFound | node::Error::Damaged | node::Error::Io(_) => {
                self.note_damage(object, target, 1, &error);
            }
            _ => self.cluster.fall(target, Fall::Away, Problem::Read(error)),
        }
    }

    /// Marks a node's copy for repair, ahead of all others.
    pub fn note_damage(&self, object: &Object, target: &Target, blocks: u64, error: &node::Error) {
        let (name, gone) = (object.name(), *error == node::Error::NotFound);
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

    /// The findings for a new journal, less those of objects and members that are gone.
    pub fn take_all_findings(&self) -> Vec<Finding> {
        let members = self.cluster.members();
        let State { index, damage, .. } = &mut *self.state.write();
        damage.retain(|&(id, name)| index.get(name).is_some() && members.index_of(id).is_some());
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
                state
                    .index
                    .update(name, |_, holding| holding.set_copy(index, true, finding.damaged));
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
        let urgent = &mut self.state.write().urgent;
        if !urgent.contains(&object.name()) {
            urgent.truncate(MOST_URGENT);
            urgent.push_front(object.name());
        }
    }

    /// The members whose files may still be vanishing.
    pub fn vanishing(&self, members: &Members) -> MemberSet {
        let (state, now) = (self.state.read(), self.cluster.io().now());
        members.select(|member| state.vanishing.get(&member.id()).is_some_and(|&until| now < until))
    }

    /// Lets repairs of a member begin at once.
    pub fn calm(&self, id: NodeId) {
        self.state.write().vanishing.remove(&id);
    }

    /// The object that most needs repair on one of `newcomers`, and is not `running`: packs, since a
    /// node needs them to get the journal; then what a read has just missed; then the least protected.
    pub fn next_to_repair(
        &self,
        members: &Members,
        newcomers: MemberSet,
        running: &BTreeSet<Name>,
    ) -> Option<Pin> {
        let State { index, urgent, .. } = &mut *self.state.write();
        let needs = |holding: &Holding| holding.wanted_by(members).overlaps(newcomers);
        urgent.retain(|&name| {
            index.get(name).is_some_and(|(_, holding)| !holding.wanted_by(members).is_empty())
        });
        let hurried = urgent.iter().copied().find(|&name| {
            !running.contains(&name) && index.get(name).is_some_and(|(_, holding)| needs(&holding))
        });
        let firsts =
            index.groups().filter(|(holding, _)| needs(holding)).filter_map(|(holding, group)| {
                let name = *group.names.iter().find(|name| !running.contains(name))?;
                Some((!holding.is_pack(), (holding.intact() & members.readable()).len(), name))
            });
        let weakest = firsts.min().map(|(.., name)| name);
        let name = weakest.filter(|name| name.kind == Kind::Pack).or(hurried).or(weakest)?;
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
            let mut names: Vec<Name> = held.map(|(object, _)| object.name()).collect();
            if sure {
                // Even before it has the journal, for which they may leave no room.
                names.extend(state.unused.remove(&target.id).unwrap_or_default());
            }
            let journal =
                members.settled_journal().filter(|_| members.voting().contains(target.index));
            let journals_before =
                journal.filter(|journal| state.swept.get(&target.id) != Some(journal));
            state.swept.extend(journals_before.map(|journal| (target.id, journal)));
            assert!(
                names.iter().all(|&name| state
                    .index
                    .get(name)
                    .is_none_or(|(_, holding)| holding.is_retired())),
                "only what no commit needs is deleted"
            );
            if !names.is_empty() || journals_before.is_some() {
                deletions.push(Deletion { target, names, journals_before });
            }
        }
        deletions
    }
}

/// A copy of the wrong length is damaged, as is one that is `known` to be.
fn note_listed(
    object: &Object,
    holding: &mut Holding,
    index: usize,
    listing: &Listing,
    known: bool,
) {
    let len = listing.get(&object.name());
    holding.set_copy(index, len.is_some(), known || len != Some(&object.node_len()));
}
