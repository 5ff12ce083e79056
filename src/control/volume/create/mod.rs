//! Writing a `volume.json`: for a new volume, or anew from the nodes of one that exists.

mod attach;
mod directory;
mod init;
mod unfinished;

pub use attach::attach;
pub use init::{NewVolume, Nodes, init};
