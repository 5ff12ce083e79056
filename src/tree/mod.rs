//! Inodes, directories, extents, datasets and snapshots, and the records and pages that store them. Pure.
//!
//! Everything lives in copy-on-write maps of bytes: one for each dataset and each snapshot, one that
//! describes those, and the table that says which segment holds each logical address. Cloning a [`Tree`] is cheap.

mod acl;
mod catalog;
mod changed;
mod delta;
mod diff;
mod extents;
mod files;
mod forest;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod guid;
mod inode;
mod leaf;
mod log;
mod map;
mod pages;
mod replicas;
mod roots;
mod sharing;
mod table;

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use acl::{ACCESS_ACL, Acl, DEFAULT_ACL};
pub use catalog::{Anchor, Compression, Dataset, DatasetSettings, Kind, Record, Snapshot, TreeId};
pub use changed::Changed;
pub use delta::{Delta, Item, Origin, Patch, Step};
pub use extents::{ByteCount, Extent, merge_ranges};
pub use files::{Entry, Files, LABEL};
pub use forest::Forest;
pub use guid::Guid;
pub use inode::{FileKind, Flags, Ino, Inode, Time};
pub use map::Page;
pub use pages::{Loader, PageId};
pub use replicas::{Bookmark, Incoming, Maker, Position, Replica};
pub use roots::{Counters, Roots, StoredRoots};
pub use table::{SegmentDiff, Span, Table};

use log::Logged;

use crate::format::ObjectInfo;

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

#[derive(Clone)]
pub struct Tree {
    pub forest: Forest,
    pub table: Table,
    pub counters: Counters,
    /// Only a checkpoint changes it.
    pub recovery: Option<Arc<RecoveryPoint>>,
}

/// All trees as they were at the last flush. The bulk nodes alone hold their data.
pub struct RecoveryPoint {
    pub forest: Forest,
    /// Since 1970.
    pub time: Duration,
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
        // Cookies 1 and 2 are the positions after `.` and `..`.
        let counters = Counters { inode: Ino::FIRST.0, cookie: 3, tree: 1 };
        let mut files = Files::default();
        files.begin(root);
        Tree {
            forest: Forest::new(files),
            table: Table(Logged::default()),
            counters,
            recovery: None,
        }
    }

    fn logs(&self) -> impl Iterator<Item = &Logged> {
        self.forest.logs().chain([&self.table.0])
    }

    /// The size of the operations that no commit has taken yet.
    pub fn pending(&self) -> usize {
        self.logs().map(|it| it.log.len()).sum::<usize>() + usize::from(self.needs_checkpoint())
    }

    /// The bytes of the pages that have been changed, or copied from a snapshot, since it was loaded.
    /// A page counts again after each checkpoint.
    pub fn dirtied(&self) -> u64 {
        self.logs().map(|it| it.dirtied).sum()
    }

    /// Whether so much was changed at once that [`Tree::take_changes`] leaves it out.
    pub fn needs_checkpoint(&self) -> bool {
        self.logs().any(|it| it.has_unlogged)
    }

    /// The subtrees that have left the tree, for the caller to free when nobody waits for it.
    pub fn take_discarded(&mut self) -> Vec<Arc<Page>> {
        self.forest.take_discarded()
    }

    pub fn take_changes(&mut self) -> Changes {
        Changes {
            files: self.forest.take_log(),
            table: self.table.take_log(),
            counters: self.counters,
        }
    }

    pub fn replay(&mut self, changes: &Changes) -> Result<()> {
        self.forest.replay(&changes.files)?;
        log::ops(&changes.table).try_for_each(|op| self.table.0.apply(&op?))?;
        self.counters = changes.counters.checked()?;
        Ok(())
    }

    /// The present trees, and those of the recovery point.
    pub fn forests(&self) -> impl Iterator<Item = &Forest> {
        std::iter::once(&self.forest).chain(self.recovery.as_ref().map(|point| &point.forest))
    }

    /// Goes back to the recovery point, and forgets the segments that are `gone`.
    pub fn recover(&mut self, gone: impl Fn(&ObjectInfo) -> bool) -> Result<()> {
        self.forest = self.recovery.take().ok_or(Malformed("recovery point"))?.forest.clone();
        for dataset in Vec::from_iter(self.forest.catalog().datasets()) {
            let mut record = self.forest.record(dataset)?.clone();
            if !record.replicas.is_empty() {
                record.replicas.iter_mut().for_each(|replica| replica.went_back = true);
                self.forest.describe(dataset, &record)?;
            }
        }
        self.table.remove_segments(gone)
    }

    /// Visits parents before their children, and the children only where `visit` returns true.
    pub fn walk<'a>(&'a self, mut visit: impl FnMut(&'a Page) -> bool) {
        for map in self.forests().flat_map(Forest::maps).chain([&self.table.0.map]) {
            map.root.walk(&mut visit);
        }
    }

    /// Gives an id, counting from `next`, to each page that has changed since it last had one.
    pub fn number_pages(&self, next: &mut u64) -> Roots {
        self.walk(|page| page.number(next));
        Roots::of(self)
    }

    pub fn load(roots: &StoredRoots, loader: &mut Loader) -> Result<Tree> {
        roots.load(loader)
    }
}

#[cfg(test)]
mod tests;
