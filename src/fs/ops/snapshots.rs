//! Snapshots. Like any operation, each change here is durable after the next commit.

use std::collections::BTreeSet;

use jiff::tz::TimeZone;

use super::datasets::{Below, Restored, TREE_COST, find, find_version, freeze, restore};
use super::diff::{Difference, diff};
use super::limits::MAX_NAME;
use super::retention::{self, Keep};
use crate::fs::error::{DatasetFault, Error, Result};
use crate::fs::space::{Admission, ENTRY_COST};
use crate::fs::state::FsState;
use crate::tree::{Files, Forest, Guid, Maker, Snapshot, Time, TreeId};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SnapshotInfo {
    pub name: String,
    /// Seconds since 1970.
    pub created: i64,
    /// The bytes of file data that only this snapshot holds, and that deleting it would free.
    pub unique_bytes: u64,
    pub maker: Maker,
}

/// What one run of a schedule does, by the snapshots' names.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Rotation {
    pub created: Option<String>,
    pub deleted: Vec<String>,
}

fn rotation(forest: &Forest, dataset: TreeId, keep: &Keep, now: i64, zone: &TimeZone) -> Rotation {
    let own = forest.catalog().snapshots(dataset).filter(|(_, it)| it.is_scheduled());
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

fn named(forest: &Forest, dataset: TreeId, name: &str) -> Result<TreeId> {
    let found = forest.catalog().find_snapshot(dataset, name.as_bytes());
    found.ok_or_else(|| Error::NoSnapshot { name: name.into() })
}

pub(super) fn check_snapshot_name(name: &str) -> Result<()> {
    if name.len() > MAX_NAME
        || matches!(name, "" | "." | "..")
        || name.contains(|c: char| c == '/' || c.is_control())
    {
        return Err(Error::SnapshotName { name: name.into(), longest: MAX_NAME });
    }
    Ok(())
}

/// `stem`, with a number behind it if a snapshot or a bookmark has that name.
pub(super) fn free_name(forest: &Forest, dataset: TreeId, stem: &str) -> String {
    let fitting = stem.char_indices().take_while(|&(at, _)| at < MAX_NAME - 25);
    let short = String::from_iter(fitting.map(|(_, c)| c));
    let is_marked = |name: &str| forest.catalog().bookmarks(dataset).any(|(_, it)| it.name == name);
    let mut names =
        [stem.into()].into_iter().chain((2u64..).map(|count| format!("{short}-{count}")));
    names.find(|name| named(forest, dataset, name).is_err() && !is_marked(name)).unwrap_or_default()
}

/// The description of one that is later than all others.
pub(super) fn new_snapshot(
    state: &FsState,
    dataset: TreeId,
    name: &str,
    created: Time,
    maker: Maker,
) -> Snapshot {
    let catalog = state.forest().catalog();
    // Cookies 1 and 2 are the positions after `.` and `..`.
    let last = catalog.snapshots(dataset).next_back().map_or(2, |it| it.1.cookie);
    let last = catalog.bookmarks(dataset).map(|(_, it)| it.cookie).fold(last, u64::max);
    Snapshot {
        name: name.into(),
        created,
        cookie: last.saturating_add(1),
        maker,
        log_end: state.log().end(),
    }
}

pub(super) fn take(
    state: &mut FsState,
    dataset: TreeId,
    name: &str,
    created: Time,
    maker: Maker,
) -> Result<()> {
    if named(state.forest(), dataset, name).is_ok() {
        return Err(Error::SnapshotExists { name: name.into() });
    }
    freeze(state, dataset, new_snapshot(state, dataset, name, created, maker))
}

/// All trees of the snapshots `names`.
fn trees(forest: &Forest, dataset: TreeId, names: &[String]) -> Result<BTreeSet<TreeId>> {
    let tops = names.iter().map(|name| named(forest, dataset, name)).collect::<Result<Vec<_>>>()?;
    Ok(tops.into_iter().flat_map(|top| forest.catalog().family(top)).collect())
}

pub(super) fn delete(state: &mut FsState, dataset: TreeId, names: &[String]) -> Result<()> {
    for id in trees(state.forest(), dataset, names)? {
        state.tree_mut().forest.remove(id)?;
    }
    names.iter().for_each(|_| state.add_unknown_garbage());
    Ok(())
}

/// For each of `groups`, the bytes that no tree outside it holds.
fn unique_bytes(forest: &Forest, groups: &[BTreeSet<TreeId>]) -> Result<Vec<u64>> {
    let grouped = BTreeSet::from_iter(groups.iter().flatten());
    let rest = forest.trees().filter(|(id, _)| !grouped.contains(id)).map(|(_, files)| files);
    let files =
        |group: &BTreeSet<TreeId>| group.iter().filter_map(|&id| forest.files(id).ok()).collect();
    Ok(Files::unique_bytes(&Vec::from_iter(groups.iter().map(files).chain([rest.collect()])))?)
}

/// Those of one dataset.
pub struct Snapshots<'a> {
    pub(in crate::fs) admission: &'a Admission,
    pub(in crate::fs) dataset: &'a [u8],
}

