//! Copying files between a volume and somewhere else, without a mount.

mod export;

pub use export::export;
