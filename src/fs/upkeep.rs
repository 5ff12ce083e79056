//! The steps of background work, and the commands that see that work to its end.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::clean::Effort;
use super::{Error, Fs, Result};
use crate::store::{self, RepairReport, Store};

/// Objects that are repaired at once: enough to keep the newcomer's disk busy.
pub const MENDERS: usize = 4;

/// Is told the bytes done and the bytes in all, and stops the work by returning false.
pub type Report<'a> = &'a mut dyn FnMut(u64, u64) -> bool;

impl Fs {
    /// Moves a change of shape on, checkpoints if that is due, and deletes what is needless. Says
    /// whether there was anything to do.
    pub fn upkeep(&self) -> Result<bool> {
        let advanced = self.store.advance();
        let due = self.store.checkpoint_is_due();
        let checkpointed = if due { self.checkpoint() } else { Ok(()) };
        self.store.save_damage();
        checkpointed?;
        Ok(self.store.tidy() || advanced || due)
    }

    /// Mends at full speed until nothing is left to take.
    fn mend_all(&self, report: Report) -> Result<()> {
        let (stop, (running, ended)) = (Arc::new(AtomicBool::new(false)), mpsc::channel::<()>());
        for _ in 0..MENDERS {
            let (store, stop, running) = (self.store.clone(), stop.clone(), running.clone());
            self.store.runtime().spawn(Box::new(move || {
                while !stop.load(Ordering::Relaxed) && store.mend_next() {}
                drop(running);
            }));
        }
        drop(running);
        while ended.recv_timeout(Duration::from_millis(100))
            != Err(mpsc::RecvTimeoutError::Disconnected)
        {
            if self.store.rebuild_progress().is_some_and(|work| !report(work.done, work.total)) {
                stop.store(true, Ordering::Relaxed);
                return Err(Error::Stopped);
            }
        }
        Ok(())
    }

    /// Rebuilds what is missing and finishes any change of shape, as far as the nodes at hand allow.
    pub fn repair(&self, report: Report) -> Result<RepairReport> {
        if self.is_read_only() {
            return Err(Error::ReadOnly);
        }
        let claim = self.store.claim_report();
        self.store.look_now();
        let (mut looked_again, mut quiet, mut lost) = (false, 0, 0);
        // A background thread may hold a step of the work, or a reader an old segment.
        while quiet < if self.store.is_changing() { 100 } else { 1 } {
            self.mend_all(report)?;
            let mut moved = self.patiently(|| self.upkeep())?;
            if self.store.lost_objects() != lost {
                moved |= self.patiently(|| self.rewrite_lost())?;
                lost = self.store.lost_objects();
            }
            if self.store.is_recoding() {
                moved |= self.patiently(|| self.clean(Effort::Usual))?;
                if self
                    .store
                    .health(false)
                    .reshape
                    .is_some_and(|work| !report(work.done, work.total))
                {
                    return Err(Error::Stopped);
                }
            }
            let idle = self.store.repairs_are_idle();
            if idle && !looked_again && !self.store.is_complete() {
                // An emptied node is let in only once the others have a quorum, as they may now.
                self.store.look_now();
                (looked_again, moved) = (true, true);
            }
            quiet = if moved || !idle { 0 } else { quiet + 1 };
            if !moved && (!idle || self.store.is_changing()) {
                self.store.runtime().sleep(Duration::from_millis(if idle { 20 } else { 2 }));
            }
        }
        let rebuilt = claim.report();
        self.patiently(|| self.upkeep())?;
        Ok(rebuilt)
    }

    /// Lets `begin` start a change of shape, on top of a committed one, and commits that start.
    pub fn change_shape<T>(&self, begin: impl FnOnce(&Store) -> store::Result<T>) -> Result<T> {
        let commit = || {
            self.patiently(
                || if self.store.shape_is_committed() { Ok(()) } else { self.checkpoint() },
            )
        };
        // The operator may have moved a node just now.
        self.store.measure();
        commit()?;
        let begun = begin(&self.store)?;
        commit().map(|()| begun)
    }

    /// Why a change of shape has stopped short, if one has.
    pub fn unfinished_change(&self) -> Option<String> {
        self.store.is_changing().then(|| match self.stuck_segments() {
            _ if !self.store.is_recoding() && self.store.health(false).lost > 0 => "some data cannot be rebuilt from the nodes at hand. Bring nodes \
                  back, delete the files that `gfrfs scrub` names, or give them up with `gfrfs replace --accept-loss`"
                .into(),
            0 => "the change is waiting for a node or for room, and goes on by itself while the volume is mounted. \
                  See `gfrfs status`"
                .into(),
            stuck => format!(
                "{stuck} segments cannot be recoded, because some of their data is unreadable. `gfrfs scrub` names \
                 the files; bring nodes back or delete those files, then run `gfrfs repair`"
            ),
        })
    }
}
