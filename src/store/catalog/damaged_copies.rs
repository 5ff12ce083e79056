//! Damage that has been found and not repaired. No listing shows it, so it has to be remembered.
//!
//! A writer keeps it in the journal. A reader, or a writer without a quorum, keeps a local record on this
//! machine instead, which the next writer moves to the journal.

use std::collections::{BTreeMap, BTreeSet};

use crate::format::DamageRecord;
use crate::node::{Name, NodeId};

/// One node's copy of one object.
pub type CopyId = (NodeId, Name);

/// The most copies that one journal record names. A checkpoint names all.
const PER_RECORD: usize = 1000;

#[derive(Default)]
pub struct DamagedCopies {
    known: BTreeSet<CopyId>,
    /// The copies whose state the journal does not have yet.
    unrecorded: BTreeSet<CopyId>,
    /// The copies whose local record this process has written or read.
    local: BTreeSet<CopyId>,
}

impl DamagedCopies {
    pub fn contains(&self, copy: CopyId) -> bool {
        self.known.contains(&copy)
    }

    pub fn set(&mut self, copy: CopyId, damaged: bool) {
        let changed = if damaged { self.known.insert(copy) } else { self.known.remove(&copy) };
        if changed {
            self.unrecorded.insert(copy);
        }
    }

    /// The copies on which the two disagree, each with whether this one calls it damaged.
    pub fn differences(&self, other: &DamagedCopies) -> Vec<(CopyId, bool)> {
        let copies = self.known.symmetric_difference(&other.known);
        copies.map(|&copy| (copy, self.contains(copy))).collect()
    }

    /// Forgets a copy that is wanted no more. No record is needed: the journal keeps it known as damaged
    /// for as long as a crash could bring it back.
    pub fn forget(&mut self, copy: CopyId) {
        self.known.remove(&copy);
        self.unrecorded.remove(&copy);
    }

    /// Forgets the copies that are no longer wanted.
    pub fn retain(&mut self, wanted: impl Fn(&CopyId) -> bool) {
        self.known.retain(&wanted);
        self.unrecorded.retain(&wanted);
    }

    /// Applies records that were read from the journal.
    pub fn replay(&mut self, damage_records: &[DamageRecord]) {
        for record in damage_records {
            for &name in &record.objects {
                self.set((record.node, name), record.damaged);
                self.unrecorded.remove(&(record.node, name));
                self.local.remove(&(record.node, name));
            }
        }
    }

    fn damage_records(&self, copies: impl Iterator<Item = CopyId>) -> Vec<DamageRecord> {
        let mut groups: BTreeMap<_, Vec<Name>> = BTreeMap::new();
        for (node, name) in copies {
            groups.entry((node, self.contains((node, name)))).or_default().push(name);
        }
        let record = |((node, damaged), objects)| DamageRecord { node, damaged, objects };
        groups.into_iter().map(record).collect()
    }

    /// The damage records for a journal's next record. If that fails, a new journal must follow.
    pub fn take_changes(&mut self) -> Vec<DamageRecord> {
        let next = std::iter::from_fn(|| self.unrecorded.pop_first());
        let changed: Vec<CopyId> = next.take(PER_RECORD).collect();
        self.damage_records(changed.into_iter())
    }

    /// The damage records for a new journal.
    pub fn take_all(&mut self) -> Vec<DamageRecord> {
        self.unrecorded.clear();
        self.damage_records(self.known.iter().copied())
    }

    pub fn is_recorded(&self) -> bool {
        self.unrecorded.is_empty()
    }

    /// Takes the damaged copies that have no local record yet. With `all`, that includes those which were
    /// given to a journal record, since its write may have failed.
    pub fn take_unsaved(&mut self, all: bool) -> Vec<CopyId> {
        let unsaved = self.known.iter().filter(|copy| all || self.unrecorded.contains(copy));
        let new: Vec<CopyId> = unsaved.filter(|copy| !self.local.contains(copy)).copied().collect();
        self.local.extend(&new);
        new
    }

    /// Says whether this local record is new to this process.
    pub fn add_local(&mut self, copy: CopyId) -> bool {
        self.local.insert(copy)
    }

    /// Takes the local records that the journal now covers.
    pub fn take_obsolete_local(&mut self) -> Vec<CopyId> {
        let spent: Vec<CopyId> = self.local.difference(&self.unrecorded).copied().collect();
        self.local.retain(|copy| self.unrecorded.contains(copy));
        spent
    }
}
