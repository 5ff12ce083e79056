//! A request that may wait for nodes, and is cancelled if its caller is killed meanwhile.

use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};

use fuser::Request;

use super::kernel::Kernel;
use super::waiters::{TICK, WaiterGuard};
use crate::fs::{Error, Fs, Result};
use crate::tree::Ino;

pub(super) struct Call {
    kernel: Arc<Kernel>,
    pub guard: WaiterGuard,
}

impl Call {
    /// `cached` is what the kernel has put in its cache for the request.
    pub fn new(kernel: &Arc<Kernel>, request: &Request, cached: Option<(Ino, Range<u64>)>) -> Call {
        Call { kernel: kernel.clone(), guard: kernel.waiters.add(request, cached) }
    }

    /// Runs `work`, which changes nothing if the caller is killed before it has been admitted.
    pub fn run<T>(&self, work: impl FnOnce(&Call) -> T) -> T {
        self.guard.waiter.token.scope(|| work(self))
    }

    /// Makes a change durable, unless the caller is killed first. It is too late to cancel the change.
    pub fn sync(&self) -> Result<()> {
        let (sender, outcome) = mpsc::channel();
        let fs = self.fs();
        self.spawn(move || drop(sender.send(fs.sync())));
        loop {
            match outcome.recv_timeout(TICK) {
                Err(RecvTimeoutError::Timeout) if !self.guard.waiter.caller.is_dying() => {}
                outcome => return outcome.unwrap_or(Err(Error::Cancelled)),
            }
        }
    }

    /// Runs a change to a directory, and under `-o dirsync` makes it durable.
    pub fn change_names<T>(&self, change: impl FnOnce(&Fs) -> Result<T>) -> Result<T> {
        let done = change(&self.fs())?;
        match if self.dirsync { self.sync() } else { Ok(()) } {
            // The kernel must learn of the change. A killed caller never sees that it is not durable.
            Ok(()) | Err(Error::Cancelled) => Ok(done),
            Err(error) => Err(error),
        }
    }
}

impl Deref for Call {
    type Target = Kernel;

    fn deref(&self) -> &Kernel {
        &self.kernel
    }
}
