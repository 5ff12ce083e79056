//! What format 1 stored differently. It is only read: a writer's first record is in the present format.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_bytes::ByteBuf;

use super::description::{self, Options, Tier};
use super::history::Lsn;
use super::numbers::{NodeNumber, SetId};
use super::object;
use super::sets::{self, Coding, SetsRecord};
use crate::node::{NodeId, ObjectId, VolumeId};

#[derive(Deserialize)]
pub struct Checkpoint {
    volume: VolumeId,
    members: Vec<Member>,
    sets: Vec<SetRecord>,
    membership: MembershipRecord,
    last_repair: Option<RepairRecord>,
    last_scrub: Option<ScrubRecord>,
    lineage: Vec<Lsn>,
    packs: Vec<ObjectInfo>,
}

#[derive(Deserialize)]
struct ObjectInfo {
    id: ObjectId,
    set: SetId,
    len: u64,
    strip_len: u64,
}

impl From<ObjectInfo> for object::ObjectInfo {
    fn from(ObjectInfo { id, set, len, strip_len }: ObjectInfo) -> Self {
        Self { id, set, len, strip_len, framing: None }
    }
}

/// An entry of the table of segments. No migration rewrites those, so it may be of either format.
pub fn decode_object(bytes: &[u8]) -> Option<object::ObjectInfo> {
    match postcard::take_from_bytes::<ObjectInfo>(bytes).ok()? {
        (old, []) => Some(old.into()),
        _ => postcard::from_bytes(bytes).ok(),
    }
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
struct SetRecord {
    id: SetId,
    numbers: Vec<NodeNumber>,
    code: ByteBuf,
}

#[derive(Deserialize)]
struct Configuration {
    set: SetId,
    voters: Vec<NodeId>,
}

#[derive(Deserialize)]
struct MembershipRecord {
    present: Configuration,
    next: Option<Configuration>,
    joint: bool,
    last_number: NodeNumber,
}

#[derive(Deserialize)]
struct RepairRecord {
    nodes: Vec<NodeNumber>,
    bytes_written: u64,
    bytes_sent: BTreeMap<NodeNumber, u64>,
    bytes_relayed: u64,
    seconds: f64,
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
    pub settled: Lsn,
    #[serde(with = "serde_bytes")]
    pub payload: &'a [u8],
}

impl From<Member> for description::MemberRecord {
    fn from(Member { id, number, location, home, failures, bad_blocks }: Member) -> Self {
        Self { location, home, failures, bad_blocks, ..Self::new(id, number, Tier::Bulk) }
    }
}

impl From<RepairRecord> for description::RepairRecord {
    fn from(old: RepairRecord) -> Self {
        let RepairRecord { nodes, bytes_written, bytes_sent, bytes_relayed, seconds } = old;
        Self { nodes, bytes_written, bytes_sent, bytes_relayed, seconds, ..Self::default() }
    }
}

/// Each configuration had one set, whose code becomes its fixed layout.
fn membership(old: MembershipRecord, sets: &[SetRecord]) -> description::MembershipRecord {
    let recode = old.next.as_ref().is_some_and(|next| next.set != old.present.set);
    let configuration = |Configuration { set, voters }| {
        let code = sets.iter().find(|one| one.id == set).map(|one| one.code.clone());
        let policy = Coding::Fixed { code: code.unwrap_or_default() }.into();
        description::Configuration { nodes: voters, policy }
    };
    description::MembershipRecord {
        present: configuration(old.present),
        next: old.next.map(configuration),
        joint: old.joint,
        recode,
        last_number: old.last_number,
    }
}

fn sets(old: &[SetRecord], membership: &MembershipRecord) -> SetsRecord {
    let joint = membership.next.as_ref().filter(|_| membership.joint);
    let filling = joint.unwrap_or(&membership.present).set;
    let set = |(code, old): (u32, &SetRecord)| sets::SetRecord {
        id: old.id,
        code,
        numbers: old.numbers.clone(),
        part: None,
        moves: Vec::new(),
        incarnations: BTreeMap::new(),
        outdated: joint.is_some() && old.id != filling,
    };
    SetsRecord {
        codes: old.iter().map(|set| set.code.clone()).collect(),
        sets: (0..).zip(old).map(set).collect(),
        filling,
        last_id: old.iter().map(|set| set.id).fold(filling, SetId::max),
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
            sets: sets(&old.sets, &old.membership),
            membership: membership(old.membership, &old.sets),
            options: Options { compress: None, ..Options::default() },
            keys: None,
            last_repair: old.last_repair.map(Into::into),
            last_scrub: old.last_scrub.map(Into::into),
            flushed: None,
        };
        Self {
            description,
            lineage: old.lineage,
            packs: old.packs.into_iter().map(Into::into).collect(),
        }
    }
}
