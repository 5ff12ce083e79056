//! The indexes of frames that were read last. All of them would take 256 MiB for each TiB.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::node::ObjectId;
use crate::store::frames::Frames;

pub struct Indexes {
    capacity: usize,
    inner: Mutex<Generations>,
}

/// When the young ones fill half of the room, the old ones go. One that is used is young again.
#[derive(Default)]
struct Generations {
    young: HashMap<ObjectId, Frames>,
    young_bytes: usize,
    old: HashMap<ObjectId, Frames>,
}

impl Indexes {
    pub fn new(capacity: usize) -> Indexes {
        Indexes { capacity, inner: Mutex::default() }
    }

    pub fn get(&self, id: ObjectId) -> Option<Frames> {
        let mut inner = self.inner.lock();
        if let Some(frames) = inner.young.get(&id) {
            return Some(frames.clone());
        }
        let frames = inner.old.remove(&id)?;
        drop(inner);
        self.insert(id, frames.clone());
        Some(frames)
    }

    pub fn insert(&self, id: ObjectId, frames: Frames) {
        let inner = &mut *self.inner.lock();
        inner.young_bytes += frames.weight();
        inner.young.insert(id, frames);
        if inner.young_bytes > self.capacity / 2 {
            inner.old = std::mem::take(&mut inner.young);
            inner.young_bytes = 0;
        }
    }
}
