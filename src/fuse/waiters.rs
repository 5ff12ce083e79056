//! Requests that may wait for nodes, and ending those whose callers have been killed.
//!
//! The kernel holds even a killed program until its request is answered, and fuser does not pass
//! interrupts on. So a watcher looks at the signals of each caller that has waited for a while, and
//! answers `EINTR` for one that is sure to die. No program that lives on sees that error.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fuser::Request;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::process::Process;
use crate::fs::CancelToken;
use crate::tree::Ino;

pub(super) const TICK: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct Waiter {
    pub request: u64,
    pub caller: Process,
    pub token: CancelToken,
    /// The bytes that the kernel has put in its cache for it.
    pub cached: Option<(Ino, Range<u64>)>,
}

#[derive(Default)]
pub(super) struct Waiters {
    state: Mutex<WaitersState>,
    wake: Condvar,
    /// Held from a cancellation until its answer has gone.
    answering: Mutex<()>,
}

#[derive(Default)]
struct WaitersState {
    /// The key is the value of `begun` when the request began.
    waiting: HashMap<u64, Waiter>,
    begun: u64,
    is_asleep: bool,
    has_ended: bool,
}

/// A request is watched until this is dropped. Once it is cancelled, the kernel ignores its reply.
pub(super) struct WaiterGuard {
    waiters: Arc<Waiters>,
    key: u64,
    pub waiter: Waiter,
}

impl WaiterGuard {
    /// Whether the watcher has answered. If not, it never will.
    pub fn was_cancelled(&self) -> bool {
        let was_cancelled = !self.waiter.token.go_ahead();
        if was_cancelled {
            drop(self.waiters.answering.lock());
        }
        was_cancelled
    }
}

impl Drop for WaiterGuard {
    fn drop(&mut self) {
        self.waiters.state.lock().waiting.remove(&self.key);
    }
}

impl Waiters {
    pub fn add(
        self: &Arc<Self>,
        request: &Request,
        cached: Option<(Ino, Range<u64>)>,
    ) -> WaiterGuard {
        let (request, caller) = (request.unique().0, Process(request.pid()));
        let waiter = Waiter { request, caller, token: CancelToken::default(), cached };
        let mut state = self.state.lock();
        state.begun += 1;
        let key = state.begun;
        state.waiting.insert(key, waiter.clone());
        if state.is_asleep {
            self.wake.notify_one();
        }
        WaiterGuard { waiters: self.clone(), key, waiter }
    }

    /// Calls `interrupt` for each request whose caller is killed, until [`Waiters::end`].
    pub fn watch(&self, interrupt: impl Fn(Waiter)) {
        let mut state = self.state.lock();
        while !state.has_ended {
            let begun = state.begun;
            self.wake.wait_for(&mut state, TICK);
            let late = state.waiting.iter().filter(|(key, _)| **key <= begun);
            let late = Vec::from_iter(late.map(|(&key, waiter)| (key, waiter.clone())));
            MutexGuard::unlocked(&mut state, || {
                for (key, waiter) in late.into_iter().filter(|(_, it)| it.caller.is_dying()) {
                    let _answering = self.answering.lock();
                    let is_waiting = self.state.lock().waiting.remove(&key).is_some();
                    if is_waiting && waiter.token.cancel() {
                        interrupt(waiter);
                    }
                }
            });
            if state.begun == begun && state.waiting.is_empty() && !state.has_ended {
                state.is_asleep = true;
                self.wake.wait(&mut state);
                state.is_asleep = false;
            }
        }
    }

    pub fn end(&self) {
        self.state.lock().has_ended = true;
        self.wake.notify_one();
    }
}
