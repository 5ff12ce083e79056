//! How much more the nodes can take.
//!
//! Every node holds an equal share, so the fullest sets the limit, and nodes on one filesystem
//! divide its space. A reserve is held back so that a full volume can still commit and clean.

use super::coder::Coder;
use super::set::StripeSet;
use crate::store::format::{NodeNumber, Room};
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
pub struct Measured {
    pub total: u64,
    pub free: u64,
}

/// What capacity depends on, of one member.
#[derive(Debug, Clone, Copy)]
pub struct NodeUsage<'a> {
    pub number: NodeNumber,
    pub presence: Presence,
    pub leaving: bool,
    /// The filesystem that it is on, or was last on.
    pub filesystem: Option<&'a str>,
    /// That filesystem at its last probe, and what each node has been sent since.
    pub measured: Option<Measured>,
    pub written_since: u64,
    pub remembered: Option<Room>,
    /// What it should hold, and how much of that it lacks.
    pub holds: u64,
    pub missing: u64,
}

/// The sizes of things, which shrink with the nodes so that the reserve stays a small part of them.
#[derive(Debug, Clone, Copy, Default)]
pub struct Sizes {
    /// The most that a segment takes in memory, parity included.
    pub stripe: usize,
    /// The journal's length at which a checkpoint is due.
    pub journal: u64,
}

/// In bytes of files.
#[derive(Debug, Clone, Copy, Default)]
pub struct Space {
    pub total: u64,
    pub free: u64,
    /// What cleaning may use: all but the room for a checkpoint that writes every page.
    pub headroom: u64,
    /// The bytes of packs that fit on each node beside the journal.
    pub spare: u64,
    /// The node with the least room.
    pub fullest: Option<NodeNumber>,
}

impl Space {
    fn least(self, other: Space) -> Space {
        let fuller = if (other.free, other.spare) < (self.free, self.spare) { other } else { self };
        Space {
            total: self.total.min(other.total),
            free: self.free.min(other.free),
            headroom: self.headroom.min(other.headroom),
            spare: self.spare.min(other.spare),
            fullest: fuller.fullest,
        }
    }
}

/// The members' usage at one moment.
pub struct Capacity<'a> {
    pub nodes: Vec<NodeUsage<'a>>,
    pub sizes: Sizes,
    /// The bytes of the last checkpoint's packs.
    pub metadata: u64,
}

