//! Snapshots. Like any operation, each change here is durable after the next commit.

use jiff::tz::TimeZone;

use super::diff::{Difference, diff};
use super::limits::MAX_NAME;
use super::retention::{self, Keep};
use crate::fs::error::{Error, Result};
use crate::fs::space::{Admission, ENTRY_COST};
use crate::fs::state::{has_snapshot_numbers, versions};
use crate::tree::{Files, Snapshot, SnapshotId, Time, Tree};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SnapshotInfo {
    pub name: String,
    /// Seconds since 1970.
    pub created: i64,
    /// The bytes of file data that only this snapshot holds, and that deleting it would free.
    pub unique_bytes: u64,
    /// Whether a schedule has taken it, and will delete it.
    pub scheduled: bool,
}

/// What one run of a schedule does, by the snapshots' names.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Rotation {
    pub created: Option<String>,
    pub deleted: Vec<String>,
}

fn rotation(tree: &Tree, keep: &Keep, now: i64, zone: &TimeZone) -> Rotation {
    let own = tree.snapshots().iter().filter(|(id, _)| tree.is_scheduled(**id));
    let (names, mut taken): (Vec<_>, Vec<_>) =
        own.map(|(_, snapshot)| (&snapshot.name, snapshot.created.seconds)).unzip();
    let created = keep.is_due(&taken, now, zone).then(|| retention::name(now));
    taken.extend(created.is_some().then_some(now));
    let expired = keep.expired(&taken, now, zone).into_iter();
    Rotation {
        created,
        deleted: expired.filter_map(|at| names.get(at).copied().cloned()).collect(),
    }
}

fn check_new(tree: &Tree, name: &str) -> Result<()> {
    if named(tree, name).is_ok() {
        Err(Error::SnapshotExists { name: name.into() })
    } else if has_snapshot_numbers(tree) {
        Ok(())
    } else {
        Err(Error::SnapshotsUsedUp)
    }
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
        check_new(state.tree(), name)?;
        let now = state.now();
        state.tree_mut().create_snapshot(name, now)?;
        Ok(())
    }

    /// What [`Snapshots::rotate`] would do.
    pub fn forecast(&self, keep: &Keep, now: i64, zone: &TimeZone) -> Rotation {
        let tree = self.0.lock().tree().clone();
        rotation(&tree, keep, now, zone)
    }

    /// Takes a snapshot if one is due at `now`, and deletes those of its own that `keep` lets go.
    pub fn rotate(&self, keep: &Keep, now: i64, zone: &TimeZone) -> Result<Rotation> {
        // On a full volume, it is the deletes that make room.
        let forecast = self.forecast(keep, now, zone);
        let adds = forecast.created.is_some() && forecast.deleted.is_empty();
        let mut state = self.0.begin_regardless(if adds { ENTRY_COST } else { 0 })?;
        let rotation = rotation(state.tree(), keep, now, zone);
        if let Some(name) = &rotation.created {
            check_new(state.tree(), name)?;
            let created = Time { seconds: now, nanos: state.now().nanos };
            state.tree_mut().create_scheduled_snapshot(name, created)?;
        }
        for name in &rotation.deleted {
            let id = named(state.tree(), name)?;
            state.tree_mut().delete_snapshot(id)?;
            state.add_unknown_garbage();
        }
        Ok(rotation)
    }

    /// What has changed from the snapshot `old` to `new`, or to the live files.
    pub fn diff(&self, old: &str, new: Option<&str>) -> Result<Vec<Difference>> {
        let tree = self.0.lock().tree().clone();
        let files = |name| named(&tree, name).map(|id| &tree.snapshots()[&id].files);
        diff(files(old)?, new.map_or(Ok(&tree.files), files)?)
    }

    pub fn delete(&self, name: &str) -> Result<()> {
        let mut state = self.0.begin_regardless(0)?;
        let id = named(state.tree(), name)?;
        state.tree_mut().delete_snapshot(id)?;
        state.add_unknown_garbage();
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
        let unique = Files::unique_bytes(&Vec::from_iter(versions(&tree)))?;
        let describe = |((&id, snapshot), unique_bytes): ((_, &Snapshot), u64)| SnapshotInfo {
            name: snapshot.name.clone(),
            created: snapshot.created.seconds,
            unique_bytes,
            scheduled: tree.is_scheduled(id),
        };
        Ok(tree.snapshots().iter().zip(unique).map(describe).collect())
    }
}
