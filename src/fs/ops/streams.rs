//! Telling a stream of reads from random ones, and how far to read ahead of it. Pure.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::tree::Ino;

/// A shorter extent is not worth a whole chunk of its own.
pub const LONG_EXTENT: u64 = 256 << 10;
/// The kernel's own read-ahead arrives out of order by about this much.
pub const SLACK: u64 = 4 << 20;
const STREAMS: usize = 64;
/// A stream shares the budget for this long after a read, which covers a wait for hard disks.
const BUSY: Duration = Duration::from_secs(2);
/// However many streams share the budget, each has its next chunk on the way.
const LEAST_WINDOW: u64 = 2 << 20;
/// About the most data in a segment. No stream reads further ahead, but for the rest of the last segment.
const SEGMENT: u64 = 24 << 20;

/// A stream is slow if it has read fewer bytes each second than this, and has run for this long.
const SLOW_RATE: u64 = 12 << 20;
const SLOW_AFTER: Duration = Duration::from_secs(2);
/// The seconds of a slow stream that are fetched in one burst, and that are left when the next begins.
const BURST_SECONDS: u64 = 300;
const LEAD_SECONDS: u64 = 30;

/// What to read ahead of a stream.
#[derive(Default)]
pub struct Ahead {
    pub range: Range<u64>,
    /// Whether to go on to the end of the last segment, so that each disk seeks to its file only once.
    pub whole_segments: bool,
    /// What to copy to the fast nodes, so that the bulk nodes can sleep while a slow stream goes on.
    pub far: Range<u64>,
}

struct Stream {
    ino: Ino,
    next: u64,
    /// Bytes read in sequence so far.
    run: u64,
    fetched_to: u64,
    cached_to: u64,
    last: Duration,
    /// When it became a stream, which is after any wait for the disks to spin up.
    since: Option<Duration>,
}

impl Stream {
    /// What to fetch far ahead now, which is at most `farthest` bytes.
    fn far_ahead(&mut self, now: Duration, farthest: u64) -> Range<u64> {
        let elapsed = now.saturating_sub(*self.since.get_or_insert(now));
        let rate = (self.run as f64 / elapsed.max(SLOW_AFTER).as_secs_f64()) as u64;
        let burst = rate.saturating_mul(BURST_SECONDS).max(8 * SEGMENT).min(farthest);
        let lead = rate.saturating_mul(LEAD_SECONDS).saturating_add(2 * SEGMENT).min(burst / 2);
        let from = self.cached_to.max(self.next);
        if elapsed >= SLOW_AFTER && rate < SLOW_RATE && from - self.next < lead {
            self.cached_to = self.next.saturating_add(burst);
        }
        from..self.cached_to.max(from)
    }
}

/// The files that were read last, the latest first.
#[derive(Default)]
pub struct Streams(VecDeque<Stream>);

impl Streams {
    /// Notes a read. If it is part of a stream, returns what to read ahead, which may be nothing.
    /// All streams share `budget` bytes of memory, and each may have `farthest` on the fast nodes.
    pub fn note(
        &mut self,
        ino: Ino,
        read: &Range<u64>,
        now: Duration,
        (budget, farthest): (u64, u64),
    ) -> Option<Ahead> {
        let len = read.end - read.start;
        let follows = |stream: &Stream| {
            stream.ino == ino
                && (stream.next == read.start
                    || len >= 64 << 10 && stream.next.abs_diff(read.start) <= SLACK)
        };
        let known = self.0.iter().position(follows).and_then(|at| self.0.remove(at));
        let mut stream = known.unwrap_or(Stream {
            ino,
            next: 0,
            run: 0,
            fetched_to: 0,
            cached_to: 0,
            last: now,
            since: None,
        });
        stream.next = stream.next.max(read.end);
        stream.run += len;
        stream.last = now;
        let mut ahead = None;
        if stream.run > len && stream.run >= LONG_EXTENT {
            let busy = |other: &&Stream| other.run >= SLACK && other.last + BUSY > now;
            let share = budget / (1 + self.0.iter().filter(busy).count() as u64);
            let whole_segments = share >= 2 * SEGMENT && stream.run >= SEGMENT / 2;
            let most = if whole_segments { SEGMENT } else { SEGMENT.min(share / 4) };
            let window = (4 * stream.run).min(most.max(LEAST_WINDOW.min(budget / 4)));
            let from = stream.fetched_to.max(read.end);
            stream.fetched_to = from.max(stream.next.saturating_add(window));
            // Reads that arrive out of order can make two streams of one.
            for twin in self.0.iter().filter(|it| it.ino == ino && it.next <= read.end + SLACK) {
                stream.cached_to = stream.cached_to.max(twin.cached_to);
            }
            let far = stream.far_ahead(now, farthest);
            ahead = Some(Ahead { range: from..stream.fetched_to, whole_segments, far });
        }
        self.0.truncate(STREAMS - 1);
        self.0.push_front(stream);
        ahead
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_film_is_fetched_in_one_burst_though_a_short_read_comes_out_of_order() {
        const READ: u64 = 128 << 10;
        let mut streams = Streams::default();
        let mut bursts = 0;
        for step in 0..400 {
            let now = Duration::from_millis(125 * step);
            let mut note = |read| streams.note(Ino::ROOT, &read, now, (1 << 28, 1 << 30));
            let at = step * READ;
            if step % 80 == 79 {
                note(at + 4096..at + 8192);
            }
            bursts += note(at..at + READ).is_some_and(|ahead| !ahead.far.is_empty()) as u32;
        }
        assert_eq!(bursts, 1);
    }
}
