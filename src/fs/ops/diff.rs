//! What has changed between two versions of the files, by path. Pure.

use std::collections::{BTreeMap, BTreeSet};

use super::paths::{Link, Paths, join, of_trees};
use crate::fs::error::{Error, Result};
use crate::fs::state::stored;
use crate::tree::{Changed, Files, Forest, Guid, Ino, Inode, TreeId};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    Removed,
    Added,
    Renamed { from: Vec<u8> },
    Modified,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Difference {
    /// From the root, which is itself `.`.
    pub path: Vec<u8>,
    pub change: Change,
}

/// The names that one inode has lost and gained.
#[derive(Default)]
struct Moves {
    lost: Vec<Link>,
    gained: Vec<Link>,
}

/// Its own attributes: not those that follow from its names, or from a directory's entries.
fn essence(inode: &Inode) -> impl PartialEq + use<> {
    let contents = (!inode.is_dir()).then_some((inode.size, inode.mtime));
    (inode.mode, inode.uid, inode.gid, inode.flags, contents)
}

/// The inodes whose names have changed, and those that are in both versions and differ.
fn changed_inodes(old: &Files, new: &Files) -> Result<(BTreeMap<Ino, Moves>, BTreeSet<Ino>)> {
    let mut moves: BTreeMap<Ino, Moves> = BTreeMap::new();
    let mut touched = BTreeMap::new();
    for changed in old.changes(new) {
        match changed? {
            Changed::Name { dir, name, old, new } if old != new => {
                if let Some(ino) = old {
                    moves.entry(ino).or_default().lost.push((dir, name.into()));
                }
                if let Some(ino) = new {
                    moves.entry(ino).or_default().gained.push((dir, name.into()));
                }
            }
            Changed::Name { .. } => {}
            Changed::Inode(ino) => {
                touched.entry(ino).or_insert(false);
            }
            Changed::Extent(ino, _) | Changed::Other(ino) => {
                touched.insert(ino, true);
            }
        }
    }
    let mut modified = BTreeSet::new();
    for (ino, has_other_contents) in touched {
        if let Some((before, after)) = old.inode(ino)?.zip(new.inode(ino)?)
            && (has_other_contents || essence(&before) != essence(&after))
        {
            modified.insert(ino);
        }
    }
    Ok((moves, modified))
}

/// A tree and those that its snapshots take, each with its path, by the dataset that it is of.
fn included(forest: &Forest, top: TreeId) -> Result<BTreeMap<Guid, (Vec<u8>, &Files)>> {
    let paths = of_trees(forest, &forest.catalog().included(top))?;
    let describe = |(id, path)| Ok((forest.record(id)?.dataset.guid, (path, forest.files(id)?)));
    paths.into_iter().map(describe).collect()
}

/// From the tree `old` to `new`, with the datasets below, in order of path.
pub fn diff(forest: &Forest, old: TreeId, new: TreeId) -> Result<Vec<Difference>> {
    let (old, new) = (included(forest, old)?, included(forest, new)?);
    let mut found = BTreeSet::new();
    for (guid, (path, files)) in new.iter().chain(old.iter().filter(|it| !new.contains_key(it.0))) {
        let mut empty = Files::default();
        empty.begin(&stored(files, Ino::ROOT)?);
        let [before, after] =
            [&old, &new].map(|all| all.get(guid).map_or((path, &empty), |it| (&it.0, it.1)));
        for Difference { path, change } in diff_files(before.1, after.1)? {
            let change = match change {
                Change::Renamed { from } => Change::Renamed { from: join(before.0, &from) },
                other => other,
            };
            let top = if change == Change::Removed { before.0 } else { after.0 };
            let path = if path == b"." && !top.is_empty() { top.clone() } else { join(top, &path) };
            found.insert(Difference { path, change });
        }
    }
    Ok(Vec::from_iter(found))
}

/// Within one tree. What lies under a renamed directory is not listed for that.
fn diff_files(old: &Files, new: &Files) -> Result<Vec<Difference>> {
    let (moves, modified) = changed_inodes(old, new)?;
    let mut paths = Paths::default();
    paths.find_links(old, moves.values().flat_map(|it| &it.lost).map(|link| link.0).collect())?;
    let gaining = moves.values().flat_map(|it| &it.gained).map(|link| link.0);
    paths.find_links(new, gaining.chain(modified.iter().copied()).collect())?;

    // The same path is another place if its directory has been renamed away.
    let is_same_place =
        |from: Ino, to: Ino| Ok::<_, Error>(from == to || new.inode(from)?.is_none());
    let mut found = BTreeSet::new();
    let mut note = |path: Vec<u8>, change| found.insert(Difference { path, change });
    let mut removed = BTreeMap::new();
    let mut added = BTreeMap::new();
    for (ino, Moves { mut lost, gained }) in moves {
        for link in gained {
            let dir = link.0;
            let path = paths.path(new, link)?;
            let Some(earlier) = lost.pop() else {
                added.insert(path, (dir, stored(new, ino)?.kind()));
                continue;
            };
            let stays = is_same_place(earlier.0, dir)?;
            let from = paths.path(old, earlier)?;
            if from != path || !stays {
                note(path, Change::Renamed { from });
            }
        }
        for link in lost {
            let dir = link.0;
            removed.insert(paths.path(old, link)?, (dir, stored(old, ino)?.kind()));
        }
    }
    for (path, &(dir, kind)) in &added {
        // Programs save a file by putting a new one in its place.
        let change = match removed.get(path) {
            Some(&(from, was)) if was == kind && is_same_place(from, dir)? => Change::Modified,
            _ => Change::Added,
        };
        if change == Change::Modified {
            removed.remove(path);
        }
        note(path.clone(), change);
    }
    for path in removed.into_keys() {
        note(path, Change::Removed);
    }
    for ino in modified {
        if ino == Ino::ROOT {
            note(b".".into(), Change::Modified);
        }
        for link in paths.links_of(new, ino)? {
            let path = paths.path(new, link)?;
            if !added.contains_key(&path) {
                note(path, Change::Modified);
            }
        }
    }
    Ok(Vec::from_iter(found))
}
