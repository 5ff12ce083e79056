//! Making a volume's nodes, and opening them: find them, choose the history, fence off earlier writers.
//!
//! Opening has two steps. [`open`] only reads, and [`Arrivals::take_over`] is the first to write, after
//! every check has passed. So a refusal changes nothing. Nothing here outlives the open.

mod arrivals;
mod candidate;
mod checks;
mod create;
mod found;
mod locate;
mod steps;
mod unlock;
mod visit;

pub use arrivals::Arrivals;
pub use candidate::{Candidate, check_empty, examine, identify};
pub use create::{check_policy, create};
pub use found::Core;
pub use steps::{Opened, open};
