//! What is alive in each segment of a frozen tree. Live bytes are counted for all segments, and live spans
//! are listed for a few at a time.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use super::choice::Candidate;
use super::interval::cost;
use crate::format::ObjectInfo;
use crate::node::ObjectId;
use crate::store::{Store, WriteClass};
use crate::tree::{Files, Forest, Malformed, Span, Table, Tree};

/// The most spans that are listed at once, unless one segment has more.
const MOST_SPANS: usize = 1 << 18;
const LEAST_SHORTLIST: usize = 4096;

/// A segment, all the spans that lead to it, and the parts of those that are alive.
pub struct SegmentUsage {
    pub segment: ObjectInfo,
    pub spans: Vec<Span>,
    pub live: Vec<Span>,
    pub live_bytes: u64,
    /// As [`Candidate::is_reclaimable`].
    pub is_reclaimable: bool,
    pub class: WriteClass,
    pub is_flushed: bool,
}

impl SegmentUsage {
    /// The stored bytes that are alive.
    pub fn live_stored(&self, store: &Store) -> Option<u64> {
        let ranges = self.live.iter().map(|span| span.offset..span.offset + span.len());
        Some(store.reader().stored_share(&store.catalog().segment(self.segment.id)?, ranges))
    }
}

fn total(addresses: &[Range<u64>]) -> u64 {
    addresses.iter().map(|range| range.end - range.start).sum()
}

/// The bytes that files and snapshots hold.
pub fn live_bytes(tree: &Tree) -> Result<u64, Malformed> {
    Ok(total(&Files::addresses(tree.forest.versions())?.0))
}

/// The stored bytes that `addresses` account for, if each segment compresses evenly. What is in no
/// segment yet counts in full.
pub fn stored_bytes(table: &Table, addresses: &[Range<u64>]) -> Result<u64, Malformed> {
    let mut saved = 0.0;
    for span in table.spans(0) {
        let span = span?;
        let live: u64 = live_parts(&span, addresses).map(|part| part.len()).sum();
        if live > 0
            && let Some(info) = table.segment(span.segment)?
        {
            saved += live as f64 * (1.0 - info.stored_len() as f64 / info.len.max(1) as f64);
        }
    }
    Ok(total(addresses).saturating_add_signed(-saved.round() as i64))
}

/// One walk of the tree. Segments go by their place in the table.
pub struct MarkPhase {
    table: Table,
    addresses: Vec<Range<u64>>,
    pub ids: Vec<ObjectId>,
    /// With lengths as they are before compression, and no flags.
    pub segments: Vec<Candidate>,
    pub cost: Duration,
}

fn live_parts<'a>(span: &'a Span, live: &'a [Range<u64>]) -> impl Iterator<Item = Span> + 'a {
    let from = live.partition_point(|range| range.end <= span.addresses.start);
    let overlapping = live[from..].iter().take_while(|range| range.start < span.addresses.end);
    overlapping.map(|range| span.clip(range))
}

impl MarkPhase {
    /// What is `frozen` for a flush is alive too.
    pub fn run(tree: Tree, frozen: Option<&Forest>) -> Result<MarkPhase, Malformed> {
        let (addresses, pages) =
            Files::addresses(tree.forests().chain(frozen).flat_map(Forest::versions))?;
        let table = tree.table.clone();
        drop(tree);
        let mut ids = Vec::new();
        let mut segments = Vec::new();
        for info in table.segments() {
            let info = info?;
            if ids.last().is_some_and(|&last| last >= info.id) {
                return Err(Malformed("segment entry"));
            }
            ids.push(info.id);
            segments.push(Candidate { len: info.len, ..Candidate::default() });
        }
        let mut next = 0;
        for span in table.spans(0) {
            let span = span?;
            // Most segments come in the order of their addresses.
            let found = if ids.get(next) == Some(&span.segment) {
                Ok(next)
            } else {
                ids.binary_search(&span.segment)
            };
            let Ok(at) = found else { continue };
            next = at + 1;
            let segment = &mut segments[at];
            segment.spans = segment.spans.saturating_add(1);
            for part in live_parts(&span, &addresses) {
                if segment.live == 0 {
                    segment.address = part.addresses.start;
                }
                segment.live = segment.live.saturating_add(part.len());
                segment.spans = segment.spans.saturating_add(1);
            }
            if span.offset + span.len() > segment.len || segment.live > segment.len {
                return Err(Malformed("span"));
            }
        }
        Ok(MarkPhase { cost: cost(pages, ids.len()), table, addresses, ids, segments })
    }

    /// All that files and snapshots hold, in segments or not.
    pub fn live_bytes(&self) -> u64 {
        total(&self.addresses)
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    /// Lists the spans of the first of the `wanted` segments, as many as fit in bounded memory.
    pub fn usage_of(&self, wanted: &[usize]) -> Result<Vec<SegmentUsage>, Malformed> {
        let mut places = HashMap::new();
        let mut usage = Vec::new();
        let mut spans = 0;
        for &at in wanted.iter().take(LEAST_SHORTLIST.max(self.ids.len() / 32)) {
            let segment = self.table.segment(self.ids[at])?.ok_or(Malformed("segment entry"))?;
            places.insert(segment.id, usage.len());
            let is_reclaimable = self.segments[at].is_reclaimable();
            usage.push(SegmentUsage {
                segment,
                spans: Vec::new(),
                live: Vec::new(),
                live_bytes: 0,
                is_reclaimable,
                class: self.segments[at].class,
                is_flushed: self.segments[at].is_flushed,
            });
            spans += self.segments[at].spans as usize;
            if spans >= MOST_SPANS {
                break;
            }
        }
        for span in self.table.spans(0).take_while(|_| !places.is_empty()) {
            let span = span?;
            let Some(usage) = places.get(&span.segment).map(|&at| &mut usage[at]) else { continue };
            for part in live_parts(&span, &self.addresses) {
                usage.live_bytes += part.len();
                usage.live.push(part);
            }
            usage.spans.push(span);
        }
        Ok(usage)
    }
}
