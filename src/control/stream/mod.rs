//! The stream of `send` and `receive`, which `docs/internals/replication.md` defines.

mod frame;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod receive;
mod send;

pub use frame::Frame;
pub use receive::{Receiving, receive};
pub use send::{Sink, send};
