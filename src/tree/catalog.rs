//! What each tree of files is: a dataset, a snapshot, or a dataset within a snapshot.
//!
//! A tree hangs in its parent at a *stub*, an empty directory that users never see. Only the records say
//! which directories are stubs, so one whose dataset is left out of a snapshot is a plain directory there.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::guid::Guid;
use super::replicas::{Bookmark, Incoming, Maker, Replica};
use super::{Ino, Time};

/// A number that is used again once its tree is gone.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TreeId(pub u32);

impl TreeId {
    pub const ROOT: TreeId = TreeId(0);
    /// There are so many, so that each fits in an inode number.
    pub const COUNT: u32 = 1 << 24;
}

/// A level of zstd, where 0 is its usual one. `None` is no compression.
pub type Compression = Option<u8>;

/// Where one is `None`, that of the dataset above counts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DatasetSettings {
    pub quota: Option<u64>,
    pub compress: Option<Compression>,
    pub read_only: Option<bool>,
    /// Whether it stays out of the snapshots of those above.
    pub is_excluded: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dataset {
    pub id: TreeId,
    pub guid: Guid,
    /// What its files carry in their numbers. A restore under a mount changes it, and the top directory keeps `id`.
    pub slot: TreeId,
    /// The snapshot that it is a clone of.
    pub origin: Option<Guid>,
    pub settings: DatasetSettings,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Anchor {
    pub tree: TreeId,
    pub stub: Ino,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: String,
    pub created: Time,
    /// Its place in the listing of `.snapshots`.
    pub cookie: u64,
    pub maker: Maker,
    /// It has no address from this one on.
    pub log_end: u64,
}

impl Snapshot {
    pub fn is_scheduled(&self) -> bool {
        self.maker == Maker::Schedule
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    #[default]
    Live,
    Snapshot(Guid, Snapshot),
    /// A dataset that was taken with the one above it.
    Member(Guid),
    /// Users see neither of these, and only their top trees say more. The cleaner keeps no data for the first.
    Bookmark(Guid, Option<Box<Bookmark>>),
    Incoming(Guid, Option<Box<Incoming>>),
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// For a frozen tree, the dataset that it was taken from, as that was then.
    pub dataset: Dataset,
    pub parent: Option<Anchor>,
    pub kind: Kind,
    /// The directories that have kept an earlier slot through a restore, because datasets hang below them.
    pub pinned: BTreeMap<Ino, TreeId>,
    /// The targets of a live dataset.
    pub replicas: Vec<Replica>,
}

impl Record {
    /// All that the files of a dataset carry in their numbers.
    pub fn slots(&self) -> BTreeSet<TreeId> {
        self.pinned.values().copied().chain([self.dataset.slot]).collect()
    }

    /// That of one file.
    pub fn slot_of(&self, ino: Ino) -> TreeId {
        self.pinned.get(&ino).copied().unwrap_or(self.dataset.slot)
    }

    pub fn is_live(&self) -> bool {
        self.kind == Kind::Live
    }

    pub fn guid(&self) -> Guid {
        match self.kind {
            Kind::Live => self.dataset.guid,
            Kind::Snapshot(guid, _) | Kind::Member(guid) => guid,
            Kind::Bookmark(guid, _) | Kind::Incoming(guid, _) => guid,
        }
    }

    /// What all volumes call a frozen tree.
    pub fn identity(&self) -> Guid {
        match self.snapshot().map(|it| &it.maker) {
            Some(&Maker::Sender { identity, .. }) => identity,
            _ => self.guid(),
        }
    }

    pub fn is_hidden(&self) -> bool {
        matches!(self.kind, Kind::Bookmark(..) | Kind::Incoming(..))
    }

    pub fn holds_data(&self) -> bool {
        !matches!(self.kind, Kind::Bookmark(..))
    }

    pub fn snapshot(&self) -> Option<&Snapshot> {
        match &self.kind {
            Kind::Snapshot(_, snapshot) => Some(snapshot),
            _ => None,
        }
    }

    fn shares_pages(&self) -> bool {
        !self.is_live() || self.dataset.origin.is_some()
    }
}

/// The records, and the ways to find them. Every walk ends, even if stored records make a circle.
#[derive(Clone, Default)]
pub struct Catalog {
    records: BTreeMap<TreeId, Record>,
    datasets: BTreeSet<TreeId>,
    children: BTreeMap<Anchor, TreeId>,
    /// Each dataset's own, by cookie.
    snapshots: BTreeMap<TreeId, BTreeMap<u64, TreeId>>,
    /// The datasets, by their slots.
    slots: BTreeMap<TreeId, TreeId>,
    hidden: BTreeSet<TreeId>,
    sharers: usize,
}

impl Catalog {
    pub(super) fn insert(&mut self, id: TreeId, record: Record) {
        self.remove(id);
        self.children.extend(record.parent.map(|anchor| (anchor, id)));
        if record.is_live() {
            self.datasets.insert(id);
            self.slots.extend(record.slots().into_iter().map(|slot| (slot, id)));
        } else if let Some(snapshot) = record.snapshot() {
            self.snapshots.entry(record.dataset.id).or_default().insert(snapshot.cookie, id);
        }
        self.hidden.extend(record.is_hidden().then_some(id));
        self.sharers += usize::from(record.shares_pages());
        self.records.insert(id, record);
    }

    pub(super) fn remove(&mut self, id: TreeId) {
        let Some(record) = self.records.remove(&id) else { return };
        if let Some(anchor) = record.parent {
            self.children.remove(&anchor);
        }
        if record.is_live() {
            self.datasets.remove(&id);
            for slot in record.slots() {
                self.slots.remove(&slot);
            }
        } else if let Some(snapshot) = record.snapshot()
            && let Some(all) = self.snapshots.get_mut(&record.dataset.id)
        {
            all.remove(&snapshot.cookie);
        }
        self.hidden.remove(&id);
        self.sharers -= usize::from(record.shares_pages());
    }

    pub fn get(&self, id: TreeId) -> Option<&Record> {
        self.records.get(&id)
    }

    pub fn records(&self) -> impl Iterator<Item = (TreeId, &Record)> {
        self.records.iter().map(|(&id, record)| (id, record))
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn datasets(&self) -> impl ExactSizeIterator<Item = TreeId> {
        self.datasets.iter().copied()
    }

    /// The most ids that are in use, for trees or as slots.
    pub fn ids_in_use(&self) -> usize {
        self.records.len() + self.slots.len()
    }

    pub fn has_snapshots(&self) -> bool {
        self.records.len() > self.datasets.len() + self.hidden.len()
    }

    /// Whether a snapshot or a clone may hold the pages of another tree.
    pub fn has_shared_pages(&self) -> bool {
        self.sharers > 0
    }

    pub fn in_slot(&self, slot: TreeId) -> Option<TreeId> {
        self.slots.get(&slot).copied()
    }

    pub fn child_at(&self, tree: TreeId, stub: Ino) -> Option<TreeId> {
        self.children.get(&Anchor { tree, stub }).copied()
    }

    /// Each with its stub.
    pub fn children(&self, tree: TreeId) -> impl Iterator<Item = (Ino, TreeId, &Record)> {
        let [first, last] = [0, u64::MAX].map(|stub| Anchor { tree, stub: Ino(stub) });
        let children = self.children.range(first..=last);
        children.filter_map(|(anchor, &id)| Some((anchor.stub, id, self.get(id)?)))
    }

    /// The tree `id`, and then those above it.
    pub fn lineage(&self, id: TreeId) -> impl Iterator<Item = (TreeId, &Record)> {
        let with_record = |id| Some((id, self.get(id)?));
        let next = move |(_, record): &(TreeId, &Record)| with_record(record.parent?.tree);
        std::iter::successors(with_record(id), next).take(self.len())
    }

    /// The tree `top` and those below it, each after its parent. It goes only into those that `enters` picks.
    pub fn family_where(&self, top: TreeId, enters: impl Fn(&Record) -> bool) -> Vec<TreeId> {
        let mut family = vec![top];
        let mut next = 0;
        while let Some(&parent) = family.get(next) {
            let children = self.children(parent).filter(|&(_, id, it)| id != top && enters(it));
            family.extend(children.map(|(_, id, _)| id));
            next += 1;
        }
        family
    }

    pub fn family(&self, top: TreeId) -> Vec<TreeId> {
        self.family_where(top, |_| true)
    }

    /// Those that a snapshot of `top` takes, or has taken.
    pub fn included(&self, top: TreeId) -> Vec<TreeId> {
        self.family_where(top, |record| !record.dataset.settings.is_excluded)
    }

    /// Those that were taken of `dataset` itself, the oldest first.
    pub fn snapshots(
        &self,
        dataset: TreeId,
    ) -> impl DoubleEndedIterator<Item = (TreeId, &Snapshot)> {
        let ids = self.snapshots.get(&dataset).into_iter().flat_map(BTreeMap::values);
        ids.filter_map(|&id| Some((id, self.get(id)?.snapshot()?)))
    }

    fn hidden(&self) -> impl Iterator<Item = (TreeId, &Record)> {
        self.hidden.iter().filter_map(|&id| Some((id, self.get(id)?)))
    }

    /// Each by its top.
    pub fn bookmarks(&self, dataset: TreeId) -> impl Iterator<Item = (TreeId, &Bookmark)> {
        self.hidden().filter_map(move |(id, record)| match &record.kind {
            Kind::Bookmark(_, Some(mark)) if record.dataset.id == dataset => Some((id, &**mark)),
            _ => None,
        })
    }

    /// The transfers that have begun, each by its top.
    pub fn all_incoming(&self) -> impl Iterator<Item = (TreeId, &Incoming)> {
        self.hidden().filter_map(|(id, record)| match &record.kind {
            Kind::Incoming(_, Some(incoming)) => Some((id, &**incoming)),
            _ => None,
        })
    }

    pub fn incoming(&self, path: &[u8]) -> Option<(TreeId, &Incoming)> {
        self.all_incoming().find(|(_, it)| it.path == path)
    }

    /// All trees that go with a dataset: its own, and those of its snapshots and bookmarks.
    pub fn belongings(&self, dataset: TreeId) -> Vec<TreeId> {
        let tops =
            self.snapshots(dataset).map(|it| it.0).chain(self.bookmarks(dataset).map(|it| it.0));
        tops.flat_map(|top| self.family(top)).chain([dataset]).collect()
    }

    pub fn snapshot_count(&self, dataset: TreeId) -> usize {
        self.snapshots.get(&dataset).map_or(0, BTreeMap::len)
    }

    pub fn find_snapshot(&self, dataset: TreeId, name: &[u8]) -> Option<TreeId> {
        self.snapshots(dataset).rfind(|(_, it)| it.name.as_bytes() == name).map(|(id, _)| id)
    }

    /// The setting of `dataset`, or else of the nearest above it that has one.
    pub fn inherited<T>(
        &self,
        dataset: TreeId,
        setting: fn(&DatasetSettings) -> Option<T>,
    ) -> Option<T> {
        self.lineage(dataset).find_map(|(_, record)| setting(&record.dataset.settings))
    }

    pub fn is_read_only(&self, dataset: TreeId) -> bool {
        self.inherited(dataset, |it| it.read_only) == Some(true)
    }
}
