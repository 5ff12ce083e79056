//! Bounds on the server's memory and threads. A call takes a permit before it allocates, and the
//! permit lives as long as the memory or the thread does, even after the client has hung up.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::wire::HEARTBEAT;
use crate::node::{Error, Progress, Result};

pub type Permit = Arc<OwnedSemaphorePermit>;

/// Memory for one class of calls. Classes are kept apart so that none waits behind another, and
/// so that two nodes that pull from each other cannot deadlock.
pub struct MemoryLimit {
    bytes: Arc<Semaphore>,
    total: u32,
    /// What the smallest call is with_permit, which bounds their number.
    least: u32,
    /// It ticks for every permit that is given out.
    grants: Progress,
}

impl MemoryLimit {
    pub fn new(mebibytes: u32, calls: u32) -> MemoryLimit {
        let total = mebibytes << 20;
        let bytes = Arc::new(Semaphore::new(total as usize));
        MemoryLimit { bytes, total, least: total / calls, grants: Progress::default() }
    }

    /// Waits in a queue. A queue that moves counts as progress; one behind a hung disk does not.
    pub async fn reserve(&self, bytes: u64, progress: &Progress) -> Result<Permit> {
        let cost = bytes.clamp(self.least.into(), self.total.into()) as u32;
        let mut permit = std::pin::pin!(self.bytes.clone().acquire_many_owned(cost));
        let mut seen = self.grants.ticks();
        loop {
            if let Ok(permit) = tokio::time::timeout(HEARTBEAT, &mut permit).await {
                self.grants.tick();
                return permit.map(Arc::new).map_err(|error| Error::Io(error.to_string()));
            }
            if self.grants.ticks() != seen {
                seen = self.grants.ticks();
                progress.tick();
            }
        }
    }
}

/// Runs disk work off the runtime.
pub async fn blocking<T: Send + 'static>(
    permit: Permit,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let done = tokio::task::spawn_blocking(move || {
        let _permit = permit;
        work()
    });
    done.await.map_err(|error| Error::Io(format!("the server failed: {error}")))?
}

/// `bytes`, keeping the permit until they have been sent.
pub fn with_permit(bytes: Bytes, permit: &Permit) -> Bytes {
    struct WithPermit {
        bytes: Bytes,
        _permit: Permit,
    }
    impl AsRef<[u8]> for WithPermit {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }
    Bytes::from_owner(WithPermit { bytes, _permit: permit.clone() })
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn memory_is_counted_until_the_last_of_it_is_sent() {
        let _context = crate::node::net::runtime().unwrap().enter();
        let limit = MemoryLimit::new(8, 4);
        let progress = Progress::default();
        let reserve = |bytes| limit.reserve(bytes, &progress).now_or_never().map(Result::unwrap);
        let small: Vec<Permit> = std::iter::from_fn(|| reserve(1)).take(9).collect();
        assert_eq!(small.len(), 4);
        drop(small);
        let unsent = with_permit("ab".into(), &reserve(u64::MAX).unwrap()).slice(1..);
        assert!(reserve(1).is_none());
        drop(unsent);
        assert!(reserve(8 << 20).is_some());
    }
}
