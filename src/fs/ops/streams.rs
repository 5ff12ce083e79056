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

/// What to read ahead of a stream.
#[derive(Default)]
pub struct Ahead {
    pub range: Range<u64>,
    /// Whether to go on to the end of the last segment, so that each disk seeks to its file only once.
    pub whole_segments: bool,
}

struct Stream {
    ino: Ino,
    next: u64,
    /// Bytes read in sequence so far.
    run: u64,
    fetched_to: u64,
    last: Duration,
}

/// The files that were read last, the latest first.
#[derive(Default)]
pub struct Streams(VecDeque<Stream>);

impl Streams {
    /// Notes a read. If it is part of a stream, returns what to read ahead, which may be nothing.
    pub fn note(
        &mut self,
        ino: Ino,
        read: &Range<u64>,
        now: Duration,
        budget: u64,
    ) -> Option<Ahead> {
        let len = read.end - read.start;
        let follows = |stream: &Stream| {
            stream.ino == ino
                && (stream.next == read.start
                    || len >= 64 << 10 && stream.next.abs_diff(read.start) <= SLACK)
        };
        let known = self.0.iter().position(follows).and_then(|at| self.0.remove(at));
        let mut stream = known.unwrap_or(Stream { ino, next: 0, run: 0, fetched_to: 0, last: now });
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
            ahead = Some(Ahead { range: from..stream.fetched_to, whole_segments });
        }
        self.0.truncate(STREAMS - 1);
        self.0.push_front(stream);
        ahead
    }
}
