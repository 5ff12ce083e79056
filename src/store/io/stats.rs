//! Counts of a node's reads and writes, and telling a slow node from its peers. Pure.

use std::collections::VecDeque;
use std::time::Duration;

/// The upper bounds of the latency histogram. One more bucket takes the rest.
pub const LATENCY_BOUNDS: [Duration; 11] = {
    let micros = Duration::from_micros;
    let millis = Duration::from_millis;
    [
        micros(100),
        micros(300),
        millis(1),
        millis(3),
        millis(10),
        millis(30),
        millis(100),
        millis(300),
        millis(1000),
        millis(3000),
        millis(10_000),
    ]
};

/// A node's speed is judged in windows of at least this time and work.
const WINDOW: Duration = Duration::from_secs(5);
const LEAST_WORK: f64 = 8.0;
/// It stays slow if it was in so many windows in a row. A disk that spins up spoils only one.
const WINDOWS: usize = 3;
const FAR_SLOWER: u32 = 5;
/// No healthy hard disk is quicker, so a node that is can hardly hold a volume up.
const QUICK: Duration = Duration::from_millis(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Read,
    Write,
}

/// The operations in one direction, failed ones too.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    pub bytes: u64,
    /// The sum of their latencies.
    pub time: Duration,
    pub by_latency: [u64; LATENCY_BOUNDS.len() + 1],
}

#[derive(Debug, Clone, Default)]
pub struct Stats {
    pub read: Counts,
    pub write: Counts,
    running: usize,
    /// Up to when the window has been charged for the running operations.
    charged_to: Duration,
    window: Window,
    /// The service times of the last windows, the latest last.
    recent: VecDeque<Duration>,
}

#[derive(Debug, Clone, Default)]
struct Window {
    began: Duration,
    /// The time with an operation running. Unlike latency, it does not grow with the length of a queue.
    busy: Duration,
    /// One for each operation and for each MiB, which cost a hard disk about the same.
    work: f64,
}

impl Stats {
    fn charge(&mut self, now: Duration) {
        if self.running > 0 {
            self.window.busy += now.saturating_sub(self.charged_to);
        }
        self.charged_to = self.charged_to.max(now);
    }

    pub fn begin(&mut self, now: Duration) {
        self.charge(now);
        self.running += 1;
    }

    pub fn end(&mut self, direction: Direction, bytes: u64, began: Duration, now: Duration) {
        self.charge(now);
        self.running -= 1;
        let latency = now.saturating_sub(began);
        let counts = if direction == Direction::Read { &mut self.read } else { &mut self.write };
        counts.bytes = counts.bytes.saturating_add(bytes);
        counts.time += latency;
        counts.by_latency[LATENCY_BOUNDS.partition_point(|&bound| bound < latency)] += 1;
        self.window.work += 1.0 + bytes as f64 / f64::from(1 << 20);
        if self.window.work >= LEAST_WORK && now >= self.window.began + WINDOW {
            let ended =
                std::mem::replace(&mut self.window, Window { began: now, ..Window::default() });
            self.recent.push_back(ended.busy.div_f64(ended.work));
            if self.recent.len() > WINDOWS {
                self.recent.pop_front();
            }
        }
    }

    /// The best that the node has lately done.
    fn service_time(&self) -> Option<Duration> {
        self.recent.iter().min().copied()
    }

    /// How many times slower than the median of its `peers` the node is, if it stays far slower.
    pub fn slowness<'a>(&self, peers: impl IntoIterator<Item = &'a Stats>) -> Option<u32> {
        let own = self.service_time().filter(|&own| own > QUICK && self.recent.len() == WINDOWS)?;
        let mut others = Vec::from_iter(peers.into_iter().filter_map(Stats::service_time));
        others.sort_unstable();
        let ratio = own.div_duration_f64(*others.get(others.len() / 2)?) as u32;
        (ratio >= FAR_SLOWER).then_some(ratio)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A node that reads for ten seconds at each of these service times in ms, with `depth` reads queued.
    fn node(service_times: &[u64], depth: usize) -> Stats {
        let mut stats = Stats::default();
        let mut now = Duration::ZERO;
        for &millis in service_times {
            let until = now + Duration::from_secs(10);
            while now < until {
                let began = now;
                (0..depth).for_each(|_| stats.begin(now));
                for _ in 0..depth {
                    now += Duration::from_millis(millis);
                    stats.end(Direction::Read, 0, began, now);
                }
            }
        }
        stats
    }

    #[test]
    fn only_a_node_that_stays_far_slower_than_most_is_slow() {
        let peers = [node(&[1, 1], 1), node(&[8, 8], 1), node(&[8, 8], 1)];
        assert_eq!(node(&[8, 80, 80], 1).slowness(&peers), Some(10));
        assert_eq!(node(&[80], 1).slowness(&peers), None, "too briefly");
        assert_eq!(node(&[80, 80, 8], 1).slowness(&peers), None, "it has recovered");
        assert_eq!(node(&[30, 30], 1).slowness(&peers), None, "not by far");
        assert_eq!(node(&[8, 8], 32).slowness(&peers), None, "only busier");
        assert_eq!(node(&[8, 8], 1).slowness(&peers[..1]), None, "quick enough");
        assert_eq!(node(&[80, 80], 1).slowness([]), None);
    }

    #[test]
    fn a_bucket_includes_its_bound() {
        let mut stats = Stats::default();
        for micros in [100, 101, 20_000_000] {
            stats.begin(Duration::ZERO);
            stats.end(Direction::Write, 5, Duration::ZERO, Duration::from_micros(micros));
        }
        assert_eq!(stats.write.by_latency, [1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1]);
        assert_eq!((stats.write.bytes, stats.write.time.as_micros()), (15, 20_000_201));
        assert_eq!(stats.read, Counts::default());
    }
}
