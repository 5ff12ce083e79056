//! Background work costs no protection. It is judged by the files that are really on the disks, also
//! on those that are out of reach.

use std::collections::BTreeSet;

use super::world::{World, disk_at};
use crate::format::{Incarnation, NodeNumber, ObjectInfo};
use crate::fs::Fs;
use crate::node::{Kind, ObjectId};
use crate::tree::Table;

/// The table as it was last seen, and what has been rewritten so far.
pub struct Watch {
    table: Table,
    pub rewrites: u64,
    pub rewrites_short_of_nodes: u64,
}

/// The losses that a segment survives, and whether it is on every node of its set.
fn margin(segment: &ObjectInfo, fs: &Fs, world: &World) -> (usize, bool) {
    let sites = fs.store().sites();
    let state = world.lock();
    let has = |id: ObjectId, disk: usize| {
        let mut files = state.disks[disk].image.files.keys();
        files.any(|&file| file.kind == Kind::Segment && Incarnation::split(file).0.id == id)
    };
    let holders = sites.iter().filter(|site| {
        site.location.as_ref().is_some_and(|location| has(segment.id, disk_at(location)))
    });
    let holders: BTreeSet<NodeNumber> = holders.map(|site| site.number).collect();
    drop(state);
    fs.store().data().survives(segment, &holders)
}

impl Watch {
    pub fn new(fs: &Fs) -> Watch {
        Watch { table: fs.tree().table, rewrites: 0, rewrites_short_of_nodes: 0 }
    }

    /// Compares each segment that has left the table with those that have taken over its data.
    pub fn check(&mut self, fs: &Fs, world: &World, writer_waits: bool) {
        let table = fs.tree().table;
        let before = std::mem::replace(&mut self.table, table.clone());
        for old in before.segment_diff(&table).unwrap().removed {
            let spans = before.spans(0).map(Result::unwrap).filter(|span| span.segment == old.id);
            let mut heirs = BTreeSet::new();
            let mut live = 0;
            for span in spans {
                let later = table.spans(span.addresses.start).map(Result::unwrap);
                let later = later.take_while(|it| it.addresses.start < span.addresses.end);
                for part in later.filter(|it| it.addresses.end > span.addresses.start) {
                    live += part.clip(&span.addresses).len();
                    heirs.insert(part.segment);
                }
            }
            for heir in heirs {
                let (had, _) = margin(&old, fs, world);
                let (has, is_whole) = margin(&table.segment(heir).unwrap().unwrap(), fs, world);
                let may_trade = writer_waits && live < old.len && has > 0;
                assert!(
                    is_whole || has >= had || may_trade,
                    "background work has cost protection: {} survived {had} losses, and {heir} survives {has}",
                    old.id
                );
                self.rewrites += 1;
                self.rewrites_short_of_nodes += u64::from(!is_whole);
            }
        }
    }
}
