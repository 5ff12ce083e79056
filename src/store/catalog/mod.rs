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

mod bad_blocks;
mod catalog;
mod checker;
mod damage_log;
mod damage_tracker;
mod damaged_copies;
mod index;
mod inventory;
mod listing;
mod losses;
mod object;
mod orphans;
mod pins;
mod repair_queue;
mod replica_state;
mod running_checks;
mod segments;
mod set_editor;
mod sorted_map;
mod summary;
mod unused;

pub use catalog::Catalog;
pub use listing::{Listing, list, list_packs};
pub use object::{Object, cut};
pub use pins::{Pin, SetPin};
pub use repair_queue::Running;
#[cfg(test)]
pub use replica_state::Lifecycle;
pub use replica_state::ReplicaState;
pub use running_checks::Reason;
pub use summary::Summary;
pub use unused::{delete_unused, make_room};
