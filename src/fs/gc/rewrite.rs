//! Copying live data out of segments.
//!
//! An old segment stays in the table until all its live data is in new ones that are on the nodes,
//! and stays on the nodes until that change is durable. So every byte is whole at every moment. A new
//! segment that too few nodes have taken replaces nothing.
//!
//! New segments are stored in batches, since a hard disk syncs a batch as quickly as one. The next batch
//! is read and coded meanwhile, and one commit covers all that are stored.

use std::ops::Range;
use std::sync::{Arc, mpsc};

use super::choice::least_margin;
use super::usage::SegmentUsage;
use crate::format::ObjectInfo;
use crate::fs::cache::ReadCache;
use crate::fs::commit::{Committer, Swap};
use crate::fs::error::Error;
use crate::store::{
    self, Cause, Pin, ReadAhead, SegmentBuilder, Space, Store, Stripe, WriteClass, parallel,
};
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

/// The most new segments in a batch.
pub const BATCH: usize = 6;

/// A new segment, and what changes in the table once it is stored.
struct Coded {
    object: Pin,
    sources: Vec<(ObjectInfo, bool)>,
    swap: Swap,
}

/// The new segments that are being made, and the old ones that they complete.
pub struct Rewriter<'a> {
    store: &'a Arc<Store>,
    committer: &'a Committer,
    cache: &'a ReadCache,
    pub class: WriteClass,
    /// In order: those that are stored, those that are being sent, and those of the next batch.
    coded: Vec<Coded>,
    stored: usize,
    sending: Option<mpsc::Receiver<Vec<store::Result<()>>>>,
    batch: Vec<Stripe>,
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
    pub fn new(
        store: &'a Arc<Store>,
        committer: &'a Committer,
        cache: &'a ReadCache,
        class: WriteClass,
    ) -> Rewriter<'a> {
        let (sources, runs, emptied, carried) = Default::default();
        Rewriter {
            store,
            committer,
            cache,
            class,
            coded: Vec::new(),
            stored: 0,
            sending: None,
            batch: Vec::new(),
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
        let coded = self.coded[self.stored..].iter().map(|coded| coded.object.info().len);
        coded.sum::<u64>() + self.builder.as_ref().map_or(0, SegmentBuilder::len) as u64
    }

    /// Whether so many more bytes fit in the next batch. A batch is at most what the nodes' reserves
    /// hold for cleaning.
    pub fn batch_takes(&self, bytes: u64) -> bool {
        let writer = self.store.writer();
        let most = (BATCH as u64 * writer.segment_capacity(self.class))
            .min(writer.most_unstored(self.class) / 2);
        let coded = self.batch.iter().map(|stripe| stripe.object().info().len).sum::<u64>();
        let open = self.builder.as_ref().map_or(0, SegmentBuilder::len) as u64;
        self.batch.len() < BATCH && coded + open + bytes <= most
    }

    /// Begins to read the live data of a segment.
    pub fn prefetch(&self, usage: &SegmentUsage) {
        let Some(segment) = self.store.catalog().segment(usage.segment.id) else { return };
        for span in &usage.live {
            self.store.reader().prefetch(&segment, span.offset..span.offset + span.len());
        }
    }

    pub fn read_live(&self, segment: &Pin, usage: &SegmentUsage) -> Result<Vec<u8>, Error> {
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
                    self.seal();
                    if !self.batch_takes(self.store.writer().segment_capacity(self.class)) {
                        self.send_batch()?;
                    }
                }
                let builder =
                    self.builder.get_or_insert_with(|| self.store.writer().new_segment(self.class));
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

    /// Codes the segment that is being filled, and adds it to the batch.
    fn seal(&mut self) {
        let Some(builder) = self.builder.take() else { return };
        let stripe = self.store.writer().seal(builder);
        let segment = *stripe.object().info();
        let old = std::mem::take(&mut self.emptied);
        let mut swap = Swap { old, new: vec![segment], spans: Vec::new() };
        let mut offset = 0;
        for addresses in self.runs.drain(..) {
            let span = Span { addresses, segment: segment.id, offset };
            offset += span.len();
            swap.spans.push(span);
        }
        let unfinished = swap.spans.split_off(std::mem::take(&mut self.complete_runs));
        if !swap.old.is_empty() {
            swap.spans.append(&mut self.carried);
        }
        self.carried.extend(unfinished);
        let sources = std::mem::take(&mut self.sources);
        self.coded.push(Coded { object: stripe.object().clone(), sources, swap });
        self.batch.push(stripe);
    }

    /// Stores the new segments, and frees the old ones that they complete.
    pub fn flush(&mut self) -> Result<(), Stop> {
        self.seal();
        self.send_batch()?;
        self.await_batch()?;
        self.commit_stored()?;
        // These had nothing live.
        Ok(self
            .committer
            .swap(Swap { old: std::mem::take(&mut self.emptied), ..Swap::default() })?)
    }

    /// Whether the second copies of its data would be missed, by writers or in `df`. The reserve
    /// covers only one batch.
    fn takes_much_room(&self) -> bool {
        let bytes: u64 = self.coded.iter().map(|coded| coded.object.info().len).sum();
        let Space { total, free, before_recoding, .. } = self.store.space().now();
        bytes > (free.min(before_recoding) / 2).min(total / 100)
            || self.store.space().is_short_of_reserve()
    }

    /// Begins to store the next batch, once the last is stored.
    fn send_batch(&mut self) -> Result<(), Stop> {
        self.await_batch()?;
        if self.stored > 0 && self.takes_much_room() {
            self.commit_stored()?;
            self.store.prober().refresh_space();
        }
        if self.batch.iter().any(|stripe| !self.store.is_fast(stripe.object().info())) {
            self.store.wakes().keep_awake(Cause::Cleaning);
        }
        let (store, stripes) = (self.store.clone(), std::mem::take(&mut self.batch));
        let (sender, results) = mpsc::channel();
        self.sending = Some(results);
        self.store.runtime().spawn(Box::new(move || {
            let runtime = store.runtime().clone();
            let write = move |stripe| store.writer().write(&stripe);
            let written = parallel(&*runtime, BATCH, stripes, write);
            sender.send(written).expect("the rewriter waits for its batch");
        }));
        Ok(())
    }

    /// The results of the batch that was being sent, if any was.
    fn take_results(&mut self) -> Vec<store::Result<()>> {
        let wait = |results: mpsc::Receiver<_>| results.recv().expect("a batch reports its end");
        self.sending.take().map(wait).unwrap_or_default()
    }

    /// After a failure, the segments before it still count. Later ones may complete what it began.
    fn await_batch(&mut self) -> Result<(), Stop> {
        for written in self.take_results() {
            let kept = written
                .map_err(|error| Error::from(error).into())
                .and_then(|()| self.check_protection(&self.coded[self.stored]));
            if kept.is_err() {
                return self.commit_stored().and(kept);
            }
            self.stored += 1;
        }
        Ok(())
    }

    fn commit_stored(&mut self) -> Result<(), Stop> {
        let mut good = 0;
        let outcome = self.coded[..self.stored]
            .iter()
            .try_for_each(|coded| self.check_protection(coded).map(|()| good += 1));
        self.stored = 0;
        let mut all = Swap::default();
        for Coded { swap, .. } in self.coded.drain(..good) {
            all.old.extend(swap.old);
            all.new.extend(swap.new);
            all.spans.extend(swap.spans);
        }
        let leaves_fast =
            |(old, _): &&(Pin, _)| self.class != WriteClass::Fast && self.store.is_fast(old.info());
        let flushed = Vec::from_iter(all.old.iter().filter(leaves_fast).cloned());
        self.committer.swap(all)?;
        flushed.into_iter().for_each(|(segment, spans)| self.cache.keep_flushed(segment, &spans));
        outcome
    }

    /// It counts only just before the commit, since a node may come back and be given the old ones.
    fn check_protection(&self, coded: &Coded) -> Result<(), Stop> {
        let protection = self.store.protection();
        let margin = protection.of_written(&coded.object);
        let is_kept = |(old, gains_room): &(ObjectInfo, bool)| {
            margin >= least_margin(protection.of_old(old), *gains_room)
        };
        if coded.sources.iter().all(is_kept) { Ok(()) } else { Err(Stop::Unprotected) }
    }
}

impl Drop for Rewriter<'_> {
    /// Gives up the segments that have not entered the table.
    fn drop(&mut self) {
        for error in self.take_results().into_iter().filter_map(Result::err) {
            log::debug!("a segment that was given up could not be stored either: {error}");
        }
        self.store.catalog().retire(self.coded.drain(..).map(|coded| coded.object));
    }
}
