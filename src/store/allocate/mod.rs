//! Which stripe set each new segment goes to, and how large it may be.
//!
//! Each class of writes fills one set at a time, so that a file stays on few disks. [`Allocator`] owns how
//! much more that set gets, and asks the pool for the next one.

mod allocator;

pub use allocator::{Allocation, Allocator, CHUNK_BLOCKS};
