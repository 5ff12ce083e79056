//! What an operation waits for before it may change anything: a quorum, memory, and room on the
//! nodes. Whatever gets past here is kept until it is on the nodes, and has room there.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::{Error, Fs, Result, State};
use crate::store::Space;

/// Segments that may be on their way to the nodes at once.
const IN_FLIGHT: usize = 3;
/// Free space is worked out again after this many bytes, since others may share the disks.
const BUDGET: u64 = 32 << 20;
/// What a new name or attribute is taken to cost, beside its own bytes.
pub const ENTRY_COST: u64 = 1024;
const RETRY: Duration = Duration::from_millis(20);

/// The state, locked for one operation.
pub(super) struct Operation<'a> {
    fs: &'a Fs,
    state: Option<MutexGuard<'a, State>>,
}

impl std::ops::Deref for Operation<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        self.state.as_ref().expect("held until dropped")
    }
}

impl std::ops::DerefMut for Operation<'_> {
    fn deref_mut(&mut self) -> &mut State {
        self.state.as_mut().expect("held until dropped")
    }
}

impl Drop for Operation<'_> {
    fn drop(&mut self) {
        if let Some(mut state) = self.state.take() {
            if state.tree.pending() > 0 {
                state.changed(&self.fs.store);
            }
            self.fs.send_sealed(state);
        }
    }
}

impl Fs {
    /// Unlocks the state, and starts to send what has been sealed.
    pub(super) fn send_sealed(&self, mut state: MutexGuard<State>) {
        let unsent = std::mem::take(&mut state.data.unsent);
        drop(state);
        for sealed in unsent {
            let store = Arc::clone(&self.store);
            self.store.runtime().spawn(Box::new(move || {
                if let Err(error) = sealed.send(&store) {
                    log::debug!("a segment stays in memory until the next commit: {error}");
                }
            }));
        }
    }

    /// Repeats `attempt` while too few nodes are online, up to the limit that writers wait.
    pub(super) fn patiently<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let (runtime, patience) = (self.store.runtime(), self.store.settings().patience);
        let mut began = None;
        loop {
            let result = attempt();
            if !matches!(result, Err(Error::NO_QUORUM)) {
                return result;
            }
            let began = *began.get_or_insert_with(|| runtime.now());
            if (runtime.now() - began).max(self.store.outage().unwrap_or_default()) >= patience {
                return result;
            }
            runtime.sleep(RETRY);
        }
    }

    fn backlog_limit(&self) -> usize {
        self.store.journal_limit() as usize
    }

    /// Whether an operation that costs `bytes` would have to wait.
    pub fn would_wait(&self, bytes: u64) -> bool {
        let state = self.state.lock();
        self.store.outage().is_some()
            || state.data.unstored().count() >= IN_FLIGHT
            || state.tree.pending() > self.backlog_limit()
            || state.budget < bytes && self.room(&state) < bytes
            || self.snapshots_starve(&state)
    }

    /// Locks the state for an operation that needs `cost` bytes of room. One that costs nothing,
    /// such as a delete, lives on the reserve, and works on a full volume.
    pub(super) fn begin(&self, cost: u64) -> Result<Operation<'_>> {
        loop {
            let operation = self.begin_regardless(cost)?;
            if cost > 0 || !self.snapshots_starve(&operation) {
                return Ok(operation);
            }
            drop(operation);
            if !self.reclaim()? && self.snapshots_starve(&self.state.lock()) {
                return Err(Error::NoSpace);
            }
        }
    }

    /// The same, for an operation that should work on a full volume, yet adds to the metadata, as
    /// a punched hole does. Enough of those would use up any reserve.
    pub(super) fn begin_on_reserve(&self) -> Result<Operation<'_>> {
        self.begin(if self.store.space().headroom == 0 { ENTRY_COST } else { 0 })
    }

    /// As [`Fs::begin`], even if the reserve is running out.
    pub(super) fn begin_regardless(&self, cost: u64) -> Result<Operation<'_>> {
        if self.is_read_only() {
            return Err(Error::ReadOnly);
        }
        loop {
            self.patiently(|| {
                if self.store.outage().is_some() { Err(Error::NO_QUORUM) } else { Ok(()) }
            })?;
            let mut state = self.state.lock();
            if state.closing {
                return Err(Error::ReadOnly);
            }
            // A writer that is ahead of the nodes does the waiting work itself.
            if cost > 0 && state.data.unstored().count() >= IN_FLIGHT {
                let oldest = state.data.unstored().next().cloned();
                drop(state);
                oldest.map(|oldest| self.patiently(|| oldest.send(&self.store))).transpose()?;
            } else if state.tree.pending() > self.backlog_limit() {
                drop(state);
                self.sync()?;
            } else {
                if state.budget < cost {
                    state.budget = self.room(&state).min(cost.max(BUDGET));
                }
                if let Some(left) = state.budget.checked_sub(cost) {
                    state.budget = left;
                    return Ok(Operation { fs: self, state: Some(state) });
                }
                drop(state);
                if !self.reclaim()? && self.room(&self.state.lock()) < cost {
                    return Err(Error::NoSpace);
                }
            }
        }
    }

    /// Any change to what a snapshot holds copies pages, so enough of them would use up any reserve.
    fn snapshots_starve(&self, state: &State) -> bool {
        !state.tree.snapshots().is_empty() && self.store.space().headroom == 0
    }

    fn room(&self, state: &State) -> u64 {
        // In this order a segment that lands meanwhile is counted twice, never not at all.
        let waiting = state.data.waiting();
        self.store.space().free.saturating_sub(waiting)
    }

    /// The volume's size, and what can still be written, in bytes of files.
    /// Others' files on the same disks count as neither used nor free.
    pub fn space(&self) -> Space {
        let state = self.state.lock();
        let space = self.store.space();
        let free = (self.room(&state) + state.reclaimable).min(space.total);
        let used = (state.tabled + state.data.untabled()).saturating_sub(state.reclaimable);
        Space { total: space.total.min(used + free), free, ..space }
    }

    /// Bytes of files that are in no stored segment yet.
    pub fn unsealed_bytes(&self) -> u64 {
        self.state.lock().data.waiting()
    }

    /// How many files have ever been made.
    pub fn files_made(&self) -> u64 {
        self.state.lock().tree.counters.inode
    }
}
