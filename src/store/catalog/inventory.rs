//! All that the catalog's parts keep, under the one lock that they share. Pure.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use super::bad_blocks::BadBlockCounts;
use super::damaged_copies::DamagedCopies;
use super::index::Index;
use super::losses::Losses;
use super::object::Object;
use super::orphans::Orphans;
use super::pins::Pins;
use super::repair_queue::RepairQueue;
use super::running_checks::{Reason, RunningChecks};
use crate::format::{HighWaterMark, SetId};
use crate::node::{Name, NodeId, ObjectId};
use crate::store::cluster::{MemberSet, Members, Replica};
use crate::store::placement::Sizes;

/// How long repairs leave a node alone after one of its objects has vanished, so as not to race an `rm -rf`.
const REPAIR_DELAY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Inventory {
    pub index: Index,
    pub pins: Pins,
    pub checks: RunningChecks,
    pub damage: DamagedCopies,
    pub bad_blocks: BadBlockCounts,
    pub losses: Losses,
    pub queue: RepairQueue,
    /// Until when each member's files may still be vanishing.
    pub vanishing: BTreeMap<NodeId, Duration>,
    pub orphans: Orphans,
    /// For each member, the journal before which all have been deleted there.
    pub swept: BTreeMap<NodeId, ObjectId>,
    /// What the segments that are being filled may take on each node of their set.
    pub open_segments: BTreeMap<SetId, Arc<AtomicU64>>,
    pub sizes: Sizes,
    /// The bytes of the last checkpoint's packs, as they would be without compression.
    pub metadata: u64,
}

impl Inventory {
    /// A file of this node has just gone missing, and more may follow.
    pub fn note_vanishing(&mut self, node: NodeId, now: Duration) {
        self.vanishing.insert(node, now + REPAIR_DELAY);
    }

    /// Records a copy. If its node has left the set meanwhile, the file is an orphan.
    pub fn note_copy(
        &mut self,
        object: &Object,
        replica: &Replica,
        damaged: bool,
        members: &Members,
    ) {
        let name = object.name();
        let target = &replica.target;
        let Some((state, member)) = self.index.replica_state(name).zip(members.current(target))
        else {
            return;
        };
        if members.still_holds(state.set, replica) {
            self.index.update(name, |state| state.set_copy(target.index, true, damaged));
            self.damage.set((target.id, name), damaged);
        } else {
            self.orphans.add(member, replica.file(name), &self.index, members);
        }
    }

    pub fn high_water_marks(&self, members: &Members) -> Vec<HighWaterMark> {
        let mut first_lacking: BTreeMap<usize, ObjectId> = BTreeMap::new();
        for (state, group) in self.index.groups() {
            let lacking = members.owners(state.set) - state.have;
            if state.is_stored()
                && !state.is_pack()
                && !lacking.is_empty()
                && let Some(Name { id, .. }) = group.names().next()
            {
                for member in lacking.iter() {
                    let first = first_lacking.entry(member).or_insert(id);
                    *first = id.min(*first);
                }
            }
        }
        let unchecked = self.checks.members(Reason::Returned);
        let known = members.iter().filter(|&(at, _)| !unchecked.contains(at));
        let high_water_marks = known.map(|(at, member)| HighWaterMark {
            node: member.id(),
            first_lacking: first_lacking.get(&at).copied(),
        });
        high_water_marks.collect()
    }

    /// Those of `holders` whose copy of an object is known to be damaged.
    pub fn known_damage(&self, name: Name, holders: MemberSet, members: &Members) -> MemberSet {
        let is_known =
            |&at: &usize| members.get(at).is_some_and(|it| self.damage.contains((it.id(), name)));
        holders.iter().filter(is_known).collect()
    }
}
