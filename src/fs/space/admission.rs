//! Letting operations in.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::cancel;
use super::sync_share::{SyncShare, Synced};
use crate::fs::cache::ReadCache;
use crate::fs::commit::Committer;
use crate::fs::error::{Error, Result};
use crate::fs::gc::{Cleaner, Flusher};
use crate::fs::log::Sealed;
use crate::fs::state::{FsState, Locked, SharedState};
use crate::store::{Cause, Cleanable, Space, Store, WriteClass};

/// Segments that may be on their way to the nodes at once. A hard disk makes them durable together.
const IN_FLIGHT: usize = 12;
/// Free space is worked out again after this many bytes, since others may share the disks.
const BUDGET: u64 = 32 << 20;
/// How often a write that is held back looks again.
const POLL: Duration = Duration::from_millis(2);
/// What a new name or attribute is taken to cost, beside its own bytes.
pub const ENTRY_COST: u64 = 1024;

pub struct Admission {
    store: Arc<Store>,
    state: Arc<SharedState>,
    committer: Arc<Committer>,
    cleaner: Arc<Cleaner>,
    cache: Arc<ReadCache>,
    /// Taken only under the state's lock.
    gate: Mutex<Gate>,
    sync_share: Mutex<SyncShare>,
}

#[derive(Default)]
struct Gate {
    /// Whether the volume is being closed, after which nothing more is accepted.
    closed: bool,
    /// Bytes that can be accepted before free space is worked out again.
    budget: u64,
    /// What the budget rests on. It ends when that has changed.
    basis: Basis,
    /// The most data that may be waiting for the nodes, so that the reserve covers it.
    most_waiting: u64,
    /// Whether so many pages are waiting that a later checkpoint might not fit.
    wants_checkpoint: bool,
}

impl Gate {
    /// The most that one write may add. With the open segment it must fit in the reserve, since
    /// others may have filled the disks.
    fn largest_write(&self) -> u64 {
        (self.most_waiting / 2).max(1)
    }
}

/// Commits, pages and other programs all take room that the budget knows nothing of.
#[derive(Default, PartialEq, Eq)]
struct Basis {
    cuts: u64,
    /// The pages that are waiting for a checkpoint, in quarters of a journal.
    dirty_pages: u64,
    shortages: u64,
}

impl Admission {
    pub fn new(
        store: Arc<Store>,
        state: Arc<SharedState>,
        committer: Arc<Committer>,
        cleaner: Arc<Cleaner>,
        cache: Arc<ReadCache>,
    ) -> Admission {
        let (gate, sync_share) = Default::default();
        Admission { store, state, committer, cleaner, cache, gate, sync_share }
    }

