//! Keeping what is known of damage beyond this process: in the journal, or else on this machine.

use std::sync::Arc;

use parking_lot::RwLock;

use super::damaged_copies::CopyId;
use super::inventory::Inventory;
use crate::format::{DamageRecord, Loss, Records};
use crate::node::{Kind, Name};
use crate::store::cluster::Cluster;
use crate::store::setup::LocalDamageRecords;

pub struct DamageLog {
    cluster: Arc<Cluster>,
    inventory: Arc<RwLock<Inventory>>,
    local: Arc<dyn LocalDamageRecords>,
}

impl DamageLog {
    pub(super) fn new(
        cluster: Arc<Cluster>,
        inventory: Arc<RwLock<Inventory>>,
        local: Arc<dyn LocalDamageRecords>,
    ) -> DamageLog {
        DamageLog { cluster, inventory, local }
    }

    pub fn is_in_journal(&self) -> bool {
        let inventory = self.inventory.read();
        inventory.damage.is_recorded() && inventory.losses.is_recorded()
    }

    /// The damage records and losses for a journal's next record.
    pub fn take_changes(&self) -> (Vec<DamageRecord>, Vec<Loss>) {
        let mut inventory = self.inventory.write();
        (inventory.damage.take_changes(), inventory.losses.take_changes())
    }

    /// The damage records and losses for a new journal, without those of deleted copies.
    pub fn take_all(&self) -> (Vec<DamageRecord>, Vec<Loss>) {
        let members = self.cluster.members();
        let Inventory { index, damage, bad_blocks, losses, .. } = &mut *self.inventory.write();
        damage.retain(|&(id, name)| {
            let copy = index.replica_state(name).zip(members.index_of(id));
            copy.is_some_and(|(state, at)| members.holders(state.set).contains(at))
        });
        bad_blocks.retain(|copy| damage.contains(copy));
        let is_wanted = |id| index.replica_state(Name { kind: Kind::Segment, id }).is_some();
        (damage.take_all(), losses.take_all(is_wanted))
    }

    /// Gives a reader the damage that the writer has found.
    pub fn follow(&self, Records { damage_records, losses, .. }: &Records) {
        let members = self.cluster.members();
        let mut inventory = self.inventory.write();
        inventory.damage.replay(damage_records);
        inventory.losses.replay(losses);
        for record in damage_records {
            let Some(index) = members.index_of(record.node) else { continue };
            for &name in &record.objects {
                inventory.index.update(name, |state| {
                    let holds = members.holders(state.set).contains(index);
                    state.set_copy(index, holds, record.damaged);
                });
            }
        }
    }

    /// Records on this machine the damage that the journal may lack.
    pub fn save_locally(&self) {
        let new = self.inventory.write().damage.take_unsaved(self.cluster.writer().is_some());
        for copy in new {
            self.local.add(copy);
        }
    }

    /// Removes the local records of what the journal has.
    pub fn prune_local(&self) {
        let spent = self.inventory.write().damage.take_obsolete_local();
        for copy in spent {
            self.local.remove(copy);
        }
    }

    pub(super) fn list_local(&self) -> Vec<CopyId> {
        self.local.list()
    }
}
