//! Copying live data out of segments.
//!
//! An old segment stays in the table until all its live data is in new ones that are on the nodes,
//! and stays on the nodes until that change is durable. So every byte is whole at every moment. A new
//! segment that too few nodes have taken replaces nothing.

use std::ops::Range;

use super::choice::least_margin;
use super::usage::SegmentUsage;
use crate::format::ObjectInfo;
use crate::fs::commit::{Committer, Swap};
use crate::fs::error::Error;
use crate::store::{Pin, ReadAhead, SegmentBuilder, Store, Stripe};
use crate::tree::Span;

/// Why rewriting cannot go on.
pub enum Stop {
    /// A new segment would survive fewer losses than its data must.
    Unprotected,
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Stop {
        Stop::Failed(error)
    }
}

/// A new segment that is being filled, and the old ones that it completes.
pub struct Rewriter<'a> {
    store: &'a Store,
    committer: &'a Committer,
    builder: Option<SegmentBuilder>,
    /// The segments with data in the builder, each with whether it is rewritten to gain room for a writer.
    sources: Vec<(ObjectInfo, bool)>,
    /// The addresses in the builder, in order.
    runs: Vec<Range<u64>>,
    /// How many of `runs` belong to the segments in `emptied`.
    complete_runs: usize,
    emptied: Vec<(Pin, Vec<Span>)>,
    /// Spans in earlier new segments, of the old one that was being copied when they filled up.
    carried: Vec<Span>,
}

impl<'a> Rewriter<'a> {
    pub fn new(store: &'a Store, committer: &'a Committer) -> Rewriter<'a> {
        let (sources, runs, emptied, carried) = Default::default();
        Rewriter {
            store,
            committer,
            builder: None,
            sources,
            runs,
            complete_runs: 0,
            emptied,
            carried,
        }
    }

    /// The bytes that have yet to take room on the nodes.
    pub fn waiting(&self) -> u64 {
        self.builder.as_ref().map_or(0, SegmentBuilder::len) as u64
    }

    pub fn read_live(&self, segment: &Pin, usage: &SegmentUsage) -> Result<Vec<u8>, Error> {
        for span in &usage.live {
            self.store.reader().prefetch(segment, span.offset..span.offset + span.len());
        }
        let mut bytes = vec![0; usage.live_bytes as usize];
        let mut at = 0;
        for span in &usage.live {
            let part = &mut bytes[at..][..span.len() as usize];
            self.store.reader().read(segment, span.offset, part, ReadAhead::Stream)?;
            at += part.len();
        }
        Ok(bytes)
    }

    /// Takes in a segment's live `bytes`. `gains_room` is as for [`least_margin`].
    pub fn add(
        &mut self,
        segment: Pin,
        usage: SegmentUsage,
        mut bytes: &[u8],
        gains_room: bool,
    ) -> Result<(), Stop> {
        for span in &usage.live {
            let mut addresses = span.addresses.clone();
            while !addresses.is_empty() {
                if self.builder.as_ref().is_some_and(|builder| builder.room() == 0) {
                    self.flush()?;
                }
                let builder = self.builder.get_or_insert_with(|| self.store.writer().new_segment());
                if self.sources.last() != Some(&(usage.segment, gains_room)) {
                    self.sources.push((usage.segment, gains_room));
                }
                if usage.segment.is_compressed() {
                    builder.keep_compressed();
                }
                let taken = builder.append(&bytes[..(addresses.end - addresses.start) as usize]);
                let end = addresses.start + taken as u64;
                // Runs of one old segment are joined; another's are not, since they may part ways.
                match self.runs[self.complete_runs..].last_mut() {
                    Some(last) if last.end == addresses.start => last.end = end,
                    _ => self.runs.push(addresses.start..end),
                }
                addresses.start = end;
                bytes = &bytes[taken..];
            }
        }
        self.complete_runs = self.runs.len();
        self.emptied.push((segment, usage.spans));
        Ok(())
    }

    /// Stores the new segment, and frees the old ones that it completes.
    pub fn flush(&mut self) -> Result<(), Stop> {
        let mut swap = Swap { old: std::mem::take(&mut self.emptied), ..Swap::default() };
        if let Some(builder) = self.builder.take() {
            let stripe = self.store.writer().seal(builder);
            let segment = *stripe.object().info();
            if let Err(stop) = self.store(&stripe) {
                self.store.catalog().retire([stripe.object().clone()]);
                return Err(stop);
            }
            let mut offset = 0;
            for addresses in self.runs.drain(..) {
                let span = Span { addresses, segment: segment.id, offset };
                offset += span.len();
                swap.spans.push(span);
            }
            swap.new.push(segment);
        }
        let unfinished = swap.spans.split_off(std::mem::take(&mut self.complete_runs));
        if !swap.old.is_empty() {
            swap.spans.append(&mut self.carried);
        }
        self.carried.extend(unfinished);
        Ok(self.committer.swap(swap)?)
    }

    fn store(&mut self, stripe: &Stripe) -> Result<(), Stop> {
        self.store.writer().write(stripe).map_err(Error::from)?;
        // Only now, since a node may have come back during the write, and been given the old ones.
        let protection = self.store.protection();
        let margin = protection.of_written(stripe.object());
        let is_kept = |(old, gains_room): (ObjectInfo, bool)| {
            margin >= least_margin(protection.of_old(&old), gains_room)
        };
        if self.sources.drain(..).all(is_kept) { Ok(()) } else { Err(Stop::Unprotected) }
    }
}
