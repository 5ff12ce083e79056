//! The fuzz target for packs, and for the operations in a commit.

use super::log::Logged;
use super::map::Map;
use super::{Changes, Files, Forest, Ino, Inode, Loader, Table, Tree, TreeId};

/// Reads every kind of entry, and counts those that make sense.
fn read(tree: &Tree) -> usize {
    tree.forest.versions().map(|files| read_files(tree, files)).sum::<usize>()
        + tree.forest.catalog().family(TreeId::ROOT).len()
        - 1
}

fn read_files(tree: &Tree, files: &Files) -> usize {
    let mut count = tree.table.spans(0).flatten().count() + tree.table.segments().flatten().count();
    count += files.orphans().map_or(0, |orphans| orphans.len());
    count += Files::addresses([files]).map_or(0, |(ranges, _)| ranges.len());
    for ino in (1..12).map(Ino) {
        count += files.inode(ino).iter().flatten().count() + files.xattrs(ino).count();
        let entries = files.entries(ino, 0).flatten();
        count += entries.filter(|entry| files.entry(ino, entry.name).is_ok()).count();
        count += files.extents_in(ino, &(0..u64::MAX)).map_or(0, |extents| extents.len());
    }
    count
}

fn change(mut tree: Tree) {
    let files = tree.forest.edit(TreeId::ROOT).expect("the root is never removed");
    for ino in (1..12).map(Ino) {
        if files.punch(ino, 100..5000).is_ok() {
            files.remove_inode(ino);
            assert_eq!(files.inode(ino), Ok(None));
        }
    }
}

/// The pages of a pack, of which the first few are tried as roots; or else a run of operations.
pub fn packs(input: &[u8]) -> bool {
    let mut empty = Tree::new(&Inode::default());
    let mut loader = Loader::default();
    let mut trees = Vec::new();
    for (id, _) in loader.add(input).unwrap_or_default().into_iter().take(4) {
        let Ok(root) = loader.link(id) else { continue };
        let logged = Logged { map: Map { root }, ..Logged::default() };
        let forest = Forest::new(Files::default().counted(logged.map.clone()));
        trees.push(Tree { forest, table: Table(logged), ..empty.clone() });
    }
    let changes = Changes { files: input.into(), table: input.into(), counters: empty.counters };
    if empty.replay(&changes).is_ok() {
        trees.push(empty);
    }
    let entries: usize = trees.iter().map(read).sum();
    trees.into_iter().for_each(change);
    entries > 0
}
