//! The objects by name, and in groups by who holds them. Pure.
//!
//! A change to one object moves it to the group of its new replica state. A change to all objects only
//! updates each group's state, so several groups may have the same state.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::object::Object;
use super::replica_state::ReplicaState;
use super::sorted_map::SortedMap;
use crate::format::{Framing, ObjectInfo, SetId};
use crate::node::{Kind, Name, ObjectId};
use crate::store::placement::Coder;

type GroupId = u64;

/// All that is kept for each object, so it is kept small.
#[derive(Clone, Copy)]
struct Entry {
    group: GroupId,
    written_in: SetId,
    len: u64,
    strip_len: u32,
    node_len: u32,
    framing: Option<Framing>,
}

impl Entry {
    fn info(&self, id: ObjectId) -> ObjectInfo {
        let Entry { written_in: set, len, framing, .. } = *self;
        ObjectInfo { id, set, len, strip_len: self.strip_len.into(), framing }
    }
}

/// Objects that have one [`ReplicaState`].
#[derive(Clone)]
pub struct Group {
    pub state: ReplicaState,
    /// `None` for packs.
    coder: Option<Arc<Coder>>,
    ids: SortedMap<ObjectId, ()>,
    /// Their length on each holder, and the data in them, as it is stored and before compression.
    pub node_bytes: u64,
    pub data_bytes: u64,
    pub plain_bytes: u64,
}

impl Group {
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    /// In order.
    pub fn names(&self) -> impl Iterator<Item = Name> {
        let kind = if self.state.is_pack() { Kind::Pack } else { Kind::Segment };
        self.ids.keys_after(None).map(move |id| Name { kind, id })
    }

    pub fn newest(&self) -> Option<ObjectId> {
        self.ids.last_key()
    }
}

#[derive(Clone, Default)]
pub struct Index {
    entries: SortedMap<Name, Entry>,
    groups: BTreeMap<GroupId, Group>,
    /// The group that an object with each replica state goes to.
    group_by_state: BTreeMap<ReplicaState, GroupId>,
    last_group: GroupId,
}

impl Index {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn replica_state(&self, name: Name) -> Option<ReplicaState> {
        self.entries.get(name).map(|entry| self.groups[&entry.group].state)
    }

    /// Its length on each holder.
    pub fn node_len(&self, name: Name) -> Option<u64> {
        self.entries.get(name).map(|entry| entry.node_len.into())
    }

    pub fn object(&self, name: Name) -> Option<Object> {
        let entry = self.entries.get(name)?;
        let object = Object::new(entry.info(name.id), self.groups[&entry.group].coder.clone());
        Some(object.expect("it was checked when it was added"))
    }

    pub fn groups(&self) -> impl Iterator<Item = (&ReplicaState, &Group)> + Clone {
        self.groups.values().map(|group| (&group.state, group))
    }

    /// The objects whose replica state passes `keep`, group by group.
    pub fn names(&self, keep: impl Fn(&ReplicaState) -> bool) -> impl Iterator<Item = Name> {
        self.groups.values().filter(move |group| keep(&group.state)).flat_map(Group::names)
    }

    /// The same, in order.
    pub fn sorted_names(&self, keep: impl Fn(&ReplicaState) -> bool) -> impl Iterator<Item = Name> {
        let groups = self.groups.values().filter(|group| keep(&group.state));
        let mut each: Vec<_> = groups.map(|group| group.names().peekable()).collect();
        std::iter::from_fn(move || {
            let heads = each.iter_mut().filter_map(|names| Some((*names.peek()?, names)));
            heads.min_by_key(|&(head, _)| head)?.1.next()
        })
    }

    pub fn name_after(&self, after: Option<Name>) -> Option<Name> {
        self.entries.keys_after(after).next()
    }

    fn join(
        &mut self,
        state: ReplicaState,
        coder: Option<Arc<Coder>>,
        id: ObjectId,
        entry: &Entry,
    ) -> GroupId {
        assert!(state.have.includes(state.damaged), "only a copy can be damaged");
        assert!(state.intact().includes(state.verified), "only a good copy is verified");
        let group_id = *self.group_by_state.entry(state).or_insert_with(|| {
            self.last_group += 1;
            self.last_group
        });
        let group = self.groups.entry(group_id).or_insert_with(|| {
            let (ids, node_bytes, data_bytes, plain_bytes) = Default::default();
            Group { state, coder, ids, node_bytes, data_bytes, plain_bytes }
        });
        group.ids.insert(id, ());
        group.node_bytes += u64::from(entry.node_len);
        group.data_bytes += entry.info(id).stored_len();
        group.plain_bytes += entry.len;
        group_id
    }

