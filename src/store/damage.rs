//! Damage that has been found and not mended. No listing shows it, so it has to be remembered.
//!
//! A writer keeps it in the journal. Whoever cannot write there, as a reader or in an outage, leaves
//! a note beside the volume, and the next writer takes that over.

use std::collections::{BTreeMap, BTreeSet};

use super::Store;
use super::record::Finding;
use crate::node::{Name, NodeId};

/// One node's copy of one object.
pub type Copy = (NodeId, Name);

/// The most copies that one later record names.
const PER_RECORD: usize = 1000;

#[derive(Default)]
pub struct Damage {
    known: BTreeSet<Copy>,
    /// The copies whose state the journal does not have yet.
    unrecorded: BTreeSet<Copy>,
    /// The copies that this process has left a note of, or has taken one from.
    noted: BTreeSet<Copy>,
}

impl Damage {
    pub fn contains(&self, copy: Copy) -> bool {
        self.known.contains(&copy)
    }

    pub fn set(&mut self, copy: Copy, damaged: bool) {
        let changed = if damaged { self.known.insert(copy) } else { self.known.remove(&copy) };
        if changed {
            self.unrecorded.insert(copy);
        }
    }

    /// Forgets the copies that are no longer wanted.
    pub fn retain(&mut self, wanted: impl Fn(&Copy) -> bool) {
        self.known.retain(&wanted);
        self.unrecorded.retain(&wanted);
    }

    /// Takes in what a journal says.
    pub fn replay(&mut self, findings: &[Finding]) {
        for finding in findings {
            for &name in &finding.objects {
                self.set((finding.node, name), finding.damaged);
                self.unrecorded.remove(&(finding.node, name));
                self.noted.remove(&(finding.node, name));
            }
        }
    }

    fn findings(&self, copies: impl Iterator<Item = Copy>) -> Vec<Finding> {
        let mut groups: BTreeMap<_, Vec<Name>> = BTreeMap::new();
        for (node, name) in copies {
            groups.entry((node, self.contains((node, name)))).or_default().push(name);
        }
        let finding = |((node, damaged), objects)| Finding { node, damaged, objects };
        groups.into_iter().map(finding).collect()
    }

    /// The findings for a journal's next record. If that fails, a new journal must follow.
    pub fn take_changes(&mut self) -> Vec<Finding> {
        let next = std::iter::from_fn(|| self.unrecorded.pop_first());
        let changed: Vec<Copy> = next.take(PER_RECORD).collect();
        self.findings(changed.into_iter())
    }

    /// The findings for a new journal.
    pub fn take_all(&mut self) -> Vec<Finding> {
        self.unrecorded.clear();
        self.findings(self.known.iter().copied())
    }

    pub fn is_recorded(&self) -> bool {
        self.unrecorded.is_empty()
    }
}

impl Store {
    /// Makes all that is known of damage outlast this process.
    pub fn save_damage(&self) {
        if self.writer.is_some() && self.record_damage().is_ok() {
            let noted = std::mem::take(&mut self.damage.lock().noted);
            noted.into_iter().for_each(|copy| self.setup.notes.remove(copy));
            return;
        }
        let mut damage = self.damage.lock();
        // A failed record may have taken findings with it.
        let unsaved = if self.writer.is_some() { &damage.known } else { &damage.unrecorded };
        let new: Vec<Copy> =
            unsaved.difference(&damage.noted).copied().filter(|&c| damage.contains(c)).collect();
        damage.noted.extend(&new);
        drop(damage);
        new.into_iter().for_each(|copy| self.setup.notes.add(copy));
    }

    /// Takes in the notes that others have left.
    pub fn read_notes(&self) {
        for (node, name) in self.setup.notes.list() {
            if !self.damage.lock().noted.insert((node, name)) {
                continue;
            }
            let object = self.objects.read().get(&name).cloned();
            let seat = self.roster.read().select(|seat| seat.member.id == node).iter().next();
            let Some((object, seat)) = object.zip(seat) else { continue };
            let mut roster = self.roster.write();
            let mut holding = object.holding.lock();
            if let Some(found) = roster.get_mut(seat).filter(|_| holding.intact().has(seat)) {
                found.member.bad_blocks += 1;
                holding.set(seat, true, true);
            }
            self.damage.lock().set((node, name), true);
            drop((holding, roster));
            self.recount();
        }
    }

    /// Forgets the damage of objects and members that are gone.
    pub(super) fn prune_damage(&self) {
        let (roster, objects) = (self.roster.read(), self.objects.read());
        self.damage.lock().retain(|(node, name)| {
            objects.contains_key(name) && roster.iter().any(|(_, seat)| seat.member.id == *node)
        });
    }
}
