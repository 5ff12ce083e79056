//! Calls to nodes, with deadlines, and the clock and threads that they run on.
//!
//! [`Io`] knows nothing of members: it connects to a location, and times calls over such a [`Link`].

mod calls;
mod link;
mod metered;
mod reserve;
mod runtime;
mod stats;

pub use calls::{Calls, Connect, Enough, Io};
pub use link::Link;
pub use metered::IoCounters;
pub use reserve::{Claim, Wanted};
pub use runtime::{Runtime, Task, Threads, parallel};
pub use stats::{Counts, LATENCY_BOUNDS, Stats};
