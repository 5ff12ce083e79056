//! When background work may go on, and how fast it does.
//!
//! [`Pacer`] holds back the jobs that are paused, shares the volume's rate among the rest, and measures
//! each one's speed. Metadata never waits for it, since a node needs that to vote.

mod budget;
mod pacer;

pub use pacer::Pacer;
