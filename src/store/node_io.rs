//! What each node has read and written, and which are far slower than their peers.

use std::mem::discriminant;

use super::cluster::{Member, Members};
use super::io::{Counts, Stats};
use crate::format::NodeNumber;
use crate::node::Location;

/// What this process has done at a node's location.
#[derive(Debug, Clone)]
pub struct NodeIo {
    pub number: NodeNumber,
    pub location: Location,
    pub read: Counts,
    pub write: Counts,
    /// How many times slower than its peers it is, if it stays far slower.
    pub slowness: Option<u32>,
}

struct Measured<'a> {
    number: NodeNumber,
    location: &'a Location,
    is_in_use: bool,
    is_rotational: bool,
    stats: Stats,
}

impl Measured<'_> {
    fn of(member: &Member) -> Option<Measured<'_>> {
        let link = member.link()?;
        Some(Measured {
            number: member.number(),
            location: link.location(),
            is_in_use: member.is_readable(),
            is_rotational: member.disk().is_some_and(|(disk, _)| disk.rotational),
            stats: link.stats(),
        })
    }

    /// A bucket need not be as quick as a directory, nor a hard disk as an SSD.
    fn should_match(&self, other: &Measured) -> bool {
        self.number != other.number
            && self.is_in_use
            && other.is_in_use
            && discriminant(self.location) == discriminant(other.location)
            && (other.is_rotational || !self.is_rotational)
    }
}

/// In order of number. A node that is being replaced follows its replacement.
pub fn node_io(members: &Members) -> Vec<NodeIo> {
    let leaving = members.leaving();
    let ordered = members.among(members.all() - leaving).chain(members.among(leaving));
    let mut all = Vec::from_iter(ordered.filter_map(Measured::of));
    all.sort_by_key(|node| node.number);
    let describe = |node: &Measured| {
        let peers = all.iter().filter(|other| node.should_match(other));
        NodeIo {
            number: node.number,
            location: node.location.clone(),
            read: node.stats.read,
            write: node.stats.write,
            slowness: node.stats.slowness(peers.map(|peer| &peer.stats)),
        }
    };
    all.iter().map(describe).collect()
}
