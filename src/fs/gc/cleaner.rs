//! The cleaner: its passes, and when they are due. Its lock comes before the committer's.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::choice::{Conditions, Effort, choose, least_margin};
use super::interval::{LEAST_INTERVAL, interval};
use super::rewrite::{Rewriter, Stop};
use super::usage::{MarkPhase, SegmentUsage};
use super::weights::Weights;
use crate::format::JobKind;
use crate::fs::commit::{Committer, Swap};
use crate::fs::error::{Error, Result};
use crate::fs::state::SharedState;
use crate::node::ObjectId;
use crate::store::{Cleanable, Store};

/// The most dead segments that leave the table while the state is locked once.
const DROPS: usize = 512;
/// How long one step goes on rewriting. It may take as long again to fill its last batch.
const STEP: Duration = Duration::from_secs(2);
/// The segments that are being read while one is coded.
const READ_AHEAD: usize = 3;

pub struct Cleaner {
    store: Arc<Store>,
    state: Arc<SharedState>,
    committer: Arc<Committer>,
    /// Held for the whole of a step.
    last: Mutex<Pass>,
    reclaimable: Mutex<Arc<Reclaimable>>,
}

/// What cleaning would do if space ran out.
#[derive(Default)]
pub struct Reclaimable {
    pub dead: u64,
    pub cleanable: Cleanable,
}

/// What the last walk has found, and how far the work on that has come.
#[derive(Default)]
struct Pass {
    ended: Duration,
    cost: Duration,
    stored: u64,
    /// The segments that are still to be rewritten, and whether the volume was protected when they were chosen.
    backlog: VecDeque<SegmentUsage>,
    protected: bool,
    /// The losses that a new segment survived then. With more, the choice may be wider.
    margin: Option<usize>,
    /// Whether the walk found more than the backlog holds, and whether anything has been freed since.
    found_more: bool,
    has_freed: bool,
    /// Whether an urgent pass has found nothing to gain, and nothing has died since.
    exhausted: bool,
    /// Segments whose live data could not be read, and how much that was. With less, it may work.
    stuck: HashMap<ObjectId, u64>,
    weights: Weights,
    /// How many segments had lost blocks.
    lost: usize,
}

impl Pass {
    /// Forgets the backlog, and has the next step walk the tree again.
    fn start_over(&mut self) {
        self.backlog.clear();
        (self.found_more, self.has_freed) = (true, true);
    }

