//! Beginning a change of membership, and saying why one has not ended.

use crate::fs::{Error, Fs, Result};
use crate::store::{self, Cause, Change, Changes, Forecast, Refusal};

/// What holds a change up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unfinished {
    /// Some data cannot be rebuilt, and a leaving node may have it.
    Lost,
    /// Segments cannot be recoded, since some of their data is unreadable.
    Stuck { segments: usize },
    /// It needs a node, or room, and then goes on by itself.
    Waiting,
    /// The operator has cancelled its rebalance.
    Cancelled,
    /// The operator has cancelled the change itself.
    Undone,
}

/// Lets `begin` start a change, on top of a committed one, and commits that start.
pub fn begin_change<T>(fs: &Fs, begin: impl FnOnce(&Changes) -> store::Result<T>) -> Result<T> {
    let changes = fs.store().changes();
    let committer = fs.committer();
    let commit = || committer.patiently(|| committer.checkpoint_if(|| !changes.is_committed()));
    fs.store().wakes().note(Cause::Change);
    // The operator may have moved a node just now.
    fs.store().prober().refresh_space();
    commit()?;
    let begun = begin(changes)?;
    commit().map_err(Error::after_a_change)?;
    Ok(begun)
}

/// Says what `change` would do, and unless `dry_run`, begins it. Dead data is cleaned away before the
/// change is refused for want of room.
pub fn change(fs: &Fs, change: &Change, dry_run: bool) -> Result<Forecast> {
    let mut has_flushed = false;
    loop {
        let amounts = (fs.cleaner().live_stored_bytes()?, fs.admission().waiting_bytes());
        let result = begin_change(fs, |changes| changes.change(change, amounts, dry_run));
        let lacks_room = matches!(&result, Err(Error::Store(store::Error::Refused(refusal)))
            if matches!(**refusal, Refusal::DoesNotFit { .. }));
        let mut flush = || {
            let may_flush = !std::mem::replace(&mut has_flushed, true);
            Ok::<_, Error>(may_flush && fs.flusher().catch_up(Cause::FlushRoom)?)
        };
        let freed = lacks_room && (flush()? || fs.cleaner().reclaim()?);
        if !freed {
            return result;
        }
    }
}

pub fn unfinished_change(fs: &Fs) -> Option<Unfinished> {
    let store = fs.store();
    if !store.changes().is_under_way() && !store.mover().is_moving() {
        return None;
    }
    Some(match fs.cleaner().stuck_segments() {
        _ if !store.cluster().members().is_recoding() && store.catalog().lost_objects() > 0 => {
            Unfinished::Lost
        }
        0 => Unfinished::Waiting,
        segments => Unfinished::Stuck { segments },
    })
}