impl<'a> Capacity<'a> {
    /// The members on the same filesystem as `node`, itself included, and those that will be back there.
    pub fn sharers<'b>(
        &'b self,
        node: &'b NodeUsage<'a>,
    ) -> impl Iterator<Item = &'b NodeUsage<'a>> {
        self.nodes.iter().filter(move |&other| {
            let gone_for_good = other.presence == Presence::Away && other.leaving;
            other.filesystem == node.filesystem && (!gone_for_good || std::ptr::eq(other, node))
        })
    }

    /// A node's part of its filesystem, less what was written since the probe and what rebuilds will add.
    pub fn share(&self, node: &NodeUsage<'a>) -> Option<Measured> {
        let disk = node.measured?;
        let count = self.sharers(node).count() as u64;
        let missing = self.sharers(node).map(|other| other.missing).sum();
        let free = (disk.free.saturating_sub(missing) / count).saturating_sub(node.written_since);
        Some(Measured { total: disk.total / count, free })
    }

    /// What a node in use can hold.
    pub fn room(&self, node: &NodeUsage<'a>) -> Option<Room> {
        let share = self.share(node)?;
        Some(Room { total: share.total, usable: share.free.saturating_add(node.holds) })
    }

    /// The sizes that suit these nodes.
    pub fn fitting_sizes(&self, settings: &Settings) -> Sizes {
        let total = |node| self.room(node).or(node.remembered).map(|room| room.total);
        let smallest = self.nodes.iter().filter_map(total).min().unwrap_or(u64::MAX);
        // A mount reads every node's journal into memory at once.
        let journal = (smallest / 128).min((128 << 20) / self.nodes.len().max(1) as u64);
        Sizes {
            stripe: (smallest / 16).max(256 << 10).min(settings.stripe_bytes as u64) as usize,
            journal: journal.max(64 << 10).min(settings.journal_bytes),
        }
    }

    /// What a node with `total` bytes keeps free: for two segments, four journals, a checkpoint
    /// written anew, and its filesystem's own needs.
    pub fn reserve(&self, coder: &Coder, total: u64) -> u64 {
        let segment = (self.sizes.stripe * coder.slots() / coder.code().strips()) as u64;
        2 * segment + 4 * self.sizes.journal + self.metadata + (total / 200).min(1 << 30)
    }

    fn space_on(
        &self,
        coder: &Coder,
        number: NodeNumber,
        Measured { total, free }: Measured,
    ) -> Space {
        let reserve = self.reserve(coder, total);
        let less = |bytes: u64, kept| coder.holds(bytes.saturating_sub(kept));
        Space {
            total: less(total, reserve),
            free: less(free, reserve),
            headroom: less(free, self.metadata + 2 * self.sizes.journal),
            spare: free.saturating_sub(2 * self.sizes.journal),
            fullest: Some(number),
        }
    }

    /// The room for new segments in `set`.
    pub fn space(&self, set: &StripeSet) -> Space {
        let nodes = || self.nodes.iter().filter(|node| set.position(node.number).is_some());
        let writing = nodes().any(|node| node.presence == Presence::Writable);
        let in_use = if writing { Presence::Writable } else { Presence::ReadOnly };
        let present = nodes()
            .filter(|node| node.presence == in_use)
            .filter_map(|node| Some(self.space_on(set.coder(), node.number, self.share(node)?)));
        let Some(present) = present.reduce(Space::least) else { return Space::default() };

        // One that is away has to take it all when it returns, but cleaning need not wait for that.
        let is_measured = |node: &NodeUsage<'a>| {
            node.filesystem.is_some() && self.sharers(node).any(|other| other.presence == in_use)
        };
        let absent =
            nodes().filter(|node| node.presence != in_use && !node.leaving && !is_measured(node));
        let absent = absent.filter_map(|node| {
            let room = node.remembered?;
            let disk = Measured { total: room.total, free: room.usable.saturating_sub(node.holds) };
            let space = self.space_on(set.coder(), node.number, disk);
            Some(Space { headroom: u64::MAX, spare: u64::MAX, ..space })
        });
        absent.fold(present, Space::least)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Code;
    use crate::scheme::Layout;
    use crate::store::format::SetId;

    const GIB: u64 = 1 << 30;

    fn node(number: u32, filesystem: &str, gib: u64) -> NodeUsage<'_> {
        NodeUsage {
            number: NodeNumber(number),
            presence: Presence::Writable,
            leaving: false,
            filesystem: Some(filesystem),
            measured: Some(Measured { total: gib * GIB, free: gib * GIB }),
            written_since: 0,
            remembered: Some(Room { total: gib * GIB, usable: gib * GIB }),
            holds: 0,
            missing: 0,
        }
    }

    /// The free GiB of a mirror of two, rounded, and its fullest node.
    fn free(nodes: &[NodeUsage]) -> (u64, u32) {
        let code = Code::build(&Layout::for_nodes(2).unwrap()).unwrap();
        let set = StripeSet::new(SetId(1), vec![NodeNumber(1), NodeNumber(2)], code);
        let space =
            Capacity { nodes: nodes.to_vec(), sizes: Sizes::default(), metadata: 0 }.space(&set);
        (space.free.div_ceil(GIB), space.fullest.unwrap().0)
    }

    #[test]
    fn the_fullest_node_sets_the_limit_and_a_shared_disk_is_divided() {
        assert_eq!(free(&[node(1, "a", 10), node(2, "b", 4)]), (4, 2));
        assert_eq!(free(&[node(1, "a", 10), node(2, "a", 10)]), (5, 1));
    }

    #[test]
    fn a_node_that_is_away_counts_until_it_is_leaving() {
        let away =
            NodeUsage { presence: Presence::Away, measured: None, holds: GIB, ..node(2, "b", 4) };
        assert_eq!(free(&[node(1, "a", 10), away]), (3, 2));
        assert_eq!(free(&[node(1, "b", 10), away]), (5, 1));
        assert_eq!(free(&[node(1, "a", 10), NodeUsage { leaving: true, ..away }]), (10, 1));
    }
}
