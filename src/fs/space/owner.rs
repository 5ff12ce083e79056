//! Letting operations in.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::fs::commit::Committer;
use crate::fs::error::{Error, Result};
use crate::fs::gc::Cleaner;
use crate::fs::state::{Locked, Shared, State};
use crate::store::{Data, Journal, Space};

/// Segments that may be on their way to the nodes at once.
const IN_FLIGHT: usize = 3;
/// Free space is worked out again after this many bytes, since others may share the disks.
const BUDGET: u64 = 32 << 20;
/// What a new name or attribute is taken to cost, beside its own bytes.
pub const ENTRY_COST: u64 = 1024;

pub struct Admission {
    data: Arc<Data>,
    journal: Arc<Journal>,
    state: Arc<Shared>,
    committer: Arc<Committer>,
    cleaner: Arc<Cleaner>,
    /// Taken only under the state's lock.
    gate: Mutex<Gate>,
}

#[derive(Default)]
struct Gate {
    /// Whether the last flush has begun, after which nothing more is accepted.
    closed: bool,
    /// Bytes that can be accepted before free space is worked out again.
    budget: u64,
    /// The commit that the budget lasts until. Metadata and cleaning take room that it knows nothing of.
    cuts: u64,
}

impl Admission {
    pub fn new(
        data: Arc<Data>,
        journal: Arc<Journal>,
        state: Arc<Shared>,
        committer: Arc<Committer>,
        cleaner: Arc<Cleaner>,
    ) -> Admission {
        Admission { data, journal, state, committer, cleaner, gate: Mutex::default() }
    }

    pub fn is_read_only(&self) -> bool {
        self.data.settings().read_only
    }

    /// Locks the state for what needs no room and no quorum, such as a read.
    pub fn lock(&self) -> Locked<'_> {
        self.state.lock()
    }

    /// Locks the state, and lets no more operations in.
    pub fn close(&self) -> Locked<'_> {
        let state = self.state.lock();
        self.gate.lock().closed = true;
        state
    }

    fn has_backlog(&self, state: &State) -> bool {
        state.tree().pending() as u64 > self.journal.limit()
    }

    fn room(&self, state: &State) -> u64 {
        // In this order a segment that lands meanwhile is counted twice, never not at all.
        let waiting = state.log().waiting();
        self.data.space().free.saturating_sub(waiting)
    }

    /// What can be accepted now. It is at least `wanted` if the nodes have room for that.
    fn budget(&self, gate: &mut Gate, state: &State, wanted: u64) -> u64 {
        if gate.cuts != state.cuts() {
            gate.cuts = state.cuts();
            gate.budget = 0;
        }
        if gate.budget < wanted {
            gate.budget = self.room(state).min(wanted.max(BUDGET));
        }
        gate.budget
    }

    /// Any change to what a snapshot holds copies pages, so enough of them would use up any reserve.
    fn snapshots_starve(&self, state: &State) -> bool {
        !state.tree().snapshots().is_empty() && self.data.space().headroom == 0
    }

    /// Whether an operation that costs `bytes` would have to wait.
    pub fn would_wait(&self, bytes: u64) -> bool {
        let state = self.state.lock();
        self.journal.outage().is_some()
            || state.log().unstored().count() >= IN_FLIGHT
            || self.has_backlog(&state)
            || self.budget(&mut self.gate.lock(), &state, bytes) < bytes
            || self.snapshots_starve(&state)
    }

    /// Locks the state for an operation that needs `cost` bytes of room. One that costs nothing,
    /// such as a delete, lives on the reserve, and works on a full volume.
    pub fn begin(&self, cost: u64) -> Result<Locked<'_>> {
        loop {
            let state = self.begin_regardless(cost)?;
            if cost > 0 || !self.snapshots_starve(&state) {
                return Ok(state);
            }
            drop(state);
            let freed = self.cleaner.reclaim()?;
            if !freed && self.snapshots_starve(&self.state.lock()) {
                return Err(Error::NoSpace);
            }
        }
    }

    /// The same, for an operation that should work on a full volume, yet adds to the metadata, as
    /// a punched hole does. Enough of those would use up any reserve.
    pub fn begin_on_reserve(&self) -> Result<Locked<'_>> {
        self.begin(if self.data.space().headroom == 0 { ENTRY_COST } else { 0 })
    }

    /// As [`Admission::begin`], even if the reserve is running out.
    pub fn begin_regardless(&self, cost: u64) -> Result<Locked<'_>> {
        if self.is_read_only() {
            return Err(Error::ReadOnly);
        }
        loop {
            self.committer
                .patiently(|| self.journal.outage().map_or(Ok(()), |_| Err(Error::NO_QUORUM)))?;
            let state = self.state.lock();
            let mut gate = self.gate.lock();
            if gate.closed {
                return Err(Error::ReadOnly);
            }
            // A writer that is ahead of the nodes does the waiting work itself.
            let is_ahead = cost > 0 && state.log().unstored().count() >= IN_FLIGHT;
            let oldest = state.log().unstored().next().filter(|_| is_ahead).cloned();
            if let Some(oldest) = oldest {
                drop((gate, state));
                self.committer.patiently(|| Ok(oldest.send()?))?;
            } else if self.has_backlog(&state) {
                drop((gate, state));
                self.committer.sync()?;
            } else if self.budget(&mut gate, &state, cost) >= cost {
                gate.budget -= cost;
                drop(gate);
                return Ok(state);
            } else {
                drop((gate, state));
                let freed = self.cleaner.reclaim()?;
                if !freed && self.room(&self.state.lock()) < cost {
                    return Err(Error::NoSpace);
                }
            }
        }
    }

    /// The volume's size, and what can still be written, in bytes of files.
    /// Others' files on the same disks count as neither used nor free.
    pub fn space(&self) -> Space {
        let state = self.state.lock();
        let reclaimable = self.cleaner.reclaimable();
        let space = self.data.space();
        let cleaned =
            self.data.free_after(&reclaimable.cleanable).saturating_sub(state.log().waiting());
        let free = self.room(&state).max(cleaned).min(space.total);
        let used = state.data_bytes().saturating_sub(reclaimable.dead);
        Space { total: space.total.min(used + free), free, ..space }
    }

    /// Bytes of files that are in no stored segment yet.
    pub fn waiting_bytes(&self) -> u64 {
        self.state.lock().log().waiting()
    }
}
