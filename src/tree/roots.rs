//! What a checkpoint keeps of the trees beside their pages.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::catalog::TreeId;
use super::forest::Forest;
use super::log::Logged;
use super::map::Map;
use super::{Files, Loader, Malformed, PageId, RecoveryPoint, Result, Table, Time, Tree};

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
    forest: ForestRoots,
    table: PageId,
    counters: Counters,
    recovery: Option<(ForestRoots, Duration)>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct ForestRoots {
    records: PageId,
    /// Each with the bytes that its files use.
    trees: Vec<(TreeId, PageId, u64)>,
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

fn load_map(loader: &mut Loader, root: PageId) -> Result<Map> {
    loader.link(root).map(|root| Map { root })
}

impl ForestRoots {
    fn of(forest: &Forest) -> ForestRoots {
        let trees = forest.all_trees().map(|(id, files)| (id, files.0.map.root.id(), files.used()));
        ForestRoots { records: forest.records_map().root.id(), trees: trees.collect() }
    }

    fn load(&self, loader: &mut Loader) -> Result<Forest> {
        let mut trees = BTreeMap::new();
        for &(id, root, used) in &self.trees {
            trees.insert(id, Files::of(load_map(loader, root)?, used));
        }
        Forest::load(trees, load_map(loader, self.records)?)
    }
}

impl Roots {
    /// All pages must have been numbered.
    pub(super) fn of(tree: &Tree) -> Roots {
        Roots {
            marker: 0,
            forest: ForestRoots::of(&tree.forest),
            table: tree.table.0.map.root.id(),
            counters: tree.counters,
            recovery: tree.recovery.as_ref().map(|it| (ForestRoots::of(&it.forest), it.time)),
        }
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

    pub(super) fn load(&self, loader: &mut Loader) -> Result<Tree> {
        let mut recovery = None;
        let (forest, table, counters) = match self {
            StoredRoots::New(roots) => {
                if let Some((frozen, time)) = &roots.recovery {
                    recovery =
                        Some(RecoveryPoint { forest: frozen.load(loader)?, time: *time }.into());
                }
                (roots.forest.load(loader)?, roots.table, roots.counters)
            }
            StoredRoots::Old(roots) => {
                let mut last = Files::default().counted(load_map(loader, roots.files)?);
                let mut forest = Forest::new(last.clone());
                for (id, name, created, root) in roots.snapshots.iter().rev() {
                    last = last.counted(load_map(loader, *root)?);
                    forest.add_old_snapshot(*id, name, *created, last.clone())?;
                }
                (forest, roots.table, roots.counters)
            }
        };
        let table = Table(Logged { map: load_map(loader, table)?, ..Logged::default() });
        Ok(Tree { forest, table, counters: counters.checked()?, recovery })
    }
}
