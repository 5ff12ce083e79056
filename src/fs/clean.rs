//! Finding dead data, and choosing the segments to drop or rewrite.
//!
//! Nothing counts references. The cleaner walks a frozen tree, snapshots included, for the addresses
//! in use. A dead address never comes back, so what it finds dead stays dead however long it takes.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::snapshot::versions;
use super::{Fs, Result};
use crate::node::ObjectId;
use crate::store::Object;
use crate::tree::{Files, Malformed, Span, Tree};

/// Short segments are merged when there are this many.
const SHORT_SEGMENTS: usize = 16;
const LEAST_REST: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// Only drops segments that hold nothing.
    DropDead,
    /// Also rewrites those that are half dead, short, in an old layout, or have lost blocks.
    Usual,
    /// The volume is full: also those that are a tenth dead.
    Utmost,
}

/// For each segment, the live bytes that it had. With fewer, the unreadable ones may have gone.
pub type Stuck = HashMap<ObjectId, u64>;

#[derive(Default)]
pub struct Cleaner {
    /// When the last pass ended, and how long its walk took.
    last: Duration,
    walk: Duration,
    stored: u64,
    /// Whether the last pass left work undone.
    unfinished: bool,
    /// Whether an utmost pass has found nothing to gain, and nothing has died since.
    exhausted: bool,
    /// Segments whose live data could not be read.
    pub stuck: Stuck,
    /// How many segments had lost blocks at the last pass.
    lost: usize,
}

/// A segment, all the spans that lead to it, and the parts of those that are alive.
pub struct Usage {
    pub segment: Arc<Object>,
    pub spans: Vec<Span>,
    pub live: Vec<Span>,
    pub live_bytes: u64,
}

impl Usage {
    fn is_under(&self, percent: u64) -> bool {
        self.live_bytes * 100 < self.segment.info.len * percent
    }
}

impl Fs {
    pub(super) fn is_short(&self, segment: &Object) -> bool {
        segment.info.len < self.store.segment_capacity() / 16
    }

    fn usage(&self, tree: &Tree) -> Result<Vec<Usage>> {
        let live = Files::addresses(versions(tree, None))?;
        let mut usage = BTreeMap::new();
        for info in tree.table.segments() {
            if let Some(segment) = self.store.segment(info?.id) {
                usage.insert(
                    segment.info.id,
                    Usage { segment, spans: Vec::new(), live: Vec::new(), live_bytes: 0 },
                );
            }
        }
        for span in tree.table.spans(0) {
            let span = span?;
            let Some(usage) = usage.get_mut(&span.segment) else { continue };
            let len = usage.segment.info.len;
            if span.offset + span.len() > len {
                return Err(Malformed("span").into());
            }
            let from = live.partition_point(|range| range.end <= span.addresses.start);
            for part in live[from..]
                .iter()
                .take_while(|range| range.start < span.addresses.end)
                .map(|range| span.clip(range))
            {
                usage.live_bytes += part.len();
                usage.live.push(part);
            }
            if usage.live_bytes > len {
                return Err(Malformed("span").into());
            }
            usage.spans.push(span);
        }
        Ok(usage.into_values().collect())
    }

    /// The bytes that files and snapshots hold.
    pub fn live_bytes(&self) -> Result<u64> {
        let tree = self.state.lock().tree.clone();
        Ok(Files::addresses(versions(&tree, None))?
            .iter()
            .map(|range| range.end - range.start)
            .sum())
    }

    /// One pass, of bounded length. Says whether it freed a segment.
    pub fn clean(&self, effort: Effort) -> Result<bool> {
        self.clean_with(&mut self.cleaner.lock(), effort)
    }

