//! One kind of work's share of the rate, and its speed. Pure.

use std::collections::VecDeque;
use std::time::Duration;

/// Work that has not asked for this long has stopped, and saves up nothing more.
const ACTIVE: Duration = Duration::from_secs(2);
/// The speed is that of about this much time, which is sampled once a second.
const WINDOW: Duration = Duration::from_secs(120);
const SAMPLE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Budget {
    asked_at: Option<Duration>,
    credit: f64,
    done: u64,
    /// Times, and what was done by then.
    samples: VecDeque<(Duration, u64)>,
}

impl Budget {
    pub fn is_active(&self, now: Duration) -> bool {
        self.asked_at.is_some_and(|at| now < at + ACTIVE)
    }

    /// Says whether `bytes` are paid for, at `rate` bytes a second. Work pays first, so that even a
    /// job of a few objects keeps to the rate.
    pub fn admit(&mut self, bytes: u64, rate: Option<f64>, now: Duration) -> bool {
        let waited = self.asked_at.replace(now).map_or(Duration::ZERO, |at| now.saturating_sub(at));
        if self.samples.is_empty() {
            self.samples.push_back((now, self.done));
        }
        let Some(rate) = rate else { return true };
        let cost = bytes as f64;
        self.credit =
            (self.credit + rate * waited.min(ACTIVE).as_secs_f64()).min(cost + rate / 2.0);
        let is_paid = self.credit >= cost;
        if is_paid {
            self.credit -= cost;
        }
        is_paid
    }

    pub fn note_done(&mut self, bytes: u64, now: Duration) {
        self.done += bytes;
        if self.samples.back().is_none_or(|&(at, _)| at + SAMPLE <= now) {
            self.samples.push_back((now, self.done));
        }
        while self.samples.get(1).is_some_and(|&(at, _)| at + WINDOW <= now) {
            self.samples.pop_front();
        }
    }

    /// In bytes a second. `None` until something is done.
    pub fn speed(&self, now: Duration) -> Option<f64> {
        let &(since, done_then) = self.samples.front()?;
        let time = now.saturating_sub(since).as_secs_f64();
        (self.done > done_then && time > 0.0).then(|| (self.done - done_then) as f64 / time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_of_any_grain_keeps_to_the_rate_from_its_first_byte() {
        for grain in [10, 1000, 25_000] {
            let mut budget = Budget::default();
            let mut now = Duration::ZERO;
            for tick in 0..=1000 {
                now = tick * Duration::from_millis(100);
                while budget.admit(grain, Some(1000.0), now) {
                    budget.note_done(grain, now);
                }
                assert!(budget.done <= u64::from(tick) * 100, "{grain} at {tick}");
            }
            assert_eq!((budget.done, budget.speed(now)), (100_000, Some(1000.0)), "{grain}");
        }
    }

    #[test]
    fn a_long_rest_earns_no_burst() {
        let mut budget = Budget::default();
        budget.admit(100, Some(1000.0), Duration::ZERO);
        let later = Duration::from_secs(3600);
        assert_eq!((0..100).filter(|_| budget.admit(100, Some(1000.0), later)).count(), 6);
    }
}
