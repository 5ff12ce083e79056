//! The facts about one node that capacity depends on, and how nodes divide a filesystem.

use super::coder::Coder;
use crate::format::{NodeNumber, Room, Tier};
use crate::node::block::BLOCK;
use crate::store::setup::Settings;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Away,
    /// It gets neither the writes nor the deletes.
    ReadOnly,
    Writable,
}

/// A filesystem, or a node's part of one, in bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DiskSpace {
    pub total: u64,
    pub free: u64,
}

#[derive(Debug, Clone, Copy)]
pub struct NodeUsage<'a> {
    pub number: NodeNumber,
    pub tier: Tier,
    pub presence: Presence,
    pub leaving: bool,
    /// Whether it has been away for so long that its data is to be rebuilt on the others.
    pub written_off: bool,
    /// The filesystem that it is on, or was last on.
    pub filesystem: Option<&'a str>,
    /// That filesystem at its last probe, and what the node has been sent since. The room that the
    /// nodes there hold back counts as free.
    pub probed: Option<DiskSpace>,
    pub written_since: u64,
    pub remembered: Option<Room>,
    /// What it should hold, and how much of that it lacks.
    pub holds: u64,
    pub missing: u64,
    /// The part of what it should hold that is segments, and of that, what is to be recoded now, and
    /// once its room is needed.
    pub segments: u64,
    pub outdated: u64,
    pub hot: u64,
    /// What segments that are being filled or sent may yet take.
    pub promised: u64,
}

impl NodeUsage<'_> {
    /// Whether `other` is on the same filesystem, or will be back there.
    pub fn shares_with(&self, other: &NodeUsage) -> bool {
        let gone_for_good = other.presence == Presence::Away && other.leaving;
        std::ptr::eq(self, other) || self.filesystem == other.filesystem && !gone_for_good
    }
}

/// The sizes of things, which shrink with the nodes so that the reserve stays a small part of them.
#[derive(Debug, Clone, Copy, Default)]
pub struct Sizes {
    /// The most that a segment takes on one bulk node, and on one fast node.
    pub segment: u64,
    pub fast_segment: u64,
    /// The journal's length at which a checkpoint is due.
    pub journal: u64,
}

impl Sizes {
    /// The same, where no full segment is shorter than a block in each strip of `coder`.
    pub fn for_code(self, coder: &Coder) -> Sizes {
        let least = (coder.slots() * BLOCK) as u64;
        Sizes { segment: self.segment.max(least), ..self }
    }

    /// The most that the segments which are not stored yet may take on one node.
    pub fn unstored(self) -> u64 {
        2 * self.segment
    }

    /// What each node really holds back: for the data that has been accepted, a segment that is being
    /// cleaned, four journals, and a checkpoint written anew. Data that a fast node cannot take spills.
    pub fn held_reserve(self, tier: Tier, metadata: u64) -> u64 {
        let data = if tier.is_bulk() { self.unstored() + self.segment } else { 0 };
        data + 4 * self.journal + metadata
    }

    /// The part of that without which nothing could be committed.
    pub fn least_reserve(self, metadata: u64) -> u64 {
        metadata + 2 * self.journal
    }

    /// By the sizes of the smallest bulk node and the smallest fast one.
    pub(super) fn fitting([bulk, fast]: [u64; 2], nodes: usize, settings: &Settings) -> Sizes {
        // A mount reads every node's journal into memory at once.
        let journal = (bulk.min(fast) / 256).min((128 << 20) / nodes.max(1) as u64);
        let segment = (bulk / 96).max(64 << 10).min(settings.stripe_bytes as u64);
        Sizes {
            segment,
            fast_segment: (fast / 32).min(segment),
            journal: journal.max(64 << 10).min(settings.journal_bytes),
        }
    }
}

/// The level to which `free` bytes fill nodes that hold `holds`, the emptiest first.
pub(super) fn level(mut holds: Vec<u64>, free: u64) -> u64 {
    holds.sort_unstable();
    let sums = holds.iter().scan(u128::from(free), |sum, &held| {
        *sum += u128::from(held);
        Some(*sum)
    });
    let least = sums.zip(1..).map(|(sum, count)| sum / count).min().unwrap_or(0);
    least.try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn free_space_goes_to_the_emptiest_nodes_first() {
        assert_eq!([0, 8, 20, 50].map(|free| level(vec![30, 0, 10], free)), [0, 8, 15, 30]);
    }
}
