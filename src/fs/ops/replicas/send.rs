//! A snapshot as patches against an earlier one.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use super::header::{Header, Member};
use crate::fs::error::{Error, ReplicaFault, Result};
use crate::fs::ops::datasets::{find, find_version};
use crate::fs::ops::read::Reader;
use crate::fs::state::handle;
use crate::tree::{
    Delta, Files, Forest, Guid, Ino, Item, Patch, Position, Record, Snapshot, Step, TreeId,
};

/// A snapshot, or what a bookmark has left of one.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Version {
    /// The same on every volume that has it.
    pub identity: Guid,
    pub name: String,
    /// Later ones have greater ones.
    pub cookie: u64,
    pub has_data: bool,
}

impl Version {
    /// Those of the dataset at `path`, the oldest first.
    pub fn all(forest: &Forest, path: &[u8]) -> Result<Vec<Version>> {
        let (catalog, dataset) = (forest.catalog(), find(forest, path)?);
        let mut all = Vec::new();
        for (id, snapshot) in catalog.snapshots(dataset) {
            let (identity, name) = (forest.record(id)?.identity(), snapshot.name.clone());
            all.push(Version { identity, name, cookie: snapshot.cookie, has_data: true });
        }
        all.extend(catalog.bookmarks(dataset).map(|(_, mark)| Version {
            identity: mark.identity,
            name: mark.name.clone(),
            cookie: mark.cookie,
            has_data: false,
        }));
        all.sort_by_key(|it| it.cookie);
        Ok(all)
    }

    /// The identity of a snapshot. If `or_bookmark`, it may have been deleted.
    pub fn named(forest: &Forest, path: &[u8], name: &str, or_bookmark: bool) -> Result<Guid> {
        let dataset = find(forest, path)?;
        let marked = forest.catalog().bookmarks(dataset).find(|(_, it)| it.name == name);
        match (find_version(forest, dataset, name), marked) {
            (Err(Error::NoSnapshot { .. }), Some((_, mark))) if or_bookmark => Ok(mark.identity),
            (found, _) => Ok(forest.record(found?)?.identity()),
        }
    }
}

/// The frozen tree of `dataset` with this identity, which may be in a snapshot of a dataset above.
fn frozen(forest: &Forest, dataset: TreeId, identity: Guid) -> Option<TreeId> {
    let catalog = forest.catalog();
    let has_it = |&id: &TreeId| catalog.get(id).is_some_and(|it| it.identity() == identity);
    let above = catalog.lineage(dataset).skip(1).flat_map(|(id, _)| catalog.snapshots(id));
    let own = catalog.snapshots(dataset).map(|(id, _)| id);
    own.chain(above.flat_map(|(top, _)| catalog.family(top))).find(has_it)
}

/// The snapshot that a frozen tree is a part of.
fn snapshot_of(forest: &Forest, id: TreeId) -> Option<&Snapshot> {
    forest.catalog().lineage(id).find_map(|(_, it)| it.snapshot())
}

/// The trees of the base, and the end of the log when it was taken.
fn base_of(forest: &Forest, dataset: TreeId, identity: Guid) -> Option<(Vec<TreeId>, u64)> {
    let snapshot = frozen(forest, dataset, identity);
    let snapshot = snapshot.and_then(|id| Some((id, snapshot_of(forest, id)?.log_end)));
    let mut marks = forest.catalog().bookmarks(dataset).filter(|(_, it)| it.identity == identity);
    let (top, end) = snapshot.or_else(|| marks.next().map(|(id, mark)| (id, mark.log_end)))?;
    Some((forest.catalog().family(top), end))
}

pub struct Outgoing {
    pub header: Header,
    trees: Vec<(TreeId, Record)>,
    delta: Delta,
}

impl Outgoing {
    /// The stream from `start` on, of the dataset at `path`.
    pub fn new(forest: &Forest, path: &[u8], start: Position) -> Result<Outgoing> {
        let (dataset, gone) = (find(forest, path)?, || Error::from(ReplicaFault::Deleted));
        let top = frozen(forest, dataset, start.snapshot).ok_or_else(gone)?;
        let base = start.base.map(|it| base_of(forest, dataset, it).ok_or_else(gone));
        let (base, base_end) = base.transpose()?.unwrap_or_default();
        let files = |id| forest.files(id)?.without_orphans();
        let (family, own) = (forest.catalog().family(top), forest.record(top)?.dataset.guid);
        let places = BTreeMap::from_iter(family.iter().zip(0..));
        let mut base_places = BTreeMap::new();
        for (at, &id) in (0..).zip(&base).skip(1) {
            base_places.insert(forest.record(id)?.dataset.guid, at);
        }
        let (mut members, mut trees, mut versions) = (Vec::new(), Vec::new(), Vec::new());
        for &id in &family {
            let record = forest.record(id)?;
            let (dataset, quota) = (record.dataset.guid, record.dataset.settings.quota);
            let parent = record.parent.and_then(|it| Some((*places.get(&it.tree)?, it.stub)));
            let base = if id == top {
                start.base.and(Some(0))
            } else {
                base_places.get(&dataset).copied()
            };
            members.push(Member { parent, dataset: dataset.across(own), quota, base });
            trees.push((id, record.clone()));
            versions.push((base, files(id)?));
        }
        let base = base.into_iter().map(files).collect::<std::result::Result<Vec<Files>, _>>()?;
        let snapshot = snapshot_of(forest, top).ok_or_else(gone)?;
        let header =
            Header { start, name: snapshot.name.clone(), created: snapshot.created, members };
        Ok(Outgoing { header, trees, delta: Delta::new(&base, base_end, versions)? })
    }

    /// Calls `take` for each step from the start on, and returns the count of all.
    fn steps<E: From<Error>>(
        (header, delta): (&Header, Delta),
        mut take: impl FnMut(Step) -> std::result::Result<(), E>,
    ) -> std::result::Result<u64, E> {
        let (mut count, mut failure) = (0, None);
        let walked = delta.each(|step| {
            count += 1;
            failure = if count > header.start.items { take(step).err() } else { None };
            if failure.is_some() { Err(Error::Stopped) } else { Ok(()) }
        });
        failure.map_or(walked.map(|()| count).map_err(E::from), Err)
    }

    /// The bytes of file data in it.
    pub fn measure(self) -> Result<u64> {
        let mut bytes = 0;
        let add = |step: Step| {
            bytes += if let Step::Data { range, .. } = step { range.end - range.start } else { 0 };
            Ok(())
        };
        Outgoing::steps((&self.header, self.delta), add).map(|_| bytes)
    }

    /// Returns how many items the whole stream has.
    pub fn each<E: From<Error>>(
        self,
        reader: &Reader,
        mut emit: impl FnMut(&Item) -> std::result::Result<(), E>,
    ) -> std::result::Result<u64, E> {
        let read = |tree: u32, ino: Ino, offset, len| {
            let (id, record) = &self.trees[tree as usize];
            match reader.read(handle(*id, record, ino), offset, len) {
                Err(Error::NotFound) => Err(ReplicaFault::Deleted.into()),
                read => read,
            }
        };
        Outgoing::steps((&self.header, self.delta), |step| match step {
            Step::Ready(item) => emit(&item),
            Step::Data { tree, ino, range } => {
                let bytes = read(tree, ino, range.start, (range.end - range.start) as usize)?;
                emit(&Item { tree, ino, patch: Patch::Data(range.start, Bytes::new(&bytes)) })
            }
        })
    }
}
