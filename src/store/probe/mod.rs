//! Looking for trouble, and letting nodes back in.
//!
//! Open descriptors keep working after `rm -rf`, so loss has to be looked for. [`Prober`] starts
//! the probes and waits for them. `member_prober` makes each one, keeps the schedules, and tells the
//! cluster and the catalog what it finds. `faults` says whether a member may stay in use, and `admit`
//! lets one back in.

mod admit;
mod check;
mod faults;
mod member_prober;
mod prober;
mod reserve;
mod schedule;

pub use admit::check_unnamed_node;
pub use check::finish_checks;
pub use prober::Prober;
