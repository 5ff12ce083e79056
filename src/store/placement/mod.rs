//! Stripe sets, what the nodes can hold, and what should move. Pure.
//!
//! A stripe set is a code and the node at each of its positions. A [`Pool`] is the nodes and the policy
//! for new sets. Capacity and moves follow from those and from plain facts about each node, which the
//! caller gathers. The arithmetic is that of [`crate::pool`], which `plan` uses too.

mod balance;
mod capacity;
mod coder;
mod forecast;
mod load;
mod pool;
mod recoding;
mod set;
mod sets;
mod usage;

pub use balance::{Balance, Decision};
pub use capacity::{Capacity, Cleanable, FastSpace, NodeRoom, Space};
pub use coder::Coder;
pub use forecast::{Departure, Forecast, FutureNodes, FuturePool, Newcomer};
pub use load::Load;
pub use pool::{Pick, Pool};
pub use set::{Ending, StripeSet};
pub use sets::{Sets, WriteClass};
pub use usage::{DiskSpace, NodeUsage, Presence, Sizes};
