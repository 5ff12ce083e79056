//! Reading a range of an object's stored bytes, through the cache where that pays.

use std::ops::Range;
use std::sync::Arc;

use super::cache::{Cache, Key};
use super::fetch::{Fetcher, Meter};
use super::piece::Piece;
use super::window::Window;
use crate::node::block::PAYLOAD;
use crate::store::allocate::CHUNK_BLOCKS;
use crate::store::catalog::{Object, Pin, cut};
use crate::store::cluster::MemberSet;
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

/// Cuts a range of the stored bytes into chunks, each with its range of that chunk's payload.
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

/// `load` is given a chunk and some blocks of its strip. It returns at least those, and the number of its first.
fn gather(
    object: &Object,
    range: Range<usize>,
    load: impl Fn(Key, Range<usize>) -> (Piece, usize),
) -> Result<Window> {
    let mut window = Window::starting_at(range.start);
    for (key, within) in chunks(object, range) {
        let start = key.chunk * CHUNK_BLOCKS * PAYLOAD + within.start;
        let needed = start / PAYLOAD..(start + within.len()).div_ceil(PAYLOAD);
        let (piece, first) = load(key, needed.clone());
        if piece.bad.iter().any(|block| needed.contains(&(first + block))) {
            return Err(Error::Unreadable);
        }
        let skip = start - first * PAYLOAD;
        window.push(piece.bytes, skip..skip + within.len());
    }
    Ok(window)
}

pub struct Reader {
    fetcher: Fetcher,
    cache: Cache,
}

impl Reader {
    pub fn new(fetcher: Fetcher, cache_bytes: usize) -> Reader {
        Reader { fetcher, cache: Cache::new(cache_bytes) }
    }

    /// One attempt to get `range`.
    pub fn read(
        self: &Arc<Self>,
        object: &Pin,
        range: Range<usize>,
        reach: Reach,
    ) -> Result<Window> {
        gather(object, range, |key, blocks| {
            let whole = match reach {
                Reach::Stream => true,
                _ if self.is_cached(key) => true,
                Reach::Nearby => self.cache.note_miss(key),
                Reach::Exact => false,
            };
            if whole {
                (self.chunk(object, key), key.chunk * CHUNK_BLOCKS)
            } else {
                (self.fetcher.load(object, &[key.strip], &blocks, None).remove(0), blocks.start)
            }
        })
    }

    /// The same, past the cache and without the copies on `shunned`.
    pub fn read_without(
        &self,
        object: &Pin,
        range: Range<usize>,
        shunned: MemberSet,
        meter: Option<&Meter>,
    ) -> Result<Window> {
        let fetcher = self.fetcher.without(shunned);
        gather(object, range, |key, blocks| {
            (fetcher.load(object, &[key.strip], &blocks, meter.cloned()).remove(0), blocks.start)
        })
    }

    /// Drops what it has of an object whose blocks have turned out to lie.
    pub fn forget(&self, object: &Object) {
        self.cache.forget(|key| key.object == object.info().id);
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
            let reader = self.clone();
            let pin = object.clone();
            let fetch = move |strip| reader.plain_chunk(&pin, Key { strip, ..key });
            self.fetcher.gather(object, &[key.strip], &blocks, fetch).remove(0)
        })
    }

    pub fn prefetch(self: &Arc<Self>, object: &Pin, range: Range<usize>, runtime: &dyn Runtime) {
        for (key, _) in chunks(object, range).filter(|&(key, _)| !self.is_cached(key)) {
            let (_, is_new) =
                self.cache.reserve(key, object.bytes_of(&blocks_of(object, key)).len());
            if is_new {
                let reader = self.clone();
                let object = object.clone();
                runtime.spawn(Box::new(move || drop(reader.chunk(&object, key))));
            }
        }
    }
}
