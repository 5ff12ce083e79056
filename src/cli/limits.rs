//! The limits of a process that serves.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The usual soft limit is below what the connections of a node, or to many nodes, can take.
pub fn raise_open_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        log::warn!("cannot raise the limit on open files: {error}");
    }
}
