//! What a long call shares with its caller: signs of progress, and whether users are waiting for the disks.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A read that takes longer has waited for a seek, or for other transfers.
const SLOW: Duration = Duration::from_millis(2);
/// How long the disks are kept free after a slow read, since a program's next one usually follows at once.
const ANTICIPATION: Duration = Duration::from_millis(10);
/// Small reads go first for this long, and then bulk transfers run for as long, so that neither starves.
const SLICE: Duration = Duration::from_secs(1);

/// A counter that a long call raises as it moves bytes, which tells a slow node from a hung one.
#[derive(Debug, Clone, Default)]
pub struct Progress {
    ticks: Arc<AtomicU64>,
    behind: Option<Arc<SmallReads>>,
}

impl Progress {
    /// For a call whose bulk transfers wait for these reads.
    pub fn behind(reads: Arc<SmallReads>) -> Progress {
        Progress { behind: Some(reads), ..Progress::default() }
    }

    pub fn tick(&self) {
        self.ticks.fetch_add(1, Ordering::Relaxed);
    }

    pub fn ticks(&self) -> u64 {
        self.ticks.load(Ordering::Relaxed)
    }

    /// Whether the call should begin no bulk transfer now.
    pub fn must_give_way(&self) -> bool {
        self.behind.as_ref().is_some_and(|reads| reads.state.lock().go_first(Instant::now()))
    }
}

/// The small reads that users are waiting for, on any node of a volume.
///
/// A hard disk answers a read only after the writes that it has taken in, and a program's next read
/// goes to another disk. So bulk transfers have to pause on all of them.
#[derive(Debug, Default)]
pub struct SmallReads {
    state: Mutex<ReadsState>,
}

#[derive(Debug, Default)]
struct ReadsState {
    running: usize,
    /// Users who wait for a commit, and so for the bulk writes before it.
    syncs: usize,
    last_began: Option<Instant>,
    last_slow_ended: Option<Instant>,
    slice_began: Option<Instant>,
}

impl ReadsState {
    fn begin(&mut self, now: Instant) {
        self.running += 1;
        self.last_began = Some(now);
    }

    fn end(&mut self, began: Instant, now: Instant) {
        self.running -= 1;
        if now >= began + SLOW {
            self.last_slow_ended = Some(now);
        }
    }

    fn go_first(&mut self, now: Instant) -> bool {
        let is_waiting = self.running > 0 && self.last_began.is_some_and(|at| now >= at + SLOW);
        let is_expected = self.last_slow_ended.is_some_and(|at| now < at + ANTICIPATION);
        if self.syncs > 0 || !is_waiting && !is_expected {
            return false;
        }
        self.slice_began.take_if(|began| now >= *began + 2 * SLICE);
        now < *self.slice_began.get_or_insert(now) + SLICE
    }
}

impl SmallReads {
    pub fn begin(self: &Arc<Self>) -> SmallRead {
        let began = Instant::now();
        self.state.lock().begin(began);
        SmallRead { reads: self.clone(), began }
    }

    /// Runs `sync`, for which a user waits too. Nothing gives way meanwhile.
    pub fn suspended<T>(&self, sync: impl FnOnce() -> T) -> T {
        self.state.lock().syncs += 1;
        let result = sync();
        self.state.lock().syncs -= 1;
        result
    }
}

/// Counts as running while it lives.
pub struct SmallRead {
    reads: Arc<SmallReads>,
    began: Instant,
}

impl Drop for SmallRead {
    fn drop(&mut self) {
        self.reads.state.lock().end(self.began, Instant::now());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of ten seconds for which bulk transfers wait, beside one program whose reads each `take` so long.
    fn share_of_reads(take: Duration) -> f64 {
        const STEP: Duration = Duration::from_micros(100);
        let start = Instant::now();
        let mut state = ReadsState::default();
        let mut began = start;
        state.begin(began);
        let goes_first = |step: &u32| {
            let now = start + *step * STEP;
            if now >= began + take {
                state.end(began, now);
                began = now;
                state.begin(began);
            }
            state.go_first(now)
        };
        (0..100_000).filter(goes_first).count() as f64 / 100_000.0
    }

    #[test]
    fn nothing_gives_way_during_a_sync() {
        let reads = SmallReads::default();
        let began = Instant::now();
        reads.state.lock().begin(began);
        let go_first = || reads.state.lock().go_first(began + SLOW);
        assert_eq!([go_first(), reads.suspended(go_first), go_first()], [true, false, true]);
    }

    #[test]
    fn slow_reads_get_half_of_the_time_and_quick_ones_hold_up_nothing() {
        assert_eq!(share_of_reads(Duration::from_micros(300)), 0.0);
        assert_eq!(share_of_reads(Duration::from_millis(12)), 0.5);
        assert_eq!(share_of_reads(Duration::from_secs(3600)), 0.5);
    }
}
