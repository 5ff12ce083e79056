//! One step of rewriting: as much of the backlog as the time, the pace, the room and the nodes allow.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::choice::least_margin;
use super::pass::Pass;
use super::rewrite::{Rewriter, Stop};
use super::usage::SegmentUsage;
use crate::format::JobKind;
use crate::fs::cache::ReadCache;
use crate::fs::commit::Committer;
use crate::fs::error::{Error, Result};
use crate::fs::state::SharedState;
use crate::store::{Store, WriteClass};

/// How long one step goes on rewriting. It may take as long again to fill its last batch.
pub const STEP: Duration = Duration::from_secs(2);
/// The segments that are being read while one is coded.
const READ_AHEAD: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// As jobs and the volume's rate allow.
    Throttled,
    /// A command is waiting, or a writer for recoding.
    Unthrottled,
    /// A writer is waiting for the room of dead data.
    Urgent,
}

pub struct Step<'a> {
    pub store: &'a Arc<Store>,
    pub state: &'a SharedState,
    pub committer: &'a Committer,
    pub cache: &'a ReadCache,
    pub pace: Pace,
}

#[derive(Default)]
pub struct Outcome {
    pub has_freed: bool,
    /// Whether a segment was passed over for lack of room.
    pub has_skipped: bool,
}

impl Step<'_> {
    fn now(&self) -> Duration {
        self.store.runtime().now()
    }

    fn job_for(&self, usage: &SegmentUsage) -> Option<JobKind> {
        let is_outdated = self.store.cluster().members().sets().is_outdated(&usage.segment);
        if usage.is_flushed {
            Some(JobKind::Flush)
        } else {
            is_outdated.then_some(JobKind::Reshape)
        }
    }

    /// Takes segments off the front of `queue`.
    pub fn run(&self, pass: &mut Pass, queue: &mut VecDeque<SegmentUsage>) -> Result<Outcome> {
        let result = self.rewrite(pass, queue);
        pass.ended = self.now();
        result.or_else(|stop| {
            // What was on its way is in no queue any more.
            queue.clear();
            pass.start_over();
            match stop {
                Stop::Unprotected => Ok(Outcome::default()),
                Stop::Failed(error) => Err(error),
            }
        })
    }

    fn rewrite(
        &self,
        pass: &mut Pass,
        queue: &mut VecDeque<SegmentUsage>,
    ) -> std::result::Result<Outcome, Stop> {
        let Step { store, pace, .. } = *self;
        let until = self.now() + STEP;
        let mut rewriter = Rewriter::new(store, self.committer, self.cache, WriteClass::New);
        let (mut freed, mut has_skipped, mut flushed) = (false, false, 0);
        let is_limited = pace == Pace::Throttled && store.options().job_rate.is_some();
        while let Some(usage) = queue.pop_front() {
            let job = self.job_for(&usage);
            let bytes = usage.segment.stored_len();
            if pace == Pace::Throttled && job.is_some_and(|kind| store.pacer().is_paused(kind)) {
                continue;
            }
            // A node may have gone since the choice was made.
            let protection = store.protection();
            let gains_room = pace == Pace::Urgent && usage.is_reclaimable;
            if protection.of_new() < least_margin(protection.of_old(&usage.segment), gains_room) {
                pass.margin = None;
                continue;
            }
            let may_fill_batch = pace != Pace::Urgent && rewriter.batch_takes(usage.live_bytes);
            let is_late = freed && self.now() >= if may_fill_batch { until + STEP } else { until };
            let gives_way = freed && job.is_some() && self.starves_recoding(&rewriter, &usage);
            if is_late
                || gives_way
                || pace == Pace::Throttled && !self.await_budget(job, bytes, until)
            {
                queue.push_front(usage);
                break;
            }
            if usage.class != rewriter.class || !self.fits(&rewriter, &usage) {
                rewriter.flush()?;
                rewriter = Rewriter::new(store, self.committer, self.cache, usage.class);
                if !self.fits(&rewriter, &usage) {
                    has_skipped = true;
                    continue;
                }
            }
            let Some(segment) = store.catalog().segment(usage.segment.id) else { continue };
            let upcoming = queue.iter().take(if is_limited { 0 } else { READ_AHEAD });
            [&usage].into_iter().chain(upcoming).for_each(|usage| rewriter.prefetch(usage));
            match rewriter.read_live(&segment, &usage) {
                Ok(live) => {
                    flushed += if usage.is_flushed { bytes } else { 0 };
                    rewriter.add(segment, usage, &live, gains_room)?;
                    job.inspect(|&kind| store.pacer().note_done(kind, bytes));
                    freed = true;
                }
                Err(Error::UNREADABLE) => {
                    pass.stuck.insert(usage.segment.id, usage.live_bytes);
                }
                Err(error) => return Err(error.into()),
            }
        }
        rewriter.flush()?;
        if flushed > 0 {
            pass.flush.moved += flushed;
            store.journal().jobs().add_copied(JobKind::Flush, flushed);
        }
        Ok(Outcome { has_freed: freed, has_skipped })
    }

    /// Whether hot data has to be recoded first. A reshape that used up the reserve would leave it no room.
    fn starves_recoding(&self, rewriter: &Rewriter, usage: &SegmentUsage) -> bool {
        self.store.space().shortage(rewriter.waiting() + usage.live_bytes).is_some()
    }

    /// Half a copy frees nothing, so none is begun without room for all of it.
    fn fits(&self, rewriter: &Rewriter, usage: &SegmentUsage) -> bool {
        let waiting = self.state.lock().log().waiting() + rewriter.waiting();
        waiting + usage.live_bytes <= self.store.space().now().headroom
    }

    /// Waits within the step, so that short segments are merged even at a low rate.
    fn await_budget(&self, job: Option<JobKind>, bytes: u64, until: Duration) -> bool {
        while !self.store.pacer().admit(job, bytes) {
            if self.now() >= until {
                return false;
            }
            self.store.runtime().sleep(STEP / 40);
        }
        true
    }
}