    fn clean_with(&self, cleaner: &mut Cleaner, effort: Effort) -> Result<bool> {
        let (runtime, recoding) =
            (self.store.runtime(), self.store.is_recoding() && effort != Effort::DropDead);
        let mut state = self.state.lock();
        if state.garbage == 0 && effort == Effort::DropDead {
            return Ok(false);
        }
        // The cleaner sees only what is in the table.
        if (recoding && state.data.is_outdated(&self.store) || effort == Effort::Utmost)
            && state.data.open_len() > 0
        {
            state.data.seal();
            state.changed(&self.store);
        }
        let (operations, waiting) = (state.operations, !state.data.sealed.is_empty());
        self.send_sealed(state);
        if waiting && (recoding || effort == Effort::Utmost) {
            self.commit(operations)?;
        }

        if effort != Effort::DropDead {
            cleaner.lost = self.store.lost_objects();
        }
        let began = runtime.now();
        let mut state = self.state.lock();
        cleaner.exhausted &= std::mem::take(&mut state.garbage) == 0;
        // What is dead outside the table is found once a commit has put it there.
        state.revisit_below = state.data.tail.base + state.data.open_len() as u64;
        let tree = state.tree.clone();
        drop(state);
        cleaner.unfinished = true;
        let usage = self.usage(&tree)?;
        drop(tree);
        (cleaner.last, cleaner.walk) = (runtime.now(), runtime.now() - began);
        cleaner.stored = usage.iter().map(|usage| usage.segment.info.len).sum();

        let (dead, mut rest): (Vec<_>, Vec<_>) =
            usage.into_iter().partition(|usage| usage.live_bytes == 0);
        let mut freed = !dead.is_empty();
        let still_stuck =
            |usage: &Usage| cleaner.stuck.get(&usage.segment.info.id) == Some(&usage.live_bytes);
        let stuck = rest.extract_if(.., |usage| still_stuck(usage));
        cleaner.stuck = stuck.map(|usage| (usage.segment.info.id, usage.live_bytes)).collect();
        let merge =
            rest.iter().filter(|usage| self.is_short(&usage.segment)).count() >= SHORT_SEGMENTS;
        // Rewriting while a node is away would trade its good copy for none.
        let complete = self.store.is_complete();
        let (mut victims, kept): (Vec<_>, Vec<_>) =
            rest.into_iter().partition(|usage| match effort {
                Effort::DropDead => false,
                // No repair can make it whole, but its lost blocks may hold nothing that is wanted.
                _ if usage.segment.is_lost() => true,
                _ if recoding && self.store.is_outdated(usage.segment.info.layout) => true,
                Effort::Usual => {
                    usage.is_under(if complete { 50 } else { 10 })
                        || complete && merge && self.is_short(&usage.segment)
                }
                Effort::Utmost => usage.is_under(90),
            });
        let waste = kept
            .iter()
            .filter(|usage| usage.is_under(90))
            .map(|usage| usage.segment.info.len - usage.live_bytes);
        self.state.lock().reclaimable = waste.sum();
        drop(kept);
        self.retable(&[], dead, Vec::new())?;
        // The emptiest first; among equals, in the order written, which keeps files in one run.
        victims.sort_by_key(|usage| {
            (usage.live_bytes * 4 / usage.segment.info.len, usage.live[0].addresses.start)
        });
        let until = runtime.now() + LEAST_REST.max(10 * cleaner.walk);
        let (count, wanted) = (victims.len(), cleaner.stuck.len());
        let moved = self.recode(victims, until, &mut cleaner.stuck)?;
        freed |= moved > 0;
        cleaner.unfinished = moved > 0 && moved + (cleaner.stuck.len() - wanted) < count;
        cleaner.exhausted |= effort == Effort::Utmost && !freed;
        cleaner.last = runtime.now();
        Ok(freed)
    }

    /// Cleans if enough has died, or if anything has and the last pass is a while ago.
    pub fn clean_if_due(&self) -> Result<bool> {
        let Some(mut cleaner) = self.cleaner.try_lock().filter(|_| self.store.outage().is_none())
        else {
            return Ok(false);
        };
        let (garbage, rested) =
            (self.state.lock().garbage, self.store.runtime().now() - cleaner.last);
        let much = garbage > (cleaner.stored / 8).max(2 * self.store.segment_capacity());
        let recoding = self.store.is_recoding();
        let due = if much || cleaner.unfinished {
            rested >= 2 * cleaner.walk
        } else {
            let newly_lost = self.store.lost_objects() != cleaner.lost;
            (garbage > 0 || recoding || newly_lost) && rested >= LEAST_REST.max(20 * cleaner.walk)
        };
        if !due {
            return Ok(false);
        }
        if rested > 30 * LEAST_REST || recoding && !cleaner.unfinished {
            cleaner.stuck.clear();
        }
        self.clean_with(&mut cleaner, Effort::Usual)
    }

    /// Moves what is wanted out of the segments that have lost blocks, where all of it can be read.
    /// Says whether it freed a segment.
    pub(super) fn rewrite_lost(&self) -> Result<bool> {
        if self.store.lost_objects() == 0 || self.store.outage().is_some() {
            return Ok(false);
        }
        let mut cleaner = self.cleaner.lock();
        cleaner.stuck.clear();
        let mut freed = self.clean_with(&mut cleaner, Effort::Usual)?;
        while cleaner.unfinished && self.store.lost_objects() > 0 {
            freed |= self.clean_with(&mut cleaner, Effort::Usual)?;
        }
        Ok(freed)
    }

    /// Frees what it can for a writer that is out of room, and says whether it freed anything.
    pub(super) fn reclaim(&self) -> Result<bool> {
        let mut cleaner = self.cleaner.lock();
        let worthwhile = !cleaner.exhausted || self.state.lock().garbage > 0;
        let freed =
            worthwhile && self.patiently(|| self.clean_with(&mut cleaner, Effort::Utmost))?;
        let tidied = self.store.tidy();
        if worthwhile {
            self.store.measure();
        }
        Ok(freed || tidied)
    }

    /// How many segments cannot be rewritten, because some of their live data is unreadable.
    pub(super) fn stuck_segments(&self) -> usize {
        self.cleaner.lock().stuck.len()
    }
}
