//! Pages that programs may have dirtied through `mmap`, which the kernel hands over only later.
//!
//! The kernel does not say what is mapped. But a shared mapping that can be written keeps its file
//! open with `O_RDWR`, and a page is read before it is dirtied. So while a file is open in that way,
//! the holes that the kernel has read count as data.
//!
//! No `fs` call is made under the lock of the files, which a listing takes under that of `fs`.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Instant;

use fuser::Errno;
use parking_lot::Mutex;

use super::ranges::Ranges;
use crate::fs::{Attr, Error, Fs, Result};
use crate::tree::Ino;

#[derive(Default)]
struct Mappable {
    opens: usize,
    /// By page number.
    cached: Ranges,
}

pub(super) struct MappedPages {
    page: u64,
    files: Mutex<HashMap<Ino, Mappable>>,
    /// Each write of mapped pages holds a copy of the sender until it is done.
    writes: Mutex<(Sender<()>, Receiver<()>)>,
    waiter: Mutex<()>,
    lost: AtomicU64,
}

pub(super) fn has_holes(attr: &Attr) -> bool {
    attr.inode.allocated < attr.inode.size
}

impl MappedPages {
    pub fn new() -> MappedPages {
        // SAFETY: the call takes no pointer.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) }.max(4096) as u64;
        let writes = Mutex::new(mpsc::channel());
        MappedPages {
            page,
            files: Mutex::default(),
            writes,
            waiter: Mutex::default(),
            lost: 0.into(),
        }
    }

    pub fn page(&self) -> u64 {
        self.page
    }

    /// Notes that a write of mapped pages has failed. The kernel does not try again.
    pub fn note_lost(&self, ino: Ino, len: u64, errno: Errno) {
        if self.lost.fetch_add(len, Ordering::Relaxed) == 0 {
            let error = std::io::Error::from_raw_os_error(errno.code());
            log::error!(
                "pages that a program changed through mmap are lost, first in inode {}: {error}",
                ino.0
            );
        }
    }

    pub fn lost(&self) -> u64 {
        self.lost.load(Ordering::Relaxed)
    }

    /// Notes an open with `O_RDWR`, and says whether it is the only one.
    pub fn open(&self, ino: Ino) -> bool {
        let mut files = self.files.lock();
        let file = files.entry(ino).or_default();
        file.opens += 1;
        file.opens == 1
    }

    pub fn release(&self, ino: Ino) {
        let mut files = self.files.lock();
        if let Some(file) = files.get_mut(&ino) {
            file.opens -= 1;
            if file.opens == 0 {
                files.remove(&ino);
            }
        }
    }

    pub fn has(&self, ino: Ino) -> bool {
        self.files.lock().contains_key(&ino)
    }

    pub fn is_empty(&self) -> bool {
        self.files.lock().is_empty()
    }

    /// Notes that the kernel has read `bytes` into its cache.
    pub fn cache(&self, ino: Ino, bytes: Range<u64>) {
        if let Some(file) = self.files.lock().get_mut(&ino) {
            file.cached.insert(bytes.start / self.page..bytes.end.div_ceil(self.page));
        }
    }

    /// Notes that `bytes` become a hole. The kernel drops the pages that they cover whole, and keeps
    /// the two at their ends.
    pub fn punch(&self, ino: Ino, bytes: Range<u64>) {
        self.evict(ino, bytes.clone());
        self.cache(ino, bytes.start..bytes.start);
        self.cache(ino, bytes.end..bytes.end);
    }

    /// Notes that the kernel drops the pages that `bytes` cover whole.
    pub fn evict(&self, ino: Ino, bytes: Range<u64>) {
        if let Some(file) = self.files.lock().get_mut(&ino) {
            file.cached.remove(bytes.start.div_ceil(self.page)..bytes.end / self.page);
        }
    }

    /// The most that the file takes once its dirty pages have arrived.
    pub fn allocated(&self, Attr { ino, inode, .. }: &Attr) -> u64 {
        let pages = self.files.lock().get(ino).map_or(0, |file| file.cached.count());
        let cached = pages.saturating_mul(self.page);
        inode.allocated.saturating_add(cached).min(inode.size).max(inode.allocated)
    }

    /// Whether `bytes` share a page with others that may be mapped. After a copy, the kernel drops
    /// the pages at its ends whole, with whatever has just been stored in them.
    pub fn shares_a_page(&self, fs: &Fs, ino: Ino, bytes: Range<u64>) -> bool {
        let goes_on = || fs.attributes().attr(ino).is_ok_and(|attr| bytes.end < attr.inode.size);
        let is_partial = |offset: u64| !offset.is_multiple_of(self.page);
        self.has(ino) && (is_partial(bytes.start) || is_partial(bytes.end) && goes_on())
    }

    fn next_cached(&self, ino: Ino, offset: u64) -> Option<Range<u64>> {
        let pages = self.files.lock().get(&ino)?.cached.next(offset / self.page)?;
        Some(pages.start * self.page..pages.end.saturating_mul(self.page))
    }

    /// Where the next page begins that has data, or may have.
    fn next_data(&self, fs: &Fs, ino: Ino, offset: u64) -> Result<u64> {
        let cached = self.next_cached(ino, offset).map_or(u64::MAX, |cached| cached.start);
        let stored = match fs.reader().seek(ino, offset - offset % self.page, false) {
            Err(Error::PastEnd) => u64::MAX,
            found => found?,
        };
        Ok(cached.min(stored - stored % self.page).max(offset))
    }

    /// As [`Fs::seek`], but it calls no page a hole that may be dirty.
    pub fn seek(&self, fs: &Fs, ino: Ino, mut offset: u64, hole: bool) -> Result<u64> {
        if !self.has(ino) {
            return fs.reader().seek(ino, offset, hole);
        }
        let size = fs.attributes().attr(ino)?.inode.size;
        if offset >= size {
            return Err(Error::PastEnd);
        }
        if !hole {
            let found = self.next_data(fs, ino, offset)?;
            return if found < size { Ok(found) } else { Err(Error::PastEnd) };
        }
        while offset < size && self.next_data(fs, ino, offset)? == offset {
            let cached = self.next_cached(ino, offset).filter(|cached| cached.contains(&offset));
            let stored =
                fs.reader().seek(ino, offset, true)?.max(offset + 1).next_multiple_of(self.page);
            offset = stored.max(cached.map_or(0, |cached| cached.end));
        }
        Ok(offset.min(size))
    }

    /// Stands for a write of mapped pages, until it is dropped.
    pub fn begin_write(&self) -> Sender<()> {
        self.writes.lock().0.clone()
    }

    /// Waits for the writes that have begun, and says whether they ended in time.
    pub fn await_writes(&self, until: Instant) -> bool {
        let _alone = self.waiter.lock();
        let (sender, ended) = std::mem::replace(&mut *self.writes.lock(), mpsc::channel());
        drop(sender);
        ended.recv_timeout(until.saturating_duration_since(Instant::now()))
            == Err(RecvTimeoutError::Disconnected)
    }
}
