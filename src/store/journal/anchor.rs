//! Keeping an encrypted volume's rollback anchor at the latest record that can no longer be lost.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::follower::Follower;
use crate::format::{LogEnd, Lsn, Records};
use crate::store::cluster::Cluster;
use crate::store::error::{Refusal, Result};

/// A reader can see a record before the nodes have synced it. One that is still there after this long stays.
const SYNCED_AFTER: Duration = Duration::from_secs(1);

pub struct AnchorUpdater {
    cluster: Arc<Cluster>,
    follower: Arc<Follower>,
    /// Held for a whole update, so that the anchor never moves back.
    updating: Mutex<()>,
    pending: Mutex<Pending>,
}

#[derive(Default)]
struct Pending {
    /// The last record that is known to be settled, until the anchor has it.
    settled: Option<Lsn>,
    /// A reader's last record, if that holds a commit that is not known to be settled, and when it was read.
    in_doubt: Option<(LogEnd, Duration)>,
}

impl AnchorUpdater {
    pub(super) fn new(cluster: Arc<Cluster>, follower: Arc<Follower>) -> AnchorUpdater {
        AnchorUpdater { cluster, follower, updating: Mutex::default(), pending: Mutex::default() }
    }

    pub(super) fn note_settled(&self, lsn: Lsn) {
        let settled = &mut self.pending.lock().settled;
        *settled = Some(lsn).max(*settled);
    }

    /// Notes that a reader has read `records`, up to `log_end`.
    pub(super) fn note_read(&self, records: &Records, log_end: LogEnd) {
        let Some(settled) = records.settled else { return };
        self.note_settled(settled);
        let now = self.cluster.io().now();
        self.pending.lock().in_doubt = records.unconfirmed.then_some((log_end, now));
    }

    /// Moves the anchor up to the latest settled record. Without encryption there is none to move.
    pub fn update(&self) -> Result<()> {
        let _alone = self.updating.lock();
        let Some(anchor) = self.cluster.rollback_anchor() else { return Ok(()) };
        let now = self.cluster.io().now();
        let aged = self.pending.lock().in_doubt.take_if(|(_, read)| *read + SYNCED_AFTER <= now);
        if let Some((log_end, _)) = aged
            && self.follower.is_on_a_majority(&log_end)
        {
            self.note_settled(log_end.lsn());
        }
        let Some(lsn) = self.pending.lock().settled else { return Ok(()) };
        anchor
            .advance(lsn)
            .map_err(|error| Refusal::NoRollbackAnchor { why: error.to_string() })?;
        self.pending.lock().settled.take_if(|latest| *latest == lsn);
        Ok(())
    }

    /// For a reader that is about to end: waits until an update can cover every file that it has served.
    pub fn await_last_commit(&self) {
        let Some(anchor) = self.cluster.rollback_anchor() else { return };
        let in_doubt = self.pending.lock().in_doubt;
        if let Some((_, read)) = in_doubt.filter(|(log_end, _)| !anchor.has_seen(log_end.lsn())) {
            let io = self.cluster.io();
            io.runtime().sleep((read + SYNCED_AFTER).saturating_sub(io.now()));
        }
    }
}
