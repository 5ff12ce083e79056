//! Finding the patches, in order of key. The same two versions always give the same ones.

use std::ops::Range;

use rangemap::{RangeMap, RangeSet};
use serde_bytes::Bytes;

use super::{Item, Origin, Patch};
use crate::tree::files::{Part, split_key};
use crate::tree::{Extent, Files, Ino, Inode, Malformed, decode};

/// The most that one patch carries, and that one shares.
const MOST_DATA: u64 = 1 << 20;
const MOST_SHARED: u64 = 64 << 20;

pub enum Step<'a> {
    Ready(Item<'a>),
    /// A part of a file that has to be read.
    Data {
        tree: u32,
        ino: Ino,
        range: Range<u64>,
    },
}

enum Found<'a> {
    Patch(Patch<'a>),
    /// Data that the file did not have at this offset.
    Extent(Extent),
}

/// The changes of one inode that can be told only once its later keys have been seen.
#[derive(Default)]
struct Pending {
    ino: Ino,
    is_removed: bool,
    old: Vec<Extent>,
    new: Vec<Extent>,
}

fn shift(extent: &Extent) -> u64 {
    extent.address.wrapping_sub(extent.offset)
}

impl Pending {
    fn finish<'a, E>(
        self,
        emit: &mut impl FnMut(Ino, Found<'a>) -> Result<(), E>,
    ) -> Result<(), E> {
        if self.is_removed {
            return emit(self.ino, Found::Patch(Patch::Remove));
        }
        let place = |extent: &Extent| extent.offset..extent.end();
        let old = RangeMap::from_iter(self.old.iter().map(|it| (place(it), shift(it))));
        let mut holes = RangeSet::from_iter(self.old.iter().map(place));
        self.new.iter().for_each(|extent| holes.remove(place(extent)));
        for hole in holes {
            emit(self.ino, Found::Patch(Patch::Hole(hole)))?;
        }
        for extent in &self.new {
            let whole = place(extent);
            let kept = old.overlapping(&whole).filter(|(_, it)| **it == shift(extent));
            for part in RangeSet::from_iter(kept.map(|(range, _)| range.clone())).gaps(&whole) {
                emit(self.ino, Found::Extent(extent.clip(&part)))?;
            }
        }
        Ok(())
    }
}

fn differences<'a, E: From<Malformed>>(
    (old, new): &'a (Files, Files),
    mut emit: impl FnMut(Ino, Found<'a>) -> Result<(), E>,
) -> Result<(), E> {
    let mut pending = Pending::default();
    for (key, was, is) in old.0.map.diff(&new.0.map) {
        let ino = Ino(u64::from_be_bytes(*key.first_chunk().ok_or(Malformed("key"))?));
        if ino != pending.ino {
            std::mem::replace(&mut pending, Pending { ino, ..Pending::default() })
                .finish(&mut emit)?;
        }
        let rest = |part| split_key(key, part).map(|(_, rest)| rest);
        let mut patch = None;
        if let Some(name) = rest(Part::Name) {
            let entry = is.map(|value| decode(value, "directory entry")).transpose()?;
            patch = Some(Patch::Entry(Bytes::new(name), entry));
        } else if pending.is_removed {
            continue;
        } else if rest(Part::Inode).is_some() {
            pending.is_removed = is.is_none();
            let inode = is.map(Inode::decode).transpose()?;
            patch = inode.map(|it| Patch::Inode(it.clone(), it.born, it.flags));
        } else if rest(Part::Target).is_some() {
            patch = Some(Patch::Target(is.map(Bytes::new)));
        } else if let Some(name) = rest(Part::Xattr) {
            patch = Some(Patch::Xattr(Bytes::new(name), is.map(Bytes::new)));
        } else if let Some(end) = rest(Part::Extent) {
            pending.old.extend(was.map(|value| Extent::decode(end, value)).transpose()?);
            pending.new.extend(is.map(|value| Extent::decode(end, value)).transpose()?);
        }
        patch.map_or(Ok(()), |patch| emit(ino, Found::Patch(patch)))?;
    }
    pending.finish(&mut emit)
}

