//! From inodes back to their paths. Pure.
//!
//! A name of format 1 has no link back to it, and takes a search. So what is found is kept, and checked
//! against whichever version of the files is asked about.

use std::collections::{BTreeMap, BTreeSet};

use crate::fs::error::Result;
use crate::fs::state::{SNAPSHOTS, View, stored};
use crate::tree::{Files, Forest, Ino, Malformed, TreeId};

/// A directory, and a name in it.
pub type Link = (Ino, Vec<u8>);

#[derive(Default)]
pub struct Paths {
    /// The names that files and directories have been found under.
    links: BTreeMap<Ino, BTreeSet<Link>>,
}

impl Paths {
    /// Takes in the names that `ino` links back to, and says whether it has others.
    fn follow_links(&mut self, files: &Files, ino: Ino) -> Result<bool> {
        for link in files.links(ino) {
            let (dir, entry) = link?;
            self.links.entry(ino).or_default().insert((dir, entry.name.into()));
        }
        let inode = stored(files, ino)?;
        let names = if inode.is_dir() { inode.links.min(1) } else { inode.links };
        Ok(ino != Ino::ROOT && self.links_of(files, ino)?.len() < names as usize)
    }

    /// Those of its known names that `ino` has in `files`.
    pub fn links_of(&self, files: &Files, ino: Ino) -> Result<Vec<Link>> {
        let mut links = Vec::new();
        for link in self.links.get(&ino).into_iter().flatten() {
            if files.entry(link.0, &link.1)?.is_some_and(|entry| entry.ino == ino) {
                links.push(link.clone());
            }
        }
        Ok(links)
    }

    /// Makes sure that all names of `wanted` are known, and those of the directories above them.
    pub fn find_links(&mut self, files: &Files, mut wanted: BTreeSet<Ino>) -> Result<()> {
        let mut unnamed = BTreeSet::new();
        for &ino in &wanted {
            let has_others = self.follow_links(files, ino)?;
            if has_others {
                unnamed.insert(ino);
            }
        }
        for found in files.all_entries().take_while(|_| !unnamed.is_empty()) {
            let (dir, entry) = found?;
            if unnamed.contains(&entry.ino) {
                self.links.entry(entry.ino).or_default().insert((dir, entry.name.into()));
            }
        }
        let mut seen = BTreeSet::from([Ino::ROOT]);
        while !wanted.is_empty() {
            let mut dirs = BTreeSet::new();
            for ino in wanted {
                dirs.extend(self.links_of(files, ino)?.iter().map(|link| link.0));
            }
            dirs.retain(|&dir| seen.insert(dir));
            self.find_directories(files, &dirs)?;
            wanted = dirs;
        }
        Ok(())
    }

    fn find_directories(&mut self, files: &Files, dirs: &BTreeSet<Ino>) -> Result<()> {
        let mut parents = BTreeSet::new();
        for &dir in dirs {
            let is_unnamed = self.follow_links(files, dir)?;
            if is_unnamed {
                parents.extend(stored(files, dir)?.parent);
            }
        }
        for parent in parents {
            for entry in files.entries(parent, 0) {
                let entry = entry?;
                if dirs.contains(&entry.ino) {
                    self.links.entry(entry.ino).or_default().insert((parent, entry.name.into()));
                }
            }
        }
        Ok(())
    }

    /// From the root, for a name whose directory has been found.
    pub fn path(&self, files: &Files, (mut dir, name): Link) -> Result<Vec<u8>> {
        let mut names = vec![name];
        while dir != Ino::ROOT {
            let link = self.links_of(files, dir)?.pop().filter(|_| names.len() <= self.links.len());
            let (parent, name) = link.ok_or(Malformed("directory"))?;
            names.push(name);
            dir = parent;
        }
        names.reverse();
        Ok(names.join(&b'/'))
    }
}

/// `name` in the directory at `dir`, which is empty for the top.
pub fn join(dir: &[u8], name: &[u8]) -> Vec<u8> {
    if dir.is_empty() || name.is_empty() { [dir, name].concat() } else { [dir, name].join(&b'/') }
}

/// One path from the volume's root of the file that users see as `number`.
pub fn of_file(forest: &Forest, number: Ino) -> Result<Vec<u8>> {
    let View { mut tree, mut ino, .. } = View::of(forest, number)?;
    let mut path = Vec::new();
    for _ in 0..forest.catalog().len() {
        let record = forest.record(tree)?;
        if ino != Ino::ROOT {
            path = join(&of_directories(forest.files(tree)?, &[ino])?.concat(), &path);
        }
        (tree, ino) = match (record.parent, record.snapshot()) {
            (_, Some(snapshot)) => {
                path = join(&join(SNAPSHOTS, snapshot.name.as_bytes()), &path);
                (record.dataset.id, Ino::ROOT)
            }
            (Some(anchor), None) => (anchor.tree, anchor.stub),
            (None, None) => break,
        };
    }
    Ok(path)
}

/// The path of each of `dirs`, from the top of their tree.
pub fn of_directories(files: &Files, dirs: &[Ino]) -> Result<Vec<Vec<u8>>> {
    let mut paths = Paths::default();
    paths.find_links(files, dirs.iter().copied().collect())?;
    let path =
        |&dir| paths.path(files, paths.links_of(files, dir)?.pop().ok_or(Malformed("directory"))?);
    dirs.iter().map(path).collect()
}

/// The path of each tree of a `family` from the first, in which each comes after its parent.
pub fn of_trees(forest: &Forest, family: &[TreeId]) -> Result<BTreeMap<TreeId, Vec<u8>>> {
    let mut paths = BTreeMap::from_iter(family.first().map(|&top| (top, Vec::new())));
    let members = BTreeSet::from_iter(family.iter().skip(1));
    for parent in family {
        let children = forest.catalog().children(*parent).filter(|it| members.contains(&it.1));
        let (stubs, ids): (Vec<Ino>, Vec<TreeId>) = children.map(|it| (it.0, it.1)).unzip();
        let above = paths.get(parent).cloned().unwrap_or_default();
        let found = of_directories(forest.files(*parent)?, &stubs)?;
        paths.extend(ids.into_iter().zip(found.iter().map(|path| join(&above, path))));
    }
    Ok(paths)
}
