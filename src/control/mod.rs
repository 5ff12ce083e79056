//! Status and admin requests to a volume, mounted or not, and the daemon that serves a mount.
//!
//! One process at a time holds the lock on a volume's directory and writes to the volume. A command goes to
//! that process through a socket in the directory, or takes the lock itself for as long as it runs.

pub mod api;
pub mod client;
pub mod daemon;
pub mod ipc;
pub mod messages;
pub mod monitor;
mod service;
pub mod stream;
pub mod transfer;
pub mod volume;
