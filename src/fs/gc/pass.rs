//! What the last walk has found, and how far the work on that has come.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::flush_state::FlushState;
use super::usage::SegmentUsage;
use super::weights::Weights;
use crate::node::ObjectId;

#[derive(Default)]
pub struct Pass {
    pub ended: Duration,
    pub cost: Duration,
    pub stored: u64,
    /// The segments that are still to be rewritten, and whether the volume was protected when they were chosen.
    pub backlog: VecDeque<SegmentUsage>,
    pub protected: bool,
    /// The oldest hot segments. Each is recoded only once a node that it lies on is short of room.
    pub hot: VecDeque<SegmentUsage>,
    /// The losses that a new segment survived then. With more, the choice may be wider.
    pub margin: Option<usize>,
    /// Whether the walk found more than the backlog holds, and whether anything has been freed since.
    pub found_more: bool,
    pub has_freed: bool,
    /// Whether an urgent pass has found nothing to gain, and nothing has died since.
    pub exhausted: bool,
    /// Segments whose live data could not be read, and how much that was. With less, it may work.
    pub stuck: HashMap<ObjectId, u64>,
    pub weights: Weights,
    /// How many segments had lost blocks.
    pub lost: usize,
    pub flush: FlushState,
}

impl Pass {
    /// Forgets the backlog, and has the next step walk the tree again.
    pub fn start_over(&mut self) {
        self.backlog.clear();
        self.hot.clear();
        (self.found_more, self.has_freed) = (true, true);
    }

    pub fn is_unfinished(&self) -> bool {
        !self.backlog.is_empty() || self.found_more && self.has_freed
    }

    /// Takes the oldest hot segments that `helps` picks, until they have `bytes` of data.
    pub fn take_hot(
        &mut self,
        bytes: u64,
        helps: impl Fn(&SegmentUsage) -> bool,
    ) -> VecDeque<SegmentUsage> {
        let mut taken = 0;
        let is_taken = |usage: &SegmentUsage| {
            let is_taken = taken < bytes && helps(usage);
            taken += if is_taken { usage.live_bytes } else { 0 };
            is_taken
        };
        let (taken, rest) = std::mem::take(&mut self.hot).into_iter().partition(is_taken);
        self.hot = rest;
        taken
    }
}
