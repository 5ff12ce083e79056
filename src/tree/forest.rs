//! All trees of files, with their records, and the one log of changes to them.
//!
//! One dataset at a time is being edited, and logs for itself. Its log and its growth are gathered before
//! anything else changes, so no operation costs more for there being many trees.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_bytes::Bytes;

use super::catalog::{Anchor, Catalog, Dataset, Kind, Record, Snapshot, TreeId};
use super::guid::Guid;
use super::log::{self, Logged, Op};
use super::map::{Map, Page};
use super::replicas::Maker;
use super::{Files, Malformed, Result, Time, decode, encode};

const UNKNOWN: Malformed = Malformed("record of a tree");

#[derive(Clone)]
pub struct Forest {
    trees: BTreeMap<TreeId, Files>,
    catalog: Arc<Catalog>,
    /// The records as pages, and the operations that have been gathered from all trees.
    stored: Logged,
    /// The dataset that is being edited, and what it used before.
    edited: Option<(TreeId, u64)>,
    /// The tree that puts and deletes at the end of the log apply to.
    selected: TreeId,
    /// What each dataset uses with those below it. `None` until it is summed anew.
    totals: Option<BTreeMap<TreeId, u64>>,
    is_thawed: bool,
}

impl Forest {
    /// One whose root dataset has `files`.
    pub(super) fn new(files: Files) -> Forest {
        let mut forest =
            Forest::of([(TreeId::ROOT, files)].into(), Map::default(), Catalog::default());
        forest.put_record(TreeId::ROOT, Record::default());
        forest.gather();
        forest
    }

    fn of(trees: BTreeMap<TreeId, Files>, map: Map, catalog: Catalog) -> Forest {
        let stored = Logged { map, ..Logged::default() };
        let (edited, selected, totals, is_thawed) = Default::default();
        let mut forest =
            Forest { trees, catalog: catalog.into(), stored, edited, selected, totals, is_thawed };
        forest.gather();
        forest
    }

