//! Which of the session's threads listens to the kernel.
//!
//! Waking a thread costs more than most requests do. So one thread takes all requests while it can,
//! and looks out for the next one for a moment before it sleeps. The others stand by, and one of them
//! relieves it when it has to wait for the nodes.

use std::os::fd::BorrowedFd;
use std::thread::Thread;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

pub const THREADS: usize = 12;
/// After this a thread listens unasked, so that no request waits longer, and the session can end.
const STAND_BY: Duration = Duration::from_millis(100);
/// About as long as a program takes to come back with its next call.
const LOOK_OUT: Duration = Duration::from_micros(60);
/// For this long after requests have met, every wait calls for relief.
const CROWDED_FOR: Duration = Duration::from_millis(20);

pub(super) struct Threads {
    state: Mutex<ThreadsState>,
    /// With one core, looking out would only keep the program from running.
    has_spare_core: bool,
}

struct ThreadsState {
    listening: usize,
    waiting: usize,
    /// The latest last.
    standing_by: Vec<Thread>,
    crowded_until: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wait {
    /// One small read, during which somebody calls [`Threads::relieve_if_asked`] now and then.
    Watched,
    Long,
}

/// Leave for one of these threads to wait.
pub(super) struct WaitPermit<'a>(&'a Threads);

impl Drop for WaitPermit<'_> {
    fn drop(&mut self) {
        self.0.state.lock().waiting -= 1;
    }
}

/// Whether a read of `device` would return at once, and whether with the end of the connection.
pub(super) fn poll_device(device: BorrowedFd) -> PollFlags {
    let mut asked = [PollFd::new(&device, PollFlags::IN)];
    poll(&mut asked, Some(&Timespec::default())).map_or(PollFlags::empty(), |_| asked[0].revents())
}

/// Sees to it that some thread listens.
fn relieve(mut state: MutexGuard<ThreadsState>) {
    if state.listening == 0
        && let Some(relief) = state.standing_by.pop()
    {
        state.listening += 1;
        drop(state);
        relief.unpark();
    }
}

impl Threads {
    pub fn new() -> Threads {
        let crowded_until = Instant::now();
        let state =
            ThreadsState { listening: THREADS, waiting: 0, standing_by: Vec::new(), crowded_until };
        let has_spare_core = std::thread::available_parallelism().is_ok_and(|it| it.get() > 1);
        Threads { state: Mutex::new(state), has_spare_core }
    }

    /// This thread has taken a request.
    pub fn begin(&self) {
        self.state.lock().listening -= 1;
    }

    /// There is a place as long as that leaves a thread for other requests, so `ls` and `df` always answer.
    pub fn permit_to_wait(&self, wait: Wait) -> Option<WaitPermit<'_>> {
        let now = Instant::now();
        let mut state = self.state.lock();
        if state.waiting == THREADS - 1 {
            return None;
        }
        if state.waiting > 0 {
            state.crowded_until = now + CROWDED_FOR;
        }
        state.waiting += 1;
        if wait == Wait::Long || now < state.crowded_until {
            relieve(state);
        }
        Some(WaitPermit(self))
    }

    pub fn relieve(&self) {
        relieve(self.state.lock());
    }

    /// Calls for relief if a request has come while a thread waits and none listens.
    pub fn relieve_if_asked(&self, device: BorrowedFd) {
        let is_deaf = |state: &ThreadsState| state.listening == 0 && state.waiting > 0;
        if is_deaf(&self.state.lock()) && !poll_device(device).is_empty() {
            let mut state = self.state.lock();
            state.crowded_until = Instant::now() + CROWDED_FOR;
            relieve(state);
        }
    }

    /// This thread has answered, and returns when it is to listen again. It looks out on `device`.
    pub fn end(&self, device: Option<BorrowedFd>) {
        let mut state = self.state.lock();
        let is_crowded = Instant::now() < state.crowded_until;
        if state.listening > 0 && !is_crowded {
            return self.stand_by(state);
        }
        state.listening += 1;
        drop(state);
        if let Some(device) = device.filter(|_| self.has_spare_core && !is_crowded) {
            let until = Instant::now() + LOOK_OUT;
            while Instant::now() < until && poll_device(device).is_empty() {}
        }
    }

    fn stand_by(&self, mut state: MutexGuard<ThreadsState>) {
        let own = std::thread::current();
        state.standing_by.push(own.clone());
        MutexGuard::unlocked(&mut state, || std::thread::park_timeout(STAND_BY));
        // Whoever calls for relief has counted it as listening.
        if let Some(at) = state.standing_by.iter().position(|it| it.id() == own.id()) {
            state.standing_by.remove(at);
            state.listening += 1;
        }
    }
}
