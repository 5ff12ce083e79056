//! The volume's history: choosing it from what the nodes hold, adding to it, and following a writer.
//!
//! [`Journal`] owns the end of the history. One record is in flight at a time, and goes to all nodes
//! at once, or to the fast ones while they are the commit set. A node that misses a record never gets it: it rejoins at the next checkpoint, which starts
//! a new journal. A record that misses its quorum ends the journal in the same way for everyone.
//!
//! Whether the journal is open, and which members have it, is part of the cluster's quorum and is kept there.

mod anchor;
mod copies;
mod elect;
mod follower;
mod job_log;
mod journal;
mod polling;

pub use copies::{Head, Journals, list_journals, read_journals};
pub use elect::elect;
pub use journal::{Journal, NewJournal, News};
