//! Making a dataset of a directory. Its inodes move to a new tree, and their data stays where it is.

use std::collections::BTreeMap;

use crate::fs::error::{DatasetFault, Result};
use crate::fs::ops::paths::{Paths, join};
use crate::fs::state::{Edit, FsState, SNAPSHOTS, stored};
use crate::tree::{Anchor, Dataset, Entry, Files, Ino, Inode, Malformed, Record, TreeId};

/// All that is in a directory, itself included.
pub struct Contents {
    dir: Ino,
    /// Each inode, with how many of its names are inside.
    names: BTreeMap<Ino, u32>,
}

impl Contents {
    /// Fails if the directory, which is at `path`, cannot become a dataset.
    pub fn of(files: &Files, dir: Ino, path: &[u8]) -> Result<Contents> {
        if files.entry(dir, SNAPSHOTS)?.is_some() {
            return Err(DatasetFault::Reserved.at(&join(path, SNAPSHOTS)));
        }
        let mut names = BTreeMap::from([(dir, 1)]);
        let mut linked = BTreeMap::new();
        let mut waiting = vec![dir];
        while let Some(parent) = waiting.pop() {
            for entry in files.entries(parent, 0) {
                let Entry { name, ino, .. } = entry?;
                let (inode, count) = (stored(files, ino)?, names.entry(ino).or_default());
                *count += 1;
                if inode.is_dir() && *count > 1 {
                    return Err(Malformed("directory").into());
                } else if inode.is_dir() {
                    waiting.push(ino);
                } else if inode.links > 1 {
                    linked.insert(ino, (inode.links, parent, name));
                }
            }
        }
        linked.retain(|ino, (links, ..)| names[ino] < *links);
        if linked.is_empty() {
            return Ok(Contents { dir, names });
        }
        let mut paths = Paths::default();
        paths.find_links(files, linked.values().map(|it| it.1).chain([dir]).collect())?;
        let top = paths.links_of(files, dir)?.pop().ok_or(Malformed("directory"))?;
        let top = paths.path(files, top)?.len() + 1;
        let mut crossing = Vec::new();
        for (_, parent, name) in linked.into_values() {
            let inner = paths.path(files, (parent, name.into()))?;
            crossing.push(join(path, inner.get(top..).unwrap_or(name)));
        }
        Err(DatasetFault::HardLinks(crossing).at(path))
    }

    /// The bytes of pages that moving it takes.
    pub fn weight(&self, files: &Files) -> u64 {
        self.names.keys().map(|&ino| files.weight(ino)).sum()
    }

    pub fn has(&self, ino: Ino) -> bool {
        self.names.contains_key(&ino)
    }

    fn copy(&self, from: &Files, to: &mut Files) -> Result<()> {
        let number = |ino| if ino == self.dir { Ino::ROOT } else { ino };
        to.begin(&Inode::default());
        for &old in self.names.keys() {
            let (ino, inode) = (number(old), stored(from, old)?);
            let parent = inode.parent.filter(|_| old != self.dir).map(number);
            to.set_inode(ino, &Inode { parent, ..inode });
            from.target(old).inspect(|target| to.set_target(ino, target));
            from.xattrs(old).for_each(|(name, value)| to.set_xattr(ino, name, value));
            for entry in from.entries(old, 0) {
                to.add_entry(ino, entry?);
                to.bound_log();
            }
            for extent in from.extents(old, 0) {
                to.put_extent(ino, extent?);
                to.bound_log();
            }
            to.bound_log();
        }
        Ok(())
    }
}

/// Moves the `contents` of the directory `name` in `parent` out of `dataset`, and returns the new one.
pub fn convert(
    state: &mut FsState,
    (dataset, parent, name): (TreeId, Ino, &[u8]),
    contents: &Contents,
) -> Result<TreeId> {
    state.check_tree_ids(1)?;
    let files = state.forest().files(dataset)?.clone();
    let entry = files.entry(parent, name)?.ok_or(Malformed("directory"))?;
    let top = stored(&files, contents.dir)?;
    // The stub has a new number, so that no handle of the directory leads to it.
    let stub = Edit::of_dataset(state, dataset)?.new_ino()?;
    let (id, guid) = (state.new_tree_id(), state.new_guid());
    let forest = &mut state.tree_mut().forest;
    let record = Record {
        dataset: Dataset { id, guid, slot: id, ..Dataset::default() },
        parent: Some(Anchor { tree: dataset, stub }),
        ..Record::default()
    };
    forest.add(id, None, &record)?;
    if let Err(error) = contents.copy(&files, forest.edit(id)?) {
        forest.remove(id)?;
        return Err(error);
    }
    drop(files);
    let below = forest.catalog().children(dataset).filter(|it| contents.has(it.0));
    for (stub, child, record) in Vec::from_iter(below.map(|it| (it.0, it.1, it.2.clone()))) {
        forest.describe(child, &Record { parent: Some(Anchor { tree: id, stub }), ..record })?;
    }
    let files = forest.edit(dataset)?;
    files.redirect_entry(parent, entry, stub);
    files.set_inode(stub, &Inode { links: 2, flags: Default::default(), ..top });
    for &ino in contents.names.keys() {
        files.remove_inode(ino);
        files.bound_log();
    }
    Ok(id)
}
