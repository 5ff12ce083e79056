//! Memory straight from the kernel, in huge pages where it has them. They are much cheaper to fault
//! in and to pin for direct I/O, and a disk fills one in a single piece.

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

const HUGE_PAGE: usize = 2 << 20;
/// A multiple of the page size on every machine that Linux runs this on.
pub const GRAIN: usize = 64 << 10;

/// A mapped range that nothing else refers to. It starts and ends on a multiple of [`GRAIN`].
pub struct Pages {
    start: *mut u8,
    len: usize,
}

// SAFETY: it owns its bytes, as a `Box<[u8]>` does.
unsafe impl Send for Pages {}
// SAFETY: as above.
unsafe impl Sync for Pages {}

impl Pages {
    /// One or more ranges of at least `len` zeros each: as many as share a huge page.
    pub fn map(len: usize) -> Vec<Pages> {
        let len = len.next_multiple_of(GRAIN);
        let shared = len == GRAIN || (HUGE_PAGE / 4..=HUGE_PAGE / 2).contains(&len);
        let total = if shared { HUGE_PAGE } else { len };
        let mut rest = Pages::aligned(total);
        // SAFETY: this advice changes no contents. A kernel without huge pages refuses it, which
        // is fine.
        unsafe { madvise(rest.start.cast(), total, Advice::LinuxHugepage) }.ok();
        let mut all: Vec<Pages> = (1..total / len).map(|_| rest.take(len)).collect();
        all.push(rest);
        all
    }

    fn aligned(len: usize) -> Pages {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let padded = len + HUGE_PAGE;
        // SAFETY: the kernel picks the address, so no other memory is touched.
        let mapped =
            unsafe { mmap_anonymous(std::ptr::null_mut(), padded, access, MapFlags::PRIVATE) };
        let Ok(start) = mapped else { handle_alloc_error(Layout::new::<[u8; HUGE_PAGE]>()) };
        let mut all = Pages { start: start.cast(), len: padded };
        drop(all.take(start.addr().wrapping_neg() % HUGE_PAGE));
        all.take(len)
    }

    /// Splits off the first `len` bytes, which must be whole pages.
    fn take(&mut self, len: usize) -> Pages {
        assert!(len <= self.len);
        let first = Pages { start: self.start, len };
        self.start = self.start.wrapping_add(len);
        self.len -= len;
        first
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        if self.len == 0 {
            return;
        }
        // SAFETY: the range is ours alone, and no borrow of it is left.
        if let Err(error) = unsafe { munmap(self.start.cast(), self.len) } {
            log::debug!("cannot give memory back: {error}");
        }
    }
}

impl Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range is mapped, initialized and ours.
        unsafe { std::slice::from_raw_parts(self.start, self.len) }
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.len) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_aligned_apart_and_outlive_their_neighbours() {
        for (len, count) in
            [(1, 32), (GRAIN + 1, 1), (512 << 10, 4), (600_000, 3), (1 << 20, 2), (5_000_000, 1)]
        {
            let mut all = Pages::map(len);
            assert_eq!(all.len(), count);
            assert_eq!(all[0].as_ptr().addr() % HUGE_PAGE, 0);
            for (mark, pages) in (1..).zip(&mut all) {
                assert!(pages.len() >= len && (pages.as_ptr().addr() | pages.len()) % GRAIN == 0);
                assert!(pages.iter().all(|&byte| byte == 0));
                pages.fill(mark);
            }
            for (mark, pages) in (1..).zip(all) {
                assert!(pages.iter().all(|&byte| byte == mark));
            }
        }
    }
}
