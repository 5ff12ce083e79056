//! Checking every block on every node, and repairing what is wrong.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use super::owner::Repair;
use crate::node::block::BLOCK;
use crate::node::{self, Kind, Name, ObjectId, read_around};
use crate::store::catalog::{Catalog, Holding, Pin};
use crate::store::cluster::{Cluster, Fall, Member};
use crate::store::data::Auditor;
use crate::store::error::Problem;
use crate::store::format::{Log, NodeNumber};
use crate::store::journal::Journal;
use crate::store::probe::Prober;

#[derive(Debug, Default)]
pub struct Scrubbed {
    pub bytes_checked: u64,
    pub blocks_repaired: u64,
    /// The nodes that could not be checked whole.
    pub unchecked: BTreeSet<NodeNumber>,
    /// The nodes on which bad blocks were found.
    pub faulty: BTreeSet<NodeNumber>,
    /// The ranges of segments' data that cannot be read.
    pub unreadable: HashMap<ObjectId, Vec<Range<u64>>>,
}

/// One scrub. A reader's repairs nothing.
pub struct Scrub<'a> {
    pub cluster: &'a Arc<Cluster>,
    pub catalog: &'a Arc<Catalog>,
    pub journal: &'a Journal,
    pub prober: &'a Arc<Prober>,
    pub repair: &'a Repair,
    pub auditor: &'a Auditor,
}

impl Scrub<'_> {
    /// `progress` is told the bytes done and the bytes in all, and stops the scrub by returning false.
    pub fn run(&self, progress: &mut dyn FnMut(u64, u64) -> bool) -> Option<Scrubbed> {
        let bad_before = self.bad_blocks();
        self.prober.refresh_space();
        let in_use = self.cluster.members().in_use();
        self.prober.probe_all();
        // A node whose identity or fence was damaged has just been let in again.
        let admitted = self.cluster.members().in_use() - in_use;
        let mut scrubbed =
            Scrubbed { blocks_repaired: admitted.len() as u64, ..Scrubbed::default() };
        self.check_journals(&mut scrubbed);

        let names = self.catalog.names(Holding::is_stored);
        let len = |name| self.catalog.pin(name).map_or(0, |object| object.info().stored_len());
        let lens: Vec<u64> = names.iter().copied().map(len).collect();
        let mut done = 0;
        let total = lens.iter().sum();
        for (name, len) in names.into_iter().zip(lens) {
            if let Some(object) =
                self.catalog.pin(name).filter(|object| self.catalog.holding(object).is_stored())
            {
                self.check_object(&object, &mut scrubbed);
            }
            done += len;
            if !progress(done, total) {
                return None;
            }
        }
        self.journal.save_damage();
        let bad_after = self.bad_blocks();
        let found_on =
            |number| bad_after[number].saturating_sub(bad_before.get(number).copied().unwrap_or(0));
        scrubbed.faulty.extend(bad_after.keys().filter(|number| found_on(number) > 0));
        // The rebuild may have repaired what the probes found before the scrub came to it.
        if self.cluster.writer().is_some()
            && scrubbed.unreadable.is_empty()
            && self.catalog.is_complete()
        {
            let found = bad_after.keys().map(found_on).sum();
            scrubbed.blocks_repaired = scrubbed.blocks_repaired.max(found);
        }
        Some(scrubbed)
    }

    /// Those that have ever been found on each node.
    fn bad_blocks(&self) -> BTreeMap<NodeNumber, u64> {
        let mut counts = BTreeMap::new();
        for (_, member) in self.cluster.members().iter() {
            *counts.entry(member.number()).or_default() += member.record().bad_blocks;
        }
        counts
    }

    fn check_object(&self, object: &Pin, scrubbed: &mut Scrubbed) {
        let members = self.cluster.members();
        let before = self.catalog.holding(object);
        let absent = members.keepers(before.set) - members.readable() - members.leaving();
        scrubbed.unchecked.extend(members.among(absent).map(Member::number));
        let replicas = members
            .replicas(before.set, (members.keepers(before.set) | before.have) & members.readable());
        drop(members);
        let audit = self.auditor.check(object, replicas);
        let mut faults = Vec::new();
        for (replica, answer) in audit.copies {
            let target = replica.target.clone();
            let bad = *answer.as_ref().unwrap_or(&object.node_len().div_ceil(BLOCK as u64));
            scrubbed.bytes_checked += if answer.is_ok() { object.node_len() } else { 0 };
            match answer {
                // It gave an error once, and has passed now.
                Ok(0) if before.damaged.contains(target.index) && !audit.inconclusive => {
                    self.catalog.note_copy(object, &replica, false);
                    self.catalog.set_lost(object, false);
                }
                Ok(0) => {}
                Ok(_) => self.catalog.note_damage(object, &target, bad, &audit.fault),
                Err(error) => self.catalog.read_failed(object, &target, error),
            }
            if bad > 0 && self.cluster.members().current(&target).is_none() {
                scrubbed.unchecked.insert(target.number);
            } else if bad > 0 {
                self.catalog.calm(target.id);
                scrubbed.faulty.insert(target.number);
                faults.push((target.index, bad));
            }
        }
        if !faults.is_empty() {
            self.repair.repair_now(object);
        }
        let members = self.cluster.members();
        let after = self.catalog.holding(object);
        let intact = after.intact() & members.readable();
        let safe = members.decodes(after.set, intact);
        drop(members);
        let repaired = faults.iter().filter(|&&(index, _)| intact.contains(index));
        scrubbed.blocks_repaired += repaired.map(|(_, bad)| bad).sum::<u64>();
        if (!safe || audit.inconclusive) && !before.is_pack() {
            scrubbed.unreadable.insert(object.info().id, self.auditor.unreadable(object));
        }
    }

    fn check_journals(&self, scrubbed: &mut Scrubbed) {
        let Some(tip) = self.journal.tip() else { return };
        let members = self.cluster.members();
        let targets = members.targets(members.select(Member::has_journal));
        drop(members);
        let name = Name { kind: Kind::Journal, id: tip.journal };
        for target in targets {
            let read = self
                .cluster
                .call(&target, move |node, progress| read_around(node, name, 0, tip.len, progress));
            let error = match read {
                Ok(read) => {
                    scrubbed.bytes_checked += read.bytes.len() as u64;
                    let whole = Log::parse(
                        tip.journal,
                        &[read.bytes],
                        self.cluster.key().map(|key| &**key),
                    )
                    .is_ok_and(|log| log.tip == tip);
                    match read.error {
                        None if whole => continue,
                        error => error.unwrap_or(node::Error::Damaged),
                    }
                }
                Err(error @ (node::Error::NotFound | node::Error::Io(_))) => error,
                Err(error) => {
                    self.cluster.fall(&target, Fall::Away, Problem::Read(error));
                    scrubbed.unchecked.insert(target.number);
                    continue;
                }
            };
            let noted = self.journal.note_damaged_copy(&target, tip.journal, &error);
            scrubbed.blocks_repaired += u64::from(noted && self.cluster.writer().is_some());
        }
    }
}
