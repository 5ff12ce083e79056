//! The objects and their copies. The catalog's lock comes after the cluster's, so whatever depends on
//! a member's generation is done while the members are held.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::RwLock;

use super::checker::Checker;
use super::damage_log::DamageLog;
use super::damage_tracker::DamageTracker;
use super::inventory::Inventory;
use super::object::Object;
use super::pins::Pin;
use super::repair_queue::Running;
use super::replica_state::{Lifecycle, ReplicaState};
use super::running_checks::Reason;
use super::set_editor::SetEditor;
use super::summary::Summary;
use crate::format::{HighWaterMark, JobKind, ObjectInfo, Records, SetId, Tier};
use crate::node::{Kind, Name, ObjectId};
use crate::store::cluster::{Cluster, MemberSet, Members, Replica};
use crate::store::error::Refusal;
use crate::store::placement::{Sizes, StripeSet};
use crate::store::setup::LocalDamageRecords;

pub struct Catalog {
    cluster: Arc<Cluster>,
    pub(super) inventory: Arc<RwLock<Inventory>>,
    checker: Checker,
    damage: DamageTracker,
    damage_log: Arc<DamageLog>,
    sets: SetEditor,
}

fn is_undecodable_and_fast(state: &ReplicaState, members: &Members) -> bool {
    state.is_stored()
        && state.is_fast(members)
        && !members.decodes(state.set, state.possible() & members.readable())
}

impl Catalog {
    /// The cluster must have located its members. `records` are the journal's.
    pub fn new(
        cluster: Arc<Cluster>,
        local_damage: Arc<dyn LocalDamageRecords>,
        records: &Records,
    ) -> Catalog {
        let mut inventory = Inventory::default();
        inventory.damage.replay(&records.damage_records);
        inventory.losses.replay(&records.losses);
        let members = cluster.members();
        let empty =
            Summary::new((&inventory.index, MemberSet::EMPTY), &members, Sizes::default(), 0);
        inventory.sizes = empty.capacity(&members).fitting_sizes(cluster.settings());
        drop(members);
        let inventory = Arc::new(RwLock::new(inventory));
        let damage_log = Arc::new(DamageLog::new(cluster.clone(), inventory.clone(), local_damage));
        let damage = DamageTracker::new(cluster.clone(), inventory.clone(), damage_log.clone());
        let checker = Checker::new(cluster.clone(), inventory.clone(), damage.clone());
        let sets = SetEditor::new(cluster.clone(), inventory.clone());
        Catalog { cluster, inventory, checker, damage, damage_log, sets }
    }

    pub fn checker(&self) -> &Checker {
        &self.checker
    }

    pub fn damage(&self) -> &DamageTracker {
        &self.damage
    }

    pub fn damage_log(&self) -> &DamageLog {
        &self.damage_log
    }

    pub fn sets(&self) -> &SetEditor {
        &self.sets
    }

    /// Adds a stored object. Its owners among `presumed` are assumed to have a copy until they are checked.
    /// If it is a pack, it is in the set `mirror`.
    pub fn adopt(
        &self,
        info: ObjectInfo,
        presumed: MemberSet,
        mirror: SetId,
    ) -> Result<Name, Refusal> {
        let members = self.cluster.members();
        let set = members.sets().of(&info);
        let object = Object::new(info, set.map(|set| set.coder().clone()))?;
        let mut state = ReplicaState::new(Lifecycle::Stored, set.map_or(mirror, StripeSet::id));
        let mut inventory = self.inventory.write();
        state.have = members.owners(state.set) & presumed;
        state.damaged = inventory.known_damage(object.name(), state.have, &members);
        inventory.index.insert(&object, state);
        Ok(object.name())
    }

    /// Tells a reader of the segments that have come and gone. A read finds out who really has a new one.
    pub fn learn(&self, added: &[ObjectInfo], removed: &[ObjectId]) -> Result<(), Refusal> {
        for &id in removed {
            self.inventory.write().index.remove(Name { kind: Kind::Segment, id });
        }
        let all = self.cluster.members().all();
        added.iter().try_for_each(|&info| self.adopt(info, all, SetId::MIRROR).map(drop))
    }

