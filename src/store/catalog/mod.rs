//! Which node holds what, which copies are damaged, and which objects are in use.
//!
//! [`Catalog`] has every object that may be on a node, from before it is first written until it is
//! deleted. It keeps them in groups that are alike in all of that, so a question about the whole
//! volume costs as much as there are groups, and no answer is ever out of date.
//!
//! An object is deleted only when a durable commit has dropped it and no [`Pin`] holds it. One
//! node's copy is also deleted once a settled record says that the node has left the object's set.

mod damage;
mod index;
mod leftovers;
mod listing;
mod object;
mod owner;
mod queue;
mod summary;
mod unused;

pub use index::Holding;
#[cfg(test)]
pub use index::Life;
pub use listing::{Listing, list};
pub use object::{Object, Pin, SetPin, cut};
pub use owner::Catalog;
pub use queue::Running;
pub use summary::Summary;
pub use unused::delete_unused;
