//! Filling the cache, and giving its room back. Its locks come after the state's.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::entries::{Entries, Rank};
use super::wanted::Wanted;
use crate::fs::error::Result;
use crate::fs::state::SharedState;
use crate::store::{Cause, FastSpace, Pin, ReadAhead, Store, WriteClass};
use crate::tree::Span;

/// A file of up to this size is cached when it is first read.
const SMALL_FILE: u64 = 4 << 20;
const FARTHEST: u64 = 1 << 30;

/// How a file is being read.
#[derive(Clone, Copy)]
pub struct Use {
    pub file_size: u64,
    pub is_stream: bool,
}

pub struct ReadCache {
    store: Arc<Store>,
    state: Arc<SharedState>,
    entries: Mutex<Entries>,
    wanted: Mutex<Wanted>,
    /// What the fast nodes can hold, or 0 while they take no copies.
    size: AtomicU64,
}

/// The room that the cache leaves free for writers.
fn floor(space: FastSpace) -> u64 {
    space.total / 8
}

impl ReadCache {
    pub fn new(store: Arc<Store>, state: Arc<SharedState>) -> ReadCache {
        let (entries, wanted, size) = Default::default();
        ReadCache { store, state, entries, wanted, size }
    }

    fn size(&self) -> u64 {
        self.size.load(Ordering::Relaxed)
    }

    /// The most that a stream may have fetched ahead. It is 0 without a cache.
    pub fn farthest(&self) -> u64 {
        (self.size() / 4).min(FARTHEST)
    }

    /// A stream through a large file must not push out what is small.
    fn is_worth_keeping(&self, read: Use) -> bool {
        !read.is_stream || read.file_size <= (self.size() / 16).max(SMALL_FILE)
    }

    /// A copy of the data at `address`: its segment, its offset there, and the address at which it ends.
    /// A read that is only ahead has no `Use`.
    pub fn find(&self, address: u64, read: Option<Use>) -> Option<(Pin, u64, u64)> {
        self.entries.lock().find(address, read.is_some_and(|read| self.is_worth_keeping(read)))
    }

    /// Notes that `addresses` are being read from the bulk nodes.
    pub fn note_miss(&self, addresses: Range<u64>, read: Use) {
        if self.size() > 0 && self.is_worth_keeping(read) {
            let wanted = &mut *self.wanted.lock();
            if read.file_size <= SMALL_FILE || wanted.is_read_again(addresses.clone()) {
                wanted.add(addresses, Rank::Kept);
            }
        }
    }

    /// Has `addresses` copied for a stream that will get to them.
    pub fn fetch_ahead(&self, addresses: Range<u64>) {
        self.wanted.lock().add(addresses, Rank::Passing);
    }

    /// Keeps a fast segment that a flush has emptied, where it lies.
    pub fn keep_flushed(&self, segment: Pin, spans: &[Span]) {
        if self.store.cluster().members().takes_fast_data() {
            self.store.catalog().set_cached(&segment, true);
            self.entries.lock().insert(segment, spans, Rank::Passing);
        }
    }

    /// Lets go of the segments that `next` gives, and says whether there were any.
    fn release(&self, mut next: impl FnMut(&mut Entries) -> Option<Pin>) -> bool {
        let mut any = false;
        let mut take = || next(&mut self.entries.lock());
        while let Some(segment) = take() {
            self.store.catalog().set_cached(&segment, false);
            any = true;
        }
        if any {
            self.store.prober().delete_unused();
        }
        any
    }

    /// Evicts what ranks up to `most`, until `bytes` are free above the floor. Says whether they are.
    fn make_room(&self, bytes: u64, most: Rank) -> bool {
        let lacking = || {
            let space = self.store.space().fast();
            space.map_or(u64::MAX, |space| (floor(space) + bytes).saturating_sub(space.free))
        };
        let mut left = lacking();
        let evict = |entries: &mut Entries| {
            let segment = (left > 0).then(|| entries.evict(most))??;
            left = left.saturating_sub(segment.info().stored_len());
            Some(segment)
        };
        if self.release(evict) { lacking() == 0 } else { left == 0 }
    }

