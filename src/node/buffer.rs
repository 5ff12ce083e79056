//! Page-aligned buffers, which direct I/O needs. Large ones are reused, because faulting in fresh
//! memory costs more than coding it.

use std::ops::{Deref, DerefMut};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::pages::{GRAIN, Pages};

pub const ALIGN: usize = 4096;
/// A batch of segments is freed at once, and wanted again soon after.
const POOL_BYTES: usize = 192 << 20;
/// What the pool keeps once it is left alone.
const IDLE_BYTES: usize = 64 << 20;
const IDLE_AFTER: Duration = Duration::from_secs(2);

/// Unused memory, the oldest first.
static POOL: Mutex<Vec<Spare>> = Mutex::new(Vec::new());

struct Spare {
    /// The size that it is kept for.
    size: usize,
    since: Instant,
    pages: Pages,
}

/// Aligned memory that starts with arbitrary contents: fill all of it before it leaves the process.
pub struct Buffer {
    memory: Memory,
    len: usize,
}

enum Memory {
    /// With the offset of the first aligned byte.
    Small(Vec<u8>, usize),
    Pooled(Pages),
}

/// Eight sizes to a doubling waste little, and still meet again.
fn pooled_size(len: usize) -> usize {
    len.next_multiple_of(len.next_power_of_two() / 16).next_multiple_of(GRAIN)
}

fn take(size: usize) -> Pages {
    let mut pool = POOL.lock();
    if let Some(at) = pool.iter().rposition(|spare| spare.size == size) {
        return pool.remove(at).pages;
    }
    drop(pool);
    let mut fresh = Pages::map(size).into_iter();
    let first = fresh.next().expect("a mapping has a range");
    fresh.for_each(|spare| keep(size, spare));
    first
}

fn keep(size: usize, pages: Pages) {
    if pages.len() > POOL_BYTES {
        return;
    }
    POOL.lock().push(Spare { size, since: Instant::now(), pages });
    Buffer::trim_pool();
}

impl Buffer {
    pub fn new(len: usize) -> Buffer {
        let memory = if len < GRAIN {
            let bytes = vec![0; len + ALIGN];
            let start = bytes.as_ptr().addr().wrapping_neg() % ALIGN;
            Memory::Small(bytes, start)
        } else {
            Memory::Pooled(take(pooled_size(len)))
        };
        Buffer { memory, len }
    }

    /// Gives back the memory that is not worth keeping for later buffers.
    pub fn trim_pool() {
        let mut pool = POOL.lock();
        let mut total: usize = pool.iter().map(|spare| spare.pages.len()).sum();
        let is_surplus = |spare: &&Spare| {
            let before = total;
            total -= spare.pages.len();
            before > POOL_BYTES || before > IDLE_BYTES && spare.since.elapsed() > IDLE_AFTER
        };
        let count = pool.iter().take_while(is_surplus).count();
        let _evicted: Vec<Spare> = pool.drain(..count).collect();
        // Unmapping is slow, so it happens outside the lock.
        drop(pool);
    }

    /// The parts end to end.
    pub fn concat(parts: &[Bytes]) -> Buffer {
        let mut buffer = Buffer::new(parts.iter().map(Bytes::len).sum());
        let mut at = 0;
        for part in parts {
            buffer[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        buffer
    }

    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Memory::Pooled(pages) = std::mem::replace(&mut self.memory, Memory::Small(vec![], 0))
        {
            keep(pooled_size(self.len), pages);
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.memory {
            Memory::Small(bytes, start) => &bytes[*start..][..self.len],
            Memory::Pooled(pages) => &pages[..self.len],
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::Small(bytes, start) => &mut bytes[*start..][..self.len],
            Memory::Pooled(pages) => &mut pages[..self.len],
        }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
