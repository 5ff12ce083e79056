//! Where a file's bytes are, as logical addresses. What no extent covers is a hole.
//!
//! An extent is keyed by the offset at which it ends, so the first key above an offset is the
//! extent that holds it, or the next one.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use super::files::{PREFIX, Part, key, number, split_key};
use super::leaf::Leaf;
use super::log::MOST_DELETES;
use super::map::{Body, Page};
use super::{Files, Ino, Malformed, Result, decode, encode};

/// Ranges are merged whenever this many have been added, which keeps their memory small.
const MERGE_AT: usize = 1 << 18;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub offset: u64,
    pub len: u64,
    pub address: u64,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.offset + self.len
    }

    pub fn addresses(&self) -> Range<u64> {
        self.address..self.address + self.len
    }

    /// The part that lies within `range` of the file, which it must overlap.
    pub fn clip(&self, range: &Range<u64>) -> Extent {
        let offset = self.offset.max(range.start);
        Extent {
            offset,
            len: self.end().min(range.end) - offset,
            address: self.address + (offset - self.offset),
        }
    }

    pub(super) fn decode(end: &[u8], value: &[u8]) -> Result<Extent> {
        let (len, address): (u64, u64) = decode(value, "extent")?;
        let offset =
            number(end)?.checked_sub(len).filter(|_| len > 0 && address.checked_add(len).is_some());
        offset.map(|offset| Extent { offset, len, address }).ok_or(Malformed("extent"))
    }
}

/// How many bytes a range of a file held in a frozen version. Counting takes as long as there are
/// extents, so it is done beforehand, while other operations go on.
pub struct ByteCount {
    frozen: Files,
    ino: Ino,
    range: Range<u64>,
    bytes: u64,
}

impl ByteCount {
    pub fn new(frozen: Files, ino: Ino, range: Range<u64>) -> Result<ByteCount> {
        let add =
            |sum: u64, extent: Result<Extent>| Ok(sum.saturating_add(extent?.clip(&range).len));
        let bytes = frozen.overlapping(ino, &range).try_fold(0, add)?;
        Ok(ByteCount { frozen, ino, range, bytes })
    }

    /// The count in a later version, at the cost of what has changed in the file since.
    fn bytes_in(&self, later: &Files) -> Result<u64> {
        let prefix = key(self.ino, Part::Extent, &[]);
        let mut bytes = self.bytes;
        for (key, old, new) in self.frozen.0.map.diff_within(&later.0.map, &prefix) {
            let overlap = |value: Option<&[u8]>| {
                let Some(value) = value else { return Ok(0) };
                let extent = Extent::decode(&key[PREFIX..], value)?;
                let start = extent.offset.max(self.range.start);
                Ok(extent.end().min(self.range.end).saturating_sub(start))
            };
            bytes = bytes.saturating_sub(overlap(old)?).saturating_add(overlap(new)?);
        }
        Ok(bytes)
    }
}

impl Files {
    /// The extents that end after `offset`, in order.
    pub fn extents(&self, ino: Ino, offset: u64) -> impl Iterator<Item = Result<Extent>> {
        let from = key(ino, Part::Extent, &offset.saturating_add(1).to_be_bytes());
        self.0.map.within(from, PREFIX).map(|(end, value)| Extent::decode(end, value))
    }

    fn overlapping(&self, ino: Ino, range: &Range<u64>) -> impl Iterator<Item = Result<Extent>> {
        let Range { start, end } = *range;
        let is_beyond = move |extent: Extent| extent.offset.max(start) >= end;
        self.extents(ino, start).take_while(move |extent| !extent.is_ok_and(is_beyond))
    }

