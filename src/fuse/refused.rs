//! Writes that have been refused. The kernel has put their bytes in its cache before it asks, and
//! newer kernels leave them there, so those pages are dropped before the error is sent.
//!
//! A page that a mapping has dirtied is written back as it is dropped. The refused bytes are cut out of
//! that write, and the rest of the page is kept.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::os::fd::RawFd;

use parking_lot::Mutex;

use super::invalidation::Invalidation;
use crate::tree::Ino;

/// The request holds the lock of its last page, if that was not cached and so shows nothing. An
/// invalidation that is blocked for this many milliseconds is taken to wait for that lock.
pub(super) const BLOCKED: u32 = 2;
/// The same, where it may be waiting for a dirty page to reach the daemon.
const BLOCKED_IF_MAPPED: u32 = 100;
/// The most that is kept without admission, until a write is admitted again.
const MOST_SALVAGED: u64 = 128 << 10;

#[derive(Default)]
pub(super) struct RefusedWrites(Mutex<RefusedState>);

#[derive(Default)]
struct RefusedState {
    /// The kernel makes one buffered write to a file at a time.
    writes: HashMap<Ino, (Range<u64>, Stage)>,
    written_back: u64,
    salvaged: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Waiting,
    Refused,
}

/// What is left of mapped pages without the bytes of another write, which is not stored.
pub(super) struct Remainder {
    pub parts: [Range<u64>; 2],
    pub other: Stage,
    /// Whether that write has overwritten a dirty page whole.
    pub has_lost_a_page: bool,
}

impl RefusedWrites {
    /// Notes a write that may yet be refused, until [`RefusedWrites::end`].
    pub fn note_waiting(&self, ino: Ino, bytes: Range<u64>) {
        self.0.lock().writes.insert(ino, (bytes, Stage::Waiting));
    }

    pub fn end(&self, ino: Ino) {
        self.0.lock().writes.remove(&ino);
    }

    /// Returns once no program can read `bytes` from the cache. Another thread must be listening.
    pub fn drop_pages(
        &self,
        connection: RawFd,
        ino: Ino,
        bytes: Range<u64>,
        may_be_mapped: bool,
    ) -> io::Result<()> {
        self.0.lock().writes.insert(ino, (bytes.clone(), Stage::Refused));
        let millis = if may_be_mapped { BLOCKED_IF_MAPPED } else { BLOCKED };
        let dropped = Invalidation::begin(connection, ino, bytes)
            .and_then(|it| it.wait(millis, || self.0.lock().written_back));
        self.end(ino);
        dropped
    }

    /// `None` unless the mapped `bytes` share a page with a write that waits or has been refused.
    pub fn remainder(&self, ino: Ino, bytes: Range<u64>, page: u64) -> Option<Remainder> {
        let mut state = self.0.lock();
        let (unstored, other) = state.writes.get(&ino)?.clone();
        if bytes.start >= unstored.end || bytes.end.next_multiple_of(page) <= unstored.start {
            return None;
        }
        state.written_back += 1;
        let cut = unstored.start.clamp(bytes.start, bytes.end)..unstored.end.min(bytes.end);
        let whole_pages_end = if cut.end == bytes.end { cut.end } else { cut.end - cut.end % page };
        Some(Remainder {
            parts: [bytes.start..cut.start, cut.end..bytes.end],
            other,
            has_lost_a_page: cut.start.next_multiple_of(page) < whole_pages_end,
        })
    }

    /// Takes `len` from what may be kept without admission, if that much is left.
    pub fn may_salvage(&self, len: u64) -> bool {
        let mut state = self.0.lock();
        let fits = state.salvaged + len <= MOST_SALVAGED;
        state.salvaged += if fits { len } else { 0 };
        fits
    }

    pub fn note_admitted(&self) {
        self.0.lock().salvaged = 0;
    }
}
