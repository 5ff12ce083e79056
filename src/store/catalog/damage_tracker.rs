//! What follows when a read, a scrub or another process finds a copy damaged or missing: the copy is
//! marked for repair, and its bad blocks are counted against its node, once.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;

use super::bad_blocks::Missing;
use super::damage_log::DamageLog;
use super::damaged_copies::CopyId;
use super::inventory::Inventory;
use super::object::Object;
use super::replica_state::ReplicaState;
use crate::format::Loss;
use crate::node::block::BLOCK;
use crate::node::{self, Kind, Name, NodeId, ObjectId};
use crate::store::cluster::{Cluster, Demotion, MemberSet, Members, Target};
use crate::store::error::Problem;

#[derive(Clone)]
pub struct DamageTracker {
    cluster: Arc<Cluster>,
    inventory: Arc<RwLock<Inventory>>,
    log: Arc<DamageLog>,
}

impl DamageTracker {
    pub(super) fn new(
        cluster: Arc<Cluster>,
        inventory: Arc<RwLock<Inventory>>,
        log: Arc<DamageLog>,
    ) -> DamageTracker {
        DamageTracker { cluster, inventory, log }
    }

    /// Handles a failed read of one copy. A node that still answers stays in use: if its disk is dead, the
    /// repair's write will show that.
    pub fn read_failed(&self, object: &Object, target: &Target, error: node::Error) {
        match error {
            node::Error::NotFound
            | node::Error::Damaged
            | node::Error::Forged
            | node::Error::Io(_) => {
                self.mark(object, target, 1, &error);
            }
            _ => self.cluster.demote(target, Demotion::Away, Problem::Read(error)),
        }
    }

    /// Marks a node's copy for repair, ahead of all others.
    pub fn mark(&self, object: &Object, target: &Target, blocks: u64, error: &node::Error) {
        let name = object.name();
        let gone = *error == node::Error::NotFound;
        let members = self.cluster.members();
        if members.current(target).is_none() {
            return;
        }
        let mut inventory = self.inventory.write();
        let before = inventory.index.update(name, |state| {
            state.set_copy(target.index, !gone && state.possible().contains(target.index), true);
        });
        let Some(before) = before else { return };
        if gone {
            inventory.note_vanishing(target.id, self.cluster.io().now());
        } else if before.possible().contains(target.index) {
            inventory.damage.set((target.id, name), true);
        }
        let is_news = before.intact().contains(target.index);
        match (is_news, gone, self.cluster.writer()) {
            (false, ..) => {}
            (true, false, _) => inventory.bad_blocks.begin((target.id, name), blocks),
            (true, true, None) => inventory.bad_blocks.add_miss((target.id, name)),
            (true, true, Some(_)) => {
                inventory.bad_blocks.add_missing(
                    &members,
                    target,
                    1,
                    object.node_len().div_ceil(BLOCK as u64),
                );
            }
        }
        drop((inventory, members));
        if is_news && !gone {
            self.count_bad_blocks(target, blocks, format_args!("{name}: {error}"));
        }
        if is_news {
            self.inventory.write().queue.prioritize(name);
        }
        // A reader may exit at any moment, and cannot write the journal.
        if self.cluster.writer().is_none() {
            self.log.save_locally();
        }
    }

    pub fn count_bad_blocks(&self, target: &Target, blocks: u64, what: std::fmt::Arguments) {
        self.cluster.report_damage(target, blocks, what);
        self.inventory.write().bad_blocks.has_risen = true;
    }

    /// Counts the remaining bad blocks of a damaged copy, once. A read has counted only those that it met,
    /// and `check` returns the total.
    pub fn finish_count(&self, object: &Object, target: &Target, check: impl FnOnce() -> u64) {
        let name = object.name();
        let counted = self.inventory.write().bad_blocks.end((target.id, name));
        let more = counted.map_or(0, |counted| check().saturating_sub(counted));
        if more > 0 {
            self.count_bad_blocks(target, more, format_args!("{name} has {more} more bad blocks"));
        }
    }

    /// Notes that a member's journal is gone, which may be the first sign that all of it is.
    pub fn note_missing_journal(&self, target: &Target) {
        let members = self.cluster.members();
        let mut inventory = self.inventory.write();
        inventory.bad_blocks.add_missing(&members, target, 1, 1);
        inventory.note_vanishing(target.id, self.cluster.io().now());
    }

