//! Which session may change the directory. The lease is in memory, and wraps the directory's lock.
//!
//! A change runs only while its session holds the lease, and is acknowledged only if the session
//! still does afterwards. The lease passes on only once running changes have ended, so nothing that
//! an old session sent can land after a new one has begun to read.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockWriteGuard, RwLock};

use super::memory_limit::{Permit, blocking};
use super::wire::{HEARTBEAT, Session};
use crate::node::{Directory, Error, Node, Progress, Result};

/// For this long, a request may be one that its writer sent just before it died.
const GRACE: Duration = Duration::from_secs(1);

pub struct Lease {
    pub directory: Arc<Directory>,
    pub term: Duration,
    holder: Mutex<Option<Holder>>,
    /// Running changes hold it for reading. Locking or unlocking the directory needs it for writing.
    gate: Arc<RwLock<()>>,
}

#[derive(Clone, Copy)]
struct Holder {
    session: Session,
    left: Duration,
    renewals: u64,
}

impl Lease {
    pub fn new(directory: Directory, term: Duration) -> Lease {
        Lease { directory: directory.into(), term, holder: Mutex::new(None), gate: Arc::default() }
    }

    pub fn renew(&self, session: Session) {
        if let Some(holder) = self.holder.lock().as_mut().filter(|held| held.session == session) {
            holder.left = self.term;
            holder.renewals += 1;
        }
    }

    pub fn check(&self, session: Session) -> Result<()> {
        let held = self.holder.lock().is_some_and(|holder| holder.session == session);
        if held { Ok(()) } else { Err(Error::NotLocked) }
    }

    fn other_holder(&self, session: Session) -> Option<Holder> {
        self.holder.lock().filter(|holder| holder.session != session)
    }

    /// Ages the lease for ever. It counts steps, so that a pause of this server does not end it.
    pub async fn age(&self) {
        const STEP: Duration = Duration::from_millis(250);
        loop {
            tokio::time::sleep(STEP).await;
            let expired = self.holder.lock().take_if(|holder| {
                holder.left = holder.left.saturating_sub(STEP);
                holder.left.is_zero()
            });
            if expired.is_some() {
                log::warn!("the writer has been silent for {:?}, and loses its lease", self.term);
                self.unlock_if_free().await;
            }
        }
    }

    async fn unlock_if_free(&self) {
        let _gate = self.gate.write().await;
        if self.holder.lock().is_none() {
            self.directory.unlock();
        }
    }

    /// Waits for another session's lease to run out, unless that session shows a sign of life.
    pub async fn await_expiry(&self, session: Session, progress: &Progress) -> Result<()> {
        let start = Instant::now();
        let mut first = None;
        while let Some(other) = self.other_holder(session) {
            let seen = (other.session, other.renewals);
            if start.elapsed() >= GRACE && *first.get_or_insert(seen) != seen {
                return Err(Error::Busy);
            }
            progress.tick();
            tokio::time::sleep(HEARTBEAT / 2).await;
        }
        Ok(())
    }

    pub async fn take(self: &Arc<Self>, session: Session, permit: Permit) -> Result<()> {
        // Checked before the gate too, so that another session's attempts do not hold up the writer.
        if self.other_holder(session).is_some() {
            return Err(Error::Busy);
        }
        let lease = self.clone();
        let gate = self.gate.clone().write_owned().await;
        blocking(permit, move || lease.grant(session, &gate)).await
    }

    fn grant(&self, session: Session, _gate: &OwnedRwLockWriteGuard<()>) -> Result<()> {
        if self.other_holder(session).is_some() {
            return Err(Error::Busy);
        }
        if self.check(session).is_err() {
            // The last session's promise must not pass to this one.
            self.directory.unlock();
        }
        let locked = self.directory.lock();
        let holder = Holder { session, left: self.term, renewals: 0 };
        *self.holder.lock() = locked.is_ok().then_some(holder);
        locked
    }

    pub async fn release(self: &Arc<Self>, session: Session) -> Result<()> {
        if self.holder.lock().take_if(|holder| holder.session == session).is_none() {
            return Ok(());
        }
        // In a task of its own, so that it finishes even if the client hangs up.
        let lease = self.clone();
        let unlocked = tokio::spawn(async move { lease.unlock_if_free().await }).await;
        unlocked.map_err(|error| Error::Io(error.to_string()))
    }

    pub async fn change<T: Send + 'static>(
        &self,
        session: Session,
        permit: Permit,
        change: impl FnOnce(&Directory) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let directory = self.directory.clone();
        let gate = self.gate.clone().read_owned().await;
        self.check(session)?;
        let run = move || {
            let _gate = gate;
            change(&directory)
        };
        let value = blocking(permit, run).await?;
        self.check(session).map(|()| value)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_dead_writers_last_request_is_no_sign_of_life() {
        let runtime = crate::node::net::runtime().unwrap();
        let _context = runtime.enter();
        let progress = Progress::default();
        let lease = Lease::new(Directory::new("unused".into()), Duration::from_secs(10));
        *lease.holder.lock() = Some(Holder { session: 1, left: lease.term, renewals: 0 });
        let mut waiting = Box::pin(lease.await_expiry(2, &progress));
        assert_eq!((&mut waiting).now_or_never(), None);
        lease.renew(1);
        assert!(runtime.block_on(tokio::time::timeout(2 * GRACE, &mut waiting)).is_err());
        lease.renew(1);
        assert_eq!(runtime.block_on(waiting), Err(Error::Busy));
    }
}
