//! The cleaner: its passes, and when they are due. Its lock comes before the committer's.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::choice::{Conditions, Effort, choose};
use super::interval::{LEAST_INTERVAL, interval};
use super::pass::Pass;
use super::rewrite::BATCH;
use super::step::{Pace, STEP, Step};
use super::usage::{MarkPhase, SegmentUsage};
use super::weights::Weights;
use crate::format::{JobKind, ObjectInfo};
use crate::fs::cache::ReadCache;
use crate::fs::commit::{Committer, Swap};
use crate::fs::error::{Held, Result};
use crate::fs::state::SharedState;
use crate::store::{Cause, Cleanable, Protection, Shortage, Store, WriteClass};

/// The most dead segments that leave the table while the state is locked once.
const DROPS: usize = 512;

pub struct Cleaner {
    pub(super) store: Arc<Store>,
    pub(super) state: Arc<SharedState>,
    pub(super) committer: Arc<Committer>,
    cache: Arc<ReadCache>,
    /// Held for the whole of a step.
    pub(super) last: Mutex<Pass>,
    reclaimable: Mutex<Arc<Reclaimable>>,
    is_blocked: AtomicBool,
    pub(super) held_flush: Mutex<Option<Held>>,
}

/// What one walk looks for.
#[derive(Clone, Copy)]
struct Scope<'a> {
    /// Whether it may wake the bulk nodes. Otherwise it cleans the fast ones alone.
    reaches_bulk: bool,
    recodes: bool,
    flushes: bool,
    shortage: Option<&'a Shortage>,
}

/// What cleaning would do if space ran out.
#[derive(Default)]
pub struct Reclaimable {
    pub dead: u64,
    pub cleanable: Cleanable,
}

