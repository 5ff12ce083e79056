//! Reading a range of an object's stored bytes, through the cache where that pays.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::cache::{Cache, Key, Slot};
use super::fetch::{Fetcher, Meter};
use super::piece::Piece;
use super::window::Window;
use crate::node::block::PAYLOAD;
use crate::store::allocate::CHUNK_BLOCKS;
use crate::store::catalog::{Object, Pin, cut};
use crate::store::cluster::MemberSet;
use crate::store::error::{Error, Result};
use crate::store::io::Runtime;
use crate::store::setup::Settings;

/// How much more than was asked for is worth reading.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReadAhead {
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
        let key = move |chunk| Key { object: id, strip, chunk };
        cut(range, CHUNK_BLOCKS * PAYLOAD).map(move |(chunk, range)| (key(chunk), range))
    })
}

fn blocks_of(object: &Object, key: Key) -> Range<usize> {
    key.chunk * CHUNK_BLOCKS..object.blocks().min((key.chunk + 1) * CHUNK_BLOCKS)
}

/// `load` is given a chunk, a range of its payload, and the blocks of the strip that hold that. It returns at least those, and the number of its first.
fn gather(
    object: &Object,
    range: Range<usize>,
    load: impl Fn(Key, &Range<usize>, Range<usize>) -> (Piece, usize),
) -> Result<Window> {
    let mut window = Window::starting_at(range.start);
    for (key, within) in chunks(object, range) {
        let start = key.chunk * CHUNK_BLOCKS * PAYLOAD + within.start;
        let needed = start / PAYLOAD..(start + within.len()).div_ceil(PAYLOAD);
        let (piece, first) = load(key, &within, needed.clone());
        if piece.bad.iter().any(|block| needed.contains(&(first + block))) {
            return Err(Error::Unreadable);
        }
        let skip = start - first * PAYLOAD;
        window.push(piece.bytes, skip..skip + within.len());
    }
    Ok(window)
}

/// The inputs of some decodes. They stay here whatever the cache lets go of, so none is read twice.
type Inputs = Arc<Mutex<HashMap<Key, Arc<Slot>>>>;

pub struct ChunkReader {
    fetcher: Fetcher,
    cache: Cache,
    runtime: Arc<dyn Runtime>,
}

impl ChunkReader {
    pub fn new(fetcher: Fetcher, settings: &Settings, runtime: Arc<dyn Runtime>) -> ChunkReader {
        let cache = Cache::new(settings.cache_bytes, settings.cache_stretch);
        ChunkReader { fetcher, cache, runtime }
    }

    pub fn fetcher(&self) -> &Fetcher {
        &self.fetcher
    }

    /// Decides whether a read takes the whole chunk, which the next decision then knows.
    fn takes_whole(&self, key: Key, read_ahead: ReadAhead) -> bool {
        match read_ahead {
            ReadAhead::Stream => true,
            _ if self.cache.contains(key) => true,
            ReadAhead::Nearby => self.cache.note_miss(key),
            ReadAhead::Exact => false,
        }
    }

    /// The same, for all of `range`: whether it passes the cache by.
    pub fn bypasses_cache(
        &self,
        object: &Object,
        range: Range<usize>,
        read_ahead: ReadAhead,
    ) -> bool {
        !chunks(object, range).any(|(key, _)| self.takes_whole(key, read_ahead))
    }

    /// One attempt to get `range`.
    pub fn read(
        self: &Arc<Self>,
        object: &Pin,
        range: Range<usize>,
        read_ahead: ReadAhead,
    ) -> Result<Window> {
        gather(object, range, |key, within, blocks| {
            if self.takes_whole(key, read_ahead) {
                let (slot, _) = self.reserve(object, key, None);
                let piece = self.chunk(object, key, &slot, Inputs::default());
                self.cache.note_read(key, within.end);
                (piece, key.chunk * CHUNK_BLOCKS)
            } else {
                (self.fetcher.load(object, &[key.strip], &blocks, None).remove(0), blocks.start)
            }
        })
    }

    /// The same, past the cache and without the copies on `excluded`.
    pub fn read_without(
        &self,
        object: &Pin,
        range: Range<usize>,
        excluded: MemberSet,
        meter: Option<&Meter>,
    ) -> Result<Window> {
        let fetcher = self.fetcher.without(excluded);
        gather(object, range, |key, _, blocks| {
            (fetcher.load(object, &[key.strip], &blocks, meter.cloned()).remove(0), blocks.start)
        })
    }

    pub fn trim_cache(&self) {
        self.cache.trim(self.runtime.now());
    }

    /// Drops what it has of an object whose blocks have turned out to lie.
    pub fn forget(&self, object: &Object) {
        self.cache.forget(|key| key.object == object.info().id);
    }

    fn reserve(&self, object: &Object, key: Key, awaited: Option<usize>) -> (Arc<Slot>, bool) {
        let len = object.bytes_of(&blocks_of(object, key)).len();
        self.cache.reserve(key, len, awaited, self.runtime.now())
    }

    /// What its copies have. It is fetched once however many ask, unless they had bad blocks.
    fn plain_chunk(&self, object: &Pin, key: Key, slot: &Slot) -> Piece {
        let fetch = || self.fetcher.fetch(object, key.strip, &blocks_of(object, key), None);
        match slot.plain.get() {
            Some(piece) if !piece.bad.is_empty() => fetch(),
            _ => slot.plain.get_or_init(fetch).clone(),
        }
    }

    /// A decode takes its inputs from the cache too, so a stream reads no strip twice.
    fn chunk(self: &Arc<Self>, object: &Pin, key: Key, slot: &Slot, inputs: Inputs) -> Piece {
        if slot.decoded.get().is_none() {
            let plain = self.plain_chunk(object, key, slot);
            if plain.bad.is_empty() {
                return plain;
            }
        }
        let decode = || {
            let reader = self.clone();
            let pin = object.clone();
            let fetch = move |strip| {
                let key = Key { strip, ..key };
                let reserve = || reader.reserve(&pin, key, None).0;
                let slot = inputs.lock().entry(key).or_insert_with(reserve).clone();
                reader.plain_chunk(&pin, key, &slot)
            };
            self.fetcher.gather(object, &[key.strip], &blocks_of(object, key), fetch).remove(0)
        };
        let decoded = slot.decoded.get_or_init(decode).clone();
        if !decoded.bad.is_empty() {
            // A node may come back.
            self.cache.forget(|kept| kept == key);
        }
        decoded
    }

    pub fn prefetch(self: &Arc<Self>, object: &Pin, range: Range<usize>) {
        // All are awaited before any is read, or a decode would take the later ones for spent.
        let reserve = |(key, within): (Key, Range<usize>)| {
            let (slot, is_new) = self.reserve(object, key, Some(within.end));
            is_new.then_some((key, slot))
        };
        let inputs = Inputs::default();
        for (key, slot) in Vec::from_iter(chunks(object, range).filter_map(reserve)) {
            let (reader, object, inputs) = (self.clone(), object.clone(), inputs.clone());
            self.runtime.spawn(Box::new(move || drop(reader.chunk(&object, key, &slot, inputs))));
        }
    }
}
