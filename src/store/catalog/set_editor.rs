//! The one way in which the allocator and the mover change the stripe sets.
//!
//! Each method holds the members' write lock throughout, so a set and its objects change together.
//! Only a change of membership edits the sets otherwise, as a part of its own steps.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::RwLock;

use super::inventory::Inventory;
use super::pins::SetPin;
use super::replica_state::ReplicaState;
use crate::format::{Move, NodeNumber, SetId};
use crate::store::cluster::{Cluster, Members};
use crate::store::placement::{Coder, Ending, Pool, StripeSet, WriteClass};

pub struct SetEditor {
    cluster: Arc<Cluster>,
    inventory: Arc<RwLock<Inventory>>,
}

impl SetEditor {
    pub(super) fn new(cluster: Arc<Cluster>, inventory: Arc<RwLock<Inventory>>) -> SetEditor {
        SetEditor { cluster, inventory }
    }

    /// Sends the segments of `class` to `set`, unless it is no longer open.
    pub fn fill(&self, class: WriteClass, set: SetId) {
        self.cluster.edit(|members| members.edit_sets(|sets| sets.fill(class, set)));
    }

    pub fn leave(&self, class: WriteClass) {
        self.cluster.edit(|members| members.edit_sets(|sets| sets.leave(class)));
    }

    /// Sends them to a new set, unless the `pool` that it was chosen from has changed since.
    pub fn fill_new(
        &self,
        class: WriteClass,
        pool: &Arc<Pool>,
        numbers: Vec<NodeNumber>,
        coder: Arc<Coder>,
    ) {
        self.cluster.edit(|members| {
            if Arc::ptr_eq(members.pool(), pool) {
                members.edit_sets(|sets| {
                    let id = sets.add(numbers, coder, class.tier());
                    sets.fill(class, id);
                });
            }
        });
    }

    /// Keeps `set`, and `bytes` on each of its nodes, for a new segment. The caller holds the
    /// members, so that the set cannot be removed meanwhile.
    pub fn pin(&self, _: &Members, set: SetId, bytes: u64) -> SetPin {
        SetPin::new(self.inventory.write().open_segments.entry(set).or_default(), bytes)
    }

    /// The sets that no segment is in, or is going to be.
    pub fn empty_sets(&self, members: &Members) -> Vec<SetId> {
        let inventory = &mut *self.inventory.write();
        inventory.open_segments.retain(|_, promised| promised.load(Ordering::SeqCst) > 0);
        let mut used: BTreeSet<SetId> = inventory.index.groups().map(|(it, _)| it.set).collect();
        used.extend(inventory.open_segments.keys());
        used.extend(members.sets().being_filled().map(StripeSet::id));
        members.sets().iter().map(StripeSet::id).filter(|id| !used.contains(id)).collect()
    }

    pub fn remove_empty(&self) {
        self.cluster.edit(|members| self.remove_empty_from(members));
    }

    fn remove_empty_from(&self, members: &mut Members) {
        let empty = self.empty_sets(members);
        if !empty.is_empty() {
            members.edit_sets(|sets| empty.iter().for_each(|&id| sets.remove(id)));
        }
    }

    /// Marks `ids` for recoding.
    pub fn outdate(&self, ids: &BTreeSet<SetId>) {
        self.cluster
            .edit(|members| members.edit_sets(|sets| ids.iter().for_each(|&id| sets.outdate(id))));
    }

    /// Splits off the oldest segments of `set`, about `bytes` on each node, as a set of their own.
    /// Says whether it has: a set that is moving, or holds no more than that, stays whole.
    pub fn split(&self, set: SetId, bytes: u64) -> bool {
        self.cluster.edit(|members| {
            members.set(set).is_some_and(|set| !set.is_moving())
                && self.split_in(members, set, bytes)
        })
    }

    fn split_in(&self, members: &mut Members, set: SetId, bytes: u64) -> bool {
        let index = &mut self.inventory.write().index;
        let mut names = Vec::new();
        let mut sum = 0;
        let mut below = None;
        for name in index.sorted_names(|state| state.set == set) {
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
            index.update(name, |state| state.set = part);
        }
        true
    }

    /// Says whether any of the `moves` has begun.
    pub fn begin_moves(&self, moves: &[(SetId, Move)]) -> bool {
        let begin = |members: &mut Members| {
            members.edit_sets(|sets| {
                let mut begun = false;
                for &(id, one) in moves {
                    log::debug!("{id:?}: {one:?}");
                    begun |= sets.begin_move(id, one);
                }
                begun
            })
        };
        !moves.is_empty() && self.cluster.edit(begin)
    }

    /// Removes the empty sets, and then ends the moves that `decide` names. No member changes between
    /// the decision and its effect.
    pub fn end_moves(&self, decide: impl FnOnce(&Members) -> Vec<(SetId, Ending)>) -> Vec<Ending> {
        self.cluster.edit(|members| {
            self.remove_empty_from(members);
            let endings = decide(members);
            for &(id, ending) in &endings {
                log::debug!("{id:?}: {ending:?}");
                self.end_move(members, id, ending);
            }
            endings.into_iter().map(|(_, ending)| ending).collect()
        })
    }

    /// The copies on the members that leave `set` become orphans. Those on a node that is away are
    /// found by the check on its return.
    fn end_move(&self, members: &mut Members, set: SetId, ending: Ending) {
        let before = members.set(set).cloned();
        let held = members.holders(set);
        members.edit_sets(|sets| match ending {
            Ending::Switch => sets.switch(set),
            Ending::Cancel(index) => sets.cancel(set, index),
        });
        let Inventory { index, damage, orphans, .. } = &mut *self.inventory.write();
        let gone = held - members.holders(set);
        for (at, member) in members.iter().filter(|&(at, _)| gone.contains(at)) {
            let incarnation =
                before.as_ref().map(|set| set.incarnation(member.number())).unwrap_or_default();
            let has = |state: &ReplicaState| state.set == set && state.possible().contains(at);
            for name in index.names(|state| has(state) && member.is_readable()) {
                orphans.add(member, incarnation.file(name), index, members);
            }
            for name in index.names(|state| has(state) && state.damaged.contains(at)) {
                damage.forget((member.id(), name));
            }
        }
        index.update_all(|state| {
            if state.set == set {
                state.drop_copies(gone);
                state.verified = state.verified & members.must_verify(set);
            }
        });
    }
}
