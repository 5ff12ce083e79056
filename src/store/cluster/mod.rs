//! The members of the volume as this process sees them, and the quorums that they make.
//!
//! [`Cluster`] owns them. Others read them as [`Members`], and change them only by telling the cluster
//! what has happened. Two state machines say what follows from that: `member_state` for one member, and
//! `membership` for the steps by which nodes join and leave. `commit_set` says when fast nodes commit alone.

mod arrival;
mod cancel;
mod cluster;
mod commit_set;
mod description;
mod disks;
mod drive;
mod locations;
mod member;
mod member_set;
mod member_state;
mod members;
mod membership;
#[cfg(test)]
mod planted;
mod reconfigure;
mod roles;
mod target;

pub use arrival::Arrival;
pub use cancel::Undo;
pub use cluster::Cluster;
pub use commit_set::{Obstacle, Reach};
pub use description::Started;
pub use disks::disk_names;
pub use locations::{InitialState, place_at_open, record_locations, relocate, swap_locations};
pub use member::Member;
pub use member_set::MemberSet;
pub use member_state::Demotion;
pub use members::Members;
pub use membership::Step;
#[cfg(test)]
pub use planted::Bug;
pub use reconfigure::{Plan, advance_change, begin_change, cancel_change};
pub use target::{Replica, Target};
