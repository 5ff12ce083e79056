//! The objects by name, and in groups by who holds them. Pure.
//!
//! Every change to an object moves it to its new group, so the groups are always right.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::object::Object;
use crate::node::Name;
use crate::store::cluster::{MemberSet, Members};
use crate::store::format::SetId;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Life {
    /// Not yet on enough nodes. Its writer, not the rebuild, sees to that.
    Writing,
    Stored,
    /// A durable commit has dropped it. It is deleted when no pin holds it.
    Retired,
}

/// All that the catalog knows of an object's copies.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holding {
    pub life: Life,
    /// The set that it lies in now.
    pub set: SetId,
    /// Only holders of that set.
    pub have: MemberSet,
    /// Those of `have` that are known to hold a bad block.
    pub damaged: MemberSet,
    /// The newcomers whose copy has been read back and found whole.
    pub verified: MemberSet,
    /// The last repair could not recover all of it.
    pub lost: bool,
}

impl Holding {
    pub fn new(life: Life, set: SetId) -> Holding {
        let (have, damaged, verified, lost) = Default::default();
        Holding { life, set, have, damaged, verified, lost }
    }

    pub fn intact(&self) -> MemberSet {
        self.have - self.damaged
    }

    pub fn is_stored(&self) -> bool {
        self.life == Life::Stored
    }

    pub fn is_retired(&self) -> bool {
        self.life == Life::Retired
    }

    pub fn is_pack(&self) -> bool {
        self.set == SetId::MIRROR
    }

    /// The writable members that a repair could give a good copy now, or whose copy a move has to check.
    pub fn wanted_by(&self, members: &Members) -> MemberSet {
        if !self.is_stored() || self.lost {
            return MemberSet::EMPTY;
        }
        let lacking = members.keepers(self.set) - self.intact();
        let awaiting = members.unproven(self.set) - self.verified;
        let wanting = lacking | awaiting;
        if wanting.is_empty() { wanting } else { wanting & members.writable() }
    }

    pub(super) fn set_copy(&mut self, index: usize, have: bool, damaged: bool) {
        self.have.set(index, have);
        self.damaged.set(index, have && damaged);
        self.verified.set(index, false);
    }
}

/// The objects that have one [`Holding`].
#[derive(Default)]
pub struct Group {
    pub names: BTreeSet<Name>,
    /// Their length on each holder, and the data in them, as it is stored and before compression.
    pub node_bytes: u64,
    pub data_bytes: u64,
    pub plain_bytes: u64,
}

#[derive(Default)]
pub struct Index {
    objects: BTreeMap<Name, (Arc<Object>, Holding)>,
    groups: BTreeMap<Holding, Group>,
}

impl Index {
    pub fn get(&self, name: Name) -> Option<(&Arc<Object>, Holding)> {
        self.objects.get(&name).map(|(object, holding)| (object, *holding))
    }

    #[cfg(test)]
    fn objects(&self) -> impl Iterator<Item = (&Arc<Object>, Holding)> {
        self.objects.values().map(|(object, holding)| (object, *holding))
    }

    pub fn groups(&self) -> impl Iterator<Item = (&Holding, &Group)> + Clone {
        self.groups.iter()
    }

    /// The objects whose holding passes `keep`, group by group.
    pub fn names(&self, keep: impl Fn(&Holding) -> bool) -> Vec<Name> {
        let groups = self.groups().filter(|(holding, _)| keep(holding));
        groups.flat_map(|(_, group)| &group.names).copied().collect()
    }

    /// Takes the place of any object of that name.
    pub fn insert(&mut self, object: Arc<Object>, holding: Holding) {
        assert!(holding.have.includes(holding.damaged), "only a copy can be damaged");
        assert!(holding.intact().includes(holding.verified), "only a good copy is verified");
        self.remove(object.name());
        let group = self.groups.entry(holding).or_default();
        group.names.insert(object.name());
        group.node_bytes += object.node_len();
        group.data_bytes += object.info().stored_len();
        group.plain_bytes += object.info().len;
        self.objects.insert(object.name(), (object, holding));
    }

    pub fn remove(&mut self, name: Name) -> Option<(Arc<Object>, Holding)> {
        let (object, holding) = self.objects.remove(&name)?;
        let group = self.groups.get_mut(&holding).expect("every object is in its group");
        group.names.remove(&name);
        group.node_bytes -= object.node_len();
        group.data_bytes -= object.info().stored_len();
        group.plain_bytes -= object.info().len;
        if group.names.is_empty() {
            self.groups.remove(&holding);
        }
        Some((object, holding))
    }

    /// Returns the holding as it was, unless there is no such object.
    pub fn update(
        &mut self,
        name: Name,
        change: impl FnOnce(&Object, &mut Holding),
    ) -> Option<Holding> {
        let (object, before) = self.get(name)?;
        let mut after = before;
        change(object, &mut after);
        assert!(after.is_retired() || !before.is_retired(), "no object is needed again");
        if after != before {
            self.insert(object.clone(), after);
        }
        Some(before)
    }

    pub fn update_all(
        &mut self,
        keep: impl Fn(&Holding) -> bool,
        change: impl Fn(&Object, &mut Holding),
    ) {
        for name in self.names(keep) {
            self.update(name, &change);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::node::{Kind, ObjectId};
    use crate::store::format::ObjectInfo;

    proptest! {
        #[test]
        fn the_groups_always_add_up_to_the_objects(steps: Vec<(u8, u8, bool, bool)>) {
            let mut index = Index::default();
            for (serial, action, have, damaged) in steps {
                let id = ObjectId { writer: Default::default(), serial: u64::from(serial % 8) };
                let name = Name { kind: Kind::Pack, id };
                let len = 1 + u64::from(serial);
                let info = ObjectInfo { id, set: SetId::MIRROR, len, strip_len: len + 8, framing: None };
                match action % 6 {
                    0 | 1 => index.insert(Object::new(info, None).unwrap().into(), Holding::new(Life::Stored, info.set)),
                    2 => drop(index.remove(name)),
                    member => _ = index.update(name, |_, holding| holding.set_copy(member.into(), have, damaged)),
                }
                for (holding, group) in index.groups() {
                    let alike = || index.objects().filter(|(_, other)| other == holding).map(|(object, _)| object);
                    prop_assert!(!group.names.is_empty() && alike().map(|object| object.name()).eq(group.names.iter().copied()));
                    prop_assert_eq!(alike().map(|object| object.node_len()).sum::<u64>(), group.node_bytes);
                }
                prop_assert_eq!(index.names(|_| true).len(), index.objects().count());
            }
        }
    }
}
