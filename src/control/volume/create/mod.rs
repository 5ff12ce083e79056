//! Writing a `volume.json`: for a new volume, or for one that only its nodes remember.

mod attach;
mod directory;
mod init;
mod unfinished;

pub use attach::attach;
pub use init::{NewVolume, Nodes, init};
