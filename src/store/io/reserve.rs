//! The room that one node holds back, as this writer sees it.
//!
//! A write that finds the disk full is made again with room from the reserve. From then on the node
//! counts as full, whatever its filesystem reports, until the whole reserve has been taken back. So a
//! quota, or a count that lags, can cost the reserve once and no more.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, ReentrantMutex};

use crate::node::{Error, Node, Progress, Result};

/// A node whose reserve cannot show that it has room again is tried this often.
const RETRY: Duration = Duration::from_secs(5);

/// A reserve that has vanished is left alone for this long, so as not to race an `rm -rf` of its node.
const RESTORE_DELAY: Duration = Duration::from_secs(5);

/// How deep a write may go into the reserve.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    /// For data that has been accepted, and for what commits and cleaning need.
    All,
    /// For a copy that can wait, and must leave room for those.
    Spare,
}

/// What a node is to hold.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Wanted {
    pub bytes: u64,
    /// The part that [`Claim::Spare`] leaves alone.
    pub floor: u64,
    /// A full reserve, which is more than `bytes` where the disk has no room for it.
    pub full: u64,
}

impl Wanted {
    /// What a node may hold before it gives some up. The reserve varies with the metadata.
    fn most(&self) -> u64 {
        self.bytes + self.bytes / 4 + (64 << 10)
    }
}

#[derive(Default)]
pub struct Reserve {
    /// Held while room is given up or taken, so that nobody takes back what another write needs.
    changing: ReentrantMutex<()>,
    state: Mutex<ReserveState>,
    shortages: AtomicU64,
}

#[derive(Default)]
struct ReserveState {
    wanted: Wanted,
    /// What it held when it was last told to, and since when most of that has been gone through no doing of ours.
    held: u64,
    vanished_at: Option<Duration>,
    is_short: bool,
    /// What it held when a write was refused even so, until room comes back.
    spent_at: Option<u64>,
    retry_at: Option<Duration>,
    is_unsupported: bool,
}

impl ReserveState {
    fn has_waited(&mut self, now: Duration) -> bool {
        let until = *self.retry_at.get_or_insert(now + RETRY);
        self.retry_at.take_if(|_| until <= now).is_some()
    }

    /// Records what the node holds after it has tried to hold what is wanted.
    fn note_held(&mut self, held: Option<u64>, now: Duration) {
        self.is_unsupported = held.is_none();
        self.held = held.unwrap_or(0);
        let is_whole = held.is_none_or(|held| held >= self.wanted.bytes);
        if let Some(spent_at) = self.spent_at {
            let cannot_grow = held.is_none() || held >= Some(self.wanted.full);
            if held > Some(spent_at) || cannot_grow && self.has_waited(now) {
                self.spent_at = None;
            }
        }
        self.is_short &= !is_whole || self.spent_at.is_some();
    }
}

/// `None` where the node can hold no reserve.
fn if_supported(result: Result<u64>) -> Result<Option<u64>> {
    match result {
        Err(Error::Unsupported) => Ok(None),
        result => result.map(Some),
    }
}

impl Reserve {
    /// Whether the disk has no room beyond the reserve.
    pub fn is_short(&self) -> bool {
        self.state.lock().is_short
    }

    /// Whether the node takes no more segments.
    pub fn is_spent(&self) -> bool {
        self.state.lock().spent_at.is_some()
    }

    /// How often it has become short.
    pub fn shortages(&self) -> u64 {
        self.shortages.load(Ordering::Relaxed)
    }

    fn note_shortage(&self) {
        if !std::mem::replace(&mut self.state.lock().is_short, true) {
            self.shortages.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Runs `write`, which stores `len` bytes on `node`, with as much of the reserve as it needs.
    pub fn write(
        &self,
        (node, progress): (&dyn Node, &Progress),
        (len, claim): (u64, Claim),
        write: impl Fn() -> Result<()>,
    ) -> Result<()> {
        match write() {
            Err(Error::NoSpace) => self.note_shortage(),
            result => return result,
        }
        let _alone = self.changing.lock();
        let wanted = self.state.lock().wanted;
        let keep = if claim == Claim::All { 0 } else { wanted.floor };
        let mut result = Err(Error::NoSpace);
        while result == Err(Error::NoSpace)
            && if_supported(node.release_reserve(len.max(1), keep))? > Some(0)
        {
            progress.tick();
            result = write();
        }
        // Take back what is left over, before another program does.
        let held = if_supported(node.hold_reserve(wanted.full, progress))?;
        self.state.lock().held = held.unwrap_or(0);
        if result == Err(Error::NoSpace) {
            self.state.lock().spent_at = Some(held.unwrap_or(0));
        }
        result
    }

    /// Takes the room that a delete has just freed, before another program does, unless the reserve is full.
    pub fn take_freed_room(&self, node: &dyn Node, progress: &Progress) -> Result<()> {
        let state = self.state.lock();
        let is_wanted = state.is_short || state.wanted.bytes < state.wanted.full;
        if state.is_unsupported || !is_wanted || state.held >= state.wanted.full {
            return Ok(());
        }
        let full = state.wanted.full;
        drop(state);
        let _alone = self.changing.lock();
        let held = if_supported(node.hold_reserve(full, progress))?;
        self.state.lock().held = held.unwrap_or(0);
        Ok(())
    }

    /// Notes what the node is to hold, and says whether [`Reserve::restore`] has anything to do.
    pub fn want(&self, wanted: Wanted, held: u64, now: Duration) -> bool {
        let mut state = self.state.lock();
        state.wanted = wanted;
        state.held = state.held.max(held);
        let has_vanished = held < state.held / 2 && !state.is_short;
        state.vanished_at = has_vanished.then(|| state.vanished_at.unwrap_or(now));
        if state.vanished_at.is_some_and(|at| now < at + RESTORE_DELAY) {
            return false;
        }
        let is_right = (wanted.bytes..=wanted.most()).contains(&held);
        state.is_short || !is_right && !state.is_unsupported
    }

    /// Has the node hold what is wanted, as far as its disk has room.
    pub fn restore(&self, (node, progress): (&dyn Node, &Progress), now: Duration) -> Result<()> {
        let _alone = self.changing.lock();
        let wanted = self.state.lock().wanted;
        let mut held = if_supported(node.hold_reserve(wanted.bytes, progress))?;
        if held > Some(wanted.most()) {
            node.release_reserve(u64::MAX, wanted.bytes)?;
            held = Some(node.hold_reserve(wanted.bytes, progress)?);
        }
        if held.is_some_and(|held| held < wanted.bytes) {
            self.note_shortage();
        }
        self.state.lock().note_held(held, now);
        Ok(())
    }
}
