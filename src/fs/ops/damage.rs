//! Naming the files that hold unreadable data. Pure.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use crate::fs::error::Result;
use crate::fs::state::{SNAPSHOTS, stored};
use crate::node::ObjectId;
use crate::tree::{Entry, Files, Ino, Tree};

/// The addresses that lead to the given ranges of segments, in order.
fn addresses(
    tree: &Tree,
    unreadable: &HashMap<ObjectId, Vec<Range<u64>>>,
) -> Result<Vec<Range<u64>>> {
    let mut lost = Vec::new();
    for span in tree.table.spans(0) {
        let span = span?;
        for range in unreadable.get(&span.segment).into_iter().flatten() {
            let start = range.start.max(span.offset);
            let end = range.end.min(span.offset + span.len());
            if start < end {
                lost.push(
                    span.addresses.start + (start - span.offset)
                        ..span.addresses.start + (end - span.offset),
                );
            }
        }
    }
    Ok(lost)
}

fn name_damaged(
    files: &Files,
    prefix: Vec<u8>,
    lost: &[Range<u64>],
    damaged: &mut Vec<Vec<u8>>,
) -> Result<()> {
    let is_lost = |range: Range<u64>| {
        lost.get(lost.partition_point(|l| l.end <= range.start))
            .is_some_and(|l| l.start < range.end)
    };
    let mut dirs = vec![(Ino::ROOT, prefix)];
    let mut seen = HashSet::new();
    while let Some((dir, prefix)) = dirs.pop() {
        for entry in files.entries(dir, 0) {
            let Entry { name, ino, .. } = entry?;
            if stored(files, ino)?.is_dir() {
                let is_new = seen.insert(ino);
                if is_new {
                    dirs.push((ino, [&prefix, name, b"/"].concat()));
                }
            } else if files
                .extents(ino, 0)
                .any(|extent| extent.map_or(true, |extent| is_lost(extent.addresses())))
            {
                damaged.push([&prefix, name].concat());
            }
        }
    }
    Ok(())
}

/// Paths from the root, in order, of the files that need the `unreadable` ranges of segments.
pub fn damaged_files(
    tree: &Tree,
    unreadable: &HashMap<ObjectId, Vec<Range<u64>>>,
) -> Result<Vec<Vec<u8>>> {
    let lost = addresses(tree, unreadable)?;
    let mut damaged = Vec::new();
    if !lost.is_empty() {
        name_damaged(&tree.files, Vec::new(), &lost, &mut damaged)?;
        for snapshot in tree.snapshots().values() {
            let prefix = [SNAPSHOTS, b"/", snapshot.name.as_bytes(), b"/"].concat();
            name_damaged(&snapshot.files, prefix, &lost, &mut damaged)?;
        }
    }
    damaged.sort_unstable();
    Ok(damaged)
}
