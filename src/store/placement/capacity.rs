//! How much more the nodes can take.
//!
//! Nodes on one filesystem divide its space. Each holds back a reserve, so that a full volume can
//! still commit and clean, and the pool says what the rest is worth.

use std::collections::BTreeMap;

use super::pool::{Pool, less_checksums, share};
use super::usage::{DiskSpace, NodeUsage, Presence, Sizes, level};
use crate::format::{NodeNumber, Room, Tier};
use crate::pool::{self, NodeFill};
use crate::store::setup::Settings;

/// While nodes are away, more free space than this is an estimate in [`Space`], which is asked for often.
const EXACT_BELOW: u64 = 128 << 20;

/// In bytes of files.
#[derive(Debug, Clone, Copy, Default)]
pub struct Space {
    pub total: u64,
    pub free: u64,
    /// What can be written in the end, where hot data is recoded as far as the nodes allow.
    pub after_recoding: u64,
    /// What can be written before it is time to wait for that.
    pub before_recoding: u64,
    /// What cleaning may use: all but the room for a checkpoint that writes every page.
    pub headroom: u64,
    /// The bytes of packs that fit on each node beside the journal.
    pub spare: u64,
    /// The node with the least room.
    pub fullest: Option<NodeNumber>,
}

/// The fast nodes' room, in bytes of files.
#[derive(Debug, Clone, Copy, Default)]
pub struct FastSpace {
    pub total: u64,
    pub free: u64,
    /// What their segments hold, other than copies for the read cache.
    pub unflushed: u64,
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
    /// What it lacks of that.
    pub lacking: u64,
    /// What an import will free.
    pub expected: u64,
    pub outdated: u64,
    pub hot: u64,
    pub promised: u64,
}

impl NodeRoom {
    pub fn fill(&self) -> NodeFill {
        NodeFill { usable: self.usable, free: self.free, hot: self.hot }
    }

    /// Whether it is away, and is still to get a part of new data.
    pub fn is_awaited(&self) -> bool {
        !self.in_use && self.total > 0
    }

    /// Whether hot data waits for it. Once it is written off, healing may need the room that recoding frees.
    pub fn delays_recoding(&self) -> bool {
        self.is_awaited() && !self.written_off
    }
}

/// The members' usage at one moment.
pub struct Capacity<'a> {
    pub nodes: Vec<NodeUsage<'a>>,
    pub sizes: Sizes,
    /// The bytes of the last checkpoint's packs.
    pub metadata: u64,
    /// All data, that which is waiting to be recoded, and that which is hot.
    pub data: u64,
    pub recoding: u64,
    pub hot: u64,
    /// The part that is on fast nodes, for which the bulk nodes keep room.
    pub unflushed: u64,
}

