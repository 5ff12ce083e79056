//! Inodes, directories, extents and snapshots, and the records and pages that store them. Pure.
//!
//! Everything lives in copy-on-write maps of bytes: one for the files, one for each snapshot, and
//! the table that says which segment holds each logical address. Cloning a [`Tree`] is cheap.

mod acl;
mod changed;
mod diff;
mod extents;
mod files;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod inode;
mod leaf;
mod log;
mod map;
mod pages;
mod sharing;
mod table;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use acl::{ACCESS_ACL, Acl, DEFAULT_ACL};
pub use changed::Changed;
pub use extents::{ByteCount, Extent, merge_ranges};
pub use files::{Entry, Files, LABEL};
pub use inode::{FileKind, Flags, Ino, Inode, Time};
pub use map::Page;
pub use pages::{Loader, PageId};
pub use table::{SegmentDiff, Span, Table};

use log::{Logged, Op};
use map::Map;

/// Stored metadata passed its checksums and still makes no sense.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the stored {0} is malformed")]
pub struct Malformed(pub &'static str);

pub type Result<T> = std::result::Result<T, Malformed>;

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(64)).expect("tree values have known lengths")
}

fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8], what: &'static str) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|_| Malformed(what))
}

/// Never reused, so a kernel handle on a deleted snapshot cannot reach a later one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SnapshotId(pub u32);

/// An earlier root of the files, under a name.
#[derive(Clone)]
pub struct Snapshot {
    pub name: String,
    pub created: Time,
    pub files: Files,
}

/// The next value of everything that is handed out once. Restoring a snapshot leaves them alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub inode: u64,
    /// Positions in directory listings.
    pub cookie: u64,
    pub snapshot: u32,
}

impl Counters {
    /// Stored counters must leave room to count on.
    fn checked(self) -> Result<Counters> {
        let sane = (self.inode | self.cookie) >> 63 == 0 && self.snapshot >> 31 == 0;
        sane.then_some(self).ok_or(Malformed("counter"))
    }
}

#[derive(Clone)]
pub struct Tree {
    pub files: Files,
    pub table: Table,
    pub counters: Counters,
    snapshots: BTreeMap<SnapshotId, Snapshot>,
}

/// What a checkpoint keeps of a [`Tree`] beside its pages.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Roots {
    files: PageId,
    table: PageId,
    snapshots: Vec<(SnapshotId, String, Time, PageId)>,
    counters: Counters,
}

/// What a commit keeps: the operations since the last one.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Changes {
    #[serde(with = "serde_bytes")]
    pub files: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub table: Vec<u8>,
    pub counters: Counters,
}

impl Tree {
    /// A tree that holds only the directory `root`.
    pub fn new(root: &Inode) -> Tree {
        let mut files = Files::new();
        files.set_inode(Ino::ROOT, root);
        // Cookies 1 and 2 are the positions after `.` and `..`.
        let counters = Counters { inode: Ino::FIRST.0, cookie: 3, snapshot: 1 };
        Tree { files, table: Table(Logged::default()), counters, snapshots: BTreeMap::new() }
    }

    pub fn snapshots(&self) -> &BTreeMap<SnapshotId, Snapshot> {
        &self.snapshots
    }

    pub fn find_snapshot(&self, name: &[u8]) -> Option<SnapshotId> {
        self.snapshots
            .iter()
            .find(|(_, snapshot)| snapshot.name.as_bytes() == name)
            .map(|(&id, _)| id)
    }

    pub fn create_snapshot(&mut self, name: &str, created: Time) -> Result<SnapshotId> {
        let id = SnapshotId(self.counters.snapshot);
        self.counters.snapshot += 1;
        self.record(&Op::CreateSnapshot(id, name, created)).map(|()| id)
    }

    /// [`Tree::create_snapshot`], for a schedule that may delete it again.
    pub fn create_scheduled_snapshot(&mut self, name: &str, created: Time) -> Result<SnapshotId> {
        self.files.mark_scheduled(SnapshotId(self.counters.snapshot));
        self.create_snapshot(name, created)
    }

    pub fn is_scheduled(&self, id: SnapshotId) -> bool {
        self.snapshots.get(&id).is_some_and(|snapshot| snapshot.files.is_scheduled(id))
    }

    pub fn delete_snapshot(&mut self, id: SnapshotId) -> Result<()> {
        self.record(&Op::DeleteSnapshot(id))
    }

