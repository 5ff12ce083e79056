//! From the paths that users give to datasets, and to the places for new ones.

use crate::fs::error::{DatasetFault, Error, Result};
use crate::fs::ops::names::check_name;
use crate::fs::state::{SNAPSHOTS, View, stored};
use crate::tree::{FileKind, Forest, Ino, TreeId};

/// The names in a path from the volume's root.
pub fn names(path: &[u8]) -> Result<Vec<&[u8]>> {
    let names =
        Vec::from_iter(path.split(|&byte| byte == b'/').filter(|it| !matches!(*it, b"" | b".")));
    for name in &names {
        match *name {
            b".." => return Err(DatasetFault::Leaves.at(path)),
            SNAPSHOTS => return Err(DatasetFault::Reserved.at(path)),
            name => check_name(name)?,
        }
    }
    Ok(names)
}

/// The directories that `names` lead through as far as they exist, from the root on.
pub fn walk<'a>(forest: &'a Forest, names: &[&[u8]]) -> Result<Vec<View<'a>>> {
    let mut dirs = vec![View::top(forest, TreeId::ROOT)?];
    for (at, name) in names.iter().enumerate() {
        let next = match dirs[at].lookup(name) {
            Err(Error::NotFound) => break,
            found => found?,
        };
        let so_far = || names[..=at].join(&b'/');
        match stored(next.files, next.ino)?.kind() {
            FileKind::Directory => dirs.push(next),
            FileKind::Symlink => return Err(DatasetFault::Symlink.at(&so_far())),
            _ => return Err(DatasetFault::File.at(&so_far())),
        }
    }
    Ok(dirs)
}

/// The dataset at `path`.
pub fn find(forest: &Forest, path: &[u8]) -> Result<TreeId> {
    let names = names(path)?;
    match walk(forest, &names)?.get(names.len()) {
        Some(dir) if dir.ino == Ino::ROOT => Ok(dir.tree),
        _ => Err(DatasetFault::Missing.at(path)),
    }
}

/// What the snapshot `name` holds of `dataset`: one of its own, or else of the nearest dataset above.
pub fn find_version(forest: &Forest, dataset: TreeId, name: &str) -> Result<TreeId> {
    let (catalog, guid) = (forest.catalog(), forest.record(dataset)?.dataset.guid);
    let snapshots =
        catalog.lineage(dataset).filter_map(|(id, _)| catalog.find_snapshot(id, name.as_bytes()));
    let mut members = snapshots.flat_map(|top| catalog.family(top));
    let found = members.find(|&id| catalog.get(id).is_some_and(|it| it.dataset.guid == guid));
    found.ok_or_else(|| Error::NoSnapshot { name: name.into() })
}
