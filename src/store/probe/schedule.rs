//! When each member is probed and listed. Pure.

use std::time::Duration;

use crate::node::{Contents, Probe};

/// How often each node is probed.
pub const INTERVAL: Duration = Duration::from_secs(1);
/// The least time between listings of a node whose folders have changed, and of one that has no stamp to
/// show that.
const AFTER_CHANGE: Duration = Duration::from_secs(5);
const WITHOUT_STAMP: Duration = Duration::from_secs(15);
/// A listing this quick is worth making for a `status`.
const QUICK: Duration = Duration::from_millis(200);

/// A node rests from listing for this many times as long as that took. The longer rest is for a listing
/// of a large volume that takes more than `LONG`, and the shortest for a node that has lost a file.
const REST: u32 = 100;
const LONG_REST: u32 = 1000;
const SUSPECT_REST: u32 = 5;
const LONG: Duration = Duration::from_secs(2);
/// Between listings of a large volume on a server whose stamp misses its subfolders. They may wake its disk.
const WITH_SHALLOW_STAMP: Duration = Duration::from_secs(600);

/// Where requests cost money, a node rests for this long after each that a routine check makes.
const METERED_REST: Duration = Duration::from_secs(240);
/// A check also lists the packs, the journals and the labels.
const OTHER_LISTINGS: u32 = 3;
/// Between a reader's probes of such a node. It has no write to refuse in time.
const METERED_READER: Duration = Duration::from_secs(30);
/// The most between probes of one that answers, and stays out of use.
const METERED_ABSENCE: Duration = Duration::from_secs(60);

/// How long to leave a node alone after a probe that cost money. `absence` is how long it has been out of use.
pub fn metered_pause(is_writing: bool, absence: Option<Duration>) -> Duration {
    match absence {
        Some(absence) => (absence / 10).clamp(INTERVAL, METERED_ABSENCE),
        None if is_writing => INTERVAL,
        None => METERED_READER,
    }
}

/// One member's timers. They start afresh whenever it is demoted or moved.
#[derive(Default)]
pub struct Schedule {
    next_probe: Duration,
    /// When a failed read last caused a probe.
    sought_at: Option<Duration>,
    /// What the location held when it last changed, and when that was.
    seen: Option<((Contents, usize), Duration)>,
    /// The node's stamp at its last probe, and before its last listing.
    stamp: Option<u64>,
    listed_stamp: Option<u64>,
    foreign_changes: Option<u64>,
    is_metered: bool,
    listed_at: Duration,
    listing_took: Duration,
    listing_pages: u32,
    /// The same, for its last spot check.
    spotted_stamp: Option<u64>,
    spotted_at: Duration,
    is_suspect: bool,
    /// What had been written to it, and its stamp, at the last probe; and when we last changed it.
    last_seen: Option<(u64, Option<u64>)>,
    used_at: Duration,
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

    /// Whether a failed read may cause a probe now.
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

    pub fn note_probe(&mut self, probe: &Probe, is_metered: bool) {
        let before = std::mem::replace(&mut self.foreign_changes, probe.foreign_changes);
        self.is_suspect |= before.is_some() && before != probe.foreign_changes;
        self.stamp = probe.stamp;
        self.is_metered = is_metered;
    }

    /// Notes that a file has been missed.
    pub fn suspect(&mut self) {
        self.is_suspect = true;
    }

    /// Folders that change while we leave them alone are suspect too.
    pub fn note_use(&mut self, written: u64, is_deleting: bool, now: Duration) {
        let (written_then, stamp) = self.last_seen.replace((written, self.stamp)).unzip();
        if is_deleting || written_then != Some(written) {
            self.used_at = now;
        }
        self.is_suspect |= stamp != Some(self.stamp) && now >= self.used_at + AFTER_CHANGE;
    }

    /// Whether the folders may have changed since they had `stamp`, and how long to rest in any case.
    fn changed_since(&self, stamp: Option<u64>) -> (bool, Duration) {
        match self.stamp {
            Some(_) => (self.stamp != stamp, AFTER_CHANGE),
            None => (true, WITHOUT_STAMP),
        }
    }

