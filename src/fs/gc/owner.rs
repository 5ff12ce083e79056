//! The cleaner: its passes, and when they are due. Its lock comes before the committer's.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::choice::{Candidate, Effort, choose};
use super::rewrite::Rewriter;
use super::usage::{Usage, live_bytes, scan};
use crate::fs::commit::{Committer, Swap};
use crate::fs::error::{Error, Result};
use crate::fs::state::Shared;
use crate::node::ObjectId;
use crate::store::{Cleanable, Data, Journal};

const LEAST_REST: Duration = Duration::from_secs(2);

pub struct Cleaner {
    data: Arc<Data>,
    journal: Arc<Journal>,
    state: Arc<Shared>,
    committer: Arc<Committer>,
    /// Held for the whole of a pass.
    last: Mutex<Pass>,
    reclaimable: Mutex<Arc<Reclaimable>>,
}

/// What cleaning would do if space ran out.
#[derive(Default)]
pub struct Reclaimable {
    pub dead: u64,
    pub cleanable: Cleanable,
}

/// What the last pass has left for the next.
#[derive(Default)]
struct Pass {
    ended: Duration,
    scan_took: Duration,
    stored: u64,
    unfinished: bool,
    /// Whether an utmost pass has found nothing to gain, and nothing has died since.
    exhausted: bool,
    /// Segments whose live data could not be read, and how much that was. With less, it may work.
    stuck: HashMap<ObjectId, u64>,
    /// Of each compressed segment that is partly dead: its live data, and the stored bytes of that.
    weights: HashMap<ObjectId, (u64, u64)>,
    /// How many segments had lost blocks.
    lost: usize,
}

impl Cleaner {
    pub fn new(
        data: Arc<Data>,
        journal: Arc<Journal>,
        state: Arc<Shared>,
        committer: Arc<Committer>,
    ) -> Cleaner {
        Cleaner {
            data,
            journal,
            state,
            committer,
            last: Mutex::default(),
            reclaimable: Mutex::default(),
        }
    }

    fn now(&self) -> Duration {
        self.data.runtime().now()
    }

    pub fn reclaimable(&self) -> Arc<Reclaimable> {
        self.reclaimable.lock().clone()
    }

    /// How many segments cannot be rewritten, because some of their live data is unreadable.
    pub fn stuck_segments(&self) -> usize {
        self.last.lock().stuck.len()
    }

    /// One pass, of bounded length. Says whether it freed a segment.
    pub fn clean(&self, effort: Effort) -> Result<bool> {
        self.run(&mut self.last.lock(), effort)
    }

    /// A scan sees only what is in the table.
    fn commit_the_log(&self, effort: Effort, recoding: bool) -> Result<()> {
        let mut state = self.state.lock();
        if effort == Effort::Utmost || recoding && state.log().is_outdated() {
            state.seal();
        }
        let waiting = state.log().sealed().next().is_some();
        drop(state);
        if waiting && (recoding || effort == Effort::Utmost) {
            self.committer.commit()
        } else {
            Ok(())
        }
    }

    fn scan(&self, pass: &mut Pass) -> Result<Vec<Usage>> {
        let began = self.now();
        let (tree, died) = self.state.lock().begin_scan();
        pass.exhausted &= died == 0;
        pass.unfinished = true;
        let usage = scan(&tree, |id| self.data.segment(id))?;
        drop(tree);
        pass.ended = self.now();
        pass.scan_took = pass.ended - began;
        pass.stored = usage.iter().map(|usage| usage.segment.info().len).sum();
        let sizes = usage.iter().map(|usage| (usage.segment.info().id, usage.live_bytes));
        pass.stuck = sizes.filter(|(id, live)| pass.stuck.get(id) == Some(live)).collect();
        Ok(usage)
    }

    /// The stored bytes that are alive in each segment. An index is read again only when more has died.
    fn weigh(&self, pass: &mut Pass, usage: &[Usage]) -> Vec<u64> {
        let known = std::mem::take(&mut pass.weights);
        let mut weights = Vec::new();
        for usage in usage {
            let info = usage.segment.info();
            let same = known.get(&info.id).filter(|(live, _)| *live == usage.live_bytes);
            let weight = same.map_or_else(|| usage.live_stored(&self.data), |&(_, weight)| weight);
            if info.is_compressed() && usage.live_bytes < info.len {
                pass.weights.insert(info.id, (usage.live_bytes, weight));
            }
            weights.push(weight);
        }
        weights
    }

    /// The stored bytes that files and snapshots hold. What is in no segment yet counts in full.
    pub fn live_stored_bytes(&self) -> Result<u64> {
        let tree = self.state.lock().tree().clone();
        let usage = scan(&tree, |id| self.data.segment(id))?;
        let in_segments: u64 = usage.iter().map(|usage| usage.live_bytes).sum();
        let stored: u64 = usage.iter().map(|usage| usage.live_stored(&self.data)).sum();
        Ok(stored + live_bytes(&tree, None)?.saturating_sub(in_segments))
    }

