//! Looking for trouble, and letting nodes back in.
//!
//! Open descriptors keep working after `rm -rf`, so loss has to be looked for. [`Prober`] owns the
//! schedule: when each member is probed and listed next. What it finds, it tells the cluster and the
//! catalog. A member that is in use is judged by `verdict`; one that is not goes through `admit`.

mod admit;
mod check;
mod prober;
mod reserve;
mod schedule;
mod verdict;

pub use admit::doubt_copies;
pub use check::finish_checks;
pub use prober::Prober;
