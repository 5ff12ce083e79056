//! The data log: file data that the table does not cover yet.
//!
//! [`DataLog`] owns the open segment, and the sealed ones on their way to the nodes. Addresses are handed
//! out in order and never again, so these hold the highest ones, end to end.

mod burst;
mod data_log;
mod sealed;
mod tail;

pub use data_log::DataLog;
pub use sealed::Sealed;
pub use tail::Tail;
