//! The decisions of a pool: what disks hold, where new data goes, and what should move.
//!
//! A pool is many stripe sets, each a layout and the node at each of its positions. Everything here
//! is a pure function of its arguments. Nodes count from 0, and a mask has one bit for each.
//! A set has at most `n - k` positions in one domain, and no answer given here breaks that.

mod arrange;
mod auto;
mod capacity;
mod choose;
mod domains;
mod evacuate;
mod planner;
mod policy;
mod rebalance;
mod set;
mod simplex;
#[cfg(test)]
mod tests;

pub use auto::{Filling, HOT_PERCENT, NodeFill, is_young, ready};
pub use choose::Choice;
pub use domains::{can_lose_domains, domain_holding_majority};
pub use planner::Planner;
pub use policy::{Infeasible, Policy};
pub use set::{Move, Set, repair_traffic};
