//! What is alive in each segment of a frozen tree.

use std::collections::BTreeMap;

use crate::fs::state::versions;
use crate::node::ObjectId;
use crate::store::{Data, Pin};
use crate::tree::{Files, Malformed, SnapshotId, Span, Tree};

/// A segment, all the spans that lead to it, and the parts of those that are alive.
pub struct Usage {
    pub segment: Pin,
    pub spans: Vec<Span>,
    pub live: Vec<Span>,
    pub live_bytes: u64,
}

impl Usage {
    /// The stored bytes that are alive.
    pub fn live_stored(&self, data: &Data) -> u64 {
        data.stored_share(
            &self.segment,
            self.live.iter().map(|span| span.offset..span.offset + span.len()),
        )
    }
}

/// The bytes that files and all snapshots but `without` hold.
pub fn live_bytes(tree: &Tree, without: Option<SnapshotId>) -> Result<u64, Malformed> {
    Ok(Files::addresses(versions(tree, without))?.iter().map(|range| range.end - range.start).sum())
}

/// In order of id.
pub fn scan(tree: &Tree, pin: impl Fn(ObjectId) -> Option<Pin>) -> Result<Vec<Usage>, Malformed> {
    let live = Files::addresses(versions(tree, None))?;
    let mut usage = BTreeMap::new();
    for info in tree.table.segments() {
        let id = info?.id;
        if let Some(segment) = pin(id) {
            usage.insert(id, Usage { segment, spans: Vec::new(), live: Vec::new(), live_bytes: 0 });
        }
    }
    for span in tree.table.spans(0) {
        let span = span?;
        let Some(usage) = usage.get_mut(&span.segment) else { continue };
        let len = usage.segment.info().len;
        if span.offset + span.len() > len {
            return Err(Malformed("span"));
        }
        let from = live.partition_point(|range| range.end <= span.addresses.start);
        for range in live[from..].iter().take_while(|range| range.start < span.addresses.end) {
            let part = span.clip(range);
            usage.live_bytes += part.len();
            usage.live.push(part);
        }
        if usage.live_bytes > len {
            return Err(Malformed("span"));
        }
        usage.spans.push(span);
    }
    Ok(usage.into_values().collect())
}
