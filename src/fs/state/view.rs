//! Files as users see them, in the live tree or in a snapshot. Pure.
//!
//! The kernel knows a file by its number, so a snapshot's files carry the snapshot's id in the top
//! bits of theirs.

use crate::fs::error::{Error, Result};
use crate::tree::{Files, Ino, Inode, SnapshotId, Tree};

pub const SNAPSHOTS: &[u8] = b".snapshots";
const INODE_BITS: u32 = 40;

/// Under `.snapshots`, `ino` is not the stored number.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attr {
    pub ino: Ino,
    pub inode: Inode,
}

/// Whether the file is `.snapshots` or lies under it.
pub fn is_frozen(ino: Ino) -> bool {
    ino == Ino::SNAPSHOTS || ino.0 >> INODE_BITS != 0
}

/// Whether another snapshot's id would fit in an inode number.
pub fn has_snapshot_numbers(tree: &Tree) -> bool {
    tree.counters.snapshot >> (u64::BITS - INODE_BITS) == 0
}

/// The number under which users see a snapshot's file.
pub fn handle(snapshot: SnapshotId, ino: Ino) -> Ino {
    Ino(u64::from(snapshot.0) << INODE_BITS | ino.0)
}

pub fn stored(files: &Files, ino: Ino) -> Result<Inode> {
    files.inode(ino)?.ok_or(Error::NotFound)
}

/// The live tree and every snapshot but `without`.
pub fn versions(tree: &Tree, without: Option<SnapshotId>) -> impl Iterator<Item = &Files> {
    let kept = tree.snapshots().iter().filter(move |(id, _)| Some(**id) != without);
    kept.map(|(_, snapshot)| &snapshot.files).chain([&tree.files])
}

/// A file by its stored number, with the tree that it is in.
pub struct View<'a> {
    pub files: &'a Files,
    pub ino: Ino,
    snapshot: Option<SnapshotId>,
}

impl<'a> View<'a> {
    pub fn of(tree: &'a Tree, ino: Ino) -> Result<View<'a>> {
        let id = SnapshotId((ino.0 >> INODE_BITS) as u32);
        let ino = Ino(ino.0 & ((1 << INODE_BITS) - 1));
        if id.0 == 0 {
            return Ok(View { files: &tree.files, ino, snapshot: None });
        }
        let snapshot = tree.snapshots().get(&id).ok_or(Error::NotFound)?;
        Ok(View { files: &snapshot.files, ino, snapshot: Some(id) })
    }

    /// The number under which users see another file of the same tree.
    pub fn handle(&self, ino: Ino) -> Ino {
        self.snapshot.map_or(ino, |id| handle(id, ino))
    }

    pub fn attr(&self, ino: Ino) -> Result<Attr> {
        let mut inode = stored(self.files, ino)?;
        let above_root = self.snapshot.filter(|_| ino == Ino::ROOT).map(|_| Ino::SNAPSHOTS);
        inode.parent = inode.parent.map(|parent| self.handle(parent)).or(above_root);
        Ok(Attr { ino: self.handle(ino), inode })
    }
}

pub fn attr(tree: &Tree, ino: Ino) -> Result<Attr> {
    if ino != Ino::SNAPSHOTS {
        let view = View::of(tree, ino)?;
        return view.attr(view.ino);
    }
    // Each snapshot's own root says who may look inside it.
    let root = stored(&tree.files, Ino::ROOT)?;
    let newest =
        tree.snapshots().values().next_back().map_or(root.atime, |snapshot| snapshot.created);
    let links = 2 + tree.snapshots().len() as u32;
    let inode = Inode::new(libc::S_IFDIR | 0o555, root.uid, root.gid, newest);
    Ok(Attr { ino, inode: Inode { links, parent: Some(Ino::ROOT), ..inode } })
}
