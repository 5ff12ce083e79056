//! Commands that work on the files in a volume.

pub mod dataset;
pub mod export;
pub mod import;
pub mod receive;
pub mod replicate;
pub mod send;
pub mod snapshot;
