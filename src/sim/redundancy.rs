//! Background work costs no protection. It is judged by the files that are really on the disks, also
//! on those that are out of reach.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::bench::{Bench, SIX, put, settings};
use super::disk::Change;
use super::run::ROOMY;
use super::steps::rebuild;
use super::world::{Hook, World, disk_at};
use crate::format::{Incarnation, NodeNumber, ObjectInfo};
use crate::fs::{Changes, Effort, Fs};
use crate::node::{Kind, ObjectId};
use crate::tree::{Ino, Table};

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
    fs.store().protection().survives(segment, &holders)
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
            let mut successors = BTreeSet::new();
            let mut live = 0;
            for span in spans {
                let later = table.spans(span.addresses.start).map(Result::unwrap);
                let later = later.take_while(|it| it.addresses.start < span.addresses.end);
                for part in later.filter(|it| it.addresses.end > span.addresses.start) {
                    live += part.clip(&span.addresses).len();
                    successors.insert(part.segment);
                }
            }
            for successor in successors {
                let (had, _) = margin(&old, fs, world);
                let (has, is_whole) =
                    margin(&table.segment(successor).unwrap().unwrap(), fs, world);
                let may_trade = writer_waits && live < old.len && has > 0;
                assert!(
                    is_whole || has >= had || may_trade,
                    "background work has cost protection: {} survived {had} losses, and {successor} survives {has}",
                    old.id
                );
                self.rewrites += 1;
                self.rewrites_short_of_nodes += u64::from(!is_whole);
            }
        }
    }
}

/// Cleans a volume whose segments were written while node 1 was away, and says whether one was
/// replaced. If `returns`, that node comes back and is repaired while the new segment is being written.
fn is_rewritten(returns: bool) -> bool {
    let bench = Bench::new(SIX, ROOMY);
    bench.away(&[0]);
    let fs = Arc::new(bench.open(settings()).unwrap());
    put(&fs, "file").unwrap();
    let ino = fs.names().lookup(Ino::ROOT, b"file").unwrap().ino;
    fs.attributes().change(ino, &Changes { size: Some(3000), ..Changes::default() }).unwrap();
    fs.sync().unwrap();

    let (world, repairing) = (bench.0.clone(), fs.clone());
    let hook = move |change: &Change| {
        if matches!(change, Change::Put(name, _) if name.kind == Kind::Segment) {
            *world.hook.lock() = None;
            world.lock().disks[0].trouble = None;
            repairing.store().prober().probe_all();
            while rebuild(&repairing) {}
        }
    };
    *bench.0.hook.lock() = returns.then(|| Arc::new(hook) as Hook);
    let mut watch = Watch::new(&fs);
    fs.cleaner().clean(Effort::Utmost).unwrap();
    assert!(bench.0.hook.lock().is_none(), "no new segment was written");
    watch.check(&fs, &bench.0, false);
    watch.rewrites > 0
}

#[test]
fn a_rewrite_is_dropped_if_the_old_segment_becomes_whole_meanwhile() {
    assert!(is_rewritten(false));
    assert!(!is_rewritten(true));
}
