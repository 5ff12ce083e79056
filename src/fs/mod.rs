//! The filesystem's operations, with no knowledge of FUSE.
//!
//! An operation changes the tree in memory under one lock, and adds its data to the open segment.
//! A commit cuts at one moment between operations, so a crash goes back to such a moment.
//!
//! Locks are taken in this order: cleaner, packs, committer, state. No node is called under `state`.

mod admission;
mod attributes;
mod checkpoint;
mod clean;
mod commit;
mod data;
mod directory;
mod error;
mod live;
mod open;
mod read;
mod recode;
mod scrub;
#[cfg(test)]
mod sim;
mod snapshot;
mod upkeep;
mod write;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

pub use attributes::{Changes, SetTime, XattrRule};
pub use directory::{Listed, NewFile, RenameRule};
pub use error::{Error, Result};
pub use live::Live;
pub use snapshot::SnapshotInfo;
pub(crate) use snapshot::is_frozen;
pub use upkeep::Report;
pub use write::{Allocate, Stamp};

use crate::store::Store;
use crate::tree::{Files, Ino, Inode, Time, Tree};

pub const MAX_NAME: usize = 255;
pub const MAX_FILE_SIZE: u64 = i64::MAX as u64;

/// A file as its users see it. Under `.snapshots`, `ino` is not the stored number.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attr {
    pub ino: Ino,
    pub inode: Inode,
}

pub struct Fs {
    store: Arc<Store>,
    state: Mutex<State>,
    committer: Mutex<commit::Committer>,
    packs: Mutex<checkpoint::Packs>,
    cleaner: Mutex<clean::Cleaner>,
    streams: Mutex<read::Streams>,
}

struct State {
    tree: Tree,
    data: data::Data,
    /// How often each inode has been handed to the caller and not forgotten. While that is above
    /// zero it may be open, so it outlives its last name.
    references: HashMap<Ino, u64>,
    /// Whether the last flush has begun, after which nothing more is accepted.
    closing: bool,
    /// Counts operations, so that an fsync can tell whether another's commit covered it.
    operations: u64,
    /// When the first operation that no commit has taken came in.
    dirty_since: Option<Duration>,
    /// Bytes that can be accepted before free space is worked out again.
    budget: u64,
    /// The bytes of the segments in the table.
    tabled: u64,
    /// Bytes that have died since the cleaner last looked.
    garbage: u64,
    /// Dead bytes that cleaning would free if space ran out.
    reclaimable: u64,
    /// The end of the data when the cleaner last looked. It saw only what was in the table.
    revisit_below: u64,
}

impl State {
    /// An inode of the live tree, to change it.
    fn inode(&self, ino: Ino) -> Result<Inode> {
        if snapshot::is_frozen(ino) {
            return Err(Error::ReadOnly);
        }
        stored(&self.tree.files, ino)
    }

    /// The count comes from stored sizes, so it is capped well short of overflow.
    fn add_garbage(&mut self, bytes: u64) {
        self.garbage = self.garbage.saturating_add(bytes).min(1 << 62);
    }

    fn changed(&mut self, store: &Store) {
        self.operations += 1;
        self.dirty_since.get_or_insert_with(|| store.runtime().now());
    }
}

fn stored(files: &Files, ino: Ino) -> Result<Inode> {
    files.inode(ino)?.ok_or(Error::NotFound)
}

impl Fs {
    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub fn is_read_only(&self) -> bool {
        self.store.settings().read_only
    }

    pub fn now(&self) -> Time {
        self.store.runtime().wall_clock().into()
    }
}