fn pieces(range: Range<u64>, most: u64) -> impl Iterator<Item = Range<u64>> {
    range.clone().step_by(most as usize).map(move |at| at..range.end.min(at.saturating_add(most)))
}

/// Where the receiver has each address. An origin's offset is kept less the address, so that it holds for a range.
#[derive(Default)]
struct Known(RangeMap<u64, Origin>);

impl Known {
    fn add(&mut self, is_in_base: bool, tree: u32, ino: Ino, extent: Extent) {
        let offset = extent.offset.wrapping_sub(extent.address);
        self.0.insert(extent.addresses(), Origin { is_in_base, tree, ino, offset });
    }

    /// The start of `extent`, as far as it has one origin or none.
    fn first_run(&self, extent: Extent) -> (u64, Option<Origin>) {
        let addresses = extent.addresses();
        match self.0.overlapping(&addresses).next() {
            Some((run, _)) if run.start > addresses.start => (run.start - addresses.start, None),
            Some((run, origin)) => {
                let offset = origin.offset.wrapping_add(addresses.start);
                (run.end.min(addresses.end) - addresses.start, Some(Origin { offset, ..*origin }))
            }
            None => (extent.len, None),
        }
    }
}

pub struct Delta {
    /// Each tree as it was, and as it is.
    trees: Vec<(Files, Files)>,
    known: Known,
}

impl Delta {
    /// Each of `trees` comes with the one in `base` that it starts from, if any. `base` has no address from `base_end` on.
    pub fn new(
        base: &[Files],
        base_end: u64,
        trees: Vec<(Option<u32>, Files)>,
    ) -> Result<Delta, Malformed> {
        let pair = |(from, files): (Option<u32>, Files)| {
            (from.and_then(|at| base.get(at as usize).cloned()).unwrap_or_default(), files)
        };
        let trees = Vec::from_iter(trees.into_iter().map(pair));
        let mut older = RangeSet::new();
        for pair in trees.iter().filter(|_| !base.is_empty()) {
            differences(pair, |_, found| {
                if let Found::Extent(extent) = found
                    && extent.address < base_end
                {
                    older.insert(extent.addresses());
                }
                Ok::<_, Malformed>(())
            })?;
        }
        // Only copies and restores need the base walked.
        let mut known = Known::default();
        for (tree, files) in (0..).zip(base).filter(|_| !older.is_empty()) {
            Files::each_extent([files], |ino, extent| {
                if older.overlaps(&extent.addresses()) {
                    known.add(true, tree, ino, extent);
                }
            })?;
        }
        Ok(Delta { trees, known })
    }

    pub fn each<E: From<Malformed>>(
        self,
        mut emit: impl FnMut(Step) -> Result<(), E>,
    ) -> Result<(), E> {
        let Delta { trees, mut known } = self;
        for (tree, pair) in (0..).zip(&trees) {
            differences(pair, |ino, found| {
                let whole = match found {
                    Found::Patch(patch) => return emit(Step::Ready(Item { tree, ino, patch })),
                    Found::Extent(extent) => extent,
                };
                let mut at = whole.offset;
                while at < whole.end() {
                    let (len, origin) = known.first_run(whole.clip(&(at..whole.end())));
                    let run = at..at + len;
                    if let Some(origin) = origin {
                        for range in pieces(run, MOST_SHARED) {
                            let offset = origin.offset + (range.start - at);
                            let patch = Patch::Share(range, Origin { offset, ..origin });
                            emit(Step::Ready(Item { tree, ino, patch }))?;
                        }
                    } else {
                        known.add(false, tree, ino, whole.clip(&run));
                        pieces(run, MOST_DATA)
                            .try_for_each(|range| emit(Step::Data { tree, ino, range }))?;
                    }
                    at += len;
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}
