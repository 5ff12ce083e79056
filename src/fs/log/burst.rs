//! How much has been written with no pause, which tells a long stream from all other writing. Pure.

use std::time::Duration;

/// A burst ends with a stretch this long, in which fewer bytes than these were written each second.
pub const WINDOW: Duration = Duration::from_secs(4);
const LEAST_RATE: f64 = (8 << 20) as f64;

#[derive(Default)]
pub struct Burst {
    /// The address at which it began.
    start: u64,
    /// The time and the end of the log when the present stretch began.
    window: (Duration, u64),
}

impl Burst {
    fn has_ended(&self, now: Duration, end: u64) -> bool {
        let elapsed = now.saturating_sub(self.window.0);
        let written = end.saturating_sub(self.window.1);
        elapsed >= WINDOW && (written as f64) < LEAST_RATE * elapsed.as_secs_f64()
    }

    /// Its bytes so far, where the log ends at `end`.
    pub fn len(&self, now: Duration, end: u64) -> u64 {
        if self.has_ended(now, end) { 0 } else { end.saturating_sub(self.start) }
    }

    /// To be called now and then while data is written.
    pub fn note(&mut self, now: Duration, end: u64) {
        if self.has_ended(now, end) {
            self.start = end;
        }
        if self.window.0 + WINDOW <= now {
            self.window = (now, end);
        }
    }

    /// One that begins at `end`.
    pub fn at(now: Duration, end: u64) -> Burst {
        Burst { start: end, window: (now, end) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_fast_writing_adds_up() {
        let after_a_minute = |rate: u64| {
            let mut burst = Burst::default();
            (1..=60).for_each(|second| burst.note(Duration::from_secs(second), second * rate));
            [60, 70].map(|second| burst.len(Duration::from_secs(second), 60 * rate) / rate)
        };
        assert_eq!([after_a_minute(100 << 20), after_a_minute(1 << 20)], [[60, 0], [0, 0]]);
    }
}
