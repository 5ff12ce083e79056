//! Reads that need a node. A request's own thread makes a small read. If the node is late, a watcher
//! takes the request over, and answers it from another copy.

use std::collections::HashMap;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use fuser::ReplyData;
use parking_lot::{Condvar, Mutex};
use rustix::event::PollFlags;

use super::convert::inode_errno;
use super::threads::{Threads, poll_device};
use super::waiters::WaiterGuard;
use crate::fs::{Read, Result};
use crate::jobs::OpenVolume;
use crate::node::Buffer;
use crate::store::Direct;
use crate::tree::Ino;

/// The longest that another request waits behind a small read.
const TICK: Duration = Duration::from_millis(2);
/// How often to look for the unmount while a thread is stuck.
const SLOW_TICK: Duration = Duration::from_millis(100);

pub(super) struct ReadRequest {
    pub ino: Ino,
    pub offset: u64,
    pub len: usize,
    pub reply: ReplyData,
    pub _waiter: Option<WaiterGuard>,
}

impl ReadRequest {
    pub fn answer(self, volume: &OpenVolume, result: Result<Buffer>) {
        match result.or_else(|error| volume.reread(error, self.ino, self.offset, self.len)) {
            Ok(bytes) => self.reply.data(&bytes),
            Err(error) => self.reply.error(inode_errno(error)),
        }
    }
}

struct DirectRead {
    request: ReadRequest,
    read: Read,
    direct: Direct,
}

#[derive(Default)]
pub(super) struct Reads {
    state: Mutex<ReadsState>,
    wake: Condvar,
}

#[derive(Default)]
struct ReadsState {
    in_flight: HashMap<u64, DirectRead>,
    begun: u64,
    /// Threads that are still in a call whose request was taken over.
    stuck: usize,
    is_asleep: bool,
    has_ended: bool,
}

impl Reads {
    /// Finishes `read` on this thread, which may hang with a disk.
    pub fn serve(
        &self,
        volume: &OpenVolume,
        (threads, device): (&Threads, Option<BorrowedFd>),
        request: ReadRequest,
        read: Read,
    ) {
        let Some((direct, call)) = read.direct() else {
            threads.wake_listener();
            return request.answer(volume, read.finish());
        };
        let mut state = self.state.lock();
        state.begun += 1;
        let key = state.begun;
        state.in_flight.insert(key, DirectRead { request, read, direct });
        if state.is_asleep {
            self.wake.notify_one();
        }
        drop(state);
        call();
        let mut state = self.state.lock();
        let Some(DirectRead { request, read, direct }) = state.in_flight.remove(&key) else {
            state.stuck -= 1;
            return;
        };
        drop(state);
        if let Some(device) = device {
            threads.wake_if_pending(device);
        }
        let result = read.finish_with(direct).or_else(|read| {
            threads.wake_listener();
            read.finish()
        });
        request.answer(volume, result);
    }

    /// Takes late reads over until [`Reads::end`]. A session waits for its threads, so while one is
    /// stuck, this also ends with the connection.
    pub fn watch(&self, volume: &Arc<OpenVolume>, threads: &Threads, device: BorrowedFd) {
        let is_unmounted = || poll_device(device).contains(PollFlags::ERR);
        let mut state = self.state.lock();
        while !state.has_ended && (state.stuck == 0 || !is_unmounted()) {
            let begun = state.begun;
            self.wake.wait_for(&mut state, TICK);
            if !state.in_flight.is_empty() {
                threads.wake_if_pending(device);
            }
            let late = Vec::from_iter(state.in_flight.extract_if(|_, it| it.direct.is_late()));
            for (_, DirectRead { request, read, direct }) in late {
                state.stuck += 1;
                threads.wake_listener();
                let volume = volume.clone();
                volume.fs().store().runtime().clone().spawn(Box::new(move || {
                    direct.abandon();
                    request.answer(&volume, read.finish());
                }));
            }
            if state.begun == begun && state.in_flight.is_empty() && !state.has_ended {
                state.is_asleep = true;
                if state.stuck == 0 {
                    self.wake.wait(&mut state);
                } else {
                    self.wake.wait_for(&mut state, SLOW_TICK);
                }
                state.is_asleep = false;
            }
        }
    }

    pub fn end(&self) {
        self.state.lock().has_ended = true;
        self.wake.notify_one();
    }
}