    pub(super) fn load(trees: BTreeMap<TreeId, Files>, records: Map) -> Result<Forest> {
        let mut catalog = Catalog::default();
        for (key, value) in records.from(&[]) {
            let id = TreeId(u32::from_be_bytes(key.try_into().map_err(|_| UNKNOWN)?));
            catalog.insert(id, checked(id, value)?);
        }
        let is_whole = catalog.records().map(|(id, _)| id).eq(trees.keys().copied())
            && catalog.get(TreeId::ROOT).is_some();
        if is_whole { Ok(Forest::of(trees, records, catalog)) } else { Err(UNKNOWN) }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Whether it comes from [`Forest::thawed`].
    pub fn is_thawed(&self) -> bool {
        self.is_thawed
    }

    pub fn files(&self, id: TreeId) -> Result<&Files> {
        self.trees.get(&id).ok_or(UNKNOWN)
    }

    pub fn record(&self, id: TreeId) -> Result<&Record> {
        self.catalog.get(id).ok_or(UNKNOWN)
    }

    pub(super) fn all_trees(&self) -> impl Iterator<Item = (TreeId, &Files)> {
        self.trees.iter().map(|(&id, files)| (id, files))
    }

    /// Every tree whose data is kept, which is all but the bookmarks.
    pub fn trees(&self) -> impl Iterator<Item = (TreeId, &Files)> {
        self.all_trees().filter(|&(id, _)| self.catalog.get(id).is_none_or(Record::holds_data))
    }

    pub fn versions(&self) -> impl Iterator<Item = &Files> {
        self.trees().map(|(_, files)| files)
    }

    pub fn live_versions(&self) -> impl Iterator<Item = &Files> {
        self.catalog.datasets().filter_map(|id| self.trees.get(&id))
    }

    pub(super) fn records_map(&self) -> &Map {
        &self.stored.map
    }

    /// All that it has pages in.
    pub(super) fn maps(&self) -> impl Iterator<Item = &Map> {
        self.trees.values().map(|files| &files.0.map).chain([self.records_map()])
    }

    /// Whether the two are one version. Equal ones that were made apart are not.
    pub fn is_same(&self, other: &Forest) -> bool {
        self.trees.len() == other.trees.len()
            && self.maps().zip(other.maps()).all(|(own, its)| Arc::ptr_eq(&own.root, &its.root))
    }

    /// The files of a tree, to change them.
    pub fn edit(&mut self, id: TreeId) -> Result<&mut Files> {
        if self.edited.is_none_or(|(edited, _)| edited != id) {
            self.gather();
            self.edited = Some((id, self.files(id)?.used()));
        }
        self.trees.get_mut(&id).ok_or(UNKNOWN)
    }

    /// Takes in what has been done to the edited tree, and brings the totals up to date.
    pub fn gather(&mut self) {
        self.gather_log();
        if self.totals.is_none() {
            let mut totals: BTreeMap<TreeId, u64> = BTreeMap::new();
            for dataset in self.catalog.datasets() {
                let used = self.files(dataset).map_or(0, Files::used);
                for (id, _) in self.catalog.lineage(dataset) {
                    let total = totals.entry(id).or_default();
                    *total = total.wrapping_add(used);
                }
            }
            self.totals = Some(totals);
        }
    }

    fn gather_log(&mut self) {
        let Some((id, before)) = self.edited.take() else { return };
        let Some(files) = self.trees.get_mut(&id) else { return };
        if !files.0.log.is_empty() && std::mem::replace(&mut self.selected, id) != id {
            self.stored.record(&Op::Select(id));
        }
        self.stored.absorb(&mut files.0);
        let growth = files.used().wrapping_sub(before);
        if let Some(totals) = self.totals.as_mut().filter(|_| growth != 0) {
            for (id, _) in self.catalog.lineage(id) {
                totals.entry(id).and_modify(|total| *total = total.wrapping_add(growth));
            }
        }
    }

    /// The bytes that `dataset` and those below it use, as of the last [`Forest::gather`].
    pub fn used(&self, dataset: TreeId) -> u64 {
        self.totals.as_ref().and_then(|totals| totals.get(&dataset).copied()).unwrap_or(0)
    }

    /// What `dataset` may grow by, if it or one above it has a quota.
    pub fn room(&self, dataset: TreeId) -> Option<u64> {
        let room = |(id, record): (TreeId, &Record)| {
            Some(record.dataset.settings.quota?.saturating_sub(self.used(id)))
        };
        self.catalog.lineage(dataset).filter_map(room).min()
    }

    /// Makes the tree `id`, which shares all with the tree `from`, or else is empty.
    pub fn add(&mut self, id: TreeId, from: Option<TreeId>, record: &Record) -> Result<()> {
        self.run(&Op::AddTree(id, from, Bytes::new(&encode(record))))
    }

    pub fn describe(&mut self, id: TreeId, record: &Record) -> Result<()> {
        self.run(&Op::Describe(id, Bytes::new(&encode(record))))
    }

    /// Gives the tree `id` the files of the tree `from`.
    pub fn replace(&mut self, id: TreeId, from: TreeId) -> Result<()> {
        self.run(&Op::ReplaceTree(id, from))
    }

    pub fn remove(&mut self, id: TreeId) -> Result<()> {
        self.run(&Op::RemoveTree(id))
    }

    fn run(&mut self, op: &Op) -> Result<()> {
        self.apply(op)?;
        self.stored.record(op);
        Ok(())
    }

    fn put_record(&mut self, id: TreeId, record: Record) {
        self.stored.dirtied += self.stored.map.put(&id.0.to_be_bytes(), &encode(&record)) as u64;
        if record.is_live() {
            self.totals = None;
        }
        Arc::make_mut(&mut self.catalog).insert(id, record);
    }

    /// A snapshot as formats 1 and 2 have it: of the root, with an id that was never used before.
    pub(super) fn add_old_snapshot(
        &mut self,
        id: TreeId,
        name: &str,
        created: Time,
        files: Files,
    ) -> Result<()> {
        let bytes =
            [&created.seconds.to_be_bytes()[..], &created.nanos.to_be_bytes(), &id.0.to_be_bytes()];
        let guid = Guid(bytes.concat().try_into().map_err(|_| UNKNOWN)?);
        let maker = if files.is_scheduled(id) { Maker::Schedule } else { Maker::User };
        let cookie = 2 + u64::from(id.0);
        let snapshot = Snapshot { name: name.into(), created, cookie, maker, log_end: u64::MAX };
        let record = Record { kind: Kind::Snapshot(guid, snapshot), ..Record::default() };
        self.insert(id, files, checked(id, &encode(&record))?)
    }

    fn insert(&mut self, id: TreeId, files: Files, record: Record) -> Result<()> {
        if self.trees.contains_key(&id) {
            return Err(UNKNOWN);
        }
        self.trees.insert(id, files);
        self.put_record(id, record);
        Ok(())
    }

    /// Does an operation on whole trees.
    fn apply(&mut self, op: &Op) -> Result<()> {
        self.gather_log();
        match *op {
            Op::OldSnapshot(id, name, created) => {
                self.add_old_snapshot(id, name, created, self.files(TreeId::ROOT)?.clone())?
            }
            Op::OldRestore(from) => self.apply(&Op::ReplaceTree(TreeId::ROOT, from))?,
            Op::AddTree(id, from, record) => {
                let files = from.map(|from| self.files(from).cloned()).transpose()?;
                self.insert(id, files.unwrap_or_default(), checked(id, record)?)?;
            }
            Op::Describe(id, record) => {
                self.files(id)?;
                self.put_record(id, checked(id, record)?);
            }
            Op::ReplaceTree(id, from) => {
                let files = self.files(from)?.clone();
                let replaced = std::mem::replace(self.trees.get_mut(&id).ok_or(UNKNOWN)?, files);
                self.stored.discarded.push(replaced.0.map.root);
                self.totals = None;
            }
            Op::RemoveTree(id) if id != TreeId::ROOT => {
                if self.record(id)?.is_live() {
                    self.totals = None;
                }
                self.stored.discarded.extend(self.trees.remove(&id).map(|files| files.0.map.root));
                self.stored.dirtied += self.stored.map.remove(&id.0.to_be_bytes()) as u64;
                Arc::make_mut(&mut self.catalog).remove(id);
            }
            Op::RemoveTree(_) | Op::Put(..) | Op::Delete(_) | Op::Select(_) => return Err(UNKNOWN),
        }
        Ok(())
    }

    /// Repeats the operations of one commit.
    pub(super) fn replay(&mut self, log: &[u8]) -> Result<()> {
        let mut selected = TreeId::ROOT;
        for op in log::ops(log) {
            match op? {
                Op::Select(id) => selected = id,
                op @ (Op::Put(..) | Op::Delete(_)) => self.edit(selected)?.apply(&op)?,
                op => self.apply(&op)?,
            }
        }
        self.gather();
        Ok(())
    }

    /// The gathered log, and that of the edited tree.
    pub(super) fn logs(&self) -> impl Iterator<Item = &Logged> {
        let edited = self.edited.and_then(|(id, _)| self.trees.get(&id));
        [&self.stored].into_iter().chain(edited.map(|files| &files.0))
    }

    pub(super) fn take_log(&mut self) -> Vec<u8> {
        self.gather();
        self.selected = TreeId::ROOT;
        self.stored.has_unlogged = false;
        std::mem::take(&mut self.stored.log)
    }

    pub(super) fn take_discarded(&mut self) -> Vec<Arc<Page>> {
        self.gather();
        std::mem::take(&mut self.stored.discarded)
    }

    /// The frozen tree `top` and those below it as a volume of their own, in which files have the numbers
    /// that they had when it was taken. Without `top`, it has no files at all.
    pub fn thawed(&self, top: Option<TreeId>) -> Result<Forest> {
        let number = |id| {
            self.record(id).map(|it| if Some(id) == top { TreeId::ROOT } else { it.dataset.id })
        };
        let (mut trees, mut catalog) = (BTreeMap::new(), Catalog::default());
        for id in top.map(|top| self.catalog.family(top)).unwrap_or_default() {
            let Record { dataset, parent, pinned, .. } = self.record(id)?;
            let parent = parent.filter(|_| Some(id) != top);
            let parent =
                parent.map(|it| Ok(Anchor { tree: number(it.tree)?, ..it })).transpose()?;
            let dataset = Dataset { id: number(id)?, settings: Default::default(), ..*dataset };
            trees.insert(dataset.id, self.files(id)?.clone());
            catalog.insert(
                dataset.id,
                Record { dataset, parent, pinned: pinned.clone(), ..Record::default() },
            );
        }
        Ok(Forest { is_thawed: true, ..Forest::of(trees, Map::default(), catalog) })
    }
}

fn checked(id: TreeId, bytes: &[u8]) -> Result<Record> {
    let record: Record = decode(bytes, "record of a tree")?;
    let fits = [id, record.dataset.id].iter().chain(&record.slots()).all(|id| id.0 < TreeId::COUNT);
    let is_sound = if record.is_live() { record.dataset.id == id } else { id != TreeId::ROOT };
    if fits && is_sound { Ok(record) } else { Err(UNKNOWN) }
}