    /// Gives a reader that has reopened the volume the segments of its `older` catalog, and what that knew
    /// of the members in `kept`. Returns false if the members or the sets of those segments have changed.
    pub fn inherit(&self, older: &Catalog, kept: MemberSet) -> bool {
        let members = self.cluster.members();
        let before = older.cluster.members();
        let old = older.inventory.read();
        let ids = |all: &Members| Vec::from_iter(all.iter().map(|(at, member)| (at, member.id())));
        let used = old.index.groups().map(|(state, _)| state.set).collect();
        if ids(&members) != ids(&before) || !members.sets().keeps_in_place(before.sets(), &used) {
            return false;
        }
        let inventory = &mut *self.inventory.write();
        let mut index = old.index.clone();
        index.update_all(|state| state.drop_copies(members.all() - kept));
        for name in old.index.names(ReplicaState::is_pack) {
            index.remove(name);
        }
        for name in inventory.index.names(ReplicaState::is_pack) {
            if let Some((pack, state)) =
                inventory.index.object(name).zip(inventory.index.replica_state(name))
            {
                index.insert(&pack, state);
            }
        }
        let changed = inventory.damage.differences(&old.damage);
        for ((id, name), damaged) in changed {
            let Some(at) = members.index_of(id) else { continue };
            index.update(name, |state| state.damaged.set(at, damaged && state.have.contains(at)));
        }
        inventory.index = index;
        inventory.checks = old.checks.clone();
        true
    }

    /// Adds a new object before any node has it, so that it is never taken for unused. If it is a pack, it
    /// is in the set `mirror`.
    pub fn add_new(&self, object: Object, mirror: SetId) -> Pin {
        let members = self.cluster.members();
        let set = members.sets().of(object.info()).map_or(mirror, StripeSet::id);
        assert_eq!(set.is_mirror(), object.coder().is_none(), "an open segment pins its set");
        let mut inventory = self.inventory.write();
        assert!(inventory.index.replica_state(object.name()).is_none(), "no id is used twice");
        inventory.index.insert(&object, ReplicaState::new(Lifecycle::Writing, set));
        inventory.pins.pin(object)
    }

    /// Notes that `written` have stored a new object, and says whether that is enough.
    pub fn note_written(&self, object: &Object, written: &[Replica]) -> bool {
        let members = self.cluster.members();
        let mut inventory = self.inventory.write();
        for replica in written {
            inventory.note_copy(object, replica, false, &members);
        }
        let mut enough = false;
        inventory.index.update(object.name(), |state| {
            let owners = members.owners(state.set) & members.writable();
            // These copies came straight from the writer, so no helper can have forged them.
            state.verified =
                state.verified | state.intact() & owners & members.must_verify(state.set);
            enough = members.decodes(state.set, state.intact() & owners);
            if enough {
                state.lifecycle = if state.cached { Lifecycle::Retired } else { Lifecycle::Stored };
            }
        });
        enough
    }

    /// Marks objects for deletion. No durable commit may need them.
    pub fn retire(&self, objects: impl IntoIterator<Item = Pin>) {
        for object in objects {
            self.inventory
                .write()
                .index
                .update(object.name(), |state| state.lifecycle = Lifecycle::Retired);
        }
    }

    /// Has a segment that no commit needs stay as a copy for reads, or go.
    pub fn set_cached(&self, segment: &Pin, cached: bool) {
        self.inventory.write().index.update(segment.name(), |state| state.cached = cached);
    }

    pub fn pin(&self, name: Name) -> Option<Pin> {
        let inventory = self.inventory.read();
        inventory.index.object(name).map(|object| inventory.pins.pin(object))
    }

    /// The objects whose replica state passes `keep`, in order of name, up to `most`.
    pub fn names(&self, most: usize, keep: impl Fn(&ReplicaState) -> bool) -> Vec<Name> {
        self.inventory.read().index.sorted_names(keep).take(most).collect()
    }

    /// The next object in order of name. Segments come before packs.
    pub fn name_after(&self, after: Option<Name>) -> Option<Name> {
        self.inventory.read().index.name_after(after)
    }

