//! Which segment holds each logical address, and which segments there are.
//!
//! The table is outside all snapshots, so moving data rewrites only the table. An address is never
//! reused, so once no extent refers to it, none ever will.

use std::collections::BTreeSet;
use std::ops::Range;

use super::files::number;
use super::log::Logged;
use super::{Malformed, Result, decode, encode};
use crate::format::{ObjectInfo, decode_object};
use crate::node::ObjectId;

const SPAN: u8 = 0;
const SEGMENT: u8 = 1;

/// A run of addresses whose bytes lie end to end in one segment, from `offset` on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Span {
    pub addresses: Range<u64>,
    pub segment: ObjectId,
    pub offset: u64,
}

impl Span {
    pub fn len(&self) -> u64 {
        self.addresses.end - self.addresses.start
    }

    /// The part within `range`, which it must overlap.
    pub fn clip(&self, range: &Range<u64>) -> Span {
        let start = self.addresses.start.max(range.start);
        let offset = self.offset + (start - self.addresses.start);
        Span { addresses: start..self.addresses.end.min(range.end), segment: self.segment, offset }
    }
}

fn span_key(end: u64) -> Vec<u8> {
    [&[SPAN][..], &end.to_be_bytes()].concat()
}

fn segment_key(id: ObjectId) -> Vec<u8> {
    let fields = [id.writer.epoch, id.writer.nonce, id.serial].map(u64::to_be_bytes);
    [&[SEGMENT], fields.as_flattened()].concat()
}

fn segment(value: &[u8]) -> Result<ObjectInfo> {
    decode_object(value).ok_or(Malformed("segment entry"))
}

/// The segments that have come and gone.
#[derive(Default)]
pub struct SegmentDiff {
    pub added: Vec<ObjectInfo>,
    pub removed: Vec<ObjectInfo>,
}

impl SegmentDiff {
    pub fn removed_ids(&self) -> Vec<ObjectId> {
        self.removed.iter().map(|segment| segment.id).collect()
    }

    /// What becomes of a sum of stored bytes.
    pub fn apply(&self, stored: u64) -> u64 {
        let more = self.added.iter().fold(stored, |sum, it| sum.saturating_add(it.stored_len()));
        self.removed.iter().fold(more, |sum, it| sum.saturating_sub(it.stored_len()))
    }
}

#[derive(Clone)]
pub struct Table(pub(super) Logged);

impl Table {
    /// The spans that end after `address`, in order.
    pub fn spans(&self, address: u64) -> impl Iterator<Item = Result<Span>> {
        self.0.map.within(span_key(address.saturating_add(1)), 1).map(|(end, value)| {
            let (len, segment, offset): (u64, ObjectId, u64) = decode(value, "span")?;
            let end = number(end)?;
            let start =
                end.checked_sub(len).filter(|_| len > 0 && offset.checked_add(len).is_some());
            Ok(Span { addresses: start.ok_or(Malformed("span"))?..end, segment, offset })
        })
    }

    pub fn add_span(&mut self, span: &Span) {
        self.0
            .put(&span_key(span.addresses.end), &encode(&(span.len(), span.segment, span.offset)));
    }

    pub fn remove_span(&mut self, span: &Span) {
        self.0.delete(&span_key(span.addresses.end));
    }

    pub fn segments(&self) -> impl Iterator<Item = Result<ObjectInfo>> {
        self.0.map.within([SEGMENT], 1).map(|(_, value)| segment(value))
    }

    pub fn segment(&self, id: ObjectId) -> Result<Option<ObjectInfo>> {
        self.0.map.get(&segment_key(id)).map(segment).transpose()
    }

    pub fn segment_diff(&self, later: &Table) -> Result<SegmentDiff> {
        let mut diff = SegmentDiff::default();
        for (_, old, new) in
            self.0.map.diff(&later.0.map).filter(|it| it.0.first() == Some(&SEGMENT))
        {
            diff.removed.extend(old.map(segment).transpose()?);
            diff.added.extend(new.map(segment).transpose()?);
        }
        Ok(diff)
    }

    pub fn add_segment(&mut self, segment: &ObjectInfo) {
        self.0.put(&segment_key(segment.id), &encode(segment));
    }

    pub fn remove_segment(&mut self, id: ObjectId) {
        self.0.delete(&segment_key(id));
    }

    /// Removes those that are `gone`, with their spans.
    pub(super) fn remove_segments(&mut self, gone: impl Fn(&ObjectInfo) -> bool) -> Result<()> {
        let before = self.clone();
        let mut ids = BTreeSet::new();
        for segment in before.segments() {
            ids.extend(Some(segment?).filter(&gone).map(|segment| segment.id));
        }
        for span in before.spans(0) {
            Some(span?).filter(|it| ids.contains(&it.segment)).inspect(|it| self.remove_span(it));
        }
        ids.into_iter().for_each(|id| self.remove_segment(id));
        Ok(())
    }

    /// The operations that no commit has taken yet.
    pub fn take_log(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.0.log)
    }
}
