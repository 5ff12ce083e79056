//! New trees that share all pages with others: snapshots and clones, each with the trees below it.

use std::collections::BTreeMap;

use crate::fs::error::Result;
use crate::fs::state::FsState;
use crate::tree::{Anchor, Bookmark, Dataset, Guid, Kind, Record, Snapshot, TreeId};

/// What one more tree is taken to cost.
pub const TREE_COST: u64 = 256;

/// Copies each tree of `family`, and returns the copies by their originals. `describe` makes a copy's record of
/// its id, a new GUID, and the original's record, in which the parent is the parent's copy.
fn copy(
    state: &mut FsState,
    family: &[TreeId],
    mut describe: impl FnMut(TreeId, Guid, Record) -> Record,
) -> Result<BTreeMap<TreeId, TreeId>> {
    state.check_tree_ids(family.len())?;
    let mut copies = BTreeMap::new();
    for &original in family {
        let (id, guid) = (state.new_tree_id(), state.new_guid());
        let record = state.forest().record(original)?.clone();
        let parent =
            record.parent.and_then(|it| Some(Anchor { tree: *copies.get(&it.tree)?, ..it }));
        let record = describe(id, guid, Record { parent, replicas: Vec::new(), ..record });
        state.tree_mut().forest.add(id, Some(original), &record)?;
        copies.insert(original, id);
    }
    Ok(copies)
}

/// Takes a snapshot of `dataset`.
pub fn freeze(state: &mut FsState, dataset: TreeId, snapshot: Snapshot) -> Result<()> {
    let family = state.forest().catalog().included(dataset);
    let mut snapshot = Some(snapshot);
    let describe = |_, guid, record| {
        let kind = snapshot.take().map_or(Kind::Member(guid), |it| Kind::Snapshot(guid, it));
        Record { kind, ..record }
    };
    copy(state, &family, describe).map(drop)
}

/// Keeps the metadata of the snapshot `top`.
pub fn bookmark(state: &mut FsState, top: TreeId, mark: Bookmark) -> Result<()> {
    let family = state.forest().catalog().family(top);
    let mut mark = Some(mark.into());
    let describe = |_, guid, record| Record { kind: Kind::Bookmark(guid, mark.take()), ..record };
    copy(state, &family, describe).map(drop)
}

/// Makes a dataset at `anchor` of the frozen tree `source`, and returns it. If it `revives` datasets
/// that have been deleted, they get their GUIDs back, by which their other snapshots are found.
pub fn clone(state: &mut FsState, source: TreeId, anchor: Anchor, revives: bool) -> Result<TreeId> {
    let catalog = state.forest().catalog();
    let family = catalog.family(source);
    let datasets = catalog.datasets().filter(|_| revives).filter_map(|id| catalog.get(id));
    let living = Vec::from_iter(datasets.map(Record::guid));
    let describe = |id, new, record: Record| {
        let was = record.dataset.guid;
        let guid = if revives && !living.contains(&was) { was } else { new };
        let dataset = Dataset { id, guid, slot: id, origin: Some(record.guid()), ..record.dataset };
        Record { dataset, parent: record.parent.or(Some(anchor)), ..Record::default() }
    };
    let copies = copy(state, &family, describe)?;
    copies.values().try_for_each(|&id| state.drop_orphans_of(id))?;
    Ok(copies[&source])
}