    pub fn newest(&self) -> Option<ObjectId> {
        self.inventory.read().index.groups().filter_map(|(_, group)| group.newest()).max()
    }

    /// The oldest and the newest segment that `member` is thought to have.
    pub fn oldest_and_newest(&self, member: usize) -> Vec<Pin> {
        let inventory = self.inventory.read();
        let held = inventory.index.groups().filter(|(state, _)| {
            state.is_stored() && !state.is_pack() && state.intact().contains(member)
        });
        let oldest = held.clone().filter_map(|(_, group)| group.names().next()).min();
        let newest = held.filter_map(|(_, group)| group.newest()).max();
        let names = oldest.into_iter().chain(newest.map(|id| Name { kind: Kind::Segment, id }));
        names.filter_map(|name| Some(inventory.pins.pin(inventory.index.object(name)?))).collect()
    }

    /// Whether there are so few objects that a node is listed in a moment.
    pub fn is_small(&self) -> bool {
        self.inventory.read().index.len() <= self.cluster.settings().quick_listing
    }

    /// A reader may have forgotten an object that is pinned. It then has no copies.
    pub fn replica_state(&self, object: &Object) -> ReplicaState {
        let found = self.inventory.read().index.replica_state(object.name());
        found.unwrap_or(ReplicaState::new(Lifecycle::Retired, object.info().set))
    }

    /// The replica states that pass `keep`, one for each group of objects.
    pub fn replica_states(&self, keep: impl Fn(&ReplicaState) -> bool) -> Vec<ReplicaState> {
        self.inventory.read().index.groups().map(|(state, _)| *state).filter(keep).collect()
    }

    /// How many objects have a replica state that passes `keep`.
    pub fn count(&self, keep: impl Fn(&ReplicaState) -> bool) -> usize {
        let inventory = self.inventory.read();
        inventory
            .index
            .groups()
            .filter(|(state, _)| keep(state))
            .map(|(_, group)| group.len())
            .sum()
    }

    /// Sums each object's length on one node, times the number that `copies` gives for its replica state.
    pub fn node_bytes(&self, copies: impl Fn(&ReplicaState) -> usize) -> u64 {
        let inventory = self.inventory.read();
        inventory.index.groups().map(|(it, group)| copies(it) as u64 * group.node_bytes).sum()
    }

    /// Whether a writable member has yet to delete something, so that its free space is understated.
    pub fn awaits_deletes(&self, members: &Members) -> bool {
        let inventory = self.inventory.read();
        members.among(members.writable()).any(|member| inventory.orphans.has_any(member))
            || inventory.index.groups().any(|(state, _)| state.is_unused())
    }

    pub fn sizes(&self) -> Sizes {
        self.inventory.read().sizes
    }

    /// The least and the most that a node holds back.
    pub fn reserve_bounds(&self, members: &Members, tier: Tier) -> (u64, u64) {
        let inventory = self.inventory.read();
        let sizes = inventory.sizes.for_code(members.sets().filling().coder());
        (sizes.least_reserve(inventory.metadata), sizes.held_reserve(tier, inventory.metadata))
    }

