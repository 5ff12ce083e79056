//! One request's turn on a thread, and where its work runs.

use std::ops::Deref;
use std::sync::Arc;

use fuser::Request;

use super::call::Call;
use super::kernel::Kernel;
use super::threads::{Wait, WaitPermit};

/// What an operation that carries no file data may cost.
pub const SMALL: u64 = 8 << 10;
/// A program that moves more than this at once has better use for the processor than a look-out.
const BULK: usize = 64 << 10;

/// Dropping it gives the thread back, so the reply must have gone by then.
pub(super) struct Handler<'a> {
    kernel: &'a Arc<Kernel>,
    is_bulk: bool,
}

impl<'a> Handler<'a> {
    /// For a request that moves `len` bytes of a file.
    pub fn new(kernel: &'a Arc<Kernel>, len: usize) -> Handler<'a> {
        kernel.threads.begin();
        Handler { kernel, is_bulk: len > BULK }
    }

    pub fn permit_to_wait(&self) -> Option<WaitPermit<'a>> {
        self.kernel.threads.permit_to_wait(Wait::Long)
    }

    /// Runs work that may wait for nodes: here if there is a place, and else on a thread of its own.
    pub fn waiting(&self, wait: Wait, work: impl FnOnce(&Kernel) + Send + 'static) {
        if let Some(_permit) = self.threads.permit_to_wait(wait) {
            work(self);
        } else {
            let kernel = self.kernel.clone();
            self.live.fs().store().runtime().spawn(Box::new(move || work(&kernel)));
        }
    }

    /// The same, for work that is given up if the caller is killed.
    pub fn killable(&self, request: &Request, work: impl FnOnce(&Call) + Send + 'static) {
        let call = Call::new(self.kernel, request, None);
        self.waiting(Wait::Long, move |_| call.run(work));
    }

    /// Runs a change, which has to wait only when the nodes are behind or away.
    pub fn changing(&self, request: &Request, change: impl FnOnce(&Call) + Send + 'static) {
        if self.dirsync || self.live.fs().admission().would_wait(SMALL) {
            self.killable(request, change)
        } else {
            Call::new(self.kernel, request, None).run(change)
        }
    }
}

impl Deref for Handler<'_> {
    type Target = Arc<Kernel>;

    fn deref(&self) -> &Arc<Kernel> {
        self.kernel
    }
}

impl Drop for Handler<'_> {
    fn drop(&mut self) {
        self.threads.end(self.descriptor().filter(|_| !self.is_bulk));
    }
}