    /// Counts missing files as bad blocks, on members that are still in use and have stopped losing files.
    pub fn count_missing_files(&self) {
        let members = self.cluster.members();
        let vanishing = self.vanishing(&members);
        let is_stable =
            |&id: &NodeId| members.index_of(id).is_none_or(|at| !vanishing.contains(at));
        let stable =
            Vec::from_iter(self.inventory.read().bad_blocks.nodes_with_missing().filter(is_stable));
        drop(members);
        for id in stable {
            let missing = self.inventory.write().bad_blocks.take_missing(id);
            let Some(Missing { target, files, blocks }) = missing else { continue };
            if self.cluster.members().current(&target).is_some_and(|it| it.is_writable()) {
                let what = format_args!("{files} of its files must be written anew");
                self.count_bad_blocks(&target, blocks, what);
            }
        }
    }

    /// Whether a member's count of bad blocks has risen since this was last asked.
    pub fn take_rise_in_counts(&self) -> bool {
        std::mem::take(&mut self.inventory.write().bad_blocks.has_risen)
    }

    /// The copies that a reader has not found since this was last asked.
    pub fn take_misses(&self) -> Vec<CopyId> {
        self.inventory.write().bad_blocks.take_misses()
    }

    /// Reports those of `misses` that are really missing. They must date from before this reader last
    /// caught up with the journal: a writer deletes a file only after the journal says so.
    pub fn confirm_misses(&self, misses: Vec<CopyId>) {
        for (id, name) in misses {
            let members = self.cluster.members();
            let state = self.inventory.read().index.replica_state(name);
            let owners = state.map_or(MemberSet::EMPTY, |it| members.owners(it.set));
            let at = members.index_of(id).filter(|&at| (owners & members.readable()).contains(at));
            let target = at.and_then(|at| members.target(at));
            drop(members);
            if let Some(target) = target {
                self.cluster.report_damage(&target, 0, format_args!("{name} is missing"));
            }
        }
    }

    /// Marks a copy as damaged before it is written with gaps, so that the journal can record that first.
    pub fn mark_before_write(&self, object: &Object, target: &Target) {
        self.inventory.write().damage.set((target.id, object.name()), true);
    }

    /// The members whose files may still be vanishing.
    pub fn vanishing(&self, members: &Members) -> MemberSet {
        let inventory = self.inventory.read();
        let now = self.cluster.io().now();
        members.select(|member| {
            inventory.vanishing.get(&member.id()).is_some_and(|&until| now < until)
        })
    }

    /// Lets repairs of a member begin at once.
    pub fn end_vanishing(&self, id: NodeId) {
        self.inventory.write().vanishing.remove(&id);
        self.count_missing_files();
    }

    pub fn set_lost(&self, object: &Object, lost: bool) {
        self.inventory.write().index.update(object.name(), |state| state.lost = lost);
    }

    /// Lets repairs try the lost objects again.
    pub fn retry_lost(&self) {
        self.inventory.write().index.update_all(|state| state.lost = false);
    }

    /// Notes what could not be read of a segment just now, if anything.
    pub fn note_loss(&self, loss: Loss) {
        self.inventory.write().losses.set(loss);
    }

    /// Notes a range that a user could not read, until a repair or a scrub knows better.
    pub fn add_loss(&self, segment: ObjectId, range: Range<u64>) {
        self.inventory.write().losses.add(segment, range);
    }

    /// The losses that still cannot be recovered, in order of segment.
    pub fn losses(&self) -> Vec<Loss> {
        let members = self.cluster.members();
        let inventory = self.inventory.read();
        let is_current = |loss: &&Loss| {
            let state =
                inventory.index.replica_state(Name { kind: Kind::Segment, id: loss.segment });
            state.filter(ReplicaState::is_stored).is_some_and(|state| {
                loss.forged || !members.decodes(state.set, state.intact() & members.readable())
            })
        };
        inventory.losses.iter().filter(is_current).cloned().collect()
    }

    /// Reads the damage that other processes have recorded on this machine.
    pub fn load_local(&self) {
        for (id, name) in self.log.list_local() {
            let members = self.cluster.members();
            let mut inventory = self.inventory.write();
            let is_news = inventory.damage.add_local((id, name));
            let Some(index) = members.index_of(id).filter(|_| is_news) else { continue };
            let before = inventory.index.update(name, |state| {
                state.damaged.set(index, state.have.contains(index));
                state.verified.set(index, false);
            });
            let Some(before) = before else { continue };
            inventory.damage.set((id, name), true);
            let target = members.target(index).filter(|_| before.intact().contains(index));
            if target.is_some() {
                inventory.bad_blocks.begin((id, name), 1);
            }
            drop((inventory, members));
            if let Some(target) = target {
                self.count_bad_blocks(&target, 1, format_args!("{name}, as a reader has found"));
            }
        }
    }
}
