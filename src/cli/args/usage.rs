//! The error that gives exit status 2.

/// Arguments that are wrong whatever the state of the world.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);
