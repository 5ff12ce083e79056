//! Background work, and the commands that see it to its end.
//!
//! Each kind of work is a [`Worker`] that takes one bounded step at a time. The scheduler gives each a
//! thread. A command that waits takes the same steps beside them, and the simulation takes them from
//! a seed, so there is one way in which each thing gets done.

mod change;
mod current_fs;
mod drain;
mod flush;
mod open_volume;
mod repair;
mod scheduler;
mod scrub;
mod secure;
mod settings;
mod steer;
mod worker;
mod workers;

pub use change::{Unfinished, begin_change, change, unfinished_change};
pub use flush::{begin_flush, flush};
pub use open_volume::OpenVolume;
pub use repair::{KINDS, begin_repair, repair};
pub use scrub::{Scrubbed, begin_scrub, scrub};
pub use secure::{await_bulk_nodes, secure};
pub use settings::{add_key, remove_key, set_options};
pub use steer::{Order, Refused, steer};
pub use worker::Report;
#[cfg(test)]
pub use {
    worker::{Next, Worker},
    workers::{Cache, Checkpointer, Clean, Commit, Probe, Rebuild, RollbackAnchor, Scrub},
};
