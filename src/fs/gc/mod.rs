//! Freeing the room that dead data takes, and rewriting segments in a new stripe set.
//!
//! Nothing counts references. `usage` walks a frozen tree, snapshots included, for the addresses in
//! use; a dead address never comes back, so that stays true however long it takes. `choice` picks the
//! segments to rewrite, `step` paces the work, `rewrite` copies their live data, `interval` says how long
//! the next walk can wait, and [`Cleaner`] owns the `pass`, which is the work that is left. A `flush`
//! has the cleaner empty the fast nodes.

mod choice;
mod cleaner;
mod flush;
mod flush_state;
mod interval;
mod pass;
mod rewrite;
mod shares;
mod step;
mod usage;
mod weights;

#[cfg(test)]
pub use choice::Effort;
pub use cleaner::Cleaner;
pub use flush::Flusher;
pub use shares::{Shares, UsageCounter};
pub use usage::live_bytes;
