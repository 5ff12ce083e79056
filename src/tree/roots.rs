//! What a checkpoint keeps of the trees beside their pages.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::catalog::TreeId;
use super::forest::Forest;
use super::map::Map;
use super::{Files, Loader, Malformed, PageId, Result, Time};

/// The next value of everything that is handed out. Restoring a snapshot leaves them alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub inode: u64,
    /// Positions in directory listings.
    pub cookie: u64,
    /// Where the search for a free [`TreeId`] goes on.
    pub tree: u32,
}

impl Counters {
    /// Stored counters must leave room to count on.
    pub(super) fn checked(self) -> Result<Counters> {
        let sane = (self.inode | self.cookie) >> 63 == 0 && self.tree >> 31 == 0;
        sane.then_some(self).ok_or(Malformed("counter"))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Roots {
    /// Zero, where [`OldRoots`] start with the id of a page.
    marker: u8,
    records: PageId,
    table: PageId,
    /// Each with the bytes that its files use.
    trees: Vec<(TreeId, PageId, u64)>,
    counters: Counters,
}

/// As formats 1 and 2 have them.
#[derive(Debug, Clone, Deserialize)]
pub struct OldRoots {
    files: PageId,
    table: PageId,
    snapshots: Vec<(TreeId, String, Time, PageId)>,
    counters: Counters,
}

/// Either kind.
pub enum StoredRoots {
    New(Roots),
    Old(OldRoots),
}

impl Roots {
    /// All pages must have been numbered.
    pub(super) fn new(forest: &Forest, table: &Map, counters: Counters) -> Roots {
        let trees = forest.trees().map(|(id, files)| (id, files.0.map.root.id(), files.used()));
        let records = forest.records_map().root.id();
        Roots { marker: 0, records, table: table.root.id(), trees: trees.collect(), counters }
    }
}

impl StoredRoots {
    /// Decodes those that `bytes` start with, and returns the rest too.
    pub fn take(bytes: &[u8]) -> Result<(StoredRoots, &[u8])> {
        let taken = match bytes.first() {
            Some(0) => postcard::take_from_bytes(bytes).map(|(it, rest)| (Self::New(it), rest)),
            _ => postcard::take_from_bytes(bytes).map(|(it, rest)| (Self::Old(it), rest)),
        };
        taken.map_err(|_| Malformed("journal record"))
    }

    /// The trees, the table and the counters.
    pub(super) fn load(&self, loader: &mut Loader) -> Result<(Forest, Map, Counters)> {
        let mut map = |root| loader.link(root).map(|root| Map { root });
        match self {
            StoredRoots::New(roots) => {
                let mut trees = BTreeMap::new();
                for &(id, root, used) in &roots.trees {
                    trees.insert(id, Files::of(map(root)?, used));
                }
                let forest = Forest::load(trees, map(roots.records)?)?;
                Ok((forest, map(roots.table)?, roots.counters.checked()?))
            }
            StoredRoots::Old(roots) => {
                let mut last = Files::default().counted(map(roots.files)?);
                let mut forest = Forest::new(last.clone());
                for (id, name, created, root) in roots.snapshots.iter().rev() {
                    last = last.counted(map(*root)?);
                    forest.add_old_snapshot(*id, name, *created, last.clone())?;
                }
                Ok((forest, map(roots.table)?, roots.counters.checked()?))
            }
        }
    }
}
