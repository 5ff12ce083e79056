//! Commands that work on the files in a volume.

pub mod export;
pub mod snapshot;
