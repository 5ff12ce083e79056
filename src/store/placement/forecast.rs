//! What the nodes would hold after a change of membership, and the one test of whether that fits.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::balance::Balance;
use super::capacity::{Capacity, NodeRoom};
use super::load::Load;
use super::pool::{Pool, share};
use super::usage::{DiskSpace, NodeUsage, Presence};
use crate::format::{NodeNumber, SetId, Tier};
use crate::store::error::Refusal;
use crate::store::setup::Settings;

/// What a change would do, in bytes.
#[derive(Debug, Clone, Default)]
pub struct Forecast {
    /// The files' data.
    pub data: u64,
    /// The most that it takes on one node, before and after.
    pub per_node_now: u64,
    pub per_node_then: u64,
    /// What goes from node to node as it is, and the files' data that is recoded.
    pub moved: u64,
    pub recoded: u64,
    /// The bytes of files that the volume could then hold, and the part of that in segments now.
    pub size_then: u64,
    pub stored: u64,
    /// The free room that recoding lacks to work in.
    pub lacks: u64,
    /// Each new node whose disk holds other nodes, by its location, and those nodes.
    pub shared_disks: Vec<(String, Vec<NodeNumber>)>,
    pub departures: Vec<Departure>,
    /// How many places become nodes.
    pub arrivals: usize,
}

/// A place that the volume would stop using.
#[derive(Debug, Clone)]
pub struct Departure {
    pub location: String,
    /// Whether its node only has another place now.
    pub has_moved: bool,
    /// The nodes that its disk then holds. `None` if the disk is unknown.
    pub disk_holds: Option<Vec<NodeNumber>>,
    /// Whether it holds the other side of a fork, which may be the only copy of some files.
    pub is_fork: bool,
}

impl Forecast {
    /// `waiting` bytes are in no segment yet.
    pub fn check_fit(&self, waiting: u64) -> Result<(), Refusal> {
        // Segments that are recoded in little room are short, and are padded more.
        let needs = self.stored + waiting + self.recoded / 50;
        let has = self.size_then;
        // Room that is free only at the end does not help recoding that gets stuck before then.
        let has = if self.lacks > 0 { has.min(needs.saturating_sub(self.lacks)) } else { has };
        if needs <= has { Ok(()) } else { Err(Refusal::DoesNotFit { needs, has }) }
    }

    /// For cancelling, which may be the only way out of a full pool, and so is refused only if the
    /// data would clearly not fit.
    pub fn check_rollback(&self) -> Result<(), Refusal> {
        Forecast { stored: self.stored - self.stored / 25, lacks: 0, ..self.clone() }.check_fit(0)
    }
}

/// A place that is to become a node.
pub struct Newcomer<'a> {
    pub number: NodeNumber,
    pub tier: Tier,
    pub location: String,
    pub filesystem: &'a str,
    pub disk: DiskSpace,
    /// The bytes of segments that it is to hold.
    pub segments: u64,
    /// Whether it is a member that has them already.
    pub has_moved: bool,
}

/// The nodes as they will be once a change is over, before anything has moved.
pub struct FutureNodes<'a> {
    pool: Arc<Pool>,
    capacity: Capacity<'a>,
    locations: BTreeMap<NodeNumber, String>,
    per_node_now: u64,
    /// What those that leave hold, by filesystem.
    freed: Vec<(&'a str, u64)>,
    /// What each of those has free, or had when it was last seen.
    free_now: BTreeMap<NodeNumber, u64>,
    /// The places in `capacity` of the nodes that have yet to be made.
    newcomers: Vec<usize>,
}