impl Cleaner {
    pub fn new(
        store: Arc<Store>,
        state: Arc<SharedState>,
        committer: Arc<Committer>,
        cache: Arc<ReadCache>,
    ) -> Cleaner {
        let (last, reclaimable, is_blocked, held_flush) = Default::default();
        Cleaner { store, state, committer, cache, last, reclaimable, is_blocked, held_flush }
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
        if self.recode_for_room(&mut pass, Pace::Throttled, 0)? {
            Ok(true)
        } else if pass.backlog.is_empty() {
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
        let mut marks = MarkPhase::run(tree, None)?;
        let sum = |marks: &MarkPhase| marks.segments.iter().map(|it| it.live).sum::<u64>();
        let waiting = marks.live_bytes().saturating_sub(sum(&marks));
        Weights::default().weigh(&mut marks, &self.store)?;
        Ok(sum(&marks) + waiting)
    }

    /// Walks the tree, and says all that bears on each segment.
    fn mark(&self, pass: &mut Pass, scope: Scope) -> Result<MarkPhase> {
        let (mut tree, died) = self.state.lock().begin_scan();
        pass.exhausted &= died == 0 && !self.margin_has_changed(pass);
        // If it fails, it is tried again soon.
        pass.start_over();
        // The recovery point has no data on fast nodes, and what only it holds is a flush away from being free.
        tree.recovery.take_if(|_| !scope.reaches_bulk);
        let frozen = pass.flush.frozen();
        let mut marks = MarkPhase::run(tree, frozen.map(|frozen| &frozen.point.forest))?;
        let flushed_to = frozen.filter(|_| scope.flushes).map_or(0, |frozen| frozen.end);
        pass.cost = marks.cost;
        pass.stored = marks.segments.iter().map(|segment| segment.len).sum();
        let [short, short_if_fast] = self.committer.short_segments();
        // A full volume makes short segments of its own.
        let is_roomy = self.store.space().now().free > 16 * short;
        let short = if is_roomy { short } else { short / 4 };
        let lost = self.store.catalog().lost_segments();
        let stuck = std::mem::take(&mut pass.stuck);
        let table = marks.table().clone();
        let protection =
            Some(self.store.protection()).filter(|it| it.of_new() != Protection::WHOLE);
        for (info, segment) in table.segments().zip(&mut marks.segments) {
            let info = info?;
            let members = self.store.cluster().members();
            let set = members.sets().of(&info);
            let is_fast = set.is_some_and(|set| set.is_fast());
            segment.short = info.len < if is_fast { short_if_fast } else { short };
            segment.outdated = scope.recodes && set.is_some_and(|set| set.is_outdated());
            segment.is_flushed = is_fast && segment.live > 0 && segment.address < flushed_to;
            segment.is_resting = !is_fast && !scope.reaches_bulk;
            let stays = set.filter(|_| !segment.is_flushed);
            segment.class = stays.map_or(WriteClass::New, |set| members.pool().class_of(set));
            drop(members);
            segment.gives_room =
                scope.shortage.is_some_and(|shortage| self.lies_on(&info, shortage));
            segment.margin = protection.map_or(0, |it| it.of_old(&info));
            segment.lost = lost.binary_search(&info.id).is_ok();
            segment.stuck = stuck.get(&info.id) == Some(&segment.live);
            pass.stuck.extend(segment.stuck.then_some((info.id, segment.live)));
        }
        let left = marks.segments.iter().filter(|segment| segment.is_flushed).count();
        pass.flush.left = if scope.flushes { left } else { usize::MAX };
        pass.weights.weigh(&mut marks, &self.store)?;
        Ok(marks)
    }

    fn note_reclaimable(&self, marks: &MarkPhase, places: &[usize]) {
        let mut reclaimable = Reclaimable::default();
        for &at in places {
            let segment = self.store.catalog().segment(marks.ids[at]);
            let Some(segment) = segment.filter(|it| !self.store.is_fast(it.info())) else {
                continue;
            };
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

    pub(super) fn run(&self, pass: &mut Pass, effort: Effort, pace: Pace) -> Result<bool> {
        self.run_for(pass, effort, pace, None)
    }

    /// Walks the tree, and takes a step on what that finds. With a `shortage`, it also lists the hot
    /// segments on those nodes, and takes no step that would use up their room.
    fn run_for(
        &self,
        pass: &mut Pass,
        effort: Effort,
        pace: Pace,
        shortage: Option<&Shortage>,
    ) -> Result<bool> {
        let recoding = effort != Effort::DropDead && self.store.cluster().members().is_recoding();
        self.commit_the_log(effort, recoding || shortage.is_some())?;
        if effort != Effort::DropDead {
            pass.lost = self.store.catalog().lost_objects();
        }
        pass.ended = self.now();
        // A job that is paused must not keep other cleaning waiting behind it.
        let goes_on = |kind| pace != Pace::Throttled || !self.store.pacer().is_paused(kind);
        let needs_bulk = matches!(effort, Effort::Utmost | Effort::Urgent)
            || shortage.is_some()
            || pass.flush.is_tidying()
            || pass.lost > 0;
        let scope = Scope {
            reaches_bulk: needs_bulk || self.store.cluster().members().commit_set().is_none(),
            recodes: recoding && goes_on(JobKind::Reshape),
            flushes: goes_on(JobKind::Flush),
            shortage,
        };
        let marks = self.mark(pass, scope)?;
        pass.protected = self.store.protection().is_intact();
        let margin = *pass.margin.insert(self.store.protection().of_new());
        let choice =
            choose(&marks.segments, effort, Conditions { complete: pass.protected, margin });
        self.note_reclaimable(&marks, &choice.reclaimable);
        self.drop_segments(&marks, &choice.drop)?;
        pass.backlog = marks.usage_of(&choice.rewrite)?.into();
        pass.hot = marks.usage_of(&choice.hot)?.into();
        pass.found_more = pass.backlog.len() < choice.rewrite.len();
        pass.has_freed = false;
        let dropped = !choice.drop.is_empty();
        drop((marks, choice));
        let gains = pass.backlog.front().is_some_and(|usage| usage.is_reclaimable);
        let freed = (gains || pass.hot.is_empty()) && self.rewrite(pass, pace)? || dropped;
        pass.exhausted |= effort == Effort::Urgent && !freed && pass.backlog.is_empty();
        Ok(freed)
    }

    /// Works on the backlog for a bounded time, and says whether it has freed a segment.
    pub(super) fn rewrite(&self, pass: &mut Pass, pace: Pace) -> Result<bool> {
        let mut backlog = std::mem::take(&mut pass.backlog);
        let outcome = self.step(pace).run(pass, &mut backlog)?;
        pass.backlog = backlog;
        pass.has_freed |= outcome.has_freed;
        pass.found_more |= outcome.has_skipped;
        Ok(outcome.has_freed)
    }

    fn step(&self, pace: Pace) -> Step<'_> {
        let Cleaner { store, state, committer, cache, .. } = self;
        Step { store, state, committer, cache, pace }
    }

    /// Whether `segment` lies on a node that is short of room.
    fn lies_on(&self, segment: &ObjectInfo, shortage: &Shortage) -> bool {
        let members = self.store.cluster().members();
        members.sets().of(segment).is_some_and(|set| {
            members.pool().is_hot(set)
                && set.final_numbers().iter().any(|number| shortage.numbers.contains(number))
        })
    }

    /// Recodes some hot data if a node is short of room, or has less than `least` bytes free. Says
    /// whether that, or the cleaning that goes first, has freed anything.
    pub(super) fn recode_for_room(&self, pass: &mut Pass, pace: Pace, least: u64) -> Result<bool> {
        let Some(shortage) = self.store.space().shortage(least) else {
            self.is_blocked.store(false, Ordering::Relaxed);
            return Ok(false);
        };
        let has_waited = self.now() - pass.ended >= LEAST_INTERVAL.max(20 * pass.cost);
        let garbage = self.state.lock().garbage();
        if !self.can_recode() && !has_waited && (pace == Pace::Throttled || garbage == 0) {
            return Ok(false);
        }
        let helps = |usage: &SegmentUsage| self.lies_on(&usage.segment, &shortage);
        let mut freed = self.store.prober().delete_unused();
        if !freed && (garbage > shortage.bytes || !pass.hot.iter().any(helps)) {
            freed = self.run_for(pass, Effort::Usual, pace, Some(&shortage))?;
        }
        if !freed {
            let batch = BATCH as u64 * self.store.writer().segment_capacity(WriteClass::Cold);
            let mut taken = pass.take_hot(shortage.bytes.max(batch), helps);
            taken.iter_mut().for_each(|usage| usage.class = WriteClass::Cold);
            // Their dead data is about to go, which the next walk takes off what is reclaimable.
            let has_dead = taken.iter().any(|usage| usage.is_reclaimable);
            self.state.lock().add_garbage(has_dead.into());
            freed = self.step(pace).run(pass, &mut taken)?.has_freed;
            self.is_blocked.store(!freed && taken.is_empty(), Ordering::Relaxed);
            taken.into_iter().rev().for_each(|usage| pass.hot.push_front(usage));
        }
        if freed {
            self.store.prober().verify_if_quick();
            self.store.prober().delete_unused();
            self.store.prober().refresh_space();
        }
        Ok(freed)
    }

    /// False while a node needs its hot data recoded, and none of that can be.
    pub fn can_recode(&self) -> bool {
        !self.is_blocked.load(Ordering::Relaxed)
    }

    /// Recodes for a writer that needs `least` bytes on each node, unless it `has_room` once the running
    /// step is over. Says whether it may have room now.
    pub fn recode_for_writer(&self, least: u64, has_room: impl Fn() -> bool) -> Result<bool> {
        let mut pass = self.last.lock();
        Ok(has_room()
            || self
                .committer
                .patiently(|| self.recode_for_room(&mut pass, Pace::Unthrottled, least))?)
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
        let is_cleaning = pass.backlog.front().is_some_and(|usage| usage.is_reclaimable);
        if !is_cleaning && self.recode_for_room(&mut pass, Pace::Throttled, 0)? {
            return Ok(true);
        }
        let garbage = self.state.lock().garbage();
        let segment = self.store.writer().segment_capacity(WriteClass::New);
        let much = garbage > (pass.stored / 8).max(2 * segment);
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
    pub(in crate::fs) fn rewrite_lost(&self) -> Result<bool> {
        let mut pass = self.last.lock();
        pass.stuck.clear();
        let mut freed = self.run(&mut pass, Effort::Usual, Pace::Throttled)?;
        let is_lost = |usage: &SegmentUsage| {
            self.store
                .catalog()
                .segment(usage.segment.id)
                .is_some_and(|it| self.store.catalog().is_lost(&it))
        };
        let (mut lost, rest): (VecDeque<_>, _) =
            std::mem::take(&mut pass.backlog).into_iter().partition(is_lost);
        pass.backlog = rest;
        while !lost.is_empty() {
            freed |= self.step(Pace::Unthrottled).run(&mut pass, &mut lost)?.has_freed;
        }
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
        if worthwhile {
            self.store.wakes().keep_awake(Cause::Cleaning);
        }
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
