//! The members of the volume as this process sees them, and the quorums that they make.
//!
//! [`Cluster`] owns them. Others read them as [`Members`], and change them only by telling the cluster
//! what has happened. Two state machines say what follows from that: `state` for one member, and
//! `membership` for the steps by which nodes join and leave.

mod cancel;
mod cluster;
mod disks;
mod member;
mod member_set;
mod members;
mod membership;
mod state;

pub use cancel::Undo;
pub use cluster::{Arrival, Cluster, Plan};
pub use disks::disk_names;
pub use member::Member;
pub use member_set::MemberSet;
pub use members::{Members, Replica, Target};
pub use membership::Step;
pub use state::Fall;