    /// Gives way to a writer that is about to begin a segment.
    pub fn give_way(&self) {
        if !self.entries.lock().is_empty() {
            self.make_room(0, Rank::Kept);
        }
    }

    /// Drops what is spoilt or in the way. That is everything while the fast nodes take no data.
    pub fn trim(&self) {
        let members = self.store.cluster().members();
        let is_usable = members.takes_fast_data();
        let mut spoilt = self.store.catalog().spoilt_copies(&members);
        drop(members);
        let space = self.store.space().fast().filter(|_| is_usable);
        self.size.store(space.map_or(0, |space| space.total), Ordering::Relaxed);
        if space.is_none() {
            *self.wanted.lock() = Wanted::default();
            self.release(|entries| entries.evict(Rank::Kept));
        }
        self.release(|entries| {
            std::iter::from_fn(|| spoilt.pop()).find_map(|id| entries.remove(id))
        });
        self.entries.lock().limit_kept(self.size() / 4);
        self.give_way();
    }

    /// Trims, and copies one segment's worth. Says whether more may be waiting.
    pub fn step(&self) -> Result<bool> {
        self.trim();
        let capacity = self.store.writer().segment_capacity(WriteClass::Fast);
        let Some((addresses, rank)) = self.wanted.lock().take(capacity) else { return Ok(false) };
        let sources = self.sources(&addresses)?;
        if !sources.is_empty() && self.make_room(capacity, rank) {
            self.store.wakes().keep_awake(Cause::Read);
            self.copy(sources, rank)?;
        }
        Ok(true)
    }

    /// Where the bulk nodes have those of `addresses` that the cache lacks.
    fn sources(&self, addresses: &[Range<u64>]) -> Result<Vec<(Pin, Span)>> {
        let table = self.state.lock().tree().table.clone();
        let mut sources = Vec::new();
        for gap in addresses.iter().flat_map(|range| self.entries.lock().gaps(range)) {
            for span in table.spans(gap.start) {
                let span = span?;
                if span.addresses.start >= gap.end {
                    break;
                }
                let segment = self.store.catalog().segment(span.segment);
                let segment = segment.filter(|segment| !self.store.is_fast(segment.info()));
                sources.extend(segment.map(|segment| (segment, span.clip(&gap))));
            }
        }
        Ok(sources)
    }

    fn copy(&self, sources: Vec<(Pin, Span)>, rank: Rank) -> Result<()> {
        let (reader, writer) = (self.store.reader(), self.store.writer());
        let mut builder = writer.new_segment(WriteClass::Fast);
        if !builder.is_fast() {
            return Ok(());
        }
        let read_ahead = if rank == Rank::Passing { ReadAhead::Stream } else { ReadAhead::Nearby };
        for (segment, span) in sources.iter().filter(|_| rank == Rank::Passing) {
            reader.prefetch(segment, span.offset..span.offset + span.len());
        }
        let mut runs = Vec::new();
        for (segment, Span { addresses: Range { start, end }, offset, .. }) in sources {
            let mut bytes = vec![0; builder.room().min((end - start) as usize)];
            let cut = start + bytes.len() as u64;
            if cut < end {
                self.wanted.lock().add(cut..end, rank);
            }
            if !bytes.is_empty() {
                reader.read(&segment, offset, &mut bytes, read_ahead)?;
                builder.compress_as(Some(segment.info().is_compressed().then_some(0)));
                runs.push((start..cut, builder.len() as u64));
                builder.append(&bytes);
            }
        }
        let stripe = writer.seal(builder);
        let copy = stripe.object().clone();
        self.store.catalog().set_cached(&copy, true);
        if let Err(error) = writer.write(&stripe) {
            self.store.catalog().set_cached(&copy, false);
            self.store.catalog().retire([copy]);
            return Err(error.into());
        }
        let span = |(addresses, offset)| Span { addresses, segment: copy.info().id, offset };
        let spans = Vec::from_iter(runs.into_iter().map(span));
        self.entries.lock().insert(copy, &spans, rank);
        Ok(())
    }
}
