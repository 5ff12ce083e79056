//! `replicate`, and its far end. The two exchange lines of JSON and streams, over the pipes of a command.

mod lines;
mod peer;
mod replicate;
mod serve;

pub use peer::Address;
pub use replicate::{Replicated, Replication};
pub use serve::serve;
