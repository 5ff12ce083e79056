//! gfrfs pools disks, machines and buckets into one directory that survives losing several.
//!
//! The public API is the part that another storage system can use without FUSE: `scheme` says
//! who helps whom, and `code` encodes, decodes and repairs.

#[doc(hidden)]
pub mod cli;
pub mod code;
mod control;
mod crypto;
mod format;
mod fs;
mod fuse;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod jobs;
#[cfg(test)]
mod layers;
mod node;
mod pool;
pub mod scheme;
#[cfg(test)]
mod sim;
mod store;
mod tree;