    pub fn restore_snapshot(&mut self, id: SnapshotId) -> Result<()> {
        self.record(&Op::RestoreSnapshot(id))
    }

    fn record(&mut self, op: &Op) -> Result<()> {
        self.apply(op)?;
        self.files.0.record(op);
        Ok(())
    }

    fn apply(&mut self, op: &Op) -> Result<()> {
        const UNKNOWN: Malformed = Malformed("snapshot record");
        match *op {
            Op::CreateSnapshot(id, name, created) => {
                self.snapshots
                    .insert(id, Snapshot { name: name.into(), created, files: self.files.clone() });
            }
            Op::DeleteSnapshot(id) => {
                let deleted = self.snapshots.remove(&id).ok_or(UNKNOWN)?;
                self.files.0.discarded.push(deleted.files.0.map.root);
            }
            Op::RestoreSnapshot(id) => {
                let restored = self.snapshots.get(&id).ok_or(UNKNOWN)?.files.0.map.clone();
                let replaced = std::mem::replace(&mut self.files.0.map, restored);
                self.files.0.discarded.push(replaced.root);
            }
            Op::Put(..) | Op::Delete(_) => self.files.0.apply(op)?,
        }
        Ok(())
    }

    /// The size of the operations that no commit has taken yet.
    pub fn pending(&self) -> usize {
        self.files.0.log.len() + self.table.0.log.len() + usize::from(self.needs_checkpoint())
    }

    /// The bytes of the pages that have been changed, or copied from a snapshot, since it was loaded.
    /// A page counts again after each checkpoint.
    pub fn dirtied(&self) -> u64 {
        self.files.0.dirtied + self.table.0.dirtied
    }

    /// Whether so much was deleted at once that [`Tree::take_changes`] leaves it out.
    pub fn needs_checkpoint(&self) -> bool {
        self.files.0.has_unlogged
    }

    /// The subtrees that have left the tree, for the caller to free when nobody waits for it.
    pub fn take_discarded(&mut self) -> Vec<Arc<Page>> {
        std::mem::take(&mut self.files.0.discarded)
    }

    pub fn take_changes(&mut self) -> Changes {
        self.files.0.has_unlogged = false;
        Changes {
            files: std::mem::take(&mut self.files.0.log),
            table: self.table.take_log(),
            counters: self.counters,
        }
    }

    pub fn replay(&mut self, changes: &Changes) -> Result<()> {
        log::ops(&changes.files).try_for_each(|op| self.apply(&op?))?;
        log::ops(&changes.table).try_for_each(|op| self.table.0.apply(&op?))?;
        self.counters = changes.counters.checked()?;
        Ok(())
    }

    fn maps(&self) -> impl Iterator<Item = &Map> {
        let snapshots = self.snapshots.values().map(|snapshot| &snapshot.files.0.map);
        [&self.files.0.map, &self.table.0.map].into_iter().chain(snapshots)
    }

    /// Visits parents before their children, and the children only where `visit` returns true.
    pub fn walk<'a>(&'a self, mut visit: impl FnMut(&'a Page) -> bool) {
        self.maps().for_each(|map| map.root.walk(&mut visit));
    }

    /// Gives an id, counting from `next`, to each page that has changed since it last had one.
    pub fn number_pages(&self, next: &mut u64) -> Roots {
        self.walk(|page| page.number(next));
        let root = |map: &Map| map.root.id();
        let snapshots = self
            .snapshots
            .iter()
            .map(|(&id, s)| (id, s.name.clone(), s.created, root(&s.files.0.map)));
        Roots {
            files: root(&self.files.0.map),
            table: root(&self.table.0.map),
            snapshots: snapshots.collect(),
            counters: self.counters,
        }
    }

    pub fn load(roots: &Roots, loader: &mut Loader) -> Result<Tree> {
        let mut load =
            |root| loader.link(root).map(|root| Logged { map: Map { root }, ..Logged::default() });
        let mut snapshots = BTreeMap::new();
        for (id, name, created, root) in &roots.snapshots {
            snapshots.insert(
                *id,
                Snapshot { name: name.clone(), created: *created, files: Files(load(*root)?) },
            );
        }
        let files = Files(load(roots.files)?);
        let table = Table(load(roots.table)?);
        Ok(Tree { files, table, counters: roots.counters.checked()?, snapshots })
    }
}

#[cfg(test)]
mod tests;
