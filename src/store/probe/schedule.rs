//! When each member is probed and listed. Pure.

use std::time::Duration;

use crate::node::Contents;

/// How often each node is probed.
pub const INTERVAL: Duration = Duration::from_secs(1);
/// Between listings of a node whose folders have changed, and of one that cannot say.
const AFTER_CHANGE: Duration = Duration::from_secs(5);
const BLIND: Duration = Duration::from_secs(15);
/// A listing this quick is worth making for a `status`.
const QUICK: Duration = Duration::from_millis(200);

/// One member's timers. They start afresh whenever it falls or moves.
#[derive(Default)]
pub struct Schedule {
    next_probe: Duration,
    /// When a failed read last sent for it.
    sought_at: Option<Duration>,
    /// What the location held when it last changed, and when that was.
    seen: Option<((Contents, usize), Duration)>,
    /// The node's stamp at its last probe, and before its last listing.
    stamp: Option<u64>,
    listed_stamp: Option<u64>,
    listed_at: Duration,
    listing_took: Duration,
}

impl Schedule {
    pub fn probe_is_due(&self, now: Duration) -> bool {
        self.next_probe <= now
    }

    pub fn probe_at(&mut self, time: Duration) {
        self.next_probe = time;
    }

    pub fn probe_no_sooner_than(&mut self, time: Duration) {
        self.next_probe = self.next_probe.max(time);
    }

    /// Whether a failed read may send for it now.
    pub fn may_seek(&self, now: Duration) -> bool {
        self.sought_at.is_none_or(|at| at + INTERVAL / 10 <= now)
    }

    pub fn note_sought(&mut self, now: Duration) {
        self.sought_at = Some(now);
    }

    /// Notes what is at the location, and says whether that has been the same for a while, so that
    /// no `rm -rf` is under way.
    pub fn see(&mut self, contents: Contents, objects: usize, now: Duration) -> bool {
        let sight = (contents, objects);
        let since = match &self.seen {
            Some((seen, since)) if *seen == sight => *since,
            _ => now,
        };
        self.seen = Some((sight, since));
        now >= since + INTERVAL / 2
    }

    pub fn stamp(&self) -> Option<u64> {
        self.stamp
    }

    pub fn note_stamp(&mut self, stamp: Option<u64>) {
        self.stamp = stamp;
    }

    /// A node is listed again when its folders have changed, and for at most a hundredth of the time.
    pub fn listing_is_due(&self, now: Duration, eager: bool) -> bool {
        let rest = if self.stamp.is_some() { AFTER_CHANGE } else { BLIND };
        let changed = self.stamp.is_none() || self.stamp != self.listed_stamp;
        let rested = now >= self.listed_at + rest.max(100 * self.listing_took);
        changed && (rested || eager && self.listing_took < QUICK)
    }

    pub fn note_listing(&mut self, stamp: Option<u64>, began: Duration, now: Duration) {
        self.listed_stamp = stamp;
        self.listed_at = now;
        self.listing_took = now - began;
    }
}
