//! Files as users see them, in the live tree or in a snapshot. Pure.
//!
//! The kernel knows a file by its number, so a snapshot's files carry the snapshot's id in the top
//! bits of theirs.

use twox_hash::XxHash3_64;

use crate::fs::error::{Error, Result};
use crate::tree::{Files, Ino, Inode, SnapshotId, Time, Tree};

pub const SNAPSHOTS: &[u8] = b".snapshots";
const INODE_BITS: u32 = 40;

/// Under `.snapshots`, `ino` is not the stored number.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attr {
    pub ino: Ino,
    pub inode: Inode,
    /// Tells it from a file that had its number before a crash, or in a copy of the volume.
    pub generation: u32,
}

impl Attr {
    /// Of the live tree.
    pub fn new(ino: Ino, inode: Inode) -> Attr {
        // The kernel makes the root by itself, with generation 0.
        let born = inode.born.filter(|_| ino != Ino::ROOT);
        Attr { ino, generation: born.map_or(0, |born| generation(0, born)), inode }
    }
}

/// Never 0, which stands for a file without a birth time.
fn generation(seed: u32, Time { seconds, nanos }: Time) -> u32 {
    let bytes = [seconds, nanos.into()].map(i64::to_le_bytes);
    (XxHash3_64::oneshot_with_seed(seed.into(), bytes.as_flattened()) as u32).max(1)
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

/// Every snapshot, the oldest first, and then the live tree.
pub fn versions(tree: &Tree) -> impl Iterator<Item = &Files> {
    tree.snapshots().values().map(|snapshot| &snapshot.files).chain([&tree.files])
}

/// A file by its stored number, with the tree that it is in.
pub struct View<'a> {
    pub files: &'a Files,
    pub ino: Ino,
    /// With when it was taken.
    snapshot: Option<(SnapshotId, Time)>,
}

impl<'a> View<'a> {
    pub fn of(tree: &'a Tree, ino: Ino) -> Result<View<'a>> {
        let id = SnapshotId((ino.0 >> INODE_BITS) as u32);
        let ino = Ino(ino.0 & ((1 << INODE_BITS) - 1));
        if id.0 == 0 {
            return Ok(View { files: &tree.files, ino, snapshot: None });
        }
        let snapshot = tree.snapshots().get(&id).ok_or(Error::NotFound)?;
        Ok(View { files: &snapshot.files, ino, snapshot: Some((id, snapshot.created)) })
    }

    /// The number under which users see another file of the same tree.
    pub fn handle(&self, ino: Ino) -> Ino {
        self.snapshot.map_or(ino, |(id, _)| handle(id, ino))
    }

    pub fn attr(&self, ino: Ino) -> Result<Attr> {
        let mut inode = stored(self.files, ino)?;
        let above_root = self.snapshot.filter(|_| ino == Ino::ROOT).map(|_| Ino::SNAPSHOTS);
        inode.parent = inode.parent.map(|parent| self.handle(parent)).or(above_root);
        let mut attr = Attr::new(self.handle(ino), inode);
        if let Some((_, created)) = self.snapshot {
            attr.generation = generation(attr.generation, created);
        }
        Ok(attr)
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
    Ok(Attr::new(ino, Inode { links, parent: Some(Ino::ROOT), born: root.born, ..inode }))
}
