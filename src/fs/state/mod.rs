//! The filesystem as it is at this moment: the tree, the data log, and which inodes are open.
//!
//! [`FsState`] owns them, under the one lock of [`SharedState`]. No node is called while that is held. A
//! commit cuts between two holders of the lock, so a crash goes back to such a moment.

mod edit;
mod fs_state;
mod lock;
mod view;

pub use edit::Edit;
pub use fs_state::FsState;
pub use lock::{Locked, SharedState};
pub use view::{
    Attr, INODE_BITS, SNAPSHOTS, View, attr, handle, is_snapshots, is_top, snapshots_of, stored,
};