    fn is_unfinished(&self) -> bool {
        !self.backlog.is_empty() || self.found_more && self.has_freed
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pace {
    /// As jobs and the volume's rate allow.
    Throttled,
    /// A command is waiting.
    Unthrottled,
    /// A writer is waiting for the room.
    Urgent,
}

impl Cleaner {
    pub fn new(store: Arc<Store>, state: Arc<SharedState>, committer: Arc<Committer>) -> Cleaner {
        let (last, reclaimable) = Default::default();
        Cleaner { store, state, committer, last, reclaimable }
    }

    fn now(&self) -> Duration {
        self.store.runtime().now()
    }

    pub fn reclaimable(&self) -> Arc<Reclaimable> {
        self.reclaimable.lock().clone()
    }

    /// How many segments cannot be rewritten, because some of their live data is unreadable.
    pub fn stuck_segments(&self) -> usize {
        self.last.lock().stuck.len()
    }

    /// Walks the tree, and works on what that finds for a bounded time. Says whether it freed a segment.
    #[cfg(test)]
    pub fn clean(&self, effort: Effort) -> Result<bool> {
        self.run(&mut self.last.lock(), effort, Pace::Unthrottled)
    }

    /// Drops the segments that hold nothing, unless the walk would keep an unmount waiting for little.
    pub fn drop_dead(&self) -> Result<()> {
        let mut pass = self.last.lock();
        let garbage = self.state.lock().garbage();
        if garbage > 0 && (pass.cost < STEP / 4 || garbage > pass.stored / 1000) {
            self.run(&mut pass, Effort::DropDead, Pace::Unthrottled)?;
        }
        Ok(())
    }

    /// Takes a change of layout a step on, for a command that waits. Says whether it freed a segment.
    pub fn recode(&self) -> Result<bool> {
        let mut pass = self.last.lock();
        if pass.backlog.is_empty() {
            self.run(&mut pass, Effort::Usual, Pace::Throttled)
        } else {
            self.rewrite(&mut pass, Pace::Throttled)
        }
    }

    /// Whether segments are waiting to be rewritten, and only the pace holds them back.
    pub fn has_backlog(&self) -> bool {
        !self.last.lock().backlog.is_empty()
    }

    /// Has the next step choose anew, since sets that were outdated may stay after all.
    pub fn drop_backlog(&self) {
        self.last.lock().start_over();
    }

    /// A walk sees only what is in the table.
    fn commit_the_log(&self, effort: Effort, recoding: bool) -> Result<()> {
        let wants_room = matches!(effort, Effort::Utmost | Effort::Urgent);
        let mut state = self.state.lock();
        // The journal may hold the open segment, on every node.
        let protection = self.store.protection();
        let is_safe =
            protection.new_are_whole() || effort == Effort::Urgent && protection.of_new() > 0;
        if is_safe && (wants_room || recoding && state.log().is_outdated()) {
            state.seal();
        }
        let waiting = state.log().sealed().next().is_some();
        drop(state);
        if waiting && (recoding || wants_room) { self.committer.commit() } else { Ok(()) }
    }

    /// The stored bytes that files and snapshots hold. What is in no segment yet counts in full.
    pub fn live_stored_bytes(&self) -> Result<u64> {
        let tree = self.state.lock().tree().clone();
        let mut marks = MarkPhase::run(tree)?;
        let sum = |marks: &MarkPhase| marks.segments.iter().map(|it| it.live).sum::<u64>();
        let waiting = marks.live_bytes().saturating_sub(sum(&marks));
        Weights::default().weigh(&mut marks, &self.store)?;
        Ok(sum(&marks) + waiting)
    }

    /// Walks the tree, and says all that bears on each segment.
    fn mark(&self, pass: &mut Pass, recoding: bool) -> Result<MarkPhase> {
        let (tree, died) = self.state.lock().begin_scan();
        pass.exhausted &= died == 0 && !self.margin_has_changed(pass);
        // If it fails, it is tried again soon.
        pass.start_over();
        let mut marks = MarkPhase::run(tree)?;
        pass.cost = marks.cost;
        pass.stored = marks.segments.iter().map(|segment| segment.len).sum();
        let short = self.committer.short_segment();
        // A full volume makes short segments of its own.
        let is_roomy = self.store.space().now().free > 16 * short;
        let short = if is_roomy { short } else { short / 4 };
        let lost = self.store.catalog().lost_segments();
        let stuck = std::mem::take(&mut pass.stuck);
        let table = marks.table().clone();
        let protection = Some(self.store.protection()).filter(|it| !it.new_are_whole());
        for (info, segment) in table.segments().zip(&mut marks.segments) {
            let info = info?;
            segment.short = info.len < short;
            segment.outdated = recoding && self.store.cluster().members().sets().is_outdated(&info);
            segment.margin = protection.map_or(0, |it| it.of_old(&info));
            segment.lost = lost.binary_search(&info.id).is_ok();
            segment.stuck = stuck.get(&info.id) == Some(&segment.live);
            pass.stuck.extend(segment.stuck.then_some((info.id, segment.live)));
        }
        pass.weights.weigh(&mut marks, &self.store)?;
        Ok(marks)
    }

    fn note_reclaimable(&self, marks: &MarkPhase, places: &[usize]) {
        let mut reclaimable = Reclaimable::default();
        for &at in places {
            let Some(segment) = self.store.catalog().segment(marks.ids[at]) else { continue };
            let live = marks.segments[at].live;
            reclaimable.dead += marks.segments[at].len - live;
            self.store.space().add_cleanable(&mut reclaimable.cleanable, &segment, live);
        }
        *self.reclaimable.lock() = Arc::new(reclaimable);
    }

    fn drop_segments(&self, marks: &MarkPhase, mut places: &[usize]) -> Result<()> {
        while !places.is_empty() {
            let dead = marks.usage_of(places)?;
            places = &places[dead.len()..];
            for some in dead.chunks(DROPS) {
                let pin = |it: &SegmentUsage| {
                    Some((self.store.catalog().segment(it.segment.id)?, it.spans.clone()))
                };
                let old = some.iter().filter_map(pin).collect();
                self.committer.swap(Swap { old, ..Swap::default() })?;
            }
        }
        Ok(())
    }

    fn run(&self, pass: &mut Pass, effort: Effort, pace: Pace) -> Result<bool> {
        let recoding = effort != Effort::DropDead && self.store.cluster().members().is_recoding();
        self.commit_the_log(effort, recoding)?;
        if effort != Effort::DropDead {
            pass.lost = self.store.catalog().lost_objects();
        }
        pass.ended = self.now();
        // A reshape that is paused must not keep other cleaning waiting behind it.
        let is_held = pace == Pace::Throttled && self.store.pacer().is_paused(JobKind::Reshape);
        let marks = self.mark(pass, recoding && !is_held)?;
        pass.protected = self.store.protection().is_intact();
        let margin = *pass.margin.insert(self.store.protection().of_new());
        let choice =
            choose(&marks.segments, effort, Conditions { complete: pass.protected, margin });
        self.note_reclaimable(&marks, &choice.reclaimable);
        self.drop_segments(&marks, &choice.drop)?;
        pass.backlog = marks.usage_of(&choice.rewrite)?.into();
        pass.found_more = pass.backlog.len() < choice.rewrite.len();
        pass.has_freed = false;
        let dropped = !choice.drop.is_empty();
        drop((marks, choice));
        let freed = self.rewrite(pass, pace)? || dropped;
        pass.exhausted |= effort == Effort::Urgent && !freed && pass.backlog.is_empty();
        Ok(freed)
    }

    fn job_for(&self, usage: &SegmentUsage) -> Option<JobKind> {
        self.store
            .cluster()
            .members()
            .sets()
            .is_outdated(&usage.segment)
            .then_some(JobKind::Reshape)
    }

    /// Works on the backlog for a bounded time, and says whether it has freed a segment.
    fn rewrite(&self, pass: &mut Pass, pace: Pace) -> Result<bool> {
        let result = self.try_to_rewrite(pass, pace);
        pass.ended = self.now();
        match result {
            Ok(freed) => {
                pass.has_freed |= freed;
                Ok(freed)
            }
            Err(stop) => {
                // What was on its way is in no backlog any more.
                pass.start_over();
                match stop {
                    Stop::Unprotected => Ok(false),
                    Stop::Failed(error) => Err(error),
                }
            }
        }
    }

    fn try_to_rewrite(&self, pass: &mut Pass, pace: Pace) -> std::result::Result<bool, Stop> {
        let until = self.now() + STEP;
        let mut rewriter = Rewriter::new(&self.store, &self.committer);
        let mut freed = false;
        let is_limited = pace == Pace::Throttled && self.store.options().job_rate.is_some();
        while let Some(usage) = pass.backlog.pop_front() {
            let job = self.job_for(&usage);
            let bytes = usage.segment.stored_len();
            if pace == Pace::Throttled && job.is_some_and(|kind| self.store.pacer().is_paused(kind))
            {
                continue;
            }
            // A node may have gone since the choice was made.
            let protection = self.store.protection();
            let gains_room = pace == Pace::Urgent && usage.is_reclaimable;
            if protection.of_new() < least_margin(protection.of_old(&usage.segment), gains_room) {
                pass.margin = None;
                continue;
            }
            let may_fill_batch = pace != Pace::Urgent && rewriter.batch_takes(usage.live_bytes);
            let is_late = freed && self.now() >= if may_fill_batch { until + STEP } else { until };
            if is_late || pace == Pace::Throttled && !self.await_budget(job, bytes, until) {
                pass.backlog.push_front(usage);
                break;
            }
            // Half a copy frees nothing, so none is begun without room for all of it.
            let fits = |rewriter: &Rewriter| {
                let waiting = self.state.lock().log().waiting() + rewriter.waiting();
                waiting + usage.live_bytes <= self.store.space().now().headroom
            };
            if !fits(&rewriter) {
                rewriter.flush()?;
                if !fits(&rewriter) {
                    pass.found_more = true;
                    continue;
                }
            }
            let Some(segment) = self.store.catalog().segment(usage.segment.id) else { continue };
            let upcoming = pass.backlog.iter().take(if is_limited { 0 } else { READ_AHEAD });
            [&usage].into_iter().chain(upcoming).for_each(|usage| rewriter.prefetch(usage));
            match rewriter.read_live(&segment, &usage) {
                Ok(live) => {
                    rewriter.add(segment, usage, &live, gains_room)?;
                    job.inspect(|&kind| self.store.pacer().note_done(kind, bytes));
                    freed = true;
                }
                Err(Error::UNREADABLE) => {
                    pass.stuck.insert(usage.segment.id, usage.live_bytes);
                }
                Err(error) => return Err(error.into()),
            }
        }
        rewriter.flush()?;
        Ok(freed)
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

    /// Whether nodes have come or gone since the last choice, so that another may differ.
    fn margin_has_changed(&self, pass: &Pass) -> bool {
        pass.stored > 0 && pass.margin != Some(self.store.protection().of_new())
    }

    /// Goes on with the last pass, or begins another if enough has died for what that costs.
    pub fn clean_if_due(&self) -> Result<bool> {
        let Some(mut pass) =
            self.last.try_lock().filter(|_| self.store.cluster().outage().is_none())
        else {
            return Ok(false);
        };
        let garbage = self.state.lock().garbage();
        let much = garbage > (pass.stored / 8).max(2 * self.store.writer().segment_capacity());
        // The choice is made again for a node that has gone meanwhile.
        let still_holds = !pass.protected || self.store.protection().is_intact();
        if !pass.backlog.is_empty() && still_holds && !much {
            return self.rewrite(&mut pass, Pace::Throttled);
        }
        let waited = self.now() - pass.ended;
        let recoding = self.store.cluster().members().is_recoding()
            && !self.store.pacer().is_paused(JobKind::Reshape);
        let has_news =
            self.store.catalog().lost_objects() != pass.lost || self.margin_has_changed(&pass);
        let due = if recoding && !pass.is_unfinished() || has_news {
            waited >= LEAST_INTERVAL.max(20 * pass.cost) || much
        } else if pass.is_unfinished() {
            !pass.backlog.is_empty() || waited >= 2 * pass.cost
        } else {
            garbage > 0 && waited >= interval(pass.cost, garbage, much)
        };
        if !due {
            return Ok(false);
        }
        if waited > 30 * LEAST_INTERVAL || recoding && !pass.is_unfinished() {
            pass.stuck.clear();
        }
        self.run(&mut pass, Effort::Usual, Pace::Throttled)
    }

    /// Moves what is wanted out of the segments that have lost blocks, where all of it can be read.
    /// Says whether it freed a segment.
    pub fn rewrite_lost(&self) -> Result<bool> {
        if self.store.catalog().lost_objects() == 0 || self.store.cluster().outage().is_some() {
            return Ok(false);
        }
        let mut pass = self.last.lock();
        pass.stuck.clear();
        let mut freed = self.run(&mut pass, Effort::Usual, Pace::Throttled)?;
        let is_lost = |usage: &SegmentUsage| {
            self.store
                .catalog()
                .segment(usage.segment.id)
                .is_some_and(|it| self.store.catalog().is_lost(&it))
        };
        let (lost, rest) = std::mem::take(&mut pass.backlog).into_iter().partition(is_lost);
        pass.backlog = lost;
        while !pass.backlog.is_empty() {
            freed |= self.rewrite(&mut pass, Pace::Unthrottled)?;
        }
        pass.backlog = rest;
        Ok(freed)
    }

    /// Frees what it can at no cost in protection, and says whether it freed anything.
    pub fn reclaim(&self) -> Result<bool> {
        self.make_room(Effort::Utmost, Pace::Unthrottled)
    }

    /// Frees what it can for a writer that is out of room, and says whether it freed anything.
    pub fn reclaim_for_writer(&self) -> Result<bool> {
        self.make_room(Effort::Urgent, Pace::Urgent)
    }

    fn make_room(&self, effort: Effort, pace: Pace) -> Result<bool> {
        let mut pass = self.last.lock();
        let state = self.state.lock();
        // Data that is waiting has room for its full size, and may need less.
        let may_shrink = state.log().waiting() > 0 && self.store.writer().compresses();
        let is_fresh = state.garbage() == 0 && !may_shrink;
        drop(state);
        let worthwhile = !pass.exhausted || !is_fresh || self.margin_has_changed(&pass);
        let mut attempt = || {
            let went_on = is_fresh && self.rewrite(&mut pass, pace)?;
            Ok(went_on || self.run(&mut pass, effort, pace)?)
        };
        let freed = worthwhile && self.committer.patiently(&mut attempt)?;
        self.store.prober().verify_if_quick();
        let deleted = self.store.prober().delete_unused();
        if worthwhile || self.store.space().is_short_of_reserve() {
            self.store.prober().refresh_space();
        }
        Ok(freed || deleted)
    }

    #[cfg(test)]
    pub fn is_busy(&self) -> bool {
        self.last.is_locked()
    }
}
