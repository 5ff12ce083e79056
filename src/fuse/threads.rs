//! Which of the session's threads listens to the kernel.
//!
//! Waking a thread costs more than most requests do. So one thread takes all requests while it can, and
//! spins for a moment before it sleeps. The others are parked, and one is woken when it has to wait for nodes.

use std::os::fd::BorrowedFd;
use std::thread::Thread;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

pub const THREADS: usize = 12;
/// A parked thread listens again after this long, so that no request waits longer, and the session can end.
const MAX_PARK: Duration = Duration::from_millis(100);
/// About as long as a program takes to come back with its next call.
const SPIN: Duration = Duration::from_micros(60);
/// For this long after two requests have overlapped, every wait wakes another thread.
const CONTENDED_FOR: Duration = Duration::from_millis(20);

pub(super) struct Threads {
    state: Mutex<ThreadsState>,
    /// With one core, spinning would only keep the program from running.
    has_spare_core: bool,
}

struct ThreadsState {
    listening: usize,
    waiting: usize,
    /// The one that parked last is woken first.
    parked: Vec<Thread>,
    contended_until: Instant,
}

/// Allows one of these threads to wait.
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

/// Wakes a parked thread if none is listening.
fn wake_listener(mut state: MutexGuard<ThreadsState>) {
    if state.listening == 0
        && let Some(thread) = state.parked.pop()
    {
        state.listening += 1;
        drop(state);
        thread.unpark();
    }
}

impl Threads {
    pub fn new() -> Threads {
        let contended_until = Instant::now();
        let state =
            ThreadsState { listening: THREADS, waiting: 0, parked: Vec::new(), contended_until };
        let has_spare_core = std::thread::available_parallelism().is_ok_and(|it| it.get() > 1);
        Threads { state: Mutex::new(state), has_spare_core }
    }

    /// This thread has taken a request.
    pub fn begin(&self) {
        self.state.lock().listening -= 1;
    }

    /// Lets this thread wait for nodes, and wakes another to listen. The last thread gets no permit,
    /// so that `ls` and `df` always answer.
    pub fn permit_to_wait(&self) -> Option<WaitPermit<'_>> {
        self.permit(true)
    }

    /// The same for a read, which is often over too soon to be worth waking a thread. If it is not, the
    /// read or its watcher wakes one.
    pub fn permit_to_read(&self) -> Option<WaitPermit<'_>> {
        self.permit(false)
    }

    fn permit(&self, is_long: bool) -> Option<WaitPermit<'_>> {
        let now = Instant::now();
        let mut state = self.state.lock();
        if state.waiting == THREADS - 1 {
            return None;
        }
        if state.waiting > 0 {
            state.contended_until = now + CONTENDED_FOR;
        }
        state.waiting += 1;
        if is_long || now < state.contended_until {
            wake_listener(state);
        }
        Some(WaitPermit(self))
    }

    pub fn wake_listener(&self) {
        wake_listener(self.state.lock());
    }

    /// Wakes a thread if a request has come while a thread waits and none listens.
    pub fn wake_if_pending(&self, device: BorrowedFd) {
        let is_unattended = |state: &ThreadsState| state.listening == 0 && state.waiting > 0;
        if is_unattended(&self.state.lock()) && !poll_device(device).is_empty() {
            let mut state = self.state.lock();
            state.contended_until = Instant::now() + CONTENDED_FOR;
            wake_listener(state);
        }
    }

    /// This thread has answered, and returns when it is to listen again. It spins on `device` first.
    pub fn end(&self, device: Option<BorrowedFd>) {
        let mut state = self.state.lock();
        let is_contended = Instant::now() < state.contended_until;
        if state.listening > 0 && !is_contended {
            return self.park(state);
        }
        state.listening += 1;
        drop(state);
        if let Some(device) = device.filter(|_| self.has_spare_core && !is_contended) {
            let until = Instant::now() + SPIN;
            while Instant::now() < until && poll_device(device).is_empty() {}
        }
    }

    fn park(&self, mut state: MutexGuard<ThreadsState>) {
        let own = std::thread::current();
        state.parked.push(own.clone());
        MutexGuard::unlocked(&mut state, || std::thread::park_timeout(MAX_PARK));
        // A thread that has woken this one has also counted it as listening.
        if let Some(at) = state.parked.iter().position(|it| it.id() == own.id()) {
            state.parked.remove(at);
            state.listening += 1;
        }
    }
}
