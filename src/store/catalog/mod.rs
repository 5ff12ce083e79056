//! Which node holds what, which copies are damaged, and which objects are in use.
//!
//! [`Catalog`] has every object that may be on a node, from before it is first written until it is
//! deleted. It keeps them in groups that are alike in all of that, so a question about the whole
//! volume costs as much as there are groups, and no answer is ever out of date.
//!
//! What a member holds is known from the journal at first, and then from a check of its listing.
//!
//! Its parts share one lock, over the `inventory`. `checker` compares listings with it,
//! `damage_tracker` marks and counts what is found damaged, `damage_log` makes that last, `set_editor`
//! changes the stripe sets, and `unused` deletes what is no longer needed.
//!
//! An object is deleted only when a durable commit has dropped it and no [`Pin`] holds it. One
//! node's copy is also deleted once a settled record says that the node has left the object's set.

mod catalog;
mod checker;
mod checks;
mod damage;
mod damage_log;
mod damage_tracker;
mod holding;
mod index;
mod inventory;
mod leftovers;
mod listing;
mod losses;
mod object;
mod pins;
mod queue;
mod segments;
mod set_editor;
mod sorted;
mod summary;
mod tally;
mod unused;

pub use catalog::Catalog;
pub use checks::Reason;
#[cfg(test)]
pub use holding::Life;
pub use holding::ReplicaState;
pub use listing::{Listing, list, list_packs};
pub use object::{Object, cut};
pub use pins::{Pin, SetPin};
pub use queue::Running;
pub use summary::Summary;
pub use unused::{delete_unused, make_room};
