//! What the nodes would hold after a change of membership.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::balance::{Balance, Load};
use super::capacity::{Capacity, NodeRoom};
use super::pool::Pool;
use super::usage::{DiskSpace, NodeUsage, Presence};
use crate::store::error::Refusal;
use crate::store::format::{NodeNumber, SetId};
use crate::store::setup::Settings;

/// What a change would do, in bytes.
#[derive(Debug, Clone, Copy)]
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
}

impl Forecast {
    /// `waiting` bytes are in no segment yet.
    pub fn check_fit(&self, waiting: u64) -> Result<(), Refusal> {
        let needs = self.stored + waiting;
        let has = self.size_then;
        if needs <= has { Ok(()) } else { Err(Refusal::DoesNotFit { needs, has }) }
    }
}

/// The nodes as they will be once a change is over, before anything has moved.
pub struct Outlook<'a> {
    pool: Arc<Pool>,
    capacity: Capacity<'a>,
    locations: Vec<String>,
    per_node_now: u64,
    /// What those that leave hold, by filesystem.
    freed: Vec<(&'a str, u64)>,
}

impl<'a> Outlook<'a> {
    /// `members` has the location of each node of `now`, and whether it stays.
    pub fn new(pool: Arc<Pool>, now: Capacity<'a>, members: Vec<(String, bool)>) -> Outlook<'a> {
        let per_node_now = now.nodes.iter().map(|node| node.segments).max().unwrap_or(0);
        let mut nodes = Vec::new();
        let mut locations = Vec::new();
        let mut freed = Vec::new();
        for (node, (location, stays)) in now.nodes.iter().zip(members) {
            if stays {
                // The change may be forecast by a reader, which writes to no node.
                let here = node.presence != Presence::Away;
                nodes.push(NodeUsage {
                    presence: if here { Presence::Writable } else { Presence::Away },
                    ..*node
                });
                locations.push(location);
            } else if node.presence != Presence::Away {
                freed.extend(
                    node.filesystem.map(|on| (on, node.holds.saturating_sub(node.missing))),
                );
            }
        }
        Outlook { pool, capacity: Capacity { nodes, ..now }, locations, per_node_now, freed }
    }

    /// A new node that is to hold `segments` bytes. With `has_moved`, it is a member that has them.
    pub fn add_newcomer(
        &mut self,
        (number, location): (NodeNumber, String),
        (filesystem, disk): (&'a str, DiskSpace),
        segments: u64,
        has_moved: bool,
    ) {
        let holds = segments + self.capacity.metadata;
        self.locations.push(location);
        self.capacity.nodes.push(NodeUsage {
            number,
            presence: Presence::Writable,
            leaving: false,
            written_off: false,
            filesystem: Some(filesystem),
            probed: Some(disk),
            written_since: 0,
            remembered: None,
            holds,
            missing: if has_moved { 0 } else { holds },
            segments,
            outdated: 0,
            promised: 0,
        });
    }

    /// Works out the room of each node of the pool.
    pub fn finish(mut self, settings: &Settings) -> Prospect {
        for (filesystem, bytes) in self.freed {
            let there =
                self.capacity.nodes.iter_mut().filter(|node| node.filesystem == Some(filesystem));
            for disk in there.filter_map(|node| node.probed.as_mut()) {
                disk.free = disk.free.saturating_add(bytes);
            }
        }
        self.capacity.sizes = self.capacity.fitting_sizes(settings);
        let place = |(node, location): (&NodeUsage, String)| {
            (node.number, (location, node.probed.map_or(0, |disk| disk.free)))
        };
        let rooms = self.capacity.rooms(&self.pool).into_iter();
        Prospect {
            rooms: rooms.map(|room| NodeRoom { promised: 0, ..room }).collect(),
            places: self.capacity.nodes.iter().zip(self.locations).map(place).collect(),
            metadata: self.capacity.metadata,
            per_node_now: self.per_node_now,
            pool: self.pool,
        }
    }
}

/// An outlook that owns its facts, so that no lock is held while moves are played out.
pub struct Prospect {
    pool: Arc<Pool>,
    rooms: Vec<NodeRoom>,
    /// Each node's location, and what is free on its filesystem.
    places: BTreeMap<NodeNumber, (String, u64)>,
    metadata: u64,
    per_node_now: u64,
}

impl Prospect {
    fn place(&self, number: NodeNumber) -> (String, u64) {
        self.places.get(&number).cloned().unwrap_or_default()
    }

    /// Every node holds all metadata, so one that cannot would stop the volume.
    pub fn check_newcomer(&self, number: NodeNumber) -> Result<(), Refusal> {
        let needs = self.metadata + self.rooms[self.pool.index(number)].reserve;
        // A place whose parent directory has yet to be made has no known size.
        let Some((location, has)) = self.places.get(&number).cloned() else { return Ok(()) };
        if needs <= has { Ok(()) } else { Err(Refusal::NewcomerTooSmall { location, needs, has }) }
    }

    /// For a change that recodes all `data`. Old segments are freed as new ones are written, so only
    /// the end has to fit.
    pub fn recode(&self, data: u64) -> Result<Forecast, Refusal> {
        let rooms = &self.rooms;
        let usable: Vec<u64> = rooms.iter().map(|room| room.usable).collect();
        // A node that the metadata alone has filled stops all writing.
        let is_blocked =
            rooms.iter().any(|room| room.in_use && room.headroom == 0 && room.usable == 0);
        let size_then = if is_blocked { 0 } else { self.pool.holds(&usable) };
        let takes = |layout: &crate::scheme::Layout| {
            (u128::from(data) * layout.packets_per_node() as u128 / layout.packets() as u128) as u64
        };
        let spanning = self.pool.fixed_layout().filter(|layout| layout.n() == rooms.len());
        if data > size_then {
            let smallest =
                self.pool.numbers().iter().zip(rooms).min_by_key(|(_, room)| room.usable);
            return Err(match spanning.zip(smallest) {
                Some((layout, (&number, room))) => Refusal::LayoutDoesNotFit {
                    location: self.place(number).0,
                    needs: takes(layout) + room.reserve,
                    has: room.usable + room.reserve,
                },
                None => Refusal::DoesNotFit { needs: data, has: size_then },
            });
        }
        let most = self.pool.planner().plan(&usable).given.into_iter().max().unwrap_or(0);
        let per_node_then =
            (u128::from(most) * u128::from(data) / u128::from(size_then.max(1))) as u64;
        let per_node_now = self.per_node_now;
        Ok(Forecast {
            data,
            per_node_now,
            per_node_then,
            moved: 0,
            recoded: data,
            size_then,
            stored: data,
        })
    }

    /// For a change that moves `loads` where it can, and recodes those in `outdated` and what is left.
    pub fn rearrange(&self, loads: Vec<Load>, outdated: &[SetId], data: u64) -> Forecast {
        let effect = Balance::new(self.pool.clone(), loads, self.rooms.clone()).play_out(outdated);
        Forecast {
            data,
            per_node_now: self.per_node_now,
            per_node_then: self.per_node_now,
            moved: effect.moved,
            recoded: effect.recoded,
            size_then: effect.kept + effect.room,
            stored: effect.kept + effect.recoded,
        }
    }
}