    fn run(&self, pass: &mut Pass, effort: Effort) -> Result<bool> {
        if effort == Effort::DropDead && self.state.lock().garbage() == 0 {
            return Ok(false);
        }
        let recoding = effort != Effort::DropDead && self.data.is_recoding();
        self.commit_the_log(effort, recoding)?;
        if effort != Effort::DropDead {
            pass.lost = self.data.lost_objects();
        }
        let usage = self.scan(pass)?;
        let short = self.committer.short_segment();
        let weights = self.weigh(pass, &usage);
        let candidate = |(Usage { segment, live, .. }, weight): (&Usage, u64)| Candidate {
            len: segment.info().stored_len(),
            live: weight,
            address: live.first().map_or(0, |span| span.addresses.start),
            short: segment.info().len < short,
            outdated: recoding && self.data.is_outdated(segment),
            lost: self.data.is_lost(segment),
            stuck: pass.stuck.contains_key(&segment.info().id),
        };
        let candidates = Vec::from_iter(usage.iter().zip(weights).map(candidate));
        let choice = choose(&candidates, effort, self.data.is_protected());
        let waiting = || {
            choice.reclaimable.iter().map(|&index| (&usage[index].segment, candidates[index].live))
        };
        let dead = waiting().map(|(segment, live)| segment.info().stored_len() - live).sum();
        let cleanable = self.data.cleanable(waiting());
        *self.reclaimable.lock() = Arc::new(Reclaimable { dead, cleanable });

        let mut usage: Vec<Option<Usage>> = usage.into_iter().map(Some).collect();
        let mut take = |indexes: &[usize]| {
            Vec::from_iter(indexes.iter().filter_map(|&index| usage[index].take()))
        };
        let dead = take(&choice.drop);
        let victims = take(&choice.rewrite);
        drop(usage);
        let old = dead.into_iter().map(|usage| (usage.segment, usage.spans)).collect();
        self.committer.swap(Swap { old, ..Swap::default() })?;
        let stuck_before = pass.stuck.len();
        let moved = self.rewrite(pass, victims)?;
        let freed = moved > 0 || !choice.drop.is_empty();
        pass.unfinished =
            moved > 0 && moved + (pass.stuck.len() - stuck_before) < choice.rewrite.len();
        pass.exhausted |= effort == Effort::Utmost && !freed;
        pass.ended = self.now();
        Ok(freed)
    }

    /// Rewrites `victims` for a bounded time, and returns how many it has freed.
    fn rewrite(&self, pass: &mut Pass, victims: Vec<Usage>) -> Result<usize> {
        let until = self.now() + LEAST_REST.max(10 * pass.scan_took);
        let mut rewriter = Rewriter::new(&self.data, &self.committer);
        let mut moved = 0;
        for usage in victims {
            // Half a copy frees nothing, so none is begun without room for all of it.
            let fits = |rewriter: &Rewriter| {
                let waiting = self.state.lock().log().waiting() + rewriter.waiting();
                waiting + usage.live_bytes <= self.data.space().headroom
            };
            if !fits(&rewriter) {
                rewriter.flush()?;
                if !fits(&rewriter) {
                    continue;
                }
            }
            match rewriter.read_live(&usage) {
                Ok(bytes) => {
                    rewriter.add(usage, &bytes)?;
                    moved += 1;
                }
                Err(Error::UNREADABLE) => {
                    pass.stuck.insert(usage.segment.info().id, usage.live_bytes);
                }
                Err(error) => return Err(error),
            }
            if self.now() >= until {
                break;
            }
        }
        rewriter.flush()?;
        Ok(moved)
    }

    /// Cleans if enough has died, or if anything has and the last pass is a while ago.
    pub fn clean_if_due(&self) -> Result<bool> {
        let Some(mut pass) = self.last.try_lock().filter(|_| self.journal.outage().is_none())
        else {
            return Ok(false);
        };
        let garbage = self.state.lock().garbage();
        let rested = self.now() - pass.ended;
        let much = garbage > (pass.stored / 8).max(2 * self.data.segment_capacity());
        let recoding = self.data.is_recoding();
        let due = if much || pass.unfinished {
            rested >= 2 * pass.scan_took
        } else {
            let newly_lost = self.data.lost_objects() != pass.lost;
            (garbage > 0 || recoding || newly_lost) && rested >= LEAST_REST.max(20 * pass.scan_took)
        };
        if !due {
            return Ok(false);
        }
        if rested > 30 * LEAST_REST || recoding && !pass.unfinished {
            pass.stuck.clear();
        }
        self.run(&mut pass, Effort::Usual)
    }

    /// Moves what is wanted out of the segments that have lost blocks, where all of it can be read.
    /// Says whether it freed a segment.
    pub fn rewrite_lost(&self) -> Result<bool> {
        if self.data.lost_objects() == 0 || self.journal.outage().is_some() {
            return Ok(false);
        }
        let mut pass = self.last.lock();
        pass.stuck.clear();
        let mut freed = self.run(&mut pass, Effort::Usual)?;
        while pass.unfinished && self.data.lost_objects() > 0 {
            freed |= self.run(&mut pass, Effort::Usual)?;
        }
        Ok(freed)
    }

    /// Frees what it can for a writer that is out of room, and says whether it freed anything.
    pub fn reclaim(&self) -> Result<bool> {
        let mut pass = self.last.lock();
        let state = self.state.lock();
        // Data that is waiting has room for its full size, and may need less.
        let may_shrink = state.log().waiting() > 0 && self.data.compresses();
        let worthwhile = !pass.exhausted || state.garbage() > 0 || may_shrink;
        drop(state);
        let freed =
            worthwhile && self.committer.patiently(|| self.run(&mut pass, Effort::Utmost))?;
        let deleted = self.data.delete_unused();
        if worthwhile {
            self.data.refresh_space();
        }
        Ok(freed || deleted)
    }

    #[cfg(test)]
    pub fn is_busy(&self) -> bool {
        self.last.is_locked()
    }
}
