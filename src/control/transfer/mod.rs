//! Copying files between a volume and somewhere else, without a mount.

mod export;
mod held;
mod import;
mod replica;

pub use export::export;
pub use held::Held;
pub use import::Import;
pub use replica::{Address, Replicated, Replication, serve};