    /// A node is listed again when its folders have changed, and it has rested.
    pub fn listing_is_due(&self, now: Duration, eager: bool, small: bool) -> bool {
        let (changed, least) = self.changed_since(self.listed_stamp);
        let has_rested = |times: u32| now >= self.listed_at + least.max(times * self.listing_took);
        let is_asked_for = small && eager && self.listing_took < QUICK;
        let is_urgent = self.is_suspect && has_rested(SUSPECT_REST);
        let rested = now.saturating_sub(self.listed_at);
        if self.is_metered {
            let is_routine = rested >= METERED_REST * (self.listing_pages + OTHER_LISTINGS);
            is_routine || is_urgent || is_asked_for || small && eager && has_rested(SUSPECT_REST)
        } else if small {
            changed && (has_rested(REST) || is_asked_for)
        } else {
            let may_have_changed =
                changed || self.foreign_changes.is_none() && rested >= WITH_SHALLOW_STAMP;
            let rest = if self.listing_took > LONG { LONG_REST } else { REST };
            may_have_changed && has_rested(rest) || is_urgent
        }
    }

    pub fn begin_listing(&mut self) {
        self.listed_stamp = self.stamp;
        self.listing_took = Duration::ZERO;
        self.listing_pages = 0;
        self.is_suspect = false;
    }

    /// Counts a stretch of listing.
    pub fn note_listing(&mut self, began: Duration, now: Duration, pages: u32) {
        self.listed_at = now;
        self.listing_pages += pages;
        self.listing_took += now - began;
    }

    /// Says whether a spot check is due, and if so takes it as made.
    pub fn take_spot_check(&mut self, now: Duration) -> bool {
        let (changed, rest) = self.changed_since(self.spotted_stamp);
        let rest = if self.is_metered { METERED_REST } else { rest };
        let is_due = changed && now >= self.spotted_at + rest;
        if is_due {
            self.spotted_stamp = self.stamp;
            self.spotted_at = now;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn probe(stamp: Option<u64>, foreign_changes: Option<u64>) -> Probe {
        let contents = Contents::Empty;
        Probe { contents, fence: None, locked: true, disk: None, stamp, foreign_changes }
    }

    /// The second at which a large volume's node is listed again, if that is within a week.
    fn next_listing(pages: u32, probes: [Probe; 2], is_metered: bool) -> Option<u64> {
        let mut schedule = Schedule::default();
        schedule.note_probe(&probes[0], is_metered);
        schedule.begin_listing();
        schedule.note_listing(Duration::ZERO, Duration::from_secs(1), pages);
        schedule.note_probe(&probes[1], is_metered);
        (1..604_800).find(|&at| schedule.listing_is_due(Duration::from_secs(at), false, false))
    }

    #[test]
    fn a_node_is_listed_as_soon_as_its_probes_call_for() {
        let after = |stamps: [u64; 2], foreign: [Option<u64>; 2]| {
            next_listing(1, [0, 1].map(|at| probe(Some(stamps[at]), foreign[at])), false)
        };
        assert_eq!(after([1, 1], [Some(0), Some(0)]), None);
        assert_eq!(after([1, 2], [Some(0), Some(0)]), Some(101));
        assert_eq!(after([1, 2], [Some(0), Some(1)]), Some(6));
        assert_eq!(after([1, 1], [None, None]), Some(601));
    }

    #[test]
    fn a_bucket_is_listed_at_one_price_whatever_it_holds() {
        let after = |pages| next_listing(pages, [probe(None, None), probe(None, None)], true);
        assert_eq!([after(1), after(997)], [Some(961), Some(240_001)]);
    }

    #[test]
    fn a_long_listing_is_rare_unless_a_file_has_been_missed() {
        let mut schedule = Schedule::default();
        let seconds = Duration::from_secs;
        schedule.note_listing(seconds(0), seconds(4), 1);
        schedule.note_listing(seconds(4), seconds(10), 1);
        let due = |schedule: &Schedule| {
            [59, 60, 10_009, 10_010].map(|at| schedule.listing_is_due(seconds(at), true, false))
        };
        assert_eq!(due(&schedule), [false, false, false, true]);
        schedule.suspect();
        assert_eq!(due(&schedule), [false, true, true, true]);
    }

    #[test]
    fn a_change_is_suspect_only_while_the_node_is_left_alone() {
        let mut schedule = Schedule::default();
        let steps = [(0, 1, 0), (10, 2, 9), (11, 3, 9), (20, 3, 9), (21, 4, 9)];
        let suspect = steps.map(|(time, stamp, written)| {
            schedule.note_probe(&probe(Some(stamp), None), false);
            schedule.note_use(written, false, Duration::from_secs(time));
            schedule.is_suspect
        });
        assert_eq!(suspect, [false, false, false, false, true]);
    }
}
