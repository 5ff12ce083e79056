//! Making a snapshot of trees that have arrived whole, and giving their files to the replica.

use jiff::tz::TimeZone;

use super::header::Header;
use super::standing::Standing;
use crate::fs::error::{Error, Result};
use crate::fs::ops::datasets::{Below, Missing, Stale, clone, names, restore};
use crate::fs::ops::retention::Keep;
use crate::fs::ops::snapshots::{delete, free_name, new_snapshot};
use crate::fs::state::FsState;
use crate::tree::{Dataset, Kind, Maker, Record, Snapshot, TreeId};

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

pub fn publish(
    state: &mut FsState,
    path: &[u8],
    (header, trees): (&Header, &[TreeId]),
    keep: Option<&Keep>,
    is_mounted: bool,
) -> Result<Published> {
    let standing = Standing::of(state.forest(), path)?;
    standing.base_for(&header.start)?;
    let (top, existing, names) = (trees[0], standing.dataset, names(path)?);
    state.check_tree_ids(2 * trees.len())?;
    let (dataset, stale) = match existing {
        Some(dataset) => {
            let restore = restore(state, dataset, top, (Below::Follow, is_mounted))?;
            (dataset, restore.finish(state.forest(), None)?.stale)
        }
        None => {
            let missing = Missing::of(state.forest(), &names)?.ok_or(Error::Exists)?;
            let (anchor, guid) = (missing.make(state)?, state.new_guid());
            let own = |it: Record| Dataset { guid, settings: Default::default(), ..it.dataset };
            describe(state, top, |it| Record { dataset: own(it.clone()), ..it })?;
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
