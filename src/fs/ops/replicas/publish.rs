//! Making a snapshot of trees that have arrived whole, and giving their files to the replica.

use std::collections::BTreeMap;

use jiff::tz::TimeZone;

use super::header::Header;
use super::standing::Standing;
use crate::fs::error::{DatasetFault, Error, Result};
use crate::fs::ops::datasets::{Below, Missing, Stale, clone, names, restore};
use crate::fs::ops::paths::{join, of_directories, of_trees};
use crate::fs::ops::retention::{Keep, stamp};
use crate::fs::ops::snapshots::{delete, free_name, new_snapshot, take};
use crate::fs::state::FsState;
use crate::tree::{Dataset, Forest, Kind, Maker, Record, Snapshot, TreeId};

pub struct Published {
    /// With a number behind it, if another snapshot had the sender's name for it.
    pub name: String,
    pub thinned: Vec<String>,
    pub stale: Stale,
}

fn describe(state: &mut FsState, id: TreeId, change: impl FnOnce(Record) -> Record) -> Result<()> {
    let record = change(state.forest().record(id)?.clone());
    Ok(state.tree_mut().forest.describe(id, &record)?)
}

/// Deletes the received snapshots that `keep` lets go, and returns their names.
fn thin(state: &mut FsState, dataset: TreeId, keep: &Keep) -> Result<Vec<String>> {
    let arrival = |(_, it): (_, &Snapshot)| match it.maker {
        Maker::Sender { arrived, .. } => Some((it.name.clone(), arrived)),
        _ => None,
    };
    let (names, times): (Vec<_>, Vec<_>) =
        state.forest().catalog().snapshots(dataset).filter_map(arrival).unzip();
    let expired = keep.expired_arrivals(&times, &TimeZone::system()).into_iter();
    let expired = Vec::from_iter(expired.map(|at| names[at].clone()));
    delete(state, dataset, &expired).map(|()| expired)
}

/// A dataset below that has snapshots of its own, or stays out of snapshots, holds what nothing else does. So
/// the new `trees` must leave it where it is.
fn check_nothing_is_in_the_way(
    forest: &Forest,
    (dataset, path): (TreeId, &[u8]),
    trees: &[TreeId],
) -> Result<()> {
    let catalog = forest.catalog();
    let guid = |id| forest.record(id).map(|it| it.dataset.guid);
    let new = trees.iter().map(|&id| Ok((guid(id)?, id))).collect::<Result<BTreeMap<_, _>>>()?;
    for parent in catalog.included(dataset) {
        let next = new.get(&guid(parent)?).copied();
        for (stub, child, record) in catalog.children(parent) {
            let stays = match next {
                Some(next) if record.dataset.settings.is_excluded => {
                    let [was, is] =
                        [parent, next].map(|id| of_directories(forest.files(id)?, &[stub]));
                    is.is_ok() && was == is && forest.files(next)?.entries(stub, 0).next().is_none()
                }
                Some(next) => {
                    catalog.children(next).any(|it| it.2.dataset.guid == record.dataset.guid)
                }
                None => false,
            };
            let has_own = |id| {
                catalog.snapshot_count(id) > 0
                    || catalog.get(id).is_some_and(|it| it.dataset.settings.is_excluded)
            };
            if !stays && catalog.family(child).into_iter().any(has_own) {
                let inner =
                    of_trees(forest, &catalog.family(dataset))?.remove(&child).unwrap_or_default();
                return Err(DatasetFault::InTheWay.at(&join(path, &inner)));
            }
        }
    }
    Ok(())
}

pub fn publish(
    state: &mut FsState,
    path: &[u8],
    (header, trees): (&Header, &[TreeId]),
    keep: Option<&Keep>,
    is_mounted: bool,
) -> Result<Published> {
    let standing = Standing::of(state.forest(), path)?;
    let base = standing.base_for(&header.start)?;
    let goes_back = base.is_some() && !standing.is_as(base)?;
    let (top, existing, names) = (trees[0], standing.dataset, names(path)?);
    state.check_tree_ids(2 * trees.len())?;
    let own =
        existing.map_or(Ok(state.new_guid()), |id| state.forest().record(id).map(Record::guid))?;
    for (member, &id) in header.members.iter().zip(trees) {
        describe(state, id, |it| Record {
            dataset: Dataset { guid: member.dataset.across(own), ..it.dataset },
            ..it
        })?;
    }
    let (dataset, stale) = match existing {
        Some(dataset) => {
            check_nothing_is_in_the_way(state.forest(), (dataset, path), trees)?;
            // The sender may have lost these files, so thinning must not take their last copy.
            if goes_back {
                let now = state.now();
                let stem = format!("before-rollback-{}", stamp(now.seconds));
                let name = free_name(state.forest(), dataset, &stem);
                state.check_tree_ids(
                    2 * trees.len() + state.forest().catalog().family(dataset).len(),
                )?;
                take(state, dataset, &name, now, Maker::User)?;
            }
            let restore = restore(state, dataset, top, (Below::Follow, is_mounted))?;
            (dataset, restore.finish(state.forest(), None)?.stale)
        }
        None => {
            let missing = Missing::of(state.forest(), &names)?.ok_or(Error::Exists)?;
            let anchor = missing.make(state)?;
            describe(state, top, |it| Record {
                dataset: Dataset { settings: Default::default(), ..it.dataset },
                ..it
            })?;
            (clone(state, top, anchor, true)?, missing.stale)
        }
    };
    if header.start.base.is_none() {
        describe(state, dataset, |mut record| {
            record.dataset.settings.read_only = Some(true);
            record
        })?;
    }
    for &id in &trees[1..] {
        describe(state, id, |it| Record { kind: Kind::Member(it.guid()), ..it })?;
    }
    let name = free_name(state.forest(), dataset, &header.name);
    let maker = Maker::Sender { identity: header.start.snapshot, arrived: state.now().seconds };
    let snapshot = new_snapshot(state, dataset, &name, header.created, maker);
    let (own, guid) = (state.forest().record(dataset)?.dataset, state.new_guid());
    // Its slot is its own id, which none of its members has.
    let own = Dataset { slot: top, ..own };
    describe(state, top, |it| Record { dataset: own, kind: Kind::Snapshot(guid, snapshot), ..it })?;
    state.add_unknown_garbage();
    let thinned = keep.map_or(Ok(Vec::new()), |keep| thin(state, dataset, keep))?;
    Ok(Published { name, thinned, stale })
}
