//! The read cache: copies on the fast nodes of data that is on the bulk nodes, so that those can sleep.
//!
//! A copy is a segment that no commit names, so it is checksummed and encrypted like any other, and the
//! next mount deletes it. An address never changes its bytes, so no copy is ever out of date.

mod entries;
mod read_cache;
mod wanted;

pub use read_cache::{ReadCache, Use};
