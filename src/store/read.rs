//! Reading an object's data, and reading ahead.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::cache::Key;
use super::fetch::Piece;
use super::object::cut;
use super::roster::{Seats, State};
use super::{Error, Object, Result, Store};
use crate::node::frame::{self, PAYLOAD};

/// The unit of reading ahead: 1 MiB of a strip.
pub const CHUNK_BLOCKS: usize = 256;

/// How much more than was asked for is worth reading.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    Exact,
    /// The whole chunk, once a second read falls in it. Small files are read with their neighbours.
    Nearby,
    /// The whole chunk.
    Stream,
}

/// Cuts a range of the data into chunks, each with its range of that chunk's payload.
fn chunks(
    object: &Object,
    range: Range<usize>,
) -> impl Iterator<Item = (Key, Range<usize>)> + use<> {
    let id = object.info.id;
    object.cut(range).flat_map(move |(strip, range)| {
        let key = move |chunk| Key { object: id, strip, chunk, decoded: false };
        cut(range, CHUNK_BLOCKS * PAYLOAD).map(move |(chunk, range)| (key(chunk), range))
    })
}

fn blocks_of(object: &Object, key: Key) -> Range<usize> {
    key.chunk * CHUNK_BLOCKS..object.blocks().min((key.chunk + 1) * CHUNK_BLOCKS)
}

impl Store {
    /// Fills `out` with the data from `offset` on: the right bytes, or an error.
    pub fn read(
        self: &Arc<Self>,
        object: &Arc<Object>,
        offset: u64,
        out: &mut [u8],
        reach: Reach,
    ) -> Result<()> {
        if offset.checked_add(out.len() as u64).is_none_or(|end| end > object.info.len) {
            return Err(Error::Unreadable);
        }
        self.note_use();
        self.read_once(object, offset as usize, out, reach).or_else(|error| {
            // A node may have come back since it was last looked for.
            if self.look_for_the_absent() | self.ask_every_holder(object) {
                self.read_once(object, offset as usize, out, reach)
            } else {
                Err(error)
            }
        })
    }

    /// [`Store::read`], waiting as a write would for nodes that have only just gone.
    pub fn read_patiently(
        self: &Arc<Self>,
        object: &Arc<Object>,
        offset: u64,
        out: &mut [u8],
        reach: Reach,
    ) -> Result<()> {
        let until = self.runtime().now() + self.settings().patience;
        let mut checked = false;
        loop {
            let result = self.read(object, offset, out, reach);
            if result.is_ok() {
                return result;
            }
            if !checked {
                // A file that has just vanished may have gone with its whole disk.
                let now = self.runtime().now();
                let bereft = self.roster.read().select(|seat| seat.calm_at > now);
                self.check(bereft, super::watch::INTERVAL);
                checked = true;
            }
            if !self.await_return(object, until) {
                return result;
            }
        }
    }

    /// Says whether a holder of `object` that left a short while ago has come back before `until`.
    fn await_return(self: &Arc<Self>, object: &Object, until: Duration) -> bool {
        let mut awaited = Seats::default();
        loop {
            let now = self.runtime().now();
            let roster = self.roster.read();
            if roster.at_least(State::Readable).and(awaited).count() > 0 {
                return true;
            }
            awaited = roster.holders(object).and(roster.select(|seat| {
                let lately = seat.left_at.is_some_and(|at| now < at + self.settings().patience);
                seat.state == State::Away && lately
            }));
            drop(roster);
            if awaited.count() == 0 || now >= until {
                return false;
            }
            self.runtime().sleep(Duration::from_millis(50));
            self.look_for_the_absent();
        }
    }