impl<'a> FutureNodes<'a> {
    /// `members` has the location of each node of `now`, and whether it stays.
    pub fn new(
        pool: Arc<Pool>,
        now: Capacity<'a>,
        members: Vec<(String, bool)>,
    ) -> FutureNodes<'a> {
        let per_node_now = now.nodes.iter().map(|node| node.segments).max().unwrap_or(0);
        let mut nodes = Vec::new();
        let mut locations = BTreeMap::new();
        let mut freed = Vec::new();
        let mut free_now = BTreeMap::new();
        for (node, (location, stays)) in now.nodes.iter().zip(members) {
            let here = node.presence != Presence::Away;
            if stays {
                // The change may be forecast by a reader, which writes to no node.
                let presence = if here { Presence::Writable } else { Presence::Away };
                nodes.push(NodeUsage { presence, leaving: false, ..*node });
                locations.insert(node.number, location);
                continue;
            }
            let room = now.room(node).filter(|_| here).or(node.remembered);
            free_now.extend(room.map(|it| (node.number, it.usable.saturating_sub(node.holds))));
            let filesystem = node.filesystem.filter(|_| here);
            freed.extend(filesystem.map(|on| (on, node.holds.saturating_sub(node.missing))));
        }
        let capacity = Capacity { nodes, ..now };
        FutureNodes {
            pool,
            capacity,
            locations,
            per_node_now,
            freed,
            free_now,
            newcomers: Vec::new(),
        }
    }

    pub fn add_newcomer(&mut self, new: Newcomer<'a>) {
        let holds = new.segments + self.capacity.metadata;
        self.locations.insert(new.number, new.location);
        self.newcomers.extend((!new.has_moved).then_some(self.capacity.nodes.len()));
        self.capacity.nodes.push(NodeUsage {
            number: new.number,
            tier: new.tier,
            presence: Presence::Writable,
            leaving: false,
            written_off: false,
            filesystem: Some(new.filesystem),
            probed: Some(new.disk),
            written_since: 0,
            remembered: None,
            holds,
            missing: if new.has_moved { 0 } else { holds },
            segments: new.segments,
            outdated: 0,
            hot: 0,
            promised: 0,
        });
    }

    /// A new node needs room for its data and its reserve, beside what is on its way to others on its
    /// filesystem, and while the leaving nodes still hold theirs. Returns whether it has less room
    /// than the node that it replaces.
    fn check_newcomer(&self, node: &NodeUsage<'a>) -> Result<bool, Refusal> {
        let Some((disk, share)) = node.probed.zip(self.capacity.share(node)) else {
            return Ok(false);
        };
        let reserve = self.capacity.reserve(node, share.total);
        let before = self.free_now.get(&node.number).copied();
        // A full pool dips into the reserve, and must still be able to swap a disk for an equal one,
        // whose filesystem may leave a little less free.
        let as_before = |free: u64| free.saturating_sub(reserve / 8).clamp(reserve / 2, reserve);
        let needs = node.holds + before.map_or(reserve, as_before);
        let others = self.capacity.sharers(node).map(|it| it.missing).sum::<u64>() - node.missing;
        let has = disk.free.saturating_sub(others).min(node.holds.saturating_add(share.free));
        if has < needs {
            let location = self.locations[&node.number].clone();
            return Err(Refusal::NewcomerTooSmall { location, needs, has });
        }
        Ok(node.tier.is_bulk() && before.is_some_and(|free| share.free < free))
    }

    /// Works out the room of each node of the pool, unless a new one has too little.
    pub fn finish(mut self, settings: &Settings) -> Result<FuturePool, Refusal> {
        self.capacity.sizes = self.capacity.fitting_sizes(settings);
        let mut has_smaller_node = false;
        for node in self.newcomers.iter().map(|&at| &self.capacity.nodes[at]) {
            has_smaller_node |= self.check_newcomer(node)?;
        }
        for (filesystem, bytes) in self.freed {
            let there =
                self.capacity.nodes.iter_mut().filter(|node| node.filesystem == Some(filesystem));
            for disk in there.filter_map(|node| node.probed.as_mut()) {
                disk.free = disk.free.saturating_add(bytes);
            }
        }
        let rooms = self.capacity.rooms(&self.pool).into_iter();
        Ok(FuturePool {
            rooms: rooms.map(|room| NodeRoom { promised: 0, ..room }).collect(),
            locations: self.locations,
            per_node_now: self.per_node_now,
            pool: self.pool,
            has_smaller_node,
        })
    }
}

