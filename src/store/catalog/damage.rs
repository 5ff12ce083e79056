//! Damage that has been found and not repaired. No listing shows it, so it has to be remembered.
//!
//! A writer keeps it in the journal. Whoever cannot write there, as a reader or in an outage, leaves
//! a note beside the volume, and the next writer takes that over.

use std::collections::{BTreeMap, BTreeSet};

use crate::format::DamageRecord;
use crate::node::{Name, NodeId};

/// One node's copy of one object.
pub type CopyId = (NodeId, Name);

/// The most copies that one later record names.
const PER_RECORD: usize = 1000;

#[derive(Default)]
pub struct Damage {
    known: BTreeSet<CopyId>,
    /// The copies whose state the journal does not have yet.
    unrecorded: BTreeSet<CopyId>,
    /// The copies that this process has left a note of, or has taken one from.
    noted: BTreeSet<CopyId>,
}

impl Damage {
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
    pub fn differences(&self, other: &Damage) -> Vec<(CopyId, bool)> {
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

    /// Takes in what a journal says.
    pub fn replay(&mut self, damage_records: &[DamageRecord]) {
        for record in damage_records {
            for &name in &record.objects {
                self.set((record.node, name), record.damaged);
                self.unrecorded.remove(&(record.node, name));
                self.noted.remove(&(record.node, name));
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

    /// The damaged copies that have no note yet, which count as noted from now on. With `all`, also
    /// those that a record has taken, since that may have failed.
    pub fn take_unnoted(&mut self, all: bool) -> Vec<CopyId> {
        let unsaved = self.known.iter().filter(|copy| all || self.unrecorded.contains(copy));
        let new: Vec<CopyId> = unsaved.filter(|copy| !self.noted.contains(copy)).copied().collect();
        self.noted.extend(&new);
        new
    }

    /// Says whether the note is news.
    pub fn take_note(&mut self, copy: CopyId) -> bool {
        self.noted.insert(copy)
    }

    /// The notes that the journal has made needless.
    pub fn take_spent_notes(&mut self) -> Vec<CopyId> {
        let spent: Vec<CopyId> = self.noted.difference(&self.unrecorded).copied().collect();
        self.noted.retain(|copy| self.unrecorded.contains(copy));
        spent
    }
}
