//! Pausing, resuming and cancelling jobs. Each order is on the nodes when it returns.

use serde::{Deserialize, Serialize};

use super::repair::begin_repair;
use crate::format::JobKind;
use crate::fs::{self, Fs};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    Pause,
    Resume,
    Cancel,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Refused {
    #[error("no such job is under way")]
    NoJob,
    #[error("this repair cannot be cancelled, since the volume is not whole without it")]
    Repair,
    #[error("the change is cancelled already, and what it had done is being undone")]
    GoingBack,
    #[error(transparent)]
    Failed(#[from] fs::Error),
}

/// Cancels a job that carries out no change of membership.
fn cancel_job(fs: &Fs, kind: JobKind) -> Result<(), Refused> {
    let store = fs.store();
    match kind {
        JobKind::Repair => return Err(Refused::Repair),
        JobKind::Reshape => return Err(Refused::GoingBack),
        JobKind::Rebalance if store.changes().is_going_back() => return Err(Refused::GoingBack),
        JobKind::Rebalance => {
            store.mover().cancel_rebalance(true);
            store.pacer().end(kind);
            store.advance();
        }
        JobKind::Scrub => store.scrubber().cancel(),
        JobKind::Flush => fs.flusher().cancel(),
    }
    Ok(())
}

/// Cancels the `add`, `remove`, `replace` or `reshape` behind a job, and says whether there was one.
fn cancel_change(fs: &Fs, kind: JobKind) -> fs::Result<bool> {
    let store = fs.store();
    if !store.changes().cancel(kind)? {
        return Ok(false);
    }
    if kind == JobKind::Repair {
        store.pacer().end(kind);
    } else {
        fs.cleaner().drop_backlog();
        // The moves that it had begun are optional now.
        if kind == JobKind::Rebalance || store.mover().is_moving() {
            store.mover().cancel_rebalance(true);
        }
        store.pacer().end(JobKind::Rebalance);
        store.pacer().end(JobKind::Reshape);
    }
    fs.committer().checkpoint_patiently().map_err(fs::Error::after_a_change)?;
    Ok(true)
}

pub fn steer(fs: &Fs, kind: JobKind, order: Order) -> Result<(), Refused> {
    let store = fs.store();
    store.prober().verify_if_quick();
    // A change that waits for a node has no job to show for it.
    if order == Order::Cancel && cancel_change(fs, kind)? {
        return Ok(begin_repair(fs, &[]).map_err(fs::Error::after_a_change)?);
    }
    let was_cancelled = kind == JobKind::Rebalance && store.mover().is_rebalance_cancelled();
    if order == Order::Resume && was_cancelled {
        store.mover().cancel_rebalance(false);
        store.mover().hurry();
    } else if !store.jobs().iter().any(|job| job.kind == kind) {
        return Err(Refused::NoJob);
    }
    match order {
        Order::Pause => store.pacer().set_paused(kind, true),
        Order::Resume => store.pacer().set_paused(kind, false),
        Order::Cancel => cancel_job(fs, kind)?,
    }
    Ok(fs.committer().record_jobs().map_err(fs::Error::in_doubt)?)
}
