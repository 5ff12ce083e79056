//! Sharing time between a stream and another program's `fsync`s. Pure.
//!
//! An `fsync` has to wait for all that was written before it, so beside a stream each would take as long as
//! the stream's data in flight. Large writes therefore pause until the `fsync`s have made up for their waits.

use std::time::Duration;

/// Smaller writes never pause.
const LARGE_WRITE: u64 = 128 << 10;
/// What others must write during an `fsync` to count as a stream.
const STREAM: u64 = 512 << 10;
/// The pause ends when no `fsync` has followed for this long.
const GRACE: Duration = Duration::from_millis(10);
const MOST_OWED: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct SyncShare {
    running: usize,
    last_end: Duration,
    /// For how much longer the `fsync`s go first.
    owed: Duration,
}

/// An `fsync` that has ended.
pub struct Synced {
    pub began: Duration,
    pub ended: Duration,
    /// Whether it had segments to wait for, and what others wrote meanwhile.
    pub was_behind: bool,
    pub written: u64,
}

impl SyncShare {
    fn is_active(&self, now: Duration) -> bool {
        !self.owed.is_zero() && (self.running > 0 || now < self.last_end + GRACE)
    }

    pub fn begin(&mut self, now: Duration) {
        if !self.is_active(now) {
            self.owed = Duration::ZERO;
        }
        self.running += 1;
    }

    pub fn end(&mut self, Synced { began, ended, was_behind, written }: Synced) {
        self.running -= 1;
        let since = std::mem::replace(&mut self.last_end, ended);
        self.owed = if was_behind && (written >= STREAM || !self.owed.is_zero()) {
            (self.owed + 2 * ended.saturating_sub(began.max(since))).min(MOST_OWED)
        } else {
            self.owed.saturating_sub(ended.saturating_sub(since))
        };
    }

    /// Whether a write of `len` bytes has to wait.
    pub fn holds_back(&self, len: u64, now: Duration) -> bool {
        len >= LARGE_WRITE && self.is_active(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sync(share: &mut SyncShare, millis: std::ops::Range<u64>, was_behind: bool, written: u64) {
        let [began, ended] = [millis.start, millis.end].map(Duration::from_millis);
        share.begin(began);
        share.end(Synced { began, ended, was_behind, written });
    }

    #[test]
    fn a_stream_waits_twice_as_long_as_it_has_kept_a_sync_waiting_unless_the_syncs_end() {
        let holds = |share: &SyncShare, at| share.holds_back(1 << 20, Duration::from_millis(at));
        let mut share = SyncShare::default();
        sync(&mut share, 0..100, true, 0);
        assert!(!holds(&share, 100), "a program waits for its own data");
        sync(&mut share, 100..200, true, 50 << 20);
        assert_eq!([holds(&share, 205), holds(&share, 215)], [true, false]);
        assert!(!share.holds_back(4096, Duration::from_millis(205)));
        let held = (200..1000).take_while(|&at| {
            sync(&mut share, at..at + 1, false, 0);
            holds(&share, at + 1)
        });
        assert_eq!(held.last(), Some(398));
    }
}