    /// The whole extents that overlap `range`.
    pub fn extents_in(&self, ino: Ino, range: &Range<u64>) -> Result<Vec<Extent>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        collect_disjoint(self.overlapping(ino, range))
    }

    /// Whether `range` has so many extents that a punch should begin with a [`ByteCount`].
    pub fn is_fragmented(&self, ino: Ino, range: &Range<u64>) -> bool {
        self.overlapping(ino, range).nth(MOST_DELETES).is_some()
    }

    /// Stores `extent`, which must overlap no other.
    pub fn put_extent(&mut self, ino: Ino, extent: Extent) {
        self.0.put(
            &key(ino, Part::Extent, &extent.end().to_be_bytes()),
            &encode(&(extent.len, extent.address)),
        );
    }

    /// Makes `range` a hole, and returns how many bytes were there.
    pub fn punch(&mut self, ino: Ino, range: Range<u64>) -> Result<u64> {
        let extents = collect_disjoint(self.overlapping(ino, &range).take(MOST_DELETES + 1))?;
        if extents.len() > MOST_DELETES {
            return self.punch_counted(&ByteCount::new(self.clone(), ino, range)?);
        }
        let mut freed = 0;
        for extent in extents {
            freed += extent.clip(&range).len;
            if extent.end() > range.end {
                self.put_extent(ino, extent.clip(&(range.end..u64::MAX)));
            } else {
                self.0.delete(&key(ino, Part::Extent, &extent.end().to_be_bytes()));
            }
            if extent.offset < range.start {
                self.put_extent(ino, extent.clip(&(0..range.start)));
            }
        }
        Ok(freed)
    }

    /// As [`Files::punch`], in a time that does not grow with the number of extents.
    pub fn punch_counted(&mut self, byte_count: &ByteCount) -> Result<u64> {
        let (ino, Range { start, end }) = (byte_count.ino, byte_count.range.clone());
        if start >= end {
            return Ok(0);
        }
        let freed = byte_count.bytes_in(self)?;
        let spanning = |at: u64| -> Result<_> {
            let next = self.extents(ino, at).next().transpose()?;
            Ok(next.filter(|extent| extent.offset < at && at < extent.end()))
        };
        let before = spanning(start)?.map(|extent| extent.clip(&(0..start)));
        let after = spanning(end)?.map(|extent| extent.clip(&(end..u64::MAX)));
        let [first, last] = [start + 1, end].map(|end| key(ino, Part::Extent, &end.to_be_bytes()));
        self.0.delete_range(&first, &last);
        before.into_iter().chain(after).for_each(|extent| self.put_extent(ino, extent));
        Ok(freed)
    }

    /// Lays `extent` over the file, and returns how many bytes it replaced.
    pub fn write_extent(&mut self, ino: Ino, mut extent: Extent) -> Result<u64> {
        let freed = self.punch(ino, extent.offset..extent.end())?;
        let end = extent.offset.to_be_bytes();
        let before_key = key(ino, Part::Extent, &end);
        if let Some(before) =
            self.0.map.get(&before_key).map(|value| Extent::decode(&end, value)).transpose()?
            && before.addresses().end == extent.address
        {
            self.0.delete(&before_key);
            extent = Extent { len: before.len + extent.len, ..before };
        }
        self.put_extent(ino, extent);
        Ok(freed)
    }

    /// Calls `visit` for each extent of any of `versions`, and returns how many pages that took. Pages
    /// that they share are read once.
    pub fn each_extent<'a>(
        versions: impl IntoIterator<Item = &'a Files>,
        mut visit: impl FnMut(Ino, Extent),
    ) -> Result<usize> {
        let mut seen: HashSet<*const Page> = HashSet::new();
        let mut pending: Vec<&Arc<Page>> = versions.into_iter().map(|it| &it.0.map.root).collect();
        let mut pages = 0;
        while let Some(page) = pending.pop() {
            if Arc::strong_count(page) > 1 && !seen.insert(Arc::as_ptr(page)) {
                continue;
            }
            pages += 1;
            match &page.body {
                Body::Branch(branch) => pending.extend(branch.children.iter().rev()),
                Body::Leaf(leaf) => {
                    for found in extents_of(leaf) {
                        let (ino, extent) = found?;
                        visit(ino, extent);
                    }
                }
            }
        }
        Ok(pages)
    }

    /// The addresses that any of `versions` refers to, sorted and merged, and how many pages that took.
    pub fn addresses<'a>(
        versions: impl IntoIterator<Item = &'a Files>,
    ) -> Result<(Vec<Range<u64>>, usize)> {
        let mut addresses = Addresses::default();
        let pages = Files::each_extent(versions, |_, extent| addresses.add(extent.addresses()))?;
        Ok((addresses.finish(), pages))
    }
}

fn collect_disjoint(extents: impl Iterator<Item = Result<Extent>>) -> Result<Vec<Extent>> {
    let extents: Vec<_> = extents.collect::<Result<_>>()?;
    let are_disjoint = extents.windows(2).all(|pair| pair[0].end() <= pair[1].offset);
    are_disjoint.then_some(extents).ok_or(Malformed("extent"))
}

pub(super) fn extents_of(leaf: &Leaf) -> impl Iterator<Item = Result<(Ino, Extent)>> {
    leaf.entries().filter_map(|(key, value)| {
        let (ino, end) = split_key(key, Part::Extent)?;
        Some(Extent::decode(end, value).map(|extent| (ino, extent)))
    })
}

/// Sorts `ranges`, and joins those that overlap or touch.
pub fn merge_ranges(ranges: &mut Vec<Range<u64>>) {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let joins = next.start <= kept.end;
        if joins {
            kept.end = kept.end.max(next.end);
        }
        joins
    });
}

/// Gathers ranges of addresses, which may overlap.
#[derive(Default)]
pub(super) struct Addresses {
    ranges: Vec<Range<u64>>,
    /// How many the last merge left.
    merged: usize,
}

impl Addresses {
    pub fn add(&mut self, range: Range<u64>) {
        match self.ranges.last_mut().filter(|last| last.end == range.start) {
            Some(last) => last.end = range.end,
            None => self.ranges.push(range),
        }
        if self.ranges.len() >= MERGE_AT + self.merged * 3 / 2 {
            merge_ranges(&mut self.ranges);
            self.merged = self.ranges.len();
        }
    }

    /// Sorted and merged.
    pub fn finish(mut self) -> Vec<Range<u64>> {
        merge_ranges(&mut self.ranges);
        self.ranges
    }
}
