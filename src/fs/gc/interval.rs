//! How long the next walk of the tree can wait: in proportion to its cost, and to how little it gains. Pure.

use std::time::Duration;

pub const LEAST_INTERVAL: Duration = Duration::from_secs(2);
/// A walk is rarer than it has to be unless each second of it frees about this much.
const WORTH_A_SECOND: f64 = (1u64 << 30) as f64;

/// Roughly what a walk takes. It is counted and not timed, so that a busy machine puts off no cleaning.
pub fn cost(pages: usize, segments: usize) -> Duration {
    Duration::from_nanos(3000 * pages as u64 + 600 * segments as u64)
}

/// For a walk that would find `garbage` bytes. If those are `much` of the volume, it hardly waits.
pub fn interval(cost: Duration, garbage: u64, much: bool) -> Duration {
    if much {
        return 10 * cost;
    }
    let times = 100.0 * WORTH_A_SECOND * cost.as_secs_f64() / garbage.max(1) as f64;
    // The least interval keeps a cheap walk under a hundredth of the time anyway.
    let most = (cost.as_secs_f64() * 10_000.0).clamp(100.0, 5000.0);
    cost.mul_f64(times.clamp(100.0, most)).max(LEAST_INTERVAL)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_takes_at_most_a_hundredth_of_the_time_and_less_where_it_gains_little() {
        let seconds =
            |millis, garbage| interval(Duration::from_millis(millis), garbage, false).as_secs();
        assert_eq!(
            [seconds(1, 1), seconds(10, 1), seconds(200, 1), seconds(2000, 1)],
            [2, 2, 400, 10_000]
        );
        assert_eq!([seconds(2000, 1 << 30), seconds(2000, 1 << 40)], [400, 200]);
        assert_eq!(interval(Duration::from_secs(2), 1 << 40, true).as_secs(), 20);
    }
}