    pub fn summary(&self, members: &Members) -> Summary {
        let inventory = self.inventory.read();
        let unchecked = inventory.checks.members(Reason::Returned);
        let mut summary = Summary::new(
            (&inventory.index, unchecked),
            members,
            inventory.sizes,
            inventory.metadata,
        );
        for (&set, promised) in &inventory.open_segments {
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
        self.count(|state| {
            state.is_stored()
                && !state.is_pack()
                && !members.decodes(state.set, state.possible() & readable)
        })
    }

    /// Whether some data that is not flushed cannot be decoded, whatever the cause.
    pub fn lacks_fast_data(&self, members: &Members) -> bool {
        self.count(|state| is_undecodable_and_fast(state, members)) > 0
    }

    /// Whether data that is not flushed needs fast nodes that are away.
    pub fn lacks_fast_nodes(&self, members: &Members) -> bool {
        let is_needed = |state: &ReplicaState| {
            is_undecodable_and_fast(state, members)
                && !members.readable().includes(members.owners(state.set))
        };
        !members.fast().is_empty()
            && !members.readable().includes(members.fast())
            && self.count(is_needed) > 0
    }

    /// Whether a segment of the member at `index` could be decoded only if the absent members returned.
    pub fn needs_absent(&self, members: &Members, index: usize) -> bool {
        let readable = members.readable();
        let is_needed = |state: &ReplicaState| {
            let at_hand = state.possible() & readable;
            let absent = members.owners(state.set) - readable;
            absent.contains(index)
                && !members.decodes(state.set, at_hand)
                && members.decodes(state.set, at_hand | absent)
        };
        self.count(|state| state.is_stored() && !state.is_pack() && is_needed(state)) > 0
    }

    /// Records how much each writable node can hold, which is needed while it is away, and adapts the sizes
    /// of segments and journals to that.
    pub fn remember_rooms(&self) {
        let members = self.cluster.members();
        let capacity = self.summary(&members).capacity(&members);
        self.inventory.write().sizes = capacity.fitting_sizes(self.cluster.settings());
        let writable =
            members.iter().zip(&capacity.nodes).filter(|((_, member), _)| member.is_writable());
        let rooms = writable
            .filter_map(|((_, member), node)| Some((member.id(), capacity.room(node)?)))
            .collect();
        drop(members);
        self.cluster.note_rooms(rooms);
    }

    pub fn note_checkpoint(&self, packs: &[Pin]) {
        self.inventory.write().metadata =
            packs.iter().map(|pack| pack.node_len().max(pack.info().len)).sum();
    }

    /// What the journal is to say of how far each member has the segments.
    pub fn high_water_marks(&self) -> Vec<HighWaterMark> {
        let members = self.cluster.members();
        self.inventory.read().high_water_marks(&members)
    }

    /// Notes a copy that has been written or checked. With `damaged`, it is known to have bad blocks.
    pub fn note_copy(&self, object: &Object, replica: &Replica, damaged: bool) {
        let members = self.cluster.members();
        self.inventory.write().note_copy(object, replica, damaged, &members);
    }

    /// Notes that a newcomer's copy has been read back, and found whole.
    pub fn note_verified(&self, object: &Object, replica: &Replica) {
        let members = self.cluster.members();
        let at = replica.target.index;
        self.inventory.write().index.update(object.name(), |state| {
            let awaited = members.must_verify(state.set) & state.intact();
            if members.still_holds(state.set, replica) && awaited.contains(at) {
                state.verified.set(at, true);
            }
        });
    }

    /// Assumes that the readable owners which lacked the object have it after all, and says whether there
    /// are any. A reader tries this before it gives up, since its listings go out of date as the writer
    /// works.
    pub fn assume_copies(&self, object: &Object) -> bool {
        let members = self.cluster.members();
        let possible = members.owners(self.replica_state(object).set) & members.readable();
        let before = self.inventory.write().index.update(object.name(), |state| {
            for index in (possible - state.have).iter() {
                state.set_copy(index, true, true);
            }
        });
        before.is_some_and(|before| !before.have.includes(possible))
    }

    /// Forgets members that have been released.
    pub fn forget(&self, released: MemberSet) {
        let mut inventory = self.inventory.write();
        inventory.index.update_all(|state| state.drop_copies(released));
        released.iter().for_each(|member| inventory.checks.end(member));
    }

    /// Moves an object ahead of the others that need repair.
    pub fn prioritize(&self, object: &Object) {
        self.inventory.write().queue.prioritize(object.name());
    }

    /// The object that most needs repair on one of `newcomers`, is not `running`, and is of no job that is `held`.
    pub fn next_to_repair(
        &self,
        members: &Members,
        (newcomers, held): (MemberSet, &[JobKind]),
        running: &Running,
    ) -> Option<Pin> {
        let Inventory { index, queue, pins, .. } = &mut *self.inventory.write();
        let name = queue.next(index, members, (newcomers, held), running)?;
        index.object(name).map(|object| pins.pin(object))
    }
}
