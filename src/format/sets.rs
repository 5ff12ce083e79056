//! Where segments lie: the stripe sets, and the policy by which new ones are made.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::numbers::{NodeNumber, SetId};
use crate::node::{Name, ObjectId};

/// A writer's serials stay below this bit. A file's name has its [`Incarnation`] above it.
pub const SERIAL_BITS: u32 = 48;

/// Every stripe set. A checkpoint carries them, and so does the first record after any change.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SetsRecord {
    pub codes: Vec<ByteBuf>,
    pub sets: Vec<SetRecord>,
    /// The set that new segments went to.
    pub filling: SetId,
    /// The highest id ever given to a set.
    pub last_id: SetId,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetRecord {
    pub id: SetId,
    /// An index into the codes.
    pub code: u32,
    /// The node at each position of the code.
    pub numbers: Vec<NodeNumber>,
    pub part: Option<Part>,
    /// In the order in which they must end.
    pub moves: Vec<Move>,
    /// Of the nodes that have ever left the set.
    pub incarnations: BTreeMap<NodeNumber, Incarnation>,
    /// Whether its segments are to be recoded.
    pub outdated: bool,
}

/// A set that was cut from another. A segment belongs to the part of the set that it names with the
/// least `below` above its id, and if there is none, to that set itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Part {
    pub of: SetId,
    pub below: ObjectId,
}

/// One position of a set is on its way to another node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    pub position: usize,
    pub to: NodeNumber,
    /// Whether it is made only because the present node is away.
    pub heals: bool,
}

/// How often a node has left a set. It is part of the names of that node's files, so a name is never
/// needed again once it may be deleted, and a delete or a put that lands late is harmless.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Incarnation(pub u16);

impl Incarnation {
    /// The file that holds `object` in this incarnation.
    pub fn file(self, mut object: Name) -> Name {
        object.id.serial |= u64::from(self.0) << SERIAL_BITS;
        object
    }

    /// The object that `file` holds, and in which incarnation.
    pub fn split(mut file: Name) -> (Name, Incarnation) {
        let incarnation = Incarnation((file.id.serial >> SERIAL_BITS) as u16);
        file.id.serial &= (1 << SERIAL_BITS) - 1;
        (file, incarnation)
    }
}

/// What new stripe sets must be like.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PolicyRecord {
    pub coding: Coding,
    /// Nodes with one name fail together.
    pub domains: BTreeMap<NodeNumber, String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Coding {
    /// Every set has this code.
    Fixed { code: ByteBuf },
    /// Each set gets the width that leaves the most room.
    Pool { survive: usize, msr: bool },
    /// The same, at `mbr` while there is room and at `msr` as the pool fills.
    Auto { survive: usize },
}

impl Coding {
    pub fn fixed(code: &crate::code::Code) -> Coding {
        Coding::Fixed { code: code.to_bytes().into() }
    }

    pub fn pool(survive: usize, point: crate::scheme::Point) -> Coding {
        Coding::Pool { survive, msr: point == crate::scheme::Point::Msr }
    }
}

impl From<Coding> for PolicyRecord {
    fn from(coding: Coding) -> PolicyRecord {
        PolicyRecord { coding, domains: BTreeMap::new() }
    }
}