    fn leave(&mut self, id: ObjectId, entry: &Entry) {
        let group = self.groups.get_mut(&entry.group).expect("every object is in its group");
        group.ids.remove(id);
        group.node_bytes -= u64::from(entry.node_len);
        group.data_bytes -= entry.info(id).stored_len();
        group.plain_bytes -= entry.len;
        if group.len() == 0 {
            if self.group_by_state.get(&group.state) == Some(&entry.group) {
                self.group_by_state.remove(&group.state);
            }
            self.groups.remove(&entry.group);
        }
    }

    /// Takes the place of any object of that name.
    pub fn insert(&mut self, object: &Object, state: ReplicaState) {
        self.remove(object.name());
        let ObjectInfo { id, set, len, strip_len, framing } = *object.info();
        let short = |len: u64| u32::try_from(len).expect("no object is that large");
        let mut entry = Entry {
            group: 0,
            written_in: set,
            len,
            strip_len: short(strip_len),
            node_len: short(object.node_len()),
            framing,
        };
        entry.group = self.join(state, object.shared_coder(), id, &entry);
        self.entries.insert(object.name(), entry);
    }

    pub fn remove(&mut self, name: Name) -> Option<ReplicaState> {
        let entry = self.entries.remove(name)?;
        let state = self.groups[&entry.group].state;
        self.leave(name.id, &entry);
        Some(state)
    }

    /// Returns the replica state as it was, unless there is no such object.
    pub fn update(
        &mut self,
        name: Name,
        change: impl FnOnce(&mut ReplicaState),
    ) -> Option<ReplicaState> {
        let entry = *self.entries.get(name)?;
        let Group { state: before, ref coder, .. } = self.groups[&entry.group];
        let mut after = before;
        change(&mut after);
        assert!(after.is_retired() || !before.is_retired(), "no object is needed again");
        if after != before {
            let coder = coder.clone();
            self.leave(name.id, &entry);
            self.entries.get_mut(name)?.group = self.join(after, coder, name.id, &entry);
        }
        Some(before)
    }

    /// Changes every object's replica state, at the cost of the groups alone.
    pub fn update_all(&mut self, mut change: impl FnMut(&mut ReplicaState)) {
        self.group_by_state.clear();
        for (&id, group) in &mut self.groups {
            change(&mut group.state);
            self.group_by_state.entry(group.state).or_insert(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::store::catalog::Lifecycle;

    proptest! {
        #[test]
        fn the_groups_always_add_up_to_the_objects(steps: Vec<(u8, u8, bool, bool)>) {
            let mut index = Index::default();
            let mut model = BTreeMap::new();
            for (serial, action, have, damaged) in steps {
                let id = ObjectId { writer: Default::default(), serial: u64::from(serial % 8) };
                let name = Name { kind: Kind::Pack, id };
                let len = 1 + u64::from(serial);
                let info = ObjectInfo { id, set: SetId::MIRROR, len, strip_len: len + 8, framing: None };
                let change = |state: &mut ReplicaState| state.set_copy(usize::from(serial % 3), have, damaged);
                match action % 7 {
                    0 | 1 => {
                        let state = ReplicaState::new(Lifecycle::Stored, info.set);
                        index.insert(&Object::new(info, None).unwrap(), state);
                        model.insert(name, (info, state));
                    }
                    2 => prop_assert_eq!(index.remove(name), model.remove(&name).map(|it| it.1)),
                    3 => {
                        index.update_all(change);
                        model.values_mut().for_each(|it| change(&mut it.1));
                    }
                    _ => {
                        index.update(name, change);
                        model.entry(name).and_modify(|it| change(&mut it.1));
                    }
                }
                for (state, group) in index.groups() {
                    prop_assert!(group.len() > 0 && group.names().all(|name| model[&name].1 == *state));
                    prop_assert_eq!(group.names().map(|name| model[&name].0.strip_len).sum::<u64>(), group.node_bytes);
                }
                prop_assert!(index.sorted_names(|_| true).eq(model.keys().copied()));
                prop_assert!(model.iter().all(|(&name, it)| *index.object(name).unwrap().info() == it.0));
            }
        }
    }
}