/// What cleaning would free on each node, and the data that it would write anew.
#[derive(Debug, Clone, Default)]
pub struct Cleanable {
    pub freed: BTreeMap<NodeNumber, u64>,
    pub rewritten: u64,
    /// The part of what is freed that is hot, and the data in that.
    pub hot_freed: BTreeMap<NodeNumber, u64>,
    pub hot: u64,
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
        let first = self.reserve(node, total).min(free / count);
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
        let smallest = |tier| {
            let nodes = self.nodes.iter().filter(|node| node.tier == tier);
            nodes.filter_map(total).min().unwrap_or(u64::MAX)
        };
        Sizes::fitting([Tier::Bulk, Tier::Fast].map(smallest), self.nodes.len(), settings)
    }

    /// What a node with `total` bytes keeps free: what it holds back, and room for its filesystem's own needs.
    pub(super) fn reserve(&self, node: &NodeUsage<'a>, total: u64) -> u64 {
        self.sizes.held_reserve(node.tier, self.metadata) + (total / 200).min(1 << 30)
    }

    /// A node that is away must catch up when it returns, so the room that it last had counts.
    fn node_room(&self, node: &NodeUsage<'a>) -> Option<NodeRoom> {
        let remembered = node.remembered.map(|room| DiskSpace {
            total: room.total,
            free: room.usable.saturating_sub(node.holds),
        });
        let probed = self.filesystem(node).filter(|_| node.filesystem.is_some());
        let DiskSpace { total, free } =
            probed.map(|disk| self.divide(node, disk)).or(remembered)?;
        let reserve = self.reserve(node, total);
        Some(NodeRoom {
            in_use: node.presence == self.in_use(),
            written_off: node.written_off,
            size: total,
            total: total.saturating_sub(reserve),
            free: free.saturating_sub(reserve),
            headroom: free.saturating_sub(self.sizes.least_reserve(self.metadata)),
            usable: free.saturating_add(node.segments).saturating_sub(reserve),
            reserve,
            lacking: reserve.saturating_sub(free),
            expected: 0,
            outdated: node.outdated,
            hot: node.hot,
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

        // A node that is away does not limit cleaning.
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

    /// What it will be once a checkpoint has added so many bytes of pages.
    pub fn with_more_metadata(mut self, pages: u64) -> Capacity<'a> {
        self.metadata += pages;
        self.nodes.iter_mut().for_each(|node| node.missing += pages);
        self
    }

    /// The files that fit in `rooms`, where `hot` bytes of data are hot: now, and once those are
    /// recoded. It is exact up to `enough`.
    fn files(&self, pool: &Pool, rooms: &[NodeRoom], hot: u64, enough: u64) -> (u64, u64) {
        // Every node takes all metadata, so one without room for it stops them all.
        if !has_headroom(rooms) {
            return (0, 0);
        }
        let absent = rooms.iter().enumerate().filter(|(_, room)| !room.in_use && room.free > 0);
        let away = absent.map(|(index, _)| 1 << index).sum();
        let mut now =
            pool.holds_while_away(&Vec::from_iter(rooms.iter().map(|it| it.free)), away, enough);
        let after = |freed: fn(&NodeRoom) -> u64, data: u64| {
            let eventual = |room: &NodeRoom| room.free.saturating_add(freed(room)).min(room.usable);
            pool.holds(&Vec::from_iter(rooms.iter().map(eventual))).saturating_sub(data)
        };
        if hot == 0 || rooms.iter().any(NodeRoom::is_awaited) {
            // What is being recoded must still fit when that is over.
            if self.recoding > 0 {
                now = now.min(after(|room| room.outdated, self.recoding));
            }
            return (now, now - self.taken_by_hot_data(pool, rooms, now, away, enough));
        }
        let mut then = after(|room| room.hot, hot);
        if self.recoding > 0 {
            then = then.min(after(|room| room.hot + room.outdated, hot + self.recoding));
        }
        (now.min(then), then)
    }

    /// The part of `free` that a young pool loses by writing hot data, while it cannot recode that.
    fn taken_by_hot_data(
        &self,
        pool: &Pool,
        rooms: &[NodeRoom],
        free: u64,
        away: u64,
        enough: u64,
    ) -> u64 {
        let is_waiting = rooms.iter().any(NodeRoom::is_awaited);
        let Some(hot) = pool.planner().hot().filter(|_| is_waiting) else { return 0 };
        let each = |bytes: fn(&NodeRoom) -> u64| Vec::from_iter(rooms.iter().map(bytes));
        let young = share(pool.holds(&each(|room| room.usable)), pool::HOT_PERCENT, 100);
        let fits = |bytes| less_checksums(hot.capacity_while_away(&each(bytes), away, enough));
        let to_come = young.saturating_sub(self.data).min(fits(|it| it.fill().room_for_hot()));
        let at_mbr = fits(|room| room.free);
        share(to_come, free.saturating_sub(at_mbr), at_mbr).min(free)
    }

    /// What users can write once `cleanable` is cleaned, and with `recodes`, hot data is recoded.
    pub fn free_after(&self, pool: &Pool, cleanable: &Cleanable, recodes: bool) -> u64 {
        let mut rooms = self.rooms(pool);
        for (number, room) in pool.numbers().iter().zip(&mut rooms) {
            let freed = cleanable.freed.get(number).copied().unwrap_or(0);
            room.free = room.free.saturating_add(freed).min(room.usable);
            room.hot = room.hot.saturating_sub(*cleanable.hot_freed.get(number).unwrap_or(&0));
        }
        let hot = if recodes { self.hot.saturating_sub(cleanable.hot) } else { 0 };
        // With a node away, cleaning ends in so little room that it leaves some dead data behind.
        let left =
            if rooms.iter().any(NodeRoom::is_awaited) { cleanable.rewritten / 16 } else { 0 };
        let free = self.files(pool, &rooms, hot, u64::MAX).1;
        free.saturating_sub(cleanable.rewritten + left + self.unflushed)
    }

    /// What users can write in the end, once other files on the nodes' disks have `freed` so much.
    pub fn once_freed(&self, pool: &Pool, freed: &BTreeMap<NodeNumber, u64>) -> u64 {
        let mut rooms = self.rooms(pool);
        for (number, room) in pool.numbers().iter().zip(&mut rooms) {
            let gain = freed.get(number).map_or(0, |freed| freed.saturating_sub(room.lacking));
            for bytes in [&mut room.free, &mut room.headroom, &mut room.usable] {
                *bytes = bytes.saturating_add(gain);
            }
        }
        self.files(pool, &rooms, self.hot, u64::MAX).1.saturating_sub(self.unflushed)
    }

    /// The room for new segments.
    pub fn space(&self, pool: &Pool) -> Space {
        let rooms = self.rooms(pool);
        if !rooms.iter().any(|room| room.in_use) {
            return Space::default();
        }
        let holds =
            |bytes: fn(&NodeRoom) -> u64| pool.holds(&Vec::from_iter(rooms.iter().map(bytes)));
        let in_use = self.in_use();
        let takers = self.nodes.iter().filter(|n| n.presence == in_use && pool.has_node(n.number));
        let spare = takers.filter_map(|node| self.share(node)).map(|share| share.free).min();
        let counted = pool.numbers().iter().zip(&rooms).filter(|(_, it)| it.total > 0 || it.in_use);
        let fullest = counted.min_by_key(|(_, room)| (room.free, room.headroom));
        let (free, after_recoding) = self.files(pool, &rooms, self.hot, EXACT_BELOW);
        let can_recode = !rooms.iter().any(NodeRoom::delays_recoding);
        let ready = pool::ready(rooms.iter().filter(|_| can_recode).map(NodeRoom::fill));
        let after_flush = |bytes: u64| bytes.saturating_sub(self.unflushed);
        Space {
            total: holds(|room| room.total),
            free: after_flush(free),
            after_recoding: after_flush(after_recoding),
            before_recoding: if ready == u64::MAX { ready } else { after_flush(ready) },
            headroom: if has_headroom(&rooms) { holds(|room| room.headroom) } else { 0 },
            spare: spare.unwrap_or(0).saturating_sub(2 * self.sizes.journal),
            fullest: fullest.map(|(&number, _)| number),
        }
    }

    /// `pool` is that of the fast nodes.
    pub fn fast_space(&self, pool: &Pool) -> FastSpace {
        let rooms = self.rooms(pool);
        let holds =
            |bytes: fn(&NodeRoom) -> u64| pool.holds(&Vec::from_iter(rooms.iter().map(bytes)));
        FastSpace {
            total: holds(|room| room.usable),
            free: holds(|room| room.free.saturating_sub(room.promised)),
            unflushed: self.unflushed,
        }
    }
}

fn has_headroom(rooms: &[NodeRoom]) -> bool {
    let least = rooms.iter().filter(|room| room.in_use).map(|room| room.headroom).min();
    least.is_some_and(|least| least > 0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Code;
    use crate::format::Coding;
    use crate::scheme::Layout;

    const GIB: u64 = 1 << 30;

    fn node(number: u32, filesystem: &str, gib: u64) -> NodeUsage<'_> {
        NodeUsage {
            number: NodeNumber(number),
            tier: Tier::Bulk,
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
            hot: 0,
            promised: 0,
        }
    }

    fn away(node: NodeUsage) -> NodeUsage {
        NodeUsage { presence: Presence::Away, probed: None, ..node }
    }

    /// The free GiB of mirrors of two, rounded, and the fullest node.
    fn free(nodes: &[NodeUsage]) -> (u64, u32) {
        let code = Code::build(&Layout::for_nodes(2).unwrap()).unwrap();
        let numbers = nodes.iter().map(|node| node.number).collect();
        let pool = Pool::new(&Coding::fixed(&code).into(), numbers, Vec::new()).unwrap();
        let (sizes, metadata, data, recoding, hot, unflushed) = Default::default();
        let capacity =
            Capacity { nodes: nodes.to_vec(), sizes, metadata, data, recoding, hot, unflushed };
        let free = capacity.free_after(&pool, &Cleanable::default(), true);
        (free.div_ceil(GIB), capacity.space(&pool).fullest.unwrap().0)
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
    fn small_nodes_add_up_and_one_that_is_away_counts_as_far_as_new_data_will_reach_it() {
        let nodes = |first| [first, node(2, "b", 4), node(3, "c", 5)];
        assert_eq!(free(&nodes(node(1, "a", 10))).0, 9);
        // The two that are here are mirrored first, which leaves 1 GiB to pair with the large one.
        assert_eq!(free(&nodes(away(node(1, "a", 10)))).0, 5);
    }

    #[test]
    fn a_node_without_room_for_metadata_stops_all_writing() {
        let full = NodeUsage { written_since: 5 * GIB, ..node(3, "c", 5) };
        assert_eq!(free(&[node(1, "a", 10), node(2, "b", 4), full]), (0, 3));
    }
}
