//! Stripe sets, and what the nodes can hold. Pure.
//!
//! A stripe set is a code and the node at each of its positions. Capacity follows from a set and from
//! plain facts about each node, which the caller gathers.

mod capacity;
mod coder;
mod forecast;
mod set;

pub use capacity::{Capacity, Measured, NodeUsage, Presence, Sizes, Space};
pub use coder::Coder;
pub use forecast::{Forecast, Outlook};
pub use set::StripeSet;
