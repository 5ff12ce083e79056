//! Adding and removing key slots. Each change lasts from the next checkpoint on.

use super::cluster::{Cluster, Member, Target};
use super::error::{Refusal, Result};
use crate::crypto::{SlotKey, Wrapped};
use crate::format::{Keys, MAX_SLOTS, NodeNumber};
use crate::node::{Kind, Name};

/// The caller makes one change at a time.
pub struct Slots<'a>(pub(super) &'a Cluster);

impl Slots<'_> {
    pub fn get(&self) -> Result<Keys> {
        Ok(self.0.members().keys().cloned().ok_or(Refusal::NotEncrypted)?)
    }

    pub fn wrap_master(&self, key: &SlotKey) -> Result<Wrapped> {
        Ok(key.wrap(self.0.key().ok_or(Refusal::NotEncrypted)?))
    }

    /// Returns the new slot's number.
    pub fn add(&self, slot_key: &SlotKey) -> Result<u32> {
        let mut keys = self.get()?;
        if keys.slots.len() >= MAX_SLOTS {
            return Err(Refusal::TooManySlots { most: MAX_SLOTS }.into());
        }
        let number = keys.add(self.wrap_master(slot_key)?, self.0.wall_clock().as_secs());
        self.0.set_keys(keys);
        Ok(number)
    }

    pub fn remove(&self, number: u32) -> Result<()> {
        let mut keys = self.get()?;
        let index = keys.slots.iter().position(|slot| slot.number == number);
        keys.slots.remove(index.ok_or(Refusal::NoSuchSlot { number })?);
        if keys.slots.is_empty() {
            return Err(Refusal::LastSlot { number }.into());
        }
        self.0.set_keys(keys);
        Ok(())
    }

    /// Takes back a change that no checkpoint could carry.
    pub fn restore(&self, keys: Keys) {
        self.0.set_keys(keys);
    }

    /// Deletes all journals before the present one. Returns the nodes on which that cannot be done now.
    pub fn erase_old_copies(&self) -> Vec<NodeNumber> {
        let members = self.0.members();
        let with_journal = |target: Target| Some((members.journal_for(target.index)?, target));
        let targets = members.targets(members.voting()).into_iter().filter_map(with_journal);
        let targets = Vec::from_iter(targets);
        drop(members);
        let mut calls = self.0.io().calls();
        for (present, target) in targets {
            calls.start(target.clone(), &target.link, move |node, progress| {
                let mut old =
                    node.list(Kind::Journal, progress)?.into_iter().filter(|&(id, _)| id < present);
                old.try_for_each(|(id, _)| node.delete(Name { kind: Kind::Journal, id }))
            });
        }
        let done = self.0.finish_writes(calls).iter().map(|target| target.index).collect();
        let members = self.0.members();
        members.among(members.all() - done).map(Member::number).collect()
    }
}