    /// A reader's listings go out of date as the writer works, so before it gives up it tries the
    /// nodes that lacked the object. Says whether there are any.
    fn ask_every_holder(&self, object: &Object) -> bool {
        if self.writer.is_some() {
            return false;
        }
        let roster = self.roster.read();
        let mut holding = object.holding.lock();
        let untried =
            roster.holders(object).and(roster.at_least(State::Readable)).without(holding.have);
        untried.iter().for_each(|seat| holding.set(seat, true, true));
        untried.count() > 0
    }

    fn read_once(
        self: &Arc<Self>,
        object: &Arc<Object>,
        offset: usize,
        mut out: &mut [u8],
        reach: Reach,
    ) -> Result<()> {
        for (key, range) in chunks(object, offset..offset + out.len()) {
            let needed = range.start / PAYLOAD..range.end.div_ceil(PAYLOAD);
            let whole = reach == Reach::Stream
                || self.is_cached(key)
                || reach == Reach::Nearby && self.cache.missed_again(key);
            let (piece, skipped) = if whole {
                (self.chunk(object, key), 0)
            } else {
                let first = key.chunk * CHUNK_BLOCKS;
                let blocks = first + needed.start..first + needed.end;
                (self.load(object, &[key.strip], &blocks, None).remove(0), needed.start)
            };
            if piece.bad.iter().any(|block| needed.contains(&(block + skipped))) {
                return Err(Error::Unreadable);
            }
            let part;
            (part, out) = out.split_at_mut(range.len());
            frame::gather(&piece.bytes, range.start - skipped * PAYLOAD, part);
        }
        Ok(())
    }

    fn is_cached(&self, key: Key) -> bool {
        self.cache.contains(key) || self.cache.contains(Key { decoded: true, ..key })
    }

    fn plain_chunk(self: &Arc<Self>, object: &Arc<Object>, key: Key) -> Piece {
        let blocks = blocks_of(object, key);
        self.cache.get(key, object.bytes_of(&blocks).len(), || {
            self.fetch(object, key.strip, &blocks, None)
        })
    }

    /// A decode takes its inputs from the cache too, so a stream reads no strip twice.
    fn chunk(self: &Arc<Self>, object: &Arc<Object>, key: Key) -> Piece {
        let decoded = Key { decoded: true, ..key };
        if !self.cache.contains(decoded) {
            let plain = self.plain_chunk(object, key);
            if plain.bad.is_empty() {
                return plain;
            }
        }
        let blocks = blocks_of(object, key);
        self.cache.get(decoded, object.bytes_of(&blocks).len(), || {
            let fetch = move |store: &Arc<Store>, object: &Arc<Object>, strip| {
                store.plain_chunk(object, Key { strip, ..key })
            };
            self.gather(object, &[key.strip], &blocks, fetch).remove(0)
        })
    }

    /// Starts to read a range of the data that is about to be asked for.
    pub fn prefetch(self: &Arc<Self>, object: &Arc<Object>, range: Range<u64>) {
        for (key, _) in
            chunks(object, range.start as usize..range.end.min(object.info.len) as usize)
        {
            if !self.is_cached(key)
                && self.cache.reserve(key, object.bytes_of(&blocks_of(object, key)).len()).1
            {
                let (store, object) = (self.clone(), object.clone());
                self.runtime().spawn(Box::new(move || drop(store.chunk(&object, key))));
            }
        }
    }

    /// The ranges of the data that cannot be read now.
    pub(super) fn unreadable(self: &Arc<Self>, object: &Arc<Object>) -> Vec<Range<u64>> {
        let mut ranges = Vec::new();
        for (strip, range) in object.cut(0..object.info.len as usize) {
            let start = strip * object.strip_payload();
            let bad = self.load(object, &[strip], &(0..object.blocks()), None).remove(0).bad;
            let payload =
                bad.into_iter().map(|block| block * PAYLOAD..range.end.min((block + 1) * PAYLOAD));
            ranges.extend(
                payload
                    .filter(|run| !run.is_empty())
                    .map(|run| (start + run.start) as u64..(start + run.end) as u64),
            );
        }
        ranges
    }
}