impl Snapshots<'_> {
    /// The trees as they are now, and the dataset.
    fn frozen(&self) -> Result<(Forest, TreeId)> {
        let forest = self.admission.lock().tree().forest.clone();
        find(&forest, self.dataset).map(|dataset| (forest, dataset))
    }

    /// The room that one more takes.
    fn cost(&self) -> Result<u64> {
        let state = self.admission.lock();
        let below =
            state.forest().catalog().included(find(state.forest(), self.dataset)?).len() - 1;
        Ok(ENTRY_COST + below as u64 * TREE_COST)
    }

    /// Keeps the dataset as it is now, with those below it.
    pub fn create(&self, name: &str) -> Result<()> {
        check_snapshot_name(name)?;
        let mut state = self.admission.begin(self.cost()?)?;
        let (dataset, now) = (find(state.forest(), self.dataset)?, state.now());
        take(&mut state, dataset, name, now, Maker::User)
    }

    /// What [`Snapshots::rotate`] would do.
    pub fn forecast(&self, keep: &Keep, now: i64, zone: &TimeZone) -> Result<Rotation> {
        self.frozen().map(|(forest, dataset)| rotation(&forest, dataset, keep, now, zone))
    }

    /// Takes a snapshot if one is due at `now`, and deletes those of its own that `keep` lets go.
    pub fn rotate(&self, keep: &Keep, now: i64, zone: &TimeZone) -> Result<Rotation> {
        // On a full volume, it is the deletes that make room.
        let forecast = self.forecast(keep, now, zone)?;
        let adds = forecast.created.is_some() && forecast.deleted.is_empty();
        let mut state = self.admission.begin_regardless(if adds { self.cost()? } else { 0 })?;
        let dataset = find(state.forest(), self.dataset)?;
        let rotation = rotation(state.forest(), dataset, keep, now, zone);
        if let Some(name) = &rotation.created {
            let created = Time { seconds: now, nanos: state.now().nanos };
            take(&mut state, dataset, name, created, Maker::Schedule)?;
        }
        delete(&mut state, dataset, &rotation.deleted).map(|()| rotation)
    }

    /// What has changed from the snapshot `old` to `new`, or to the live files.
    pub fn diff(&self, old: &str, new: Option<&str>) -> Result<Vec<Difference>> {
        let (forest, dataset) = self.frozen()?;
        let version = |name| find_version(&forest, dataset, name);
        diff(&forest, version(old)?, new.map_or(Ok(dataset), version)?)
    }

    /// Deletes all of them, or none.
    pub fn delete(&self, names: &[String]) -> Result<()> {
        let mut state = self.admission.begin_regardless(0)?;
        let dataset = find(state.forest(), self.dataset)?;
        delete(&mut state, dataset, names)
    }

    /// The bytes of file data that deleting all of them would free.
    pub fn held_by(&self, names: &[String]) -> Result<u64> {
        let (forest, dataset) = self.frozen()?;
        Ok(unique_bytes(&forest, &[trees(&forest, dataset, names)?])?[0])
    }

    /// That of the tree which the snapshot `name` has of the dataset.
    pub fn guid(&self, name: &str) -> Result<Guid> {
        let (forest, dataset) = self.frozen()?;
        Ok(forest.record(find_version(&forest, dataset, name)?)?.guid())
    }

    /// Gives the dataset the files of a snapshot. The state before is kept as another, unless the volume
    /// is not mounted and has no datasets.
    pub fn restore(&self, name: &str, is_mounted: bool) -> Result<Restored> {
        let mut state = self.admission.begin_regardless(0)?;
        let (forest, catalog, now) = (state.forest(), state.forest().catalog(), state.now());
        let dataset = find(forest, self.dataset)?;
        let source = find_version(forest, dataset, name)?;
        if catalog.is_read_only(dataset) {
            return Err(DatasetFault::ReadOnly.at(self.dataset));
        }
        state.check_tree_ids(catalog.family(dataset).len() + catalog.family(source).len())?;
        let stem = format!("before-restore-{}", retention::stamp(now.seconds));
        let keeps = is_mounted || catalog.datasets().len() > 1;
        let kept = keeps.then(|| free_name(forest, dataset, &stem));
        if let Some(name) = &kept {
            take(&mut state, dataset, name, now, Maker::User)?;
        }
        let restore = restore(&mut state, dataset, source, (Below::Stay, is_mounted))?;
        if !is_mounted {
            state.forget_all()?;
        }
        let after = state.forest().clone();
        drop(state);
        restore.finish(&after, kept)
    }

    /// How many the whole volume has, and when its oldest and its newest were taken.
    pub fn overview(&self) -> (usize, Option<(i64, i64)>) {
        let state = self.admission.lock();
        let catalog = state.forest().catalog();
        let count = catalog.datasets().map(|id| catalog.snapshot_count(id)).sum();
        let ends = catalog
            .datasets()
            .flat_map(|id| [catalog.snapshots(id).next(), catalog.snapshots(id).next_back()]);
        let times = Vec::from_iter(ends.flatten().map(|(_, it)| it.created.seconds));
        (count, times.iter().copied().min().zip(times.iter().copied().max()))
    }

    /// Oldest first.
    pub fn list(&self) -> Result<Vec<SnapshotInfo>> {
        let (forest, dataset) = self.frozen()?;
        let all = || forest.catalog().snapshots(dataset);
        let family = |(top, _)| BTreeSet::from_iter(forest.catalog().family(top));
        let unique = unique_bytes(&forest, &Vec::from_iter(all().map(family)))?;
        let describe = |((_, snapshot), unique_bytes): ((_, &Snapshot), u64)| SnapshotInfo {
            name: snapshot.name.clone(),
            created: snapshot.created.seconds,
            unique_bytes,
            maker: snapshot.maker.clone(),
        };
        Ok(all().zip(unique).map(describe).collect())
    }
}
