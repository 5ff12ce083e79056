//! What format 2 stored differently. It is only read: a writer's first record is in the present format.

use std::time::Duration;

use serde::Deserialize;

use super::copies::{DamageRecord, HighWaterMark, Loss};
use super::description::{self, MembershipRecord, RepairRecord, Room, ScrubRecord};
use super::history::Lsn;
use super::jobs::JobsRecord;
use super::keys::Keys;
use super::numbers::NodeNumber;
use super::object::ObjectInfo;
use super::sets::SetsRecord;
use crate::node::{NodeId, VolumeId};

#[derive(Deserialize)]
pub struct Checkpoint {
    volume: VolumeId,
    members: Vec<Member>,
    sets: SetsRecord,
    membership: MembershipRecord,
    options: Options,
    keys: Option<Keys>,
    last_repair: Option<RepairRecord>,
    last_scrub: Option<ScrubRecord>,
    lineage: Vec<Lsn>,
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
    room: Option<Room>,
    away_since: Option<Duration>,
}

#[derive(Deserialize)]
struct Options {
    spare_after: Option<Duration>,
    compress: Option<u8>,
    job_rate: Option<u64>,
    segment_size: Option<u64>,
}

#[derive(Deserialize)]
pub struct Body<'a> {
    pub settled: Lsn,
    pub damage_records: Vec<DamageRecord>,
    pub losses: Vec<Loss>,
    pub sets: Option<SetsRecord>,
    pub high_water_marks: Option<Vec<HighWaterMark>>,
    pub jobs: Option<JobsRecord>,
    #[serde(with = "serde_bytes")]
    pub payload: &'a [u8],
}

impl From<Member> for description::MemberRecord {
    fn from(old: Member) -> Self {
        let Member { id, number, location, home, failures, bad_blocks, room, away_since } = old;
        let new = Self::new(id, number, description::Tier::Bulk);
        Self { location, home, failures, bad_blocks, room, away_since, ..new }
    }
}

impl From<Options> for description::Options {
    fn from(Options { spare_after, compress, job_rate, segment_size }: Options) -> Self {
        Self { spare_after, compress, job_rate, segment_size, ..Self::default() }
    }
}

impl From<Checkpoint> for description::Checkpoint {
    fn from(old: Checkpoint) -> Self {
        let description = description::Description {
            volume: old.volume,
            members: old.members.into_iter().map(Into::into).collect(),
            sets: old.sets,
            membership: old.membership,
            options: old.options.into(),
            keys: old.keys,
            last_repair: old.last_repair,
            last_scrub: old.last_scrub,
            flushed: None,
        };
        Self { description, lineage: old.lineage, packs: old.packs }
    }
}
