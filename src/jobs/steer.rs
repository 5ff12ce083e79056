//! Pausing, resuming and cancelling jobs. Each order is on the nodes when it returns.

use serde::{Deserialize, Serialize};

use crate::fs::{self, Fs};
use crate::store::JobKind;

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
    #[error("a repair cannot be cancelled, since the volume is not whole without it")]
    Repair,
    #[error("a reshape cannot be cancelled, since the data is in two layouts until it ends")]
    Reshape,
    #[error("this rebalance cannot be cancelled, since it moves data off nodes that are leaving")]
    Drain,
    #[error(transparent)]
    Failed(#[from] fs::Error),
}

fn cancel(fs: &Fs, kind: JobKind) -> Result<(), Refused> {
    let store = fs.store();
    match kind {
        JobKind::Repair => return Err(Refused::Repair),
        JobKind::Reshape => return Err(Refused::Reshape),
        JobKind::Rebalance if store.changes().has_leavers() => return Err(Refused::Drain),
        JobKind::Rebalance => {
            store.mover().cancel_rebalance(true);
            store.pacer().end(kind);
            store.advance();
        }
        JobKind::Scrub => store.scrubber().cancel(),
    }
    Ok(())
}

pub fn steer(fs: &Fs, kind: JobKind, order: Order) -> Result<(), Refused> {
    let store = fs.store();
    store.prober().verify_if_quick();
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
        Order::Cancel => cancel(fs, kind)?,
    }
    Ok(fs.committer().record_jobs()?)
}
