//! What an operation waits for before it may change anything: a quorum, memory, and room on the nodes.
//!
//! [`Admission`] owns the budget of free bytes. Whatever gets past it is kept until it is on the
//! nodes, and has room there.

mod admission;
mod cancel;
mod sync_share;

pub use admission::{Admission, ENTRY_COST};
pub use cancel::CancelToken;
