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

/// Each kind has a cost of its own, and nodes get different mixes of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Read,
    Put,
    Append,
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
    /// Up to when the running operations have been charged.
    charged_to: Duration,
    /// For each [`Operation`].
    speeds: [Speed; 3],
}

#[derive(Debug, Clone, Default)]
struct Speed {
    running: u32,
    window: Window,
    /// The service times of the last windows, the latest last.
    recent: VecDeque<Duration>,
}

#[derive(Debug, Clone, Default)]
struct Window {
    began: Duration,
    /// Operations that run together divide the time. So unlike latency, it does not grow with a queue.
    busy: Duration,
    /// One for each operation and for each MiB, which cost a hard disk about the same.
    work: f64,
}

impl Speed {
    fn end(&mut self, bytes: u64, now: Duration) {
        self.running -= 1;
        self.window.work += 1.0 + bytes as f64 / f64::from(1 << 20);
        if self.window.work >= LEAST_WORK && now >= self.window.began + WINDOW {
            let next = Window { began: now, ..Window::default() };
            let ended = std::mem::replace(&mut self.window, next);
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

    fn slowness<'a>(&self, peers: impl Iterator<Item = &'a Speed>) -> Option<u32> {
        let own = self.service_time().filter(|&own| own > QUICK && self.recent.len() == WINDOWS)?;
        let mut others = Vec::from_iter(peers.filter_map(Speed::service_time));
        others.sort_unstable();
        let ratio = own.div_duration_f64(*others.get(others.len() / 2)?) as u32;
        (ratio >= FAR_SLOWER).then_some(ratio)
    }
}

impl Stats {
    fn charge(&mut self, now: Duration) {
        let running = self.speeds.iter().map(|speed| speed.running).sum();
        let each = now.saturating_sub(self.charged_to).checked_div(running).unwrap_or_default();
        self.speeds.iter_mut().for_each(|speed| speed.window.busy += each * speed.running);
        self.charged_to = self.charged_to.max(now);
    }

    pub fn begin(&mut self, operation: Operation, now: Duration) {
        self.charge(now);
        self.speeds[operation as usize].running += 1;
    }

    pub fn end(&mut self, operation: Operation, bytes: u64, began: Duration, now: Duration) {
        self.charge(now);
        self.speeds[operation as usize].end(bytes, now);
        let latency = now.saturating_sub(began);
        let counts = if operation == Operation::Read { &mut self.read } else { &mut self.write };
        counts.bytes = counts.bytes.saturating_add(bytes);
        counts.time += latency;
        counts.by_latency[LATENCY_BOUNDS.partition_point(|&bound| bound < latency)] += 1;
    }

    /// How many times slower than the median of its `peers` the node is, if it stays far slower at
    /// some kind of operation.
    pub fn slowness<'a>(&self, peers: impl Iterator<Item = &'a Stats> + Clone) -> Option<u32> {
        let of_kind = |(kind, speed): (usize, &Speed)| {
            speed.slowness(peers.clone().map(|peer| &peer.speeds[kind]))
        };
        self.speeds.iter().enumerate().filter_map(of_kind).max()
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
                (0..depth).for_each(|_| stats.begin(Operation::Read, now));
                for _ in 0..depth {
                    now += Duration::from_millis(millis);
                    stats.end(Operation::Read, 0, began, now);
                }
            }
        }
        stats
    }

    #[test]
    fn only_a_node_that_stays_far_slower_than_most_is_slow() {
        let peers = [node(&[1, 1], 1), node(&[8, 8], 1), node(&[8, 8], 1)];
        assert_eq!(node(&[8, 80, 80], 1).slowness(peers.iter()), Some(10));
        assert_eq!(node(&[80], 1).slowness(peers.iter()), None, "too briefly");
        assert_eq!(node(&[80, 80, 8], 1).slowness(peers.iter()), None, "it has recovered");
        assert_eq!(node(&[30, 30], 1).slowness(peers.iter()), None, "not by far");
        assert_eq!(node(&[8, 8], 32).slowness(peers.iter()), None, "only busier");
        assert_eq!(node(&[8, 8], 1).slowness(peers[..1].iter()), None, "quick enough");
        assert_eq!(node(&[80, 80], 1).slowness([].iter()), None);
    }

    #[test]
    fn a_node_that_gets_only_the_costly_operations_is_not_slow() {
        let with_reads = |reads| {
            let mut stats = Stats::default();
            for second in (0..30).map(Duration::from_secs) {
                let mut now = second;
                let work = std::iter::repeat_n((Operation::Read, 1), reads);
                for (operation, millis) in work.chain([(Operation::Append, 40); 2]) {
                    let began = now;
                    now += Duration::from_millis(millis);
                    stats.begin(operation, began);
                    stats.end(operation, 0, began, now);
                }
            }
            stats
        };
        assert_eq!(with_reads(0).slowness([with_reads(100)].iter()), None);
    }

    #[test]
    fn a_bucket_includes_its_bound() {
        let mut stats = Stats::default();
        for micros in [100, 101, 20_000_000] {
            stats.begin(Operation::Put, Duration::ZERO);
            stats.end(Operation::Put, 5, Duration::ZERO, Duration::from_micros(micros));
        }
        assert_eq!(stats.write.by_latency, [1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1]);
        assert_eq!((stats.write.bytes, stats.write.time.as_micros()), (15, 20_000_201));
        assert_eq!(stats.read, Counts::default());
    }
}
