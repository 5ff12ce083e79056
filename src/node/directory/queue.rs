//! One bulk transfer at a time on a hard disk, in the order of its files.
//!
//! Transfers that run together cost a seek for every piece of each. Those that arrive during one sweep
//! over the disk make up the next, so none starves. The queue only saves seeks: a call that sees it stand
//! still goes ahead, so a hung call holds up no other for long.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::node::{ObjectId, Progress};

/// A shorter read costs little more than its seek, and waits for no other.
pub const BULK: u64 = 256 << 10;
/// How often a waiting call looks for signs of progress.
pub const POLL: Duration = Duration::from_millis(50);
const STANDSTILL: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(2);

/// Files lie on the disk about in the order in which they were made.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Position {
    /// For what a commit waits on. It joins the present sweep, and gives way to nothing.
    Front,
    In(ObjectId, u64),
    End,
}

#[derive(Default)]
pub struct DiskQueue {
    state: Mutex<QueueState>,
    is_free: Condvar,
}

#[derive(Default)]
struct QueueState {
    /// The waiting calls, each with its number.
    sweep: BTreeSet<(Position, u64)>,
    next_sweep: BTreeSet<(Position, u64)>,
    arrivals: u64,
    /// By their numbers, with their ticks when they began. Only a standstill lets several run.
    running: BTreeMap<u64, (Progress, u64)>,
    /// Where the last transfer to begin was.
    last: Option<Position>,
    /// Rises for each transfer that ends, and while calls are giving way.
    steps: u64,
}

impl QueueState {
    fn add(&mut self, call: (Position, u64)) {
        // A run of commits takes only every other transfer.
        let jumps = call.0 == Position::Front && self.last != Some(Position::Front);
        if jumps { &mut self.sweep } else { &mut self.next_sweep }.insert(call);
    }

    fn is_next(&mut self, call: (Position, u64)) -> bool {
        if self.running.is_empty() && self.sweep.is_empty() {
            self.sweep = std::mem::take(&mut self.next_sweep);
        }
        self.running.is_empty() && self.sweep.first() == Some(&call)
    }

    /// It changes whenever the queue moves.
    fn motion(&self) -> Motion {
        (self.steps, self.running.values().map(|(progress, began)| progress.ticks() - began).sum())
    }
}

type Motion = (u64, u64);

/// Passes the progress of the queue on to a call that waits.
pub struct Wait<'a> {
    progress: &'a Progress,
    seen: Motion,
    moved_at: Instant,
}

impl<'a> Wait<'a> {
    pub fn new(queue: &DiskQueue, progress: &'a Progress) -> Wait<'a> {
        Wait { progress, seen: queue.state.lock().motion(), moved_at: Instant::now() }
    }

    fn note(&mut self, motion: Motion) -> bool {
        if std::mem::replace(&mut self.seen, motion) != motion {
            self.progress.tick();
            self.moved_at = Instant::now();
        }
        self.moved_at.elapsed() < STANDSTILL
    }

    /// Whether `queue` has moved lately, so that it is worth waiting on.
    pub fn goes_on(&mut self, queue: &DiskQueue) -> bool {
        let motion = queue.state.lock().motion();
        self.note(motion)
    }
}

/// Other calls wait while this lives.
pub struct Transfer<'a> {
    queue: &'a DiskQueue,
    number: u64,
}

impl Drop for Transfer<'_> {
    fn drop(&mut self) {
        let mut state = self.queue.state.lock();
        state.running.remove(&self.number);
        state.steps += 1;
        self.queue.is_free.notify_all();
    }
}

impl DiskQueue {
    /// Waits for the disk, or until the queue stands still.
    pub fn begin(&self, position: Position, progress: &Progress) -> Transfer<'_> {
        loop {
            let transfer = self.await_disk(position, progress);
            if position == Position::Front || !progress.must_give_way() {
                return transfer;
            }
            drop(transfer);
            while progress.must_give_way() {
                std::thread::sleep(PAUSE);
                self.state.lock().steps += 1;
                progress.tick();
            }
        }
    }

    fn await_disk(&self, position: Position, progress: &Progress) -> Transfer<'_> {
        let mut wait = Wait::new(self, progress);
        let mut state = self.state.lock();
        state.arrivals += 1;
        let number = state.arrivals;
        let call = (position, number);
        state.add(call);
        while !state.is_next(call) && wait.note(state.motion()) {
            self.is_free.wait_for(&mut state, POLL);
        }
        state.sweep.remove(&call);
        state.next_sweep.remove(&call);
        state.running.insert(number, (progress.clone(), progress.ticks()));
        state.last = Some(position);
        Transfer { queue: self, number }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(serial: u64) -> Position {
        Position::In(ObjectId { writer: Default::default(), serial }, 0)
    }

    #[test]
    fn a_sweep_goes_in_order_and_takes_no_latecomer() {
        let mut state = QueueState::default();
        state.next_sweep.extend([(Position::End, 1), (at(7), 2), (at(3), 3)]);
        let mut order = Vec::new();
        for latecomer in 4..8 {
            let waiting = Vec::from_iter(state.sweep.union(&state.next_sweep).copied());
            let next = waiting.into_iter().find(|&call| state.is_next(call)).unwrap();
            state.sweep.remove(&next);
            order.push(next.0);
            state.next_sweep.insert((at(latecomer), latecomer));
        }
        assert_eq!(order, [at(3), at(7), Position::End, at(4)]);
    }

    #[test]
    fn a_commit_jumps_the_queue_unless_it_follows_another() {
        for (last, jumps) in [(at(1), true), (Position::Front, false)] {
            let mut state = QueueState { last: Some(last), ..QueueState::default() };
            state.sweep.insert((at(2), 1));
            state.add((Position::Front, 2));
            assert_eq!(state.is_next((Position::Front, 2)), jumps);
        }
    }

    #[test]
    fn a_call_behind_a_hung_one_goes_ahead_and_only_its_own_work_is_progress() {
        let queue = DiskQueue::default();
        let _hung = queue.begin(at(1), &Progress::default());
        let (working, waiting) = (Progress::default(), Progress::default());
        let mut wait = Wait::new(&queue, &waiting);
        let _transfer = queue.begin(at(2), &working);
        assert!(!wait.goes_on(&queue));
        assert_eq!((working.ticks(), waiting.ticks()), (0, 0));
        working.tick();
        assert!(wait.goes_on(&queue));
        assert_eq!(waiting.ticks(), 1);
    }
}
