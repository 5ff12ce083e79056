//! Freeing the room that dead data takes, and rewriting segments in a new stripe set.
//!
//! Nothing counts references. `usage` walks a frozen tree, snapshots included, for the addresses in
//! use; a dead address never comes back, so that stays true however long it takes. `choice` picks the
//! segments to rewrite, `rewrite` copies their live data, and [`Cleaner`] owns when all that happens.

mod choice;
mod owner;
mod rewrite;
mod usage;

pub use choice::Effort;
pub use owner::Cleaner;
pub use usage::live_bytes;
