//! Checked chunks of strips that were read ahead. The kernel caches the files themselves, so this
//! only has to bridge the time until a chunk is asked for, and the oldest goes first.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::piece::Piece;
use crate::node::ObjectId;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key {
    pub object: ObjectId,
    pub strip: usize,
    pub chunk: usize,
    /// A decoded chunk waits for plain ones and never the other way round, so none can deadlock.
    pub decoded: bool,
}

type Slot = Arc<OnceLock<Piece>>;

pub struct Cache {
    capacity: usize,
    inner: Mutex<Inner>,
}

#[derive(Default)]
struct Inner {
    slots: HashMap<Key, Slot>,
    order: VecDeque<(Key, usize)>,
    bytes: usize,
    misses: VecDeque<Key>,
}

impl Cache {
    pub fn new(capacity: usize) -> Cache {
        Cache { capacity, inner: Mutex::default() }
    }

    pub fn contains(&self, key: Key) -> bool {
        self.inner.lock().slots.contains_key(&key)
    }

    /// Notes a miss, and says whether one of the last few was for the same chunk.
    pub fn note_miss(&self, key: Key) -> bool {
        let misses = &mut self.inner.lock().misses;
        let again = misses.contains(&key);
        misses.truncate(7);
        misses.push_front(key);
        again
    }

    /// The chunk's slot, and whether it is new.
    pub fn reserve(&self, key: Key, len: usize) -> (Slot, bool) {
        let mut inner = self.inner.lock();
        if let Some(slot) = inner.slots.get(&key) {
            return (slot.clone(), false);
        }
        // Even a tiny chunk holds on to a few pages.
        let slot = Slot::default();
        let len = len + 8192;
        inner.slots.insert(key, slot.clone());
        inner.order.push_back((key, len));
        inner.bytes += len;
        while inner.bytes > self.capacity
            && let Some((oldest, len)) = inner.order.pop_front()
        {
            inner.slots.remove(&oldest);
            inner.bytes -= len;
        }
        (slot, true)
    }

    /// The chunk, loaded once however many ask. One with bad blocks is not kept, since a node may
    /// come back.
    pub fn get(&self, key: Key, len: usize, load: impl FnOnce() -> Piece) -> Piece {
        let piece = self.reserve(key, len).0.get_or_init(load).clone();
        if !piece.bad.is_empty() {
            self.forget(|kept| kept == key);
        }
        piece
    }

    pub fn forget(&self, unwanted: impl Fn(Key) -> bool) {
        let Inner { slots, order, bytes, .. } = &mut *self.inner.lock();
        for &(key, len) in order.iter().filter(|&&(key, _)| unwanted(key)) {
            slots.remove(&key);
            *bytes -= len;
        }
        order.retain(|&(key, _)| !unwanted(key));
    }
}
