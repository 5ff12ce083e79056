//! Naming the files that hold unreadable data.
//!
//! Finding them takes a walk of the tree, so what it finds is kept for as long as the losses are the
//! same, and only checked against the tree as it is by then.

use std::collections::BTreeSet;
use std::ops::Range;

use parking_lot::Mutex;

use super::paths::{Paths, join, of_trees};
use crate::format::Loss;
use crate::fs::error::Result;
use crate::fs::state::SNAPSHOTS;
use crate::tree::{Changed, Files, Forest, Ino, Tree, TreeId};

/// Which names of a damaged file are given.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Naming {
    /// Its name in each dataset, or else in the newest snapshot that has it damaged.
    Once,
    Every,
}

#[derive(Default)]
struct Known {
    losses: Vec<Loss>,
    /// In order.
    addresses: Vec<Range<u64>>,
    /// The files that had any of those in some version.
    files: BTreeSet<Ino>,
    /// The trees when that was last so.
    seen: Option<Forest>,
    paths: Paths,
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
            Files::each_extent(tree.forest.versions(), |ino, extent| {
                files.extend(overlaps(&addresses, extent.addresses()).then_some(ino));
            })?;
        }
        Ok(Known { losses, addresses, files, ..Known::default() })
    }

    fn is_damaged(&self, files: &Files, ino: Ino) -> bool {
        let mut extents = files.extents(ino, 0);
        extents.any(|extent| extent.map_or(true, |it| overlaps(&self.addresses, it.addresses())))
    }

    /// A copy shares its data, and so its damage.
    fn add_copies(&mut self, tree: &Tree) -> Result<()> {
        let Some(seen) = &self.seen else { return Ok(()) };
        let empty = Files::default();
        // Any tree that was seen will do to compare with, and its own or its dataset's shares most.
        let changes = tree.forest.trees().flat_map(|(id, files)| {
            let dataset = || seen.files(tree.forest.record(id)?.dataset.id);
            seen.files(id).or_else(|_| dataset()).unwrap_or(&empty).changes(files)
        });
        for changed in changes {
            if let Changed::Extent(ino, Some(extent)) = changed?
                && overlaps(&self.addresses, extent.addresses())
            {
                self.files.insert(ino);
            }
        }
        Ok(())
    }
}

impl DamagedFiles {
    /// Paths from the root, in order, of the files that need what is lost.
    pub fn paths(&self, tree: &Tree, losses: Vec<Loss>, naming: Naming) -> Result<Vec<Vec<u8>>> {
        let known = &mut *self.0.lock();
        if losses.is_empty() {
            *known = Known::default();
            return Ok(Vec::new());
        } else if known.losses != losses {
            *known = Known::new(tree, losses)?;
        }
        known.add_copies(tree)?;
        known.seen = Some(tree.forest.clone());
        let (forest, catalog) = (&tree.forest, tree.forest.catalog());
        let datasets = of_trees(forest, &catalog.family(TreeId::ROOT))?;
        let mut tops = vec![(TreeId::ROOT, Vec::new())];
        for (&dataset, path) in &datasets {
            let path = |name: &str| join(&join(path, SNAPSHOTS), name.as_bytes());
            tops.extend(catalog.snapshots(dataset).rev().map(|(id, it)| (id, path(&it.name))));
        }
        let mut left = known.files.clone();
        let mut paths = Vec::new();
        for (top, prefix) in tops {
            // A clone's file has the number of its origin's, and is named too.
            let wanted = left.clone();
            for (id, path) in of_trees(forest, &catalog.family(top))? {
                let (files, prefix) = (forest.files(id)?, join(&prefix, &path));
                let damaged: BTreeSet<Ino> =
                    wanted.iter().copied().filter(|&ino| known.is_damaged(files, ino)).collect();
                known.paths.find_links(files, damaged.clone())?;
                for ino in damaged {
                    for link in known.paths.links_of(files, ino)? {
                        paths.push(join(&prefix, &known.paths.path(files, link)?));
                        if naming == Naming::Once {
                            left.remove(&ino);
                            break;
                        }
                    }
                }
            }
        }
        paths.sort_unstable();
        Ok(paths)
    }
}