    pub fn is_read_only(&self) -> bool {
        self.store.settings().read_only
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

    /// Returns once every operation so far is durable. With fast nodes, a stream gives way to it.
    pub fn sync(&self) -> Result<()> {
        if !self.store.has_fast_nodes() {
            return self.committer.sync();
        }
        let (began, limit) = (self.store.runtime().now(), self.committer.inline_limit());
        let state = self.state.lock();
        let (was_behind, end) = (state.log().is_ahead_of_commits(limit), state.log().end());
        drop(state);
        self.sync_share.lock().begin(began);
        let result = self.committer.sync();
        let (written, ended) = (self.state.lock().log().end() - end, self.store.runtime().now());
        self.sync_share.lock().end(Synced { began, ended, was_behind, written });
        result
    }

    fn is_held_back(&self, len: u64) -> bool {
        self.sync_share.lock().holds_back(len, self.store.runtime().now())
    }

    /// Whether too few nodes are online for an operation that costs `bytes`. While data that is not
    /// flushed is out of reach, all that is added would be lost with it.
    pub fn lacks_nodes(&self, bytes: u64) -> bool {
        self.store.cluster().outage().is_some()
            || bytes > 0 && self.store.catalog().lacks_fast_nodes(&self.store.cluster().members())
    }

    fn has_backlog(&self, state: &FsState) -> bool {
        state.tree().pending() as u64 > self.store.journal().limit()
    }

    /// The space once all that has been accepted is on the nodes, file data and pages alike.
    fn space_left(&self, state: &FsState, dirty_pages: u64) -> Space {
        // In this order a segment that lands meanwhile is counted twice, never not at all.
        let waiting = state.log().waiting();
        let space = self.store.space().after_checkpoint(dirty_pages);
        // A writer that took a node's last room would leave recoding only narrower sets.
        let most = if self.cleaner.can_recode() { space.before_recoding } else { u64::MAX };
        let free = space.free.min(most);
        Space {
            free: free.saturating_sub(waiting),
            after_recoding: space.after_recoding.saturating_sub(waiting),
            headroom: space.headroom.saturating_sub(waiting),
            ..space
        }
    }

    /// What can be accepted now. It is at least `wanted` if the nodes have room for that.
    fn budget(&self, gate: &mut Gate, state: &FsState, wanted: u64) -> u64 {
        let dirty_pages = state.dirty_pages();
        let basis = Basis {
            cuts: state.cuts(),
            dirty_pages: dirty_pages / self.store.journal().limit().div_ceil(4).max(1),
            shortages: self.store.space().shortages(),
        };
        if gate.basis != basis || gate.budget < wanted {
            let space = self.space_left(state, dirty_pages);
            gate.budget = space.free.min(wanted.max(BUDGET));
            gate.most_waiting = self.store.writer().most_unstored(WriteClass::New);
            gate.wants_checkpoint =
                basis.dirty_pages > 0 && (1..dirty_pages).contains(&space.spare);
            gate.basis = basis;
        }
        gate.budget
    }

    /// The segment that a writer of `cost` bytes has to wait for, if it is ahead of the nodes.
    fn awaited(gate: &Gate, state: &FsState, cost: u64) -> Option<Arc<Sealed>> {
        let log = state.log();
        let is_ahead =
            log.unstored().count() >= IN_FLIGHT || log.waiting() + cost > gate.most_waiting;
        log.unstored().next().filter(|_| cost > 0 && is_ahead).cloned()
    }

    fn reserve_is_low(&self, state: &FsState) -> bool {
        self.space_left(state, state.dirty_pages()).headroom == 0
    }

    /// Any change to what a snapshot, a clone or the recovery point holds copies pages, so enough of them
    /// would use up any reserve. While there is a budget, the reserve is whole.
    fn snapshots_starve(&self, gate: &Gate, state: &FsState) -> bool {
        gate.budget == 0
            && (state.forest().catalog().has_shared_pages() || state.tree().recovery.is_some())
            && self.reserve_is_low(state)
    }

    /// Whether an operation that costs `bytes` would have to wait.
    pub fn would_wait(&self, bytes: u64) -> bool {
        let state = self.state.lock();
        let gate = &mut *self.gate.lock();
        self.lacks_nodes(bytes)
            || self.is_held_back(bytes)
            || self.budget(gate, &state, bytes) < bytes
            || gate.wants_checkpoint
            || bytes > gate.largest_write()
            || Admission::awaited(gate, &state, bytes).is_some()
            || self.has_backlog(&state)
            || self.snapshots_starve(gate, &state)
    }

    /// Locks the state for an operation that needs `cost` bytes of room. One that costs nothing,
    /// such as a delete, lives on the reserve, and works on a full volume.
    pub fn begin(&self, cost: u64) -> Result<Locked<'_>> {
        let mut has_flushed = false;
        loop {
            let state = self.begin_regardless(cost)?;
            if cost > 0 || !self.snapshots_starve(&self.gate.lock(), &state) {
                return Ok(state);
            }
            drop(state);
            self.make_room(|space| space.headroom > 0, &mut has_flushed)?;
        }
    }

    /// The same, for a write of `len` bytes and `overhead` more. Also says how many to take now.
    pub fn begin_write(&self, len: usize, overhead: u64) -> Result<(Locked<'_>, usize)> {
        while self.is_held_back(len as u64) {
            self.store.runtime().sleep(POLL);
        }
        let state = self.state.lock();
        let needs_segment = state.log().room() < len;
        let used = state.data_bytes().saturating_sub(state.garbage());
        drop(state);
        if needs_segment && self.store.cluster().outage().is_none() {
            let dead = self.cleaner.reclaimable().dead;
            self.store.writer().prepare_segment(used.saturating_sub(dead));
            self.cache.give_way();
        }
        let state = self.begin(len as u64 + overhead)?;
        let most = self.gate.lock().largest_write();
        Ok((state, len.min(most as usize)))
    }

