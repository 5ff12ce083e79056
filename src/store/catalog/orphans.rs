//! Orphans: files that are no longer needed on their node, until it is safe to delete them. Pure.

use std::collections::BTreeMap;

use super::index::Index;
use super::pins::Pins;
use super::sorted_map::SortedMap;
use crate::format::{Incarnation, NodeNumber};
use crate::node::{Name, NodeId};
use crate::store::cluster::{Member, Members, Target};

#[derive(Default)]
pub struct Orphans(BTreeMap<NodeId, SortedMap<Name, ()>>);

/// Whether `file` on node `number` is of an object that is gone, or from an incarnation that is over.
fn is_orphan(file: Name, number: NodeNumber, index: &Index, members: &Members) -> bool {
    let (name, incarnation) = Incarnation::split(file);
    match index.replica_state(name).filter(|state| !state.is_retired()) {
        Some(state) => {
            members.set(state.set).is_some_and(|set| incarnation < set.incarnation(number))
        }
        None => true,
    }
}

impl Orphans {
    /// Adds `file` if it is an orphan.
    pub fn add(&mut self, member: &Member, file: Name, index: &Index, members: &Members) {
        if is_orphan(file, member.number(), index, members) {
            let files = self.0.entry(member.id()).or_default();
            if files.get(file).is_none() {
                files.insert(file, ());
            }
        }
    }

    pub fn has_any(&self, member: &Member) -> bool {
        self.0.get(&member.id()).is_some_and(|files| files.len() > 0)
    }

    /// Up to `most` that `target` can delete now. A read that began before a switch may still want the old copy.
    pub fn take(
        &mut self,
        (target, most): (&Target, usize),
        (index, pins): (&Index, &Pins),
        members: &Members,
    ) -> Vec<Name> {
        let Some(files) = self.0.get_mut(&target.id) else { return Vec::new() };
        let may_go = |&file: &Name| {
            let (name, _) = Incarnation::split(file);
            index.replica_state(name).is_none_or(|state| {
                state.is_retired() || members.sets().is_settled() && !pins.holds(name)
            })
        };
        let going: Vec<Name> = files.keys_after(None).take(most).filter(may_go).collect();
        for &file in &going {
            assert!(is_orphan(file, target.number, index, members), "no name is needed again");
            files.remove(file);
        }
        going
    }
}
