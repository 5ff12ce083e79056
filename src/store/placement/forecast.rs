//! What the nodes would hold after a change of membership.

use super::capacity::{Capacity, Measured, NodeUsage, Presence};
use super::coder::Coder;
use crate::store::error::Refusal;
use crate::store::format::Room;

/// What a change would do, in bytes.
#[derive(Debug, Clone, Copy)]
pub struct Forecast {
    /// The files' data.
    pub data: u64,
    /// What that takes on each node, before and after.
    pub per_node_now: u64,
    pub per_node_then: u64,
    /// The bytes of files that the volume could then hold, unless no node's size is known.
    pub size_then: Option<u64>,
}

/// One node after the change, or before it if it leaves.
struct Tenant<'a> {
    location: String,
    filesystem: &'a str,
    disk: Measured,
    held: u64,
    stays: bool,
}

/// Gathers the nodes of a change, and works out each one's room.
pub struct Outlook<'a> {
    capacity: &'a Capacity<'a>,
    data: u64,
    per_node_now: u64,
    tenants: Vec<Tenant<'a>>,
    absent: Vec<(String, Room)>,
}

impl<'a> Outlook<'a> {
    /// For `data` bytes of files that `coder` stores now.
    pub fn new(capacity: &'a Capacity<'a>, coder: &Coder, data: u64) -> Outlook<'a> {
        Outlook {
            capacity,
            data,
            per_node_now: coder.takes(data),
            tenants: Vec::new(),
            absent: Vec::new(),
        }
    }

    pub fn add_member(&mut self, location: String, node: &NodeUsage<'a>, stays: bool) {
        match node.filesystem.zip(node.measured).filter(|_| node.presence != Presence::Away) {
            Some((filesystem, disk)) => {
                let held = self.per_node_now + self.capacity.metadata;
                self.tenants.push(Tenant { location, filesystem, disk, held, stays });
            }
            None => {
                self.absent.extend(node.remembered.filter(|_| stays).map(|room| (location, room)))
            }
        }
    }

    /// With `holds_data`, it is a member that has only moved.
    pub fn add_newcomer(
        &mut self,
        location: String,
        filesystem: &'a str,
        disk: Measured,
        holds_data: bool,
    ) {
        let held = if holds_data { self.per_node_now } else { 0 };
        self.tenants.push(Tenant { location, filesystem, disk, held, stays: true });
    }

    /// What each node that stays has, beside its metadata and its reserve.
    fn rooms(&self, coder: &Coder) -> impl Iterator<Item = (&String, Room, u64)> {
        let present = self.tenants.iter().filter(|tenant| tenant.stays).map(|tenant| {
            let sharers =
                || self.tenants.iter().filter(|other| other.filesystem == tenant.filesystem);
            let count = sharers().filter(|other| other.stays).count() as u64;
            let usable =
                sharers().fold(tenant.disk.free, |sum, other| sum.saturating_add(other.held));
            (&tenant.location, Room { total: tenant.disk.total / count, usable: usable / count })
        });
        let all = present.chain(self.absent.iter().map(|(location, room)| (location, *room)));
        all.map(move |(location, room)| {
            (location, room, self.capacity.metadata + self.capacity.reserve(coder, room.total))
        })
    }

    pub fn forecast(&self, coder: &Coder) -> Forecast {
        let sizes =
            self.rooms(coder).map(|(_, room, kept)| coder.holds(room.usable.saturating_sub(kept)));
        Forecast {
            data: self.data,
            per_node_now: self.per_node_now,
            per_node_then: coder.takes(self.data),
            size_then: sizes.min(),
        }
    }

    /// Old segments are freed as new ones are written, so only the end has to fit.
    pub fn check_fit(&self, coder: &Coder) -> Result<(), Refusal> {
        for (location, room, kept) in self.rooms(coder) {
            let needs = coder.takes(self.data) + kept;
            if needs > room.usable {
                return Err(Refusal::LayoutDoesNotFit {
                    location: location.clone(),
                    needs,
                    has: room.usable,
                });
            }
        }
        Ok(())
    }
}
