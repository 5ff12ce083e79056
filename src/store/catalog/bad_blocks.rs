//! What is needed to count each bad block once, and only against a node that is at fault. Pure.

use std::collections::{BTreeMap, BTreeSet};

use super::damaged_copies::CopyId;
use crate::node::NodeId;
use crate::store::cluster::{Members, Target};

/// A reader keeps no more misses than this between two looks at the journal.
const MOST_MISSES: usize = 10_000;

/// The files that have gone missing on a node in its present generation.
pub struct Missing {
    pub target: Target,
    pub files: u64,
    pub blocks: u64,
}

#[derive(Default)]
pub struct BadBlockCounts {
    /// The blocks counted so far of each damaged copy that nobody has checked to its end.
    partial: BTreeMap<CopyId, u64>,
    /// These count only once the node proves to be still there: a node that was deleted has no bad blocks.
    missing: BTreeMap<NodeId, Missing>,
    /// The copies that a reader has not found. The writer may have deleted them.
    misses: BTreeSet<CopyId>,
    /// Whether a count has risen since a checkpoint was last asked for.
    pub has_risen: bool,
}

impl BadBlockCounts {
    /// The first `blocks` of a copy have been counted.
    pub fn begin(&mut self, copy: CopyId, blocks: u64) {
        self.partial.insert(copy, blocks);
    }

    /// Ends the count of a copy, and returns how far it had come.
    pub fn end(&mut self, copy: CopyId) -> Option<u64> {
        self.partial.remove(&copy)
    }

    pub fn retain(&mut self, is_damaged: impl Fn(CopyId) -> bool) {
        self.partial.retain(|&copy, _| is_damaged(copy));
    }

    /// Ignores a node that has been demoted, whose missing files are part of that one failure.
    pub fn add_missing(&mut self, members: &Members, target: &Target, files: u64, blocks: u64) {
        if members.current(target).is_none_or(|member| member.problem().is_some()) {
            return;
        }
        let earlier = self.take_missing(target.id);
        let (earlier_files, earlier_blocks) = earlier
            .filter(|it| it.target.generation == target.generation)
            .map_or((0, 0), |it| (it.files, it.blocks));
        let (files, blocks) = (earlier_files + files, earlier_blocks + blocks);
        self.missing.insert(target.id, Missing { target: target.clone(), files, blocks });
    }

    pub fn nodes_with_missing(&self) -> impl Iterator<Item = NodeId> {
        self.missing.keys().copied()
    }

    pub fn take_missing(&mut self, node: NodeId) -> Option<Missing> {
        self.missing.remove(&node)
    }

    pub fn add_miss(&mut self, copy: CopyId) {
        if self.misses.len() < MOST_MISSES {
            self.misses.insert(copy);
        }
    }

    pub fn take_misses(&mut self) -> Vec<CopyId> {
        std::mem::take(&mut self.misses).into_iter().collect()
    }
}
