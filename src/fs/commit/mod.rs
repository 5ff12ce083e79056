//! Making operations durable, and reading them back.
//!
//! [`Committer`] owns how far the nodes have come, and which pack holds each page of the tree. A commit
//! stores the segments that its operations name, then one journal record. A checkpoint stores the
//! pages that have changed, and starts a new journal with the roots.

mod committer;
mod packs;
mod payload;
mod recover;

pub use committer::{Committer, Swap};
pub use packs::Packs;
pub use recover::{Loaded, Recovered, recover};
