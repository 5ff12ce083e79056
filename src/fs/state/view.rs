//! Files as users see them, in a dataset or in a snapshot. Pure.
//!
//! The kernel knows a file by its number, so the top bits of that say which tree it is in.

use std::ops::RangeInclusive;

use twox_hash::XxHash3_64;

use crate::fs::error::{Error, Result};
use crate::tree::{Files, Forest, Guid, Ino, Inode, Record, Time, TreeId};

pub const SNAPSHOTS: &[u8] = b".snapshots";
pub const INODE_BITS: u32 = 40;

/// Outside the root dataset, `ino` is not the stored number.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Attr {
    pub ino: Ino,
    pub inode: Inode,
    /// Tells it from a file that had its number before a crash, in a copy of the volume, or in an earlier tree.
    pub generation: u32,
    /// Whether it is a `.snapshots`, or lies under one.
    pub is_frozen: bool,
}

/// Never 0, which stands for a file of the root dataset that has no birth time.
fn generation(tree: Guid, born: Option<Time>) -> u32 {
    let seed = if tree == Guid::default() { 0 } else { XxHash3_64::oneshot(&tree.0) };
    if seed == 0 && born.is_none() {
        return 0;
    }
    let Time { seconds, nanos } = born.unwrap_or_default();
    let bytes = [seconds, nanos.into()].map(i64::to_le_bytes);
    (XxHash3_64::oneshot_with_seed(seed, bytes.as_flattened()) as u32).max(1)
}

fn number(slot: TreeId, ino: Ino) -> Ino {
    Ino(u64::from(slot.0) << INODE_BITS | ino.0)
}

fn split(ino: Ino) -> (TreeId, Ino) {
    (TreeId((ino.0 >> INODE_BITS) as u32), Ino(ino.0 & ((1 << INODE_BITS) - 1)))
}

pub(super) fn numbers_of(slot: TreeId) -> RangeInclusive<Ino> {
    number(slot, Ino(0))..=number(slot, Ino((1 << INODE_BITS) - 1))
}

/// Whether it is the top directory of a dataset or a snapshot.
pub fn is_top(ino: Ino) -> bool {
    split(ino).1 == Ino::ROOT
}

/// Whether it is a dataset's `.snapshots`.
pub fn is_snapshots(ino: Ino) -> bool {
    split(ino).1 == Ino::SNAPSHOTS
}

/// The `.snapshots` of the dataset whose top directory is `top`.
pub fn snapshots_of(top: Ino) -> Ino {
    number(split(top).0, Ino::SNAPSHOTS)
}

/// The number under which users see a file of `tree`.
pub fn handle(tree: TreeId, record: &Record, ino: Ino) -> Ino {
    number(if record.is_live() && ino >= Ino::FIRST { record.slot_of(ino) } else { tree }, ino)
}

pub fn stored(files: &Files, ino: Ino) -> Result<Inode> {
    files.inode(ino)?.ok_or(Error::NotFound)
}

/// A file by its stored number, with the tree that it is in.
#[derive(Clone, Copy)]
pub struct View<'a> {
    forest: &'a Forest,
    pub tree: TreeId,
    pub record: &'a Record,
    pub files: &'a Files,
    pub ino: Ino,
}

impl<'a> View<'a> {
    pub fn of(forest: &'a Forest, number: Ino) -> Result<View<'a>> {
        let (slot, ino) = split(number);
        let view = View::top(forest, forest.catalog().in_slot(slot).unwrap_or(slot))?;
        // A number from before a restore leads nowhere, and neither does that of a stub.
        let is_current =
            view.handle(ino) == number && view.child_at(ino).is_none() && !view.record.is_hidden();
        let exists = view.has_snapshots() || ino != Ino::SNAPSHOTS;
        if is_current && exists { Ok(View { ino, ..view }) } else { Err(Error::NotFound) }
    }

    /// The top directory of `tree`.
    pub fn top(forest: &'a Forest, tree: TreeId) -> Result<View<'a>> {
        let record = forest.catalog().get(tree).ok_or(Error::NotFound)?;
        Ok(View { forest, tree, record, files: forest.files(tree)?, ino: Ino::ROOT })
    }

    /// The number under which users see another file of the same tree.
    pub fn handle(&self, ino: Ino) -> Ino {
        handle(self.tree, self.record, ino)
    }

    pub fn is_frozen(&self) -> bool {
        !self.record.is_live() || self.ino == Ino::SNAPSHOTS
    }

    fn has_snapshots(&self) -> bool {
        self.record.is_live() && !self.forest.is_thawed()
    }

    fn child_at(&self, ino: Ino) -> Option<TreeId> {
        self.forest.catalog().child_at(self.tree, ino)
    }

    /// What an entry of this tree leads to, if it names `ino`.
    pub fn follow(&self, ino: Ino) -> Result<View<'a>> {
        self.child_at(ino).map_or(Ok(View { ino, ..*self }), |child| View::top(self.forest, child))
    }

    /// What `name` leads to in this directory.
    pub fn lookup(&self, name: &[u8]) -> Result<View<'a>> {
        match self.ino {
            Ino::ROOT if name == SNAPSHOTS && self.has_snapshots() => {
                Ok(View { ino: Ino::SNAPSHOTS, ..*self })
            }
            Ino::SNAPSHOTS => {
                let found = self.forest.catalog().find_snapshot(self.tree, name);
                View::top(self.forest, found.ok_or(Error::NotFound)?)
            }
            dir => self.follow(self.files.entry(dir, name)?.ok_or(Error::NotFound)?.ino),
        }
    }

    /// The directory that the top of this tree is in.
    fn above(&self) -> Result<Option<Ino>> {
        let Some(anchor) = self.record.parent else {
            return Ok(self
                .record
                .snapshot()
                .map(|_| number(self.record.dataset.id, Ino::SNAPSHOTS)));
        };
        let parent = View::top(self.forest, anchor.tree)?;
        Ok(stored(parent.files, anchor.stub)?.parent.map(|dir| parent.handle(dir)))
    }

    /// Each snapshot's own top says who may look inside it.
    fn snapshots_inode(&self) -> Result<Inode> {
        let (catalog, top) = (self.forest.catalog(), stored(self.files, Ino::ROOT)?);
        let newest = catalog.snapshots(self.tree).next_back().map_or(top.atime, |it| it.1.created);
        let links = 2 + catalog.snapshot_count(self.tree) as u32;
        let inode = Inode::new(libc::S_IFDIR | 0o555, top.uid, top.gid, newest);
        Ok(Inode { links, parent: Some(Ino::ROOT), born: top.born, ..inode })
    }

    pub fn attr(&self) -> Result<Attr> {
        let is_snapshots = self.ino == Ino::SNAPSHOTS;
        self.attr_of(if is_snapshots {
            self.snapshots_inode()?
        } else {
            stored(self.files, self.ino)?
        })
    }

    /// The same, where it is known to be stored as `inode`.
    pub fn attr_of(&self, mut inode: Inode) -> Result<Attr> {
        inode.parent = match self.ino {
            Ino::ROOT => self.above()?,
            _ => inode.parent.map(|parent| self.handle(parent)),
        };
        let ino = self.handle(self.ino);
        // The kernel makes the root by itself, with generation 0.
        let generation =
            if ino == Ino::ROOT { 0 } else { generation(self.record.guid(), inode.born) };
        Ok(Attr { ino, inode, generation, is_frozen: self.is_frozen() })
    }
}

pub fn attr(forest: &Forest, ino: Ino) -> Result<Attr> {
    View::of(forest, ino)?.attr()
}
