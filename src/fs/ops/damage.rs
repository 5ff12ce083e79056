//! Naming the files that hold unreadable data.
//!
//! Finding them takes a walk of the tree, so what it finds is kept for as long as the losses are the
//! same, and only checked against the tree as it is by then.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use parking_lot::Mutex;

use crate::fs::error::Result;
use crate::fs::state::{SNAPSHOTS, stored, versions};
use crate::store::Loss;
use crate::tree::{Files, Ino, Malformed, Tree};

/// Which names of a damaged file are given.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Naming {
    /// Its name in the live tree, or else in the newest snapshot that has it damaged.
    Once,
    Every,
}

/// A directory, and a name in it.
type Link = (Ino, Vec<u8>);

#[derive(Default)]
struct Known {
    losses: Vec<Loss>,
    /// In order.
    addresses: Vec<Range<u64>>,
    /// The files that had any of those in some version.
    files: BTreeSet<Ino>,
    /// The names that files and directories have been found under.
    links: BTreeMap<Ino, BTreeSet<Link>>,
}

#[derive(Default)]
pub struct DamagedFiles(Mutex<Known>);

/// The addresses that lead to what is lost, in order.
fn addresses(tree: &Tree, losses: &[Loss]) -> Result<Vec<Range<u64>>> {
    let mut lost = Vec::new();
    for span in tree.table.spans(0) {
        let span = span?;
        let Ok(at) = losses.binary_search_by_key(&span.segment, |loss| loss.segment) else {
            continue;
        };
        for range in &losses[at].ranges {
            let start = range.start.max(span.offset);
            let end = range.end.min(span.offset + span.len());
            if start < end {
                let address = |offset| span.addresses.start + (offset - span.offset);
                lost.push(address(start)..address(end));
            }
        }
    }
    Ok(lost)
}

fn overlaps(sorted: &[Range<u64>], range: Range<u64>) -> bool {
    let next = sorted.get(sorted.partition_point(|it| it.end <= range.start));
    next.is_some_and(|it| it.start < range.end)
}

impl Known {
    fn new(tree: &Tree, losses: Vec<Loss>) -> Result<Known> {
        let addresses = addresses(tree, &losses)?;
        let mut files = BTreeSet::new();
        if !addresses.is_empty() {
            Files::each_extent(versions(tree, None), |ino, extent| {
                files.extend(overlaps(&addresses, extent.addresses()).then_some(ino));
            })?;
        }
        Ok(Known { losses, addresses, files, links: BTreeMap::new() })
    }

    fn is_damaged(&self, files: &Files, ino: Ino) -> bool {
        let mut extents = files.extents(ino, 0);
        extents.any(|extent| extent.map_or(true, |it| overlaps(&self.addresses, it.addresses())))
    }

    /// Those of its known names that `ino` has in `files`.
    fn links_of(&self, files: &Files, ino: Ino) -> Result<Vec<Link>> {
        let mut links = Vec::new();
        for link in self.links.get(&ino).into_iter().flatten() {
            if files.entry(link.0, &link.1)?.is_some_and(|entry| entry.ino == ino) {
                links.push(link.clone());
            }
        }
        Ok(links)
    }

    /// Makes sure that all names of `wanted` are known, and those of the directories above them.
    fn find_links(&mut self, files: &Files, mut wanted: BTreeSet<Ino>) -> Result<()> {
        let mut unnamed = BTreeSet::new();
        for &ino in &wanted {
            if self.links_of(files, ino)?.len() < stored(files, ino)?.links as usize {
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
            if self.links_of(files, dir)?.is_empty() {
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

    fn path(&self, files: &Files, (mut dir, name): Link) -> Result<Vec<u8>> {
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

impl DamagedFiles {
    /// Paths from the root, in order, of the files that need what is lost.
    pub fn paths(&self, tree: &Tree, losses: Vec<Loss>, naming: Naming) -> Result<Vec<Vec<u8>>> {
        let known = &mut *self.0.lock();
        if known.losses != losses {
            *known = Known::new(tree, losses)?;
        }
        let snapshots = tree.snapshots().values().rev().map(|snapshot| {
            (&snapshot.files, [SNAPSHOTS, b"/", snapshot.name.as_bytes(), b"/"].concat())
        });
        let mut left = known.files.clone();
        let mut paths = Vec::new();
        for (files, prefix) in [(&tree.files, Vec::new())].into_iter().chain(snapshots) {
            let damaged: BTreeSet<Ino> =
                left.iter().copied().filter(|&ino| known.is_damaged(files, ino)).collect();
            known.find_links(files, damaged.clone())?;
            for ino in damaged {
                for link in known.links_of(files, ino)? {
                    paths.push([prefix.clone(), known.path(files, link)?].concat());
                    if naming == Naming::Once {
                        left.remove(&ino);
                        break;
                    }
                }
            }
        }
        paths.sort_unstable();
        Ok(paths)
    }
}
