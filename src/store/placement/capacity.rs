//! How much more the nodes can take.
//!
//! Nodes on one filesystem divide its space. Each holds back a reserve, so that a full volume can
//! still commit and clean, and the pool says what the rest is worth.

use std::collections::BTreeMap;

use super::pool::Pool;
use super::set::StripeSet;
use super::usage::{DiskSpace, NodeUsage, Presence, Sizes, level};
use crate::store::format::{NodeNumber, Room};
use crate::store::setup::Settings;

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

/// What one node of a pool has, in bytes on that node.
#[derive(Debug, Clone, Copy, Default)]
pub struct NodeRoom {
    pub in_use: bool,
    pub written_off: bool,
    /// Its size, and its size less the reserve.
    pub size: u64,
    pub total: u64,
    /// What users' data may take, and what cleaning may.
    pub free: u64,
    pub headroom: u64,
    /// What would be free if it held no segment.
    pub usable: u64,
    pub reserve: u64,
    pub outdated: u64,
    pub promised: u64,
}

/// The members' usage at one moment.
pub struct Capacity<'a> {
    pub nodes: Vec<NodeUsage<'a>>,
    pub sizes: Sizes,
    /// The bytes of the last checkpoint's packs.
    pub metadata: u64,
    /// The data that is waiting to be recoded.
    pub recoding: u64,
}

/// What cleaning would free on each node, and the data that it would write anew.
#[derive(Debug, Clone, Default)]
pub struct Cleanable {
    pub freed: BTreeMap<NodeNumber, u64>,
    pub rewritten: u64,
}

