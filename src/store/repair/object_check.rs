//! A scrub's work on one object: checking every copy, and repairing those that are wrong.

use std::sync::Arc;

use super::repairer::Repairer;
use crate::format::{Loss, ScrubCounts};
use crate::node::{self, block::BLOCK};
use crate::store::catalog::{Catalog, Pin};
use crate::store::cluster::{Cluster, Member};
use crate::store::data::Auditor;
use crate::store::probe::Prober;

pub struct ObjectCheck {
    pub cluster: Arc<Cluster>,
    pub catalog: Arc<Catalog>,
    pub prober: Arc<Prober>,
    pub repair: Arc<Repairer>,
    pub auditor: Arc<Auditor>,
}

impl ObjectCheck {
    pub fn check(&self, object: &Pin) -> ScrubCounts {
        let mut found = ScrubCounts::default();
        let members = self.cluster.members();
        let before = self.catalog.replica_state(object);
        let absent = members.owners(before.set) - members.readable() - members.leaving();
        found.unchecked.extend(members.among(absent).map(Member::number));
        let replicas = members
            .replicas(before.set, (members.owners(before.set) | before.have) & members.readable());
        drop(members);
        let audit = self.auditor.check(object, replicas);
        let mut faults = Vec::new();
        for (replica, answer) in audit.copies {
            let target = replica.target.clone();
            let bad = *answer.as_ref().unwrap_or(&object.node_len().div_ceil(BLOCK as u64));
            found.bytes_checked += if answer.is_ok() { object.node_len() } else { 0 };
            match answer {
                // It gave an error once, and has passed now.
                Ok(0) if before.damaged.contains(target.index) && !audit.inconclusive => {
                    self.catalog.note_copy(object, &replica, false);
                    self.catalog.damage().set_lost(object, false);
                }
                Ok(0) => {}
                // A repair may have counted it, and ended, since the check.
                Ok(_) if before.damaged.contains(target.index) => {
                    self.catalog.damage().finish_count(object, &target, || bad);
                    self.catalog.damage().mark(object, &target, 0, &audit.fault);
                }
                Ok(_) => {
                    self.catalog.damage().mark(object, &target, bad, &audit.fault);
                    self.catalog.damage().finish_count(object, &target, || bad);
                }
                Err(node::Error::NotFound) if !before.possible().contains(target.index) => {}
                Err(error) => {
                    self.catalog.damage().read_failed(object, &target, error);
                    self.prober.probe_the_vanishing();
                }
            }
            if bad > 0 && self.cluster.members().current(&target).is_none() {
                found.unchecked.insert(target.number);
            } else if bad > 0 {
                self.catalog.damage().end_vanishing(target.id);
                found.faulty.insert(target.number);
                faults.push((target.index, bad));
            }
        }
        if !faults.is_empty() {
            self.repair.repair_now(object);
        }
        let members = self.cluster.members();
        let after = self.catalog.replica_state(object);
        let intact = after.intact() & members.readable();
        let safe = members.decodes(after.set, intact);
        drop(members);
        let repaired = faults.iter().filter(|&&(index, _)| intact.contains(index));
        found.blocks_repaired += repaired.map(|(_, bad)| bad).sum::<u64>();
        if !before.is_pack() {
            let is_whole = safe && !audit.inconclusive;
            let ranges = if is_whole { Vec::new() } else { self.auditor.unreadable(object) };
            self.catalog.damage().note_loss(Loss {
                segment: object.info().id,
                ranges,
                forged: safe,
            });
        }
        found
    }
}
