//! Keeping objects and stripe sets in the volume while they are in use.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::object::Object;
use crate::node::Name;

/// How often each object is pinned. Its lock comes after all others.
#[derive(Clone, Default)]
pub struct Pins(Arc<Mutex<HashMap<Name, usize>>>);

impl Pins {
    /// To be called under the catalog's lock, so that no object is pinned as it is deleted.
    pub fn pin(&self, object: Object) -> Pin {
        *self.0.lock().entry(object.name()).or_default() += 1;
        Pin(Arc::new(Pinned { object, pins: self.clone() }))
    }

    pub fn holds(&self, name: Name) -> bool {
        self.0.lock().contains_key(&name)
    }
}

struct Pinned {
    object: Object,
    pins: Pins,
}

impl Drop for Pinned {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.pins.0.lock().entry(self.object.name()) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

/// Keeps an object on the nodes, even if a commit drops it meanwhile.
#[derive(Clone)]
pub struct Pin(Arc<Pinned>);

impl Deref for Pin {
    type Target = Object;

    fn deref(&self) -> &Object {
        &self.0.object
    }
}

/// Keeps a stripe set in the volume, and room on its nodes, for a segment that is still being filled.
pub struct SetPin {
    promised: Arc<AtomicU64>,
    bytes: u64,
}

impl SetPin {
    pub(super) fn new(promised: &Arc<AtomicU64>, bytes: u64) -> SetPin {
        assert!(bytes > 0, "a set is in use while anything is promised");
        promised.fetch_add(bytes, Ordering::SeqCst);
        SetPin { promised: promised.clone(), bytes }
    }
}

impl Drop for SetPin {
    fn drop(&mut self) {
        self.promised.fetch_sub(self.bytes, Ordering::SeqCst);
    }
}
