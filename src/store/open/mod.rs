//! Making a volume's nodes, and opening them: find them, choose the history, fence off earlier writers.
//!
//! Opening has two steps. [`open`] only reads, and [`Opening::take_over`] is the first to write, after
//! every check has passed. So a refusal changes nothing. Nothing here outlives the open.

mod candidate;
mod core;
mod create;
mod fast;
mod found;
mod locate;
mod node_scan;
mod open;
mod opening;
mod refusals;
mod unlock;

pub use candidate::{Candidate, examine_places, identify};
pub use core::Core;
pub use create::{check_policy, check_sites, create};
pub use fast::check_apart;
pub use open::{Opened, open};
pub use opening::Opening;