    /// As [`Admission::begin`], for an operation that should work on a full volume, yet adds to the
    /// metadata, as a punched hole does. Enough of those would use up any reserve.
    pub fn begin_on_reserve(&self) -> Result<Locked<'_>> {
        let is_low = self.reserve_is_low(&self.state.lock());
        self.begin(if is_low { ENTRY_COST } else { 0 })
    }

    /// As [`Admission::begin`], even if the reserve is running out.
    pub fn begin_regardless(&self, cost: u64) -> Result<Locked<'_>> {
        if self.is_read_only() {
            return Err(Error::ReadOnly);
        }
        let mut has_flushed = false;
        loop {
            self.committer.patiently(|| {
                if self.lacks_nodes(cost) { Err(Error::NO_QUORUM) } else { Ok(()) }
            })?;
            let state = self.state.lock();
            let mut gate = self.gate.lock();
            if gate.closed {
                return Err(Error::ReadOnly);
            }
            let has_room = self.budget(&mut gate, &state, cost) >= cost;
            // A writer that is ahead of the nodes does the waiting work itself.
            if let Some(oldest) = Admission::awaited(&gate, &state, cost) {
                drop((gate, state));
                self.committer.patiently(|| Ok(oldest.send()?))?;
            } else if self.has_backlog(&state) {
                drop((gate, state));
                self.committer.sync()?;
            } else if std::mem::take(&mut gate.wants_checkpoint) {
                drop((gate, state));
                self.write_pages()?;
            } else if has_room {
                cancel::go_ahead()?;
                gate.budget -= cost;
                drop(gate);
                return Ok(state);
            } else {
                drop((gate, state));
                if !self.recode_for(cost)? {
                    self.make_room(|space| space.free >= cost, &mut has_flushed)?;
                }
            }
        }
    }

    /// Makes a checkpoint, and deletes what that leaves unused.
    fn write_pages(&self) -> Result<()> {
        self.committer.checkpoint_patiently()?;
        self.store.prober().delete_unused();
        Ok(())
    }

    /// Takes one step of recoding hot data, if that can make room for `cost` bytes. Says whether it has.
    fn recode_for(&self, cost: u64) -> Result<bool> {
        let left = || {
            let state = self.state.lock();
            (self.space_left(&state, state.dirty_pages()), state.log().waiting())
        };
        let (space, waiting) = left();
        if space.before_recoding == u64::MAX || space.after_recoding < cost {
            return Ok(false);
        }
        self.cleaner.recode_for_writer(2 * (waiting + cost), || left().0.free >= cost)
    }

    /// Takes one step toward space that `suffices`, and fails if there is none to take. An operation
    /// flushes only once, or other writers could keep it at that for ever.
    fn make_room(&self, suffices: impl Fn(Space) -> bool, has_flushed: &mut bool) -> Result<()> {
        let may_flush = !std::mem::replace(has_flushed, true);
        if may_flush && Flusher(&self.cleaner).catch_up(Cause::FlushRoom)?
            || self.cleaner.reclaim_for_writer()?
        {
            return Ok(());
        }
        let state = self.state.lock();
        let left = self.space_left(&state, state.dirty_pages());
        if suffices(left) {
            return Ok(());
        }
        // Waiting pages are charged in full, though many only replace others.
        let may_gain = left.spare > 0 && suffices(self.space_left(&state, 0));
        drop(state);
        if may_gain { self.write_pages() } else { Err(Error::NoSpace) }
    }

    /// The volume's size, and what can still be written, in bytes of files.
    /// Others' files on the same disks count as neither used nor free.
    pub fn space(&self) -> Space {
        let state = self.state.lock();
        let waiting = state.log().waiting();
        let data_bytes = state.data_bytes();
        drop(state);
        let reclaimable = self.cleaner.reclaimable();
        let space = self.store.space().now();
        let recodes = self.cleaner.can_recode();
        let mut free = self.store.space().free_after(&Cleanable::default(), recodes);
        if reclaimable.dead > 0 {
            free = free.max(self.store.space().free_after(&reclaimable.cleanable, recodes));
        }
        let free = free.saturating_sub(waiting).min(space.total);
        let used = data_bytes.saturating_sub(reclaimable.dead);
        Space { total: space.total.min(used + free), free, ..space }
    }

    /// Bytes of files that are in no stored segment yet.
    pub fn waiting_bytes(&self) -> u64 {
        self.state.lock().log().waiting()
    }
}
