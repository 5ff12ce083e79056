//! Replication: turning snapshots into patches, building snapshots of patches, and remembering targets.

mod header;
mod patch;
mod publish;
mod receive;
mod send;
mod standing;
mod targets;

pub use publish::Published;
pub use receive::Receiver;
pub use send::{Outgoing, Version};
pub use standing::Offer;
pub use targets::{News, Targets};
#[cfg(any(test, fuzzing))]
pub use {header::Header, patch::try_items};
