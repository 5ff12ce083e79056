//! Checked chunks of strips. The kernel caches the files themselves, so this only has to bridge the
//! time until a chunk is asked for.
//!
//! A chunk that was read ahead is *awaited* until its stream has got to it, and the others go first.
//! For awaited chunks alone the cache grows past its capacity: many streams that decode need a whole
//! segment each.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::piece::Piece;
use crate::node::ObjectId;

/// A stream that has not come for its chunk by then is taken to have ended.
const AWAITED_FOR: Duration = Duration::from_secs(20);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key {
    pub object: ObjectId,
    pub strip: usize,
    pub chunk: usize,
}

/// A decoded chunk waits for plain ones and never the other way round, so none can deadlock.
#[derive(Default)]
pub struct Slot {
    pub plain: OnceLock<Piece>,
    pub decoded: OnceLock<Piece>,
}

pub struct Cache {
    capacity: usize,
    /// How many times its capacity it holds at most.
    stretch: usize,
    state: Mutex<CacheState>,
}

struct Entry {
    slot: Arc<Slot>,
    len: usize,
    /// Its place in its queue.
    sequence: u64,
    awaited: Option<Awaited>,
}

#[derive(Clone, Copy)]
struct Awaited {
    /// How far into its payload a stream will read.
    end: usize,
    since: Duration,
}

/// The oldest first.
#[derive(Default)]
struct Queue {
    keys: BTreeMap<u64, Key>,
    bytes: usize,
}

#[derive(Default)]
struct CacheState {
    entries: HashMap<Key, Entry>,
    awaited: Queue,
    spent: Queue,
    last_sequence: u64,
    misses: VecDeque<Key>,
}

impl CacheState {
    fn queue(&mut self, entry: &Entry) -> &mut Queue {
        if entry.awaited.is_some() { &mut self.awaited } else { &mut self.spent }
    }

    fn remove(&mut self, key: Key) -> Option<Entry> {
        let entry = self.entries.remove(&key)?;
        let queue = self.queue(&entry);
        queue.keys.remove(&entry.sequence);
        queue.bytes -= entry.len;
        Some(entry)
    }

    fn insert(&mut self, key: Key, slot: Arc<Slot>, len: usize, awaited: Option<Awaited>) {
        self.last_sequence += 1;
        let entry = Entry { slot, len, sequence: self.last_sequence, awaited };
        let queue = self.queue(&entry);
        queue.keys.insert(entry.sequence, key);
        queue.bytes += len;
        self.entries.insert(key, entry);
    }

    /// The kernel's reads come a little out of order, so the latest of the spent always stay.
    fn victim(&self, capacity: usize, stretch: usize, now: Duration) -> Option<Key> {
        let bytes = self.awaited.bytes + self.spent.bytes;
        if bytes <= capacity {
            return None;
        }
        let oldest = |queue: &Queue| queue.keys.values().next().copied();
        let has_expired = |key: &Key| {
            self.entries[key].awaited.is_some_and(|awaited| awaited.since + AWAITED_FOR <= now)
        };
        if self.spent.bytes > capacity / 4 {
            oldest(&self.awaited).filter(has_expired).or(oldest(&self.spent))
        } else {
            oldest(&self.awaited).filter(|key| bytes > stretch * capacity || has_expired(key))
        }
    }
}

impl Cache {
    pub fn new(capacity: usize, stretch: usize) -> Cache {
        Cache { capacity, stretch, state: Mutex::default() }
    }

    pub fn contains(&self, key: Key) -> bool {
        self.state.lock().entries.contains_key(&key)
    }

    /// Notes a miss, and says whether one of the last few was for the same chunk.
    pub fn note_miss(&self, key: Key) -> bool {
        let misses = &mut self.state.lock().misses;
        let again = misses.contains(&key);
        misses.truncate(7);
        misses.push_front(key);
        again
    }

    /// The chunk's slot, and whether it is new. A stream may be about to read it up to `awaited`.
    pub fn reserve(
        &self,
        key: Key,
        len: usize,
        awaited: Option<usize>,
        now: Duration,
    ) -> (Arc<Slot>, bool) {
        let mut state = self.state.lock();
        if let Some(entry) = state.entries.get(&key).filter(|_| awaited.is_none()) {
            return (entry.slot.clone(), false);
        }
        let known = state.remove(key);
        let end = awaited.max(known.as_ref().and_then(|entry| Some(entry.awaited?.end)));
        let is_new = known.is_none();
        let slot = known.map(|entry| entry.slot).unwrap_or_default();
        // Even a tiny chunk holds on to a few pages.
        state.insert(key, slot.clone(), len + 8192, end.map(|end| Awaited { end, since: now }));
        drop(state);
        self.trim(now);
        (slot, is_new)
    }

    /// Lets go of what it has no more room or reason for.
    pub fn trim(&self, now: Duration) {
        let mut evicted = Vec::new();
        let mut state = self.state.lock();
        while let Some(victim) = state.victim(self.capacity, self.stretch, now) {
            evicted.push(state.remove(victim));
        }
        // Their memory is freed outside the lock.
        drop(state);
    }

    /// Notes that the chunk's payload has been read up to `end`.
    pub fn note_read(&self, key: Key, end: usize) {
        let mut state = self.state.lock();
        let awaited = state.entries.get(&key).and_then(|entry| entry.awaited);
        if awaited.is_some_and(|awaited| awaited.end <= end)
            && let Some(entry) = state.remove(key)
        {
            state.insert(key, entry.slot, entry.len, None);
        }
    }

    pub fn forget(&self, unwanted: impl Fn(Key) -> bool) {
        let mut state = self.state.lock();
        for key in Vec::from_iter(state.entries.keys().copied().filter(|&key| unwanted(key))) {
            state.remove(key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEN: usize = 8192;

    fn key(chunk: usize) -> Key {
        Key { object: ObjectId { writer: Default::default(), serial: 1 }, strip: 0, chunk }
    }

    fn kept(cache: &Cache) -> Vec<usize> {
        (0..100).filter(|&chunk| cache.contains(key(chunk))).collect()
    }

    #[test]
    fn a_fast_stream_does_not_push_out_what_a_slow_one_awaits() {
        let cache = Cache::new(8 * LEN, 4);
        cache.reserve(key(0), 0, Some(10), Duration::ZERO);
        cache.note_read(key(0), 9);
        for chunk in 1..50 {
            cache.reserve(key(chunk), 0, Some(10), Duration::ZERO);
            cache.note_read(key(chunk), 10);
        }
        assert_eq!(kept(&cache), [0, 43, 44, 45, 46, 47, 48, 49]);
        cache.reserve(key(50), 0, None, AWAITED_FOR);
        assert_eq!(kept(&cache), [43, 44, 45, 46, 47, 48, 49, 50]);
    }

    #[test]
    fn awaited_chunks_stretch_it_only_so_far() {
        let cache = Cache::new(8 * LEN, 4);
        for chunk in 0..100 {
            cache.reserve(key(chunk), 0, Some(10), Duration::ZERO);
        }
        assert_eq!(kept(&cache), Vec::from_iter(68..100));
        cache.trim(AWAITED_FOR);
        assert_eq!(kept(&cache), Vec::from_iter(92..100));
    }
}