/// The pool after a change. It borrows nothing, so no lock is held while moves are simulated.
pub struct FuturePool {
    pool: Arc<Pool>,
    rooms: Vec<NodeRoom>,
    locations: BTreeMap<NodeNumber, String>,
    per_node_now: u64,
    /// Whether a replacement has less room than the node that it replaces.
    pub has_smaller_node: bool,
}

impl FuturePool {
    /// Of a pool that keeps its nodes, which have these `rooms`.
    pub fn of(pool: Arc<Pool>, rooms: &[NodeRoom]) -> FuturePool {
        let rooms = rooms.iter().map(|&room| NodeRoom { promised: 0, ..room }).collect();
        FuturePool {
            pool,
            rooms,
            locations: BTreeMap::new(),
            per_node_now: 0,
            has_smaller_node: false,
        }
    }

    /// For a change that recodes all `loads`, in which `data` bytes are in use.
    pub fn recode(&self, loads: Vec<Load>, data: u64) -> Result<Forecast, Refusal> {
        let rooms = &self.rooms;
        let usable: Vec<u64> = rooms.iter().map(|room| room.usable).collect();
        // A node that the metadata alone has filled stops all writing.
        let is_blocked =
            rooms.iter().any(|room| room.in_use && room.headroom == 0 && room.usable == 0);
        let size_then = if is_blocked { 0 } else { self.pool.holds(&usable) };
        let takes = |layout: &crate::scheme::Layout| {
            share(data, layout.packets_per_node() as u64, layout.packets() as u64)
        };
        let spanning = self.pool.fixed_layout().filter(|layout| layout.n() == rooms.len());
        if data > size_then {
            let smallest =
                self.pool.numbers().iter().zip(rooms).min_by_key(|(_, room)| room.usable);
            return Err(match spanning.zip(smallest) {
                Some((layout, (&number, room))) => Refusal::LayoutDoesNotFit {
                    location: self.locations.get(&number).cloned().unwrap_or_default(),
                    needs: takes(layout) + room.reserve,
                    has: room.usable + room.reserve,
                },
                None => Refusal::DoesNotFit { needs: data, has: size_then },
            });
        }
        let most = self.pool.planner().plan(&usable).given.into_iter().max().unwrap_or(0);
        let per_node_then = share(most, data, size_then);
        let outcome = Balance::new(self.pool.clone(), loads, rooms.clone()).recode(data);
        let forecast = Forecast {
            data,
            per_node_now: self.per_node_now,
            per_node_then,
            moved: 0,
            recoded: data,
            size_then: size_then.min(outcome.holds),
            stored: data,
            lacks: outcome.lacks,
            ..Forecast::default()
        };
        forecast.check_fit(0).map(|()| forecast)
    }

    /// For a change that moves `loads` where it can, and recodes those in `outdated` and what is left.
    /// Hot data is recoded too if the rest does not fit otherwise, and the size is what remains after that.
    pub fn rearrange(&self, loads: Vec<Load>, outdated: &[SetId], data: u64) -> Forecast {
        let balance = Balance::new(self.pool.clone(), loads, self.rooms.clone());
        let least = balance.simulate(outdated);
        let mut full = least;
        if balance.hot_sets().any(|set| !outdated.contains(&set)) {
            full = balance.simulate(&Vec::from_iter(balance.hot_sets().chain(outdated.to_vec())));
        }
        let work = if least.lacks == 0 && least.recoded <= least.room { least } else { full };
        Forecast {
            data,
            per_node_now: self.per_node_now,
            per_node_then: self.per_node_now,
            moved: work.moved,
            recoded: work.recoded,
            size_then: (full.kept + full.room).max(least.kept + least.room),
            stored: work.kept + work.recoded,
            lacks: work.lacks,
            ..Forecast::default()
        }
    }
}
