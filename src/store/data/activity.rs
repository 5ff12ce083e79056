//! Whether users are reading or writing, so that background work can give way.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::store::io::Runtime;

/// Users count as busy for this many milliseconds after a read or a write.
const BUSY_MILLIS: u64 = 200;

pub struct Activity {
    runtime: Arc<dyn Runtime>,
    /// In milliseconds of the runtime's clock.
    busy_until: AtomicU64,
}

impl Activity {
    pub fn new(runtime: Arc<dyn Runtime>) -> Activity {
        Activity { runtime, busy_until: AtomicU64::new(0) }
    }

    fn millis(&self) -> u64 {
        self.runtime.now().as_millis() as u64
    }

    pub(super) fn note(&self) {
        self.busy_until.store(self.millis() + BUSY_MILLIS, Ordering::Relaxed);
    }

    pub fn is_busy(&self) -> bool {
        self.millis() < self.busy_until.load(Ordering::Relaxed)
    }
}
