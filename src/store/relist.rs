//! Finding files that have vanished from nodes in use, as they do through `fsck` or a wrong `rm`.
//!
//! A node is listed again when its folders have changed, and for at most a hundredth of the time.

use std::sync::Arc;
use std::time::Duration;

use super::roster::{Seat, State, Target};
use super::watch::INTERVAL;
use super::{Object, Store, parallel, survey};
use crate::node;

/// Between listings of a node whose folders have changed, and of one that cannot say.
const AFTER_CHANGE: Duration = Duration::from_secs(5);
const BLIND: Duration = Duration::from_secs(15);
/// A listing this quick is worth making for a `status`.
const QUICK: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Listed {
    /// The node's stamp at its last probe, and before its last listing.
    pub latest_stamp: Option<u64>,
    stamp: Option<u64>,
    at: Duration,
    took: Duration,
}

impl Listed {
    fn is_due(&self, now: Duration, eager: bool) -> bool {
        let rest = if self.latest_stamp.is_some() { AFTER_CHANGE } else { BLIND };
        let changed = self.latest_stamp.is_none() || self.latest_stamp != self.stamp;
        changed && (eager && self.took < QUICK || now >= self.at + rest.max(100 * self.took))
    }
}

impl Store {
    /// A reader cannot tell a vanished file from one that the writer has deleted.
    fn relisting_is_due(&self, seat: &Seat, eager: bool) -> bool {
        seat.state == State::Online && seat.watch.listed.is_due(self.runtime().now(), eager)
    }

    pub(super) fn relist_if_due(&self, target: &Target, eager: bool) {
        let mut roster = self.roster.write();
        let due = roster.current(target).is_some_and(|seat| self.relisting_is_due(seat, eager));
        drop(roster);
        if due {
            self.relist_node(target);
        }
    }

    /// Lists the nodes that have changed, where that is quick.
    pub(super) fn relist_quickly(self: &Arc<Self>) {
        let due = self.roster.read().select(|seat| self.relisting_is_due(seat, true));
        self.await_looks(due, INTERVAL / 4);
        self.await_looks(
            self.start_looks(true, |seat| self.relisting_is_due(seat, true)),
            INTERVAL,
        );
    }

    /// Lists every node in use.
    pub(super) fn relist(self: &Arc<Self>) {
        let roster = self.roster.read();
        let targets = roster.targets(roster.at_least(self.in_use()));
        drop(roster);
        let store = self.clone();
        parallel(&**self.runtime(), targets.len(), targets, move |target| {
            store.relist_node(&target);
            if let Some(seat) = store.roster.write().current(&target) {
                seat.calm_at = Duration::ZERO;
            }
        });
    }

    fn relist_node(&self, target: &Target) {
        let began = self.runtime().now();
        let mut roster = self.roster.write();
        let settled_journal = roster.settled_journal;
        let Some(seat) = roster.current(target) else { return };
        let (stamp, journal) =
            (seat.watch.listed.latest_stamp, settled_journal.filter(|_| seat.journal));
        drop(roster);
        // Only what was there before the listing began can be missed in it.
        let is_held = |object: &&Arc<Object>| object.holding.lock().have.has(target.seat);
        let before: Vec<_> = self.objects.read().values().filter(is_held).cloned().collect();
        let listed = self.call(target, |node, progress| {
            Ok((survey::list(node, progress)?, survey::list_journals(node, progress)?))
        });
        let (listing, journals) = match listed {
            Ok(listed) => listed,
            Err(error) => return self.call_failed(target, "it cannot be listed", &error),
        };
        for object in before {
            let error = match listing.get(&object.name()) {
                Some(&len) if len == object.node_len() => continue,
                Some(_) => node::Error::Damaged,
                None => node::Error::NotFound,
            };
            self.note_damage(&object, target, 1, &error);
        }
        if let Some(journal) = journal.filter(|&id| journals.iter().all(|&(other, _)| other < id)) {
            self.note_damaged_journal(target, journal, &node::Error::NotFound);
        }
        let at = self.runtime().now();
        if let Some(seat) = self.roster.write().current(target) {
            seat.watch.listed = Listed { stamp, at, took: at - began, ..seat.watch.listed };
        }
    }
}
