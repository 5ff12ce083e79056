//! What format 1 stored differently. It is only read: a writer's first record is in format 2.

use serde::Deserialize;

use super::description::{self, MembershipRecord, NodeNumber, ObjectInfo, RepairRecord, SetRecord};
use super::history::Point;
use crate::node::{NodeId, VolumeId};

#[derive(Deserialize)]
pub struct Checkpoint {
    volume: VolumeId,
    members: Vec<Member>,
    sets: Vec<SetRecord>,
    membership: MembershipRecord,
    last_repair: Option<RepairRecord>,
    last_scrub: Option<ScrubRecord>,
    lineage: Vec<Point>,
    packs: Vec<ObjectInfo>,
}

#[derive(Deserialize)]
struct Member {
    id: NodeId,
    number: NodeNumber,
    location: String,
    home: Option<(String, String)>,
    failures: u64,
    bad_blocks: u64,
}

#[derive(Deserialize)]
struct ScrubRecord {
    finished: u64,
    bytes_checked: u64,
    blocks_repaired: u64,
    damaged_files: u64,
}

#[derive(Deserialize)]
pub struct Body<'a> {
    pub settled: Point,
    #[serde(with = "serde_bytes")]
    pub payload: &'a [u8],
}

impl From<Member> for description::MemberRecord {
    fn from(Member { id, number, location, home, failures, bad_blocks }: Member) -> Self {
        Self { id, number, location, home, failures, bad_blocks, room: None }
    }
}

impl From<ScrubRecord> for description::ScrubRecord {
    fn from(old: ScrubRecord) -> Self {
        let ScrubRecord { finished, bytes_checked, blocks_repaired, damaged_files } = old;
        Self {
            finished,
            bytes_checked,
            blocks_repaired,
            damaged_files,
            unchecked_nodes: Vec::new(),
        }
    }
}

impl From<Checkpoint> for description::Checkpoint {
    fn from(old: Checkpoint) -> Self {
        let description = description::Description {
            volume: old.volume,
            members: old.members.into_iter().map(Into::into).collect(),
            sets: old.sets,
            membership: old.membership,
            last_repair: old.last_repair,
            last_scrub: old.last_scrub.map(Into::into),
        };
        Self { description, lineage: old.lineage, packs: old.packs }
    }
}
