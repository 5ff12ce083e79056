//! The data that no node could give when it was last tried. Pure.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::format::Loss;
use crate::node::ObjectId;
use crate::tree::merge_ranges;

/// The most ranges in one record. What does not fit in a checkpoint is left for the next scrub to find.
const PER_RECORD: usize = 2000;
const PER_CHECKPOINT: usize = 200_000;

#[derive(Default)]
pub struct Losses {
    known: BTreeMap<ObjectId, Loss>,
    unrecorded: BTreeSet<ObjectId>,
}

impl Losses {
    pub fn iter(&self) -> impl Iterator<Item = &Loss> {
        self.known.values()
    }

    pub fn set(&mut self, mut loss: Loss) {
        merge_ranges(&mut loss.ranges);
        let segment = loss.segment;
        let now = Some(loss).filter(|loss| !loss.ranges.is_empty());
        if self.known.remove(&segment) != now {
            self.unrecorded.insert(segment);
        }
        self.known.extend(now.map(|loss| (segment, loss)));
    }

    pub fn add(&mut self, segment: ObjectId, range: Range<u64>) {
        let none = Loss { segment, ranges: Vec::new(), forged: false };
        let mut loss = self.known.get(&segment).cloned().unwrap_or(none);
        loss.ranges.push(range);
        self.set(loss);
    }

    /// Applies losses that were read from the journal.
    pub fn replay(&mut self, losses: &[Loss]) {
        for loss in losses {
            self.set(loss.clone());
            self.unrecorded.remove(&loss.segment);
        }
    }

    pub fn is_recorded(&self) -> bool {
        self.unrecorded.is_empty()
    }

    /// The losses for a journal's next record. If that fails, a new journal must follow.
    pub fn take_changes(&mut self) -> Vec<Loss> {
        let mut changes = Vec::new();
        let mut ranges = 0;
        while ranges < PER_RECORD
            && let Some(segment) = self.unrecorded.pop_first()
        {
            let none = Loss { segment, ranges: Vec::new(), forged: false };
            let loss = self.known.get(&segment).cloned().unwrap_or(none);
            ranges += 1 + loss.ranges.len();
            changes.push(loss);
        }
        changes
    }

    /// The losses for a new journal, of the segments that are still `wanted`.
    pub fn take_all(&mut self, wanted: impl Fn(ObjectId) -> bool) -> Vec<Loss> {
        self.known.retain(|&segment, _| wanted(segment));
        self.unrecorded.clear();
        let counted = self.iter().scan(0, |ranges, loss| {
            *ranges += loss.ranges.len();
            (*ranges <= PER_CHECKPOINT).then(|| loss.clone())
        });
        counted.collect()
    }
}
