//! A flush: moving what only the fast nodes hold to the bulk nodes, and making that the recovery point.
//!
//! It freezes the trees, has the cleaner rewrite every fast segment with data from before that moment, and
//! then names the frozen trees in a checkpoint on all members. Until then the cleaner keeps the data of
//! both points. Last, it cleans the bulk nodes while they are awake.

use std::sync::Arc;
use std::time::Duration;

use super::choice::Effort;
use super::cleaner::Cleaner;
use super::flush_state::{Frozen, Stage};
use super::pass::Pass;
use super::step::Pace;
use crate::format::JobKind;
use crate::fs::error::{Error, Held, Result};
use crate::store::Cause;
use crate::tree::RecoveryPoint;

/// After a flush was held up or cancelled, none begins by itself for this long, unless nodes come or go.
const RETRY: Duration = Duration::from_secs(3600);

/// A flush that a caller waits for.
#[derive(Clone, Copy)]
pub struct Ticket {
    operations: u64,
    cancellations: u64,
}

pub struct Flusher<'a>(pub(in crate::fs) &'a Cleaner);

impl Flusher<'_> {
    /// The stored bytes of file data that only fast nodes hold, and those that are in no segment yet.
    pub fn unflushed(&self) -> u64 {
        let store = &self.0.store;
        // What waits for a segment is in the journal, which the bulk nodes have once they take the commits.
        let is_on_fast_nodes = store.cluster().members().commit_set().is_some();
        let waiting = if is_on_fast_nodes { self.0.state.lock().log().waiting() } else { 0 };
        if store.has_fast_nodes() { store.space().unflushed() + waiting } else { 0 }
    }

    /// Why the last one could not finish, unless one has since.
    pub fn held(&self) -> Option<Held> {
        self.0.held_flush.lock().filter(|_| self.0.store.has_fast_nodes())
    }

    /// Since when the trees have differed from the recovery point, counted from 1970.
    fn changed_at(&self, pass: &mut Pass) -> Option<Duration> {
        let state = self.0.state.lock();
        let point = state.tree().recovery.as_ref()?;
        let flush = &mut pass.flush;
        let looked_at = flush.looked_at.replace(state.operations());
        if flush.changed_at.is_none()
            && looked_at != flush.looked_at
            && !point.forest.is_same(&state.tree().forest)
        {
            // An earlier mount may have changed them at any time after its flush.
            let now = self.0.store.cluster().wall_clock();
            flush.changed_at = Some(if looked_at.is_none() { point.time } else { now });
        }
        flush.changed_at
    }

    /// Why one should begin now by itself.
    fn cause(&self, pass: &mut Pass) -> Option<Cause> {
        let store = &self.0.store;
        let space = store.space().fast()?;
        let changed_at = self.changed_at(pass);
        let (now, nodes) = (store.runtime().now(), self.writable_nodes());
        if pass.flush.postponed.is_some_and(|(until, then)| now < until && nodes == then) {
            return None;
        }
        let members = store.cluster().members();
        let lacks_fast_node = !members.writable().includes(members.fast() - members.joining());
        drop(members);
        let due =
            changed_at.zip(store.options().flush_after).map(|(at, most)| at.saturating_add(most));
        if store.journal().jobs().current().copied.contains_key(&JobKind::Flush) {
            Some(Cause::FlushAsked)
        } else if lacks_fast_node && space.unflushed > 0 {
            Some(Cause::FastNode)
        } else if space.unflushed > space.total / 2 && !self.0.state.lock().log().is_spilling() {
            Some(Cause::FlushFastFull)
        } else {
            let is_due = due.is_some_and(|due| due <= store.cluster().wall_clock());
            is_due.then_some(Cause::FlushAge).or(pass.flush.unfinished)
        }
    }

    /// How many members take writes, and the losses that a new segment survives.
    fn writable_nodes(&self) -> (usize, usize) {
        let writable = self.0.store.cluster().members().writable().len();
        (writable, self.0.store.protection().of_new())
    }

    fn begin(&self, pass: &mut Pass, cause: Cause) {
        let store = &self.0.store;
        let mut state = self.0.state.lock();
        state.seal();
        let time = store.cluster().wall_clock();
        let point = Arc::new(RecoveryPoint { forest: state.tree().forest.clone(), time });
        let frozen = Frozen { point, end: state.log().end(), operations: state.operations() };
        drop(state);
        pass.flush.stage = Stage::Moving(cause, frozen);
        pass.stuck.clear();
        pass.start_over();
        store.journal().jobs().add_copied(JobKind::Flush, 0);
    }

    fn end(&self, pass: &mut Pass, postponed: bool) {
        let store = &self.0.store;
        pass.flush.stage = Stage::Idle;
        let retry = (store.runtime().now() + RETRY, self.writable_nodes());
        pass.flush.unfinished = None;
        pass.flush.postponed = postponed.then_some(retry);
        pass.backlog.retain(|usage| !usage.is_flushed);
        store.pacer().end(JobKind::Flush);
    }

    fn step(&self, pass: &mut Pass, pace: Pace) -> Result<()> {
        match pass.flush.stage.clone() {
            Stage::Idle => Ok(()),
            _ if !self.0.store.has_fast_nodes() => {
                self.end(pass, false);
                Ok(())
            }
            Stage::Moving(cause, frozen) => {
                self.0.store.wakes().note(cause);
                self.move_some(pass, pace, (cause, frozen))
            }
            Stage::Tidying { has_marked } => self.tidy(pass, pace, has_marked),
        }
    }

    fn move_some(
        &self,
        pass: &mut Pass,
        pace: Pace,
        (cause, frozen): (Cause, Frozen),
    ) -> Result<()> {
        let cleaner = self.0;
        let has_work = |pass: &Pass| pass.backlog.iter().any(|usage| usage.is_flushed);
        if cleaner.recode_for_room(pass, pace, 0)? {
            return Ok(());
        } else if has_work(pass) {
            return cleaner.rewrite(pass, pace).map(drop);
        }
        // The walk sees only what is in the table.
        cleaner.committer.commit()?;
        let before = pass.flush.moved;
        cleaner.run(pass, Effort::Usual, pace)?;
        if pass.flush.left == 0 {
            cleaner.store.pacer().end(JobKind::Flush);
            cleaner.committer.checkpoint_on_all(cause, Some(frozen.point))?;
            cleaner.state.lock().add_unknown_garbage();
            pass.flush.complete(frozen.operations);
            *cleaner.held_flush.lock() = None;
            pass.start_over();
        } else if pass.flush.moved == before && !has_work(pass) {
            let held = if !pass.stuck.is_empty() {
                Held::Unreadable
            } else if cleaner.store.protection().lacks_a_node() {
                Held::Unprotected
            } else {
                Held::NoRoom
            };
            self.end(pass, true);
            pass.flush.unfinished = Some(cause);
            *cleaner.held_flush.lock() = Some(held);
            return Err(Error::FlushHeld(held));
        }
        Ok(())
    }

    fn tidy(&self, pass: &mut Pass, pace: Pace, has_marked: bool) -> Result<()> {
        let (cleaner, store) = (self.0, &self.0.store);
        // While the bulk nodes take commits, they are cleaned all the time.
        if store.cluster().members().commit_set().is_some() {
            if !pass.backlog.is_empty() {
                return cleaner.rewrite(pass, pace).map(drop);
            } else if !has_marked || pass.is_unfinished() {
                pass.flush.stage = Stage::Tidying { has_marked: true };
                return cleaner.run(pass, Effort::Usual, pace).map(drop);
            } else if cleaner.recode_for_room(pass, pace, 0)? {
                return Ok(());
            }
        }
        self.end(pass, false);
        store.prober().delete_unused();
        store.prober().refresh_space();
        store.wakes().rest();
        Ok(())
    }

    /// Takes a step of a flush that is under way or due, and says whether there was one.
    pub fn flush_if_due(&self) -> Result<bool> {
        let store = &self.0.store;
        let Some(mut pass) = self.0.last.try_lock() else { return Ok(false) };
        if store.cluster().outage().is_some() || store.pacer().is_paused(JobKind::Flush) {
            return Ok(false);
        } else if pass.flush.is_idle() {
            let Some(cause) = self.cause(&mut pass) else { return Ok(false) };
            self.begin(&mut pass, cause);
        }
        self.step(&mut pass, Pace::Throttled).map(|()| true)
    }

    /// For all operations so far.
    pub fn ticket(&self) -> Ticket {
        let cancellations = self.0.last.lock().flush.cancellations;
        Ticket { operations: self.0.state.lock().operations(), cancellations }
    }

    /// Begins one for a command that does not wait, in place of any that has not moved the recovery point yet.
    pub fn request(&self) {
        if self.0.store.has_fast_nodes() {
            self.begin(&mut self.0.last.lock(), Cause::FlushAsked);
        }
    }

    /// Takes a step for a command that waits, and says whether its flush is over.
    pub fn step_for(&self, ticket: Ticket) -> Result<bool> {
        let pass = &mut *self.0.last.lock();
        let store = &self.0.store;
        if pass.flush.cancellations != ticket.cancellations {
            return Err(Error::Cancelled);
        } else if pass.flush.is_idle() {
            if pass.flush.covers(ticket.operations) || !store.has_fast_nodes() {
                return Ok(true);
            }
            self.begin(pass, Cause::FlushAsked);
        }
        if !store.pacer().is_paused(JobKind::Flush) {
            self.step(pass, Pace::Throttled)?;
        }
        Ok(false)
    }

    /// Moves the recovery point up to now, since it may hold room or data that nothing else needs. Says
    /// whether it has.
    pub fn catch_up(&self, cause: Cause) -> Result<bool> {
        let Some(space) = self.0.store.space().fast() else { return Ok(false) };
        let pass = &mut *self.0.last.lock();
        if self.changed_at(pass).is_none() && space.unflushed == 0 {
            return Ok(false);
        }
        let wanted = self.0.state.lock().operations();
        loop {
            if pass.flush.frozen().is_none() {
                if pass.flush.covers(wanted) || !self.0.store.has_fast_nodes() {
                    return Ok(true);
                }
                self.begin(pass, cause);
            }
            match self.0.committer.patiently(|| self.step(pass, Pace::Unthrottled)) {
                Err(Error::FlushHeld(_)) => return Ok(false),
                result => result?,
            }
        }
    }

    /// What it has moved stays on the bulk nodes, and the recovery point stays where it was.
    pub fn cancel(&self) {
        let pass = &mut *self.0.last.lock();
        pass.flush.cancellations += 1;
        self.end(pass, true);
    }
}