impl<'a> Capacity<'a> {
    /// The members on the same filesystem as `node`, itself included.
    pub fn sharers<'b>(
        &'b self,
        node: &'b NodeUsage<'a>,
    ) -> impl Iterator<Item = &'b NodeUsage<'a>> {
        self.nodes.iter().filter(move |other| node.shares_with(other))
    }

    /// A reader uses whatever it can read.
    fn in_use(&self) -> Presence {
        let writing = self.nodes.iter().any(|node| node.presence == Presence::Writable);
        if writing { Presence::Writable } else { Presence::ReadOnly }
    }

    /// A node's filesystem as the nodes in use there have measured it, less what they were sent since.
    fn filesystem(&self, node: &NodeUsage<'a>) -> Option<DiskSpace> {
        let in_use = self.in_use();
        let gauges = || self.sharers(node).filter(|other| other.presence == in_use);
        let disk = gauges().filter_map(|other| other.probed).min_by_key(|disk| disk.free)?;
        let written = gauges().map(|other| other.written_since).sum();
        Some(DiskSpace { free: disk.free.saturating_sub(written), ..disk })
    }

    /// A node's part of `disk`, less what rebuilds and moves will add. Each sharer gets its reserve,
    /// and the rest evens them out.
    fn divide(&self, node: &NodeUsage<'a>, disk: DiskSpace) -> DiskSpace {
        let holds: Vec<u64> = self.sharers(node).map(|other| other.holds).collect();
        let count = holds.len() as u64;
        let missing = self.sharers(node).map(|o| o.missing).sum();
        let total = disk.total / count;
        let free = disk.free.saturating_sub(missing);
        let first = self.reserve(total).min(free / count);
        let rest = level(holds, free - first * count).saturating_sub(node.holds);
        DiskSpace { total, free: first + rest }
    }

    /// A node's part of its filesystem, if it has ever been measured in this process.
    pub fn share(&self, node: &NodeUsage<'a>) -> Option<DiskSpace> {
        let own = node.probed?;
        Some(self.divide(node, self.filesystem(node).unwrap_or(own)))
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
        Sizes::fitting(smallest, self.nodes.len(), settings)
    }

    /// What a node with `total` bytes keeps free: for two segments, four journals, a checkpoint
    /// written anew, and its filesystem's own needs.
    fn reserve(&self, total: u64) -> u64 {
        2 * self.sizes.segment + 4 * self.sizes.journal + self.metadata + (total / 200).min(1 << 30)
    }

    /// One that is away has to take it all when it returns, so the room that it last had counts.
    fn node_room(&self, node: &NodeUsage<'a>) -> Option<NodeRoom> {
        let remembered = node.remembered.map(|room| DiskSpace {
            total: room.total,
            free: room.usable.saturating_sub(node.holds),
        });
        let probed = self.filesystem(node).filter(|_| node.filesystem.is_some());
        let DiskSpace { total, free } =
            probed.map(|disk| self.divide(node, disk)).or(remembered)?;
        let reserve = self.reserve(total);
        Some(NodeRoom {
            in_use: node.presence == self.in_use(),
            written_off: node.written_off,
            size: total,
            total: total.saturating_sub(reserve),
            free: free.saturating_sub(reserve),
            headroom: free.saturating_sub(self.metadata + 2 * self.sizes.journal),
            usable: free.saturating_add(node.segments).saturating_sub(reserve),
            reserve,
            outdated: node.outdated,
            promised: node.promised,
        })
    }

    /// The room of each node of `pool`.
    pub fn rooms(&self, pool: &Pool) -> Vec<NodeRoom> {
        let in_use = self.in_use();
        // While a node is being replaced, both disks take its writes.
        let counted = |node: &&NodeUsage<'a>| node.presence == in_use || !node.leaving;
        let room = |&number: &NodeNumber| {
            let own = self.nodes.iter().filter(|node| node.number == number).filter(counted);
            own.filter_map(|node| self.node_room(node)).min_by_key(|room| (!room.in_use, room.free))
        };
        let known: Vec<Option<NodeRoom>> = pool.numbers().iter().map(room).collect();
        // A node whose size has never been seen limits nothing.
        let roomiest = known.iter().flatten().max_by_key(|room| room.free).copied();
        let unknown = NodeRoom { in_use: false, ..roomiest.unwrap_or_default() };
        let mut rooms: Vec<NodeRoom> = known.iter().map(|room| room.unwrap_or(unknown)).collect();

        // Nor does cleaning wait for a node that is away.
        let most = rooms.iter().filter(|room| room.in_use).map(|room| room.headroom).max();
        for room in rooms.iter_mut().filter(|room| !room.in_use) {
            room.headroom = most.unwrap_or(0);
        }

        // One whose data has all been rebuilt elsewhere gets no more, if the rest can do without it.
        let is_spared = |&number: &NodeNumber| {
            let mut own = self.nodes.iter().filter(|node| node.number == number && !node.leaving);
            own.all(|node| node.written_off && node.segments == 0)
        };
        let spared: Vec<bool> = pool.numbers().iter().map(is_spared).collect();
        let rest: Vec<u64> = spared.iter().map(|&spared| u64::from(!spared) << 30).collect();
        if spared.contains(&true) && pool.holds(&rest) > 0 {
            for (room, _) in rooms.iter_mut().zip(spared).filter(|&(_, spared)| spared) {
                *room = NodeRoom { written_off: true, size: room.size, ..NodeRoom::default() };
            }
        }
        rooms
    }

    /// The room for new segments, which go to `filling` now, once `cleanable` is cleaned.
    pub fn space(&self, pool: &Pool, filling: &StripeSet, cleanable: &Cleanable) -> Space {
        let mut rooms = self.rooms(pool);
        for (number, room) in
            pool.numbers().iter().zip(&mut rooms).filter(|(_, room)| room.total > 0)
        {
            let freed = cleanable.freed.get(number).copied().unwrap_or(0);
            room.free = room.free.saturating_add(freed).min(room.usable);
        }
        let all = || pool.numbers().iter().zip(&rooms);
        // A node that is away counts only while no set is known that can do without it.
        let is_complete =
            all().all(|(number, room)| room.in_use || !filling.numbers().contains(number));
        let without_the_absent = is_complete && filling.is_open() && pool.allows(filling);
        let counts = |room: &NodeRoom| room.in_use || !without_the_absent;
        let holds = |bytes: fn(&NodeRoom) -> u64| {
            let each = rooms.iter().map(|room| if counts(room) { bytes(room) } else { 0 });
            pool.holds(&each.collect::<Vec<_>>())
        };
        // Every node takes all metadata, so one without room for it stops them all.
        let Some(least) = rooms.iter().filter(|room| room.in_use).map(|room| room.headroom).min()
        else {
            return Space::default();
        };
        let in_use = self.in_use();
        let takers = self.nodes.iter().filter(|n| n.presence == in_use && pool.contains(n.number));
        let spare = takers.filter_map(|node| self.share(node)).map(|share| share.free).min();
        let fullest = all()
            .filter(|(_, room)| counts(room) && room.total > 0 || room.in_use)
            .min_by_key(|(_, room)| (room.free, room.headroom));
        let mut free = holds(|room| room.free);
        // What is being recoded must still fit when that is over.
        if self.recoding > 0 {
            let eventual = holds(|room| room.free.saturating_add(room.outdated).min(room.usable));
            free = free.min(eventual.saturating_sub(self.recoding));
        }
        Space {
            total: pool.holds(&rooms.iter().map(|room| room.total).collect::<Vec<_>>()),
            free: if least > 0 { free.saturating_sub(cleanable.rewritten) } else { 0 },
            headroom: if least > 0 { holds(|room| room.headroom) } else { 0 },
            spare: spare.unwrap_or(0).saturating_sub(2 * self.sizes.journal),
            fullest: fullest.map(|(&number, _)| number),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Code;
    use crate::scheme::Layout;
    use crate::store::format::Coding;
    use crate::store::placement::{Coder, Sets};

    const GIB: u64 = 1 << 30;

    fn node(number: u32, filesystem: &str, gib: u64) -> NodeUsage<'_> {
        NodeUsage {
            number: NodeNumber(number),
            presence: Presence::Writable,
            leaving: false,
            written_off: false,
            filesystem: Some(filesystem),
            probed: Some(DiskSpace { total: gib * GIB, free: gib * GIB }),
            written_since: 0,
            remembered: Some(Room { total: gib * GIB, usable: gib * GIB }),
            holds: 0,
            missing: 0,
            segments: 0,
            outdated: 0,
            promised: 0,
        }
    }

    fn away(node: NodeUsage) -> NodeUsage {
        NodeUsage { presence: Presence::Away, probed: None, ..node }
    }

    /// The free GiB of mirrors of two, rounded, and the fullest node. Nodes 1 and 2 are being filled.
    fn free(nodes: &[NodeUsage]) -> (u64, u32) {
        let code = Code::build(&Layout::for_nodes(2).unwrap()).unwrap();
        let numbers = nodes.iter().map(|node| node.number).collect();
        let pool = Pool::new(&Coding::fixed(&code).into(), numbers).unwrap();
        let sets = Sets::new(vec![NodeNumber(1), NodeNumber(2)], Coder::new(code).into());
        let capacity =
            Capacity { nodes: nodes.to_vec(), sizes: Sizes::default(), metadata: 0, recoding: 0 };
        let space = capacity.space(&pool, sets.filling(), &Cleanable::default());
        (space.free.div_ceil(GIB), space.fullest.unwrap().0)
    }

    #[test]
    fn the_fullest_node_sets_the_limit_and_a_shared_disk_is_divided() {
        assert_eq!(free(&[node(1, "a", 10), node(2, "b", 4)]), (4, 2));
        assert_eq!(free(&[node(1, "a", 10), node(2, "a", 10)]), (5, 1));
    }

    #[test]
    fn a_node_that_is_away_counts_until_it_is_leaving() {
        let away = NodeUsage { holds: GIB, ..away(node(2, "b", 4)) };
        assert_eq!(free(&[node(1, "a", 10), away]), (3, 2));
        assert_eq!(free(&[node(1, "b", 10), away]), (5, 2));
        assert_eq!(free(&[node(1, "a", 10), NodeUsage { leaving: true, ..away }]), (10, 1));
    }

    #[test]
    fn small_nodes_add_up_and_one_that_new_data_avoids_does_not_count() {
        let nodes = |third| [node(1, "a", 10), node(2, "b", 4), third];
        assert_eq!(free(&nodes(node(3, "c", 5))).0, 9);
        assert_eq!(free(&nodes(away(node(3, "c", 5)))).0, 4);
    }

    #[test]
    fn a_node_without_room_for_metadata_stops_all_writing() {
        let full = NodeUsage { written_since: 5 * GIB, ..node(3, "c", 5) };
        assert_eq!(free(&[node(1, "a", 10), node(2, "b", 4), full]), (0, 3));
    }
}
