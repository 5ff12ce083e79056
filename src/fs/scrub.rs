//! Scrubbing, and naming the files that it could not save.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::snapshot::SNAPSHOTS;
use super::upkeep::Report;
use super::{Error, Fs, Result, stored};
use crate::node::ObjectId;
use crate::store::{NodeNumber, ScrubRecord};
use crate::tree::{Entry, Files, Ino, Tree};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ScrubReport {
    pub bytes_checked: u64,
    pub blocks_mended: u64,
    /// Paths from the root, in order, of the files that cannot be read whole.
    pub damaged_files: Vec<Vec<u8>>,
    /// The nodes that could not be checked whole.
    pub unchecked_nodes: Vec<NodeNumber>,
}

/// The addresses that lead to the given ranges of segments, in order.
fn addresses(
    tree: &Tree,
    unreadable: &HashMap<ObjectId, Vec<Range<u64>>>,
) -> Result<Vec<Range<u64>>> {
    let mut lost = Vec::new();
    for span in tree.table.spans(0) {
        let span = span?;
        for range in unreadable.get(&span.segment).into_iter().flatten() {
            let (start, end) =
                (range.start.max(span.offset), range.end.min(span.offset + span.len()));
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
    let (mut dirs, mut seen) = (vec![(Ino::ROOT, prefix)], HashSet::new());
    while let Some((dir, prefix)) = dirs.pop() {
        for entry in files.entries(dir, 0) {
            let Entry { name, ino, .. } = entry?;
            if stored(files, ino)?.is_dir() {
                dirs.extend(seen.insert(ino).then(|| (ino, [&prefix, name, b"/"].concat())));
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

impl Fs {
    /// Checks every block on every node. A reader mends nothing, and still names what is damaged.
    pub fn scrub(&self, report: Report) -> Result<ScrubReport> {
        if !self.is_read_only() && self.store.outage().is_none() {
            self.sync()?;
        }
        let scrubbed = self.store.scrub(report).ok_or(Error::Stopped)?;
        let tree = self.state.lock().tree.clone();
        let lost = addresses(&tree, &scrubbed.unreadable.into_iter().collect())?;
        let mut damaged_files = Vec::new();
        if !lost.is_empty() {
            name_damaged(&tree.files, Vec::new(), &lost, &mut damaged_files)?;
            for snapshot in tree.snapshots().values() {
                let prefix = [SNAPSHOTS, b"/", snapshot.name.as_bytes(), b"/"].concat();
                name_damaged(&snapshot.files, prefix, &lost, &mut damaged_files)?;
            }
        }
        damaged_files.sort_unstable();
        let (bytes_checked, blocks_mended) = (scrubbed.bytes_checked, scrubbed.blocks_mended);
        let unchecked_nodes = Vec::from_iter(scrubbed.unchecked);
        let finished = self.now().seconds.max(0) as u64;
        self.store.note_scrub(ScrubRecord {
            finished,
            bytes_checked,
            blocks_mended,
            damaged_files: damaged_files.len() as u64,
            unchecked_nodes: unchecked_nodes.clone(),
        });
        if !self.is_read_only() {
            self.rewrite_lost()?;
            self.upkeep()?;
        }
        Ok(ScrubReport { bytes_checked, blocks_mended, damaged_files, unchecked_nodes })
    }
}
