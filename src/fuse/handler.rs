//! One request on one of the session's threads, and the choice of where its work runs if it has to wait.

use std::ops::Deref;
use std::sync::Arc;

use fuser::Request;

use super::call::Call;
use super::kernel::Kernel;

/// What an operation that carries no file data may cost.
pub const METADATA_COST: u64 = 8 << 10;
/// After a request for more bytes than this, the program needs the processor, so the thread does not spin.
const BULK: usize = 64 << 10;

/// Dropping it makes the thread listen or park, so the reply must have been sent by then.
pub(super) struct Handler<'a> {
    kernel: &'a Arc<Kernel>,
    pub request: &'a Request,
    is_bulk: bool,
}

impl<'a> Handler<'a> {
    /// `len` is how many bytes of a file the request reads or writes.
    pub fn new(kernel: &'a Arc<Kernel>, request: &'a Request, len: usize) -> Handler<'a> {
        kernel.threads.begin();
        Handler { kernel, request, is_bulk: len > BULK }
    }

    /// Runs work that may wait for nodes, and is given up if the caller is killed.
    pub fn run_killable(&self, work: impl FnOnce(&Call) + Send + 'static) {
        let call = Call::new(self.kernel, self.request, None);
        match self.threads.permit_to_wait() {
            Some(_permit) => call.run(work),
            None => self.spawn(move || call.run(work)),
        }
    }

    /// Runs a change, which has to wait only when the nodes are behind or away.
    pub fn run_change(&self, change: impl FnOnce(&Call) + Send + 'static) {
        if self.dirsync || self.fs().admission().would_wait(METADATA_COST) {
            self.run_killable(change)
        } else {
            // A node may fail right after that check, so this change must be killable too.
            Call::new(self.kernel, self.request, None).run(change)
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
