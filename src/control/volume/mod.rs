//! A volume's directory on this machine: `volume.json`, the files beside it, the key, and the paths of nodes.

mod alerts;
mod atomic_write;
mod create;
mod damage_records;
mod locations;
mod paths;
mod rollback_anchor;
mod secret;
mod volume_file;

pub use alerts::Alerts;
pub use create::{NewVolume, Nodes, attach, init};
pub use locations::{check_nodes_writable, check_writable, is_node, new_locations};
pub use paths::{real_node_paths, real_path};
pub use secret::{guard_memory, keyring, named_key_file, read_secret};
pub use volume_file::{Secrets, Volume, VolumeLock, try_lock};
