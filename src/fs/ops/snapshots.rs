//! Snapshots. Like any operation, each change here is durable after the next commit.

use super::limits::MAX_NAME;
use crate::fs::error::{Error, Result};
use crate::fs::gc::live_bytes;
use crate::fs::space::{Admission, ENTRY_COST};
use crate::fs::state::has_snapshot_numbers;
use crate::tree::{Snapshot, SnapshotId, Tree};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SnapshotInfo {
    pub name: String,
    /// Seconds since 1970.
    pub created: i64,
    /// The bytes of file data that only this snapshot holds, and that deleting it would free.
    pub unique_bytes: u64,
}

fn named(tree: &Tree, name: &str) -> Result<SnapshotId> {
    tree.find_snapshot(name.as_bytes()).ok_or_else(|| Error::NoSnapshot { name: name.into() })
}

pub struct Snapshots<'a>(pub(in crate::fs) &'a Admission);

impl Snapshots<'_> {
    /// Keeps the tree as it is now.
    pub fn create(&self, name: &str) -> Result<()> {
        if name.len() > MAX_NAME
            || matches!(name, "" | "." | "..")
            || name.contains(|c: char| c == '/' || c.is_control())
        {
            return Err(Error::SnapshotName { name: name.into(), longest: MAX_NAME });
        }
        let mut state = self.0.begin(ENTRY_COST)?;
        if named(state.tree(), name).is_ok() {
            return Err(Error::SnapshotExists { name: name.into() });
        }
        if !has_snapshot_numbers(state.tree()) {
            return Err(Error::SnapshotsUsedUp);
        }
        let now = state.now();
        state.tree_mut().create_snapshot(name, now)?;
        Ok(())
    }

    pub fn delete(&self, name: &str) -> Result<()> {
        let mut state = self.0.begin_regardless(0)?;
        let id = named(state.tree(), name)?;
        // Freeing its pages can take a while, so that waits until the state is unlocked.
        let last_use = state.tree().snapshots().get(&id).cloned();
        state.tree_mut().delete_snapshot(id)?;
        state.add_unknown_garbage();
        drop((state, last_use));
        Ok(())
    }

    /// Makes the live tree that of a snapshot. No kernel may have it cached.
    pub fn restore(&self, name: &str) -> Result<()> {
        let mut state = self.0.begin_regardless(0)?;
        let id = named(state.tree(), name)?;
        state.tree_mut().restore_snapshot(id)?;
        state.add_unknown_garbage();
        state.forget_all()
    }

    /// Oldest first.
    pub fn list(&self) -> Result<Vec<SnapshotInfo>> {
        let tree = self.0.lock().tree().clone();
        let all = live_bytes(&tree, None)?;
        let describe = |(&id, snapshot): (_, &Snapshot)| {
            let name = snapshot.name.clone();
            let created = snapshot.created.seconds;
            Ok(SnapshotInfo { name, created, unique_bytes: all - live_bytes(&tree, Some(id))? })
        };
        tree.snapshots().iter().map(describe).collect()
    }
}
