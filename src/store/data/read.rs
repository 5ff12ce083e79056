//! Reading a range of an object's data, through the cache where that pays.

use std::ops::Range;
use std::sync::Arc;

use super::cache::{Cache, Key};
use super::fetch::Fetcher;
use super::piece::Piece;
use crate::node::frame::{self, PAYLOAD};
use crate::store::allocate::CHUNK_BLOCKS;
use crate::store::catalog::{Object, Pin, cut};
use crate::store::error::{Error, Result};
use crate::store::io::Runtime;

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
    let id = object.info().id;
    object.cut(range).flat_map(move |(strip, range)| {
        let key = move |chunk| Key { object: id, strip, chunk, decoded: false };
        cut(range, CHUNK_BLOCKS * PAYLOAD).map(move |(chunk, range)| (key(chunk), range))
    })
}

fn blocks_of(object: &Object, key: Key) -> Range<usize> {
    key.chunk * CHUNK_BLOCKS..object.blocks().min((key.chunk + 1) * CHUNK_BLOCKS)
}

pub struct Reader {
    fetcher: Fetcher,
    cache: Cache,
}

impl Reader {
    pub fn new(fetcher: Fetcher, cache_bytes: usize) -> Reader {
        Reader { fetcher, cache: Cache::new(cache_bytes) }
    }

    /// One attempt to fill `out` with the data from `offset` on.
    pub fn read(
        self: &Arc<Self>,
        object: &Pin,
        offset: usize,
        mut out: &mut [u8],
        reach: Reach,
    ) -> Result<()> {
        for (key, range) in chunks(object, offset..offset + out.len()) {
            let needed = range.start / PAYLOAD..range.end.div_ceil(PAYLOAD);
            let whole = match reach {
                Reach::Stream => true,
                _ if self.is_cached(key) => true,
                Reach::Nearby => self.cache.note_miss(key),
                Reach::Exact => false,
            };
            let (piece, skipped) = if whole {
                (self.chunk(object, key), 0)
            } else {
                let first = key.chunk * CHUNK_BLOCKS;
                let blocks = first + needed.start..first + needed.end;
                (self.fetcher.load(object, &[key.strip], &blocks, None).remove(0), needed.start)
            };
            if piece.bad.iter().any(|block| needed.contains(&(block + skipped))) {
                return Err(Error::Unreadable);
            }
            let (part, rest) = out.split_at_mut(range.len());
            frame::gather(&piece.bytes, range.start - skipped * PAYLOAD, part);
            out = rest;
        }
        Ok(())
    }

    fn is_cached(&self, key: Key) -> bool {
        self.cache.contains(key) || self.cache.contains(Key { decoded: true, ..key })
    }

    fn plain_chunk(&self, object: &Pin, key: Key) -> Piece {
        let blocks = blocks_of(object, key);
        let fetch = || self.fetcher.fetch(object, key.strip, &blocks, None);
        self.cache.get(key, object.bytes_of(&blocks).len(), fetch)
    }

    /// A decode takes its inputs from the cache too, so a stream reads no strip twice.
    fn chunk(self: &Arc<Self>, object: &Pin, key: Key) -> Piece {
        let decoded = Key { decoded: true, ..key };
        if !self.cache.contains(decoded) {
            let plain = self.plain_chunk(object, key);
            if plain.bad.is_empty() {
                return plain;
            }
        }
        let blocks = blocks_of(object, key);
        self.cache.get(decoded, object.bytes_of(&blocks).len(), || {
            let (reader, pin) = (self.clone(), object.clone());
            let fetch = move |strip| reader.plain_chunk(&pin, Key { strip, ..key });
            self.fetcher.gather(object, &[key.strip], &blocks, fetch).remove(0)
        })
    }

    pub fn prefetch(self: &Arc<Self>, object: &Pin, range: Range<usize>, runtime: &dyn Runtime) {
        for (key, _) in chunks(object, range).filter(|&(key, _)| !self.is_cached(key)) {
            let (_, is_new) =
                self.cache.reserve(key, object.bytes_of(&blocks_of(object, key)).len());
            if is_new {
                let (reader, object) = (self.clone(), object.clone());
                runtime.spawn(Box::new(move || drop(reader.chunk(&object, key))));
            }
        }
    }
}
