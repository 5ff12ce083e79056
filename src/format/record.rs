//! The bytes of a journal. Pure.
//!
//! A journal has one writer and starts with a checkpoint record. Each record is its body's length
//! in four bytes, the body, and a checksum of both that is seeded with the journal's name and the
//! record's offset, so that it can be found behind any damage.
//! On an encrypted volume, a record whose envelope does not open is as bad as one that fails its checksum.
//! Nothing is ever cut off or rewritten: after a torn tail, the next writer starts a new journal.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::copies::{DamageRecord, HighWaterMark, Loss};
use super::description::Checkpoint;
use super::history::{CommitSet, History, Lsn};
use super::jobs::JobsRecord;
use super::sets::SetsRecord;
use super::{envelope, v1, v2};
use crate::crypto::{MasterKey, Salt};
use crate::node::ObjectId;
use crate::node::block::checksum;

/// The format that is written. Every earlier one is read.
pub const FORMAT: u32 = 3;
/// The optional features that this release understands.
const FEATURES: [&str; 0] = [];
/// The unit in which copies are compared when none is whole.
const SECTOR: usize = 512;

/// What every later format must start a journal with, so that this release can name it.
#[derive(Serialize, Deserialize)]
struct Preamble {
    format: u32,
    features: Vec<String>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Body<'a> {
    /// The latest record that the writer knew to be on a quorum.
    pub settled: Lsn,
    /// In a journal's first record, all known damage; in a later one, what has changed.
    pub damage_records: Vec<DamageRecord>,
    pub losses: Vec<Loss>,
    /// Each of these stands until a later record has it again.
    pub sets: Option<SetsRecord>,
    pub high_water_marks: Option<Vec<HighWaterMark>>,
    pub jobs: Option<JobsRecord>,
    /// It stands to the end of the journal.
    pub commit_set: Option<CommitSet>,
    /// Empty in a record that holds no commit.
    #[serde(with = "serde_bytes")]
    pub payload: &'a [u8],
}

impl<'a> From<v2::Body<'a>> for Body<'a> {
    fn from(old: v2::Body<'a>) -> Self {
        let v2::Body { settled, damage_records, losses, sets, high_water_marks, jobs, payload } =
            old;
        let commit_set = None;
        Self { settled, damage_records, losses, sets, high_water_marks, jobs, commit_set, payload }
    }
}

impl<'a> Body<'a> {
    fn decode(format: u32, bytes: &'a [u8]) -> Option<Body<'a>> {
        match format {
            1 => {
                let v1::Body { settled, payload } = postcard::from_bytes(bytes).ok()?;
                Some(Body { settled, payload, ..Body::default() })
            }
            2 => postcard::from_bytes::<v2::Body>(bytes).ok().map(Into::into),
            _ => postcard::from_bytes(bytes).ok(),
        }
    }
}

/// Splits off the record that starts `bytes`: what its checksum covers, and that checksum.
fn split(bytes: &[u8]) -> Option<(&[u8], u64)> {
    let len = u32::from_le_bytes(*bytes.first_chunk()?) as usize;
    let (covered, rest) = bytes.split_at_checked(len.checked_add(4)?)?;
    Some((covered, u64::from_le_bytes(*rest.first_chunk()?)))
}

/// A record's checksum. Its last byte is never zero, so a file can tell it from padding.
fn sum(seed: u64, covered: &[u8]) -> u64 {
    checksum(seed, covered) | 1 << 63
}

fn seed_at(journal: ObjectId, offset: u64) -> u64 {
    checksum(0, journal.to_string().as_bytes()).wrapping_add(offset)
}

/// The end of a journal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LogEnd {
    pub journal: ObjectId,
    pub format: u32,
    pub len: u64,
    pub records: u64,
    last_sum: u64,
}

impl LogEnd {
    /// A journal's serial is the sequence number of its first record.
    pub fn start(journal: ObjectId) -> LogEnd {
        LogEnd { journal, format: FORMAT, len: 0, records: 0, last_sum: 0 }
    }

    /// Where a later record may stand alone.
    #[cfg(any(test, fuzzing))]
    pub fn after_first_record(journal: ObjectId) -> LogEnd {
        LogEnd { records: 1, ..LogEnd::start(journal) }
    }

    pub fn lsn(&self) -> Lsn {
        let sequence = self.journal.serial.saturating_add(self.records).saturating_sub(1);
        Lsn { writer: self.journal.writer, sequence }
    }

    /// Format 1 seeds each later record with the checksum before it.
    fn seed(&self) -> u64 {
        if self.format == 1 { self.last_sum } else { seed_at(self.journal, self.len) }
    }

    fn advance(&mut self, len: usize, sum: u64) {
        self.len += len as u64;
        self.records += 1;
        self.last_sum = sum;
    }

    /// The next record, which moves the log end past it. The first, and no other, has a checkpoint.
    pub fn encode(
        &mut self,
        checkpoint: Option<&Checkpoint>,
        body: &Body,
        key: Option<(&MasterKey, Salt)>,
    ) -> Bytes {
        assert_eq!((self.format, checkpoint.is_some()), (FORMAT, self.records == 0));
        let mut record = vec![0; 4];
        if let Some(checkpoint) = checkpoint {
            let preamble = Preamble { format: FORMAT, features: FEATURES.map(String::from).into() };
            record = postcard::to_extend(&(preamble, checkpoint), record)
                .expect("records have known lengths");
        }
        record = postcard::to_extend(body, record).expect("records have known lengths");
        if let Some(key) = key {
            let trailer =
                envelope::seal(&mut record[4..], body.payload.len(), key, (self.journal, self.len));
            record.extend(trailer);
        }
        let len = record.len() as u32 - 4;
        record[..4].copy_from_slice(&len.to_le_bytes());
        let sum = sum(self.seed(), &record);
        record.extend(sum.to_le_bytes());
        self.advance(record.len(), sum);
        record.into()
    }

    /// The body of the record at `at` in `copy`, if it is the next one. Moves the log end past it.
    fn take(&mut self, copy: &Bytes, at: usize, key: Option<&MasterKey>) -> Option<Bytes> {
        let (covered, stored) = split(copy.get(at..)?)?;
        if sum(self.seed(), covered) != stored {
            return None;
        }
        let body = match key {
            Some(key) => envelope::open(&covered[4..], key, (self.journal, self.len)).ok()?.into(),
            None => copy.slice_ref(&covered[4..]),
        };
        self.advance(covered.len() + 8, stored);
        Some(body)
    }

    /// Whether `rest` starts with a record that has the right checksum for the log end.
    pub fn is_followed_by_a_record(&self, rest: &[u8]) -> bool {
        split(rest).is_some_and(|(covered, stored)| sum(self.seed(), covered) == stored)
    }

    /// Looks for good records in `rest`, which starts with a bad one at the log end, and returns what the
    /// last of them calls settled. No crash leaves that, so the bad one was committed and has rotted.
    pub fn settled_beyond(&self, rest: &[u8], key: Option<&MasterKey>) -> Option<Lsn> {
        // Every later body starts with a point of the journal's own writer.
        let mark = postcard::to_stdvec(&self.journal.writer).ok()?;
        let marked = rest.windows(mark.len()).enumerate().filter(|(_, window)| *window == mark);
        // In format 1 the damage may have hit just the checksum that seeds the next record.
        let recomputed = split(rest).map(|(covered, _)| sum(self.seed(), covered));
        let settled_at = |start: usize| {
            let (covered, stored) = split(&rest[start..])?;
            let before = rest[..start].last_chunk().copied().map(u64::from_le_bytes);
            let own = seed_at(self.journal, self.len + start as u64);
            let mut seeds = [Some(own), before, recomputed].into_iter().flatten();
            seeds.find(|&seed| sum(seed, covered) == stored)?;
            if let Some(key) = key {
                envelope::open(&covered[4..], key, (self.journal, self.len + start as u64)).ok()?;
            }
            let (settled, _): (Lsn, _) = postcard::take_from_bytes(&covered[4..]).ok()?;
            // File data in a torn record may be a copy of earlier ones.
            (settled.sequence > self.lsn().sequence).then_some(settled)
        };
        marked.rev().find_map(|(at, _)| settled_at(at.checked_sub(4).filter(|&start| start > 0)?))
    }
}

/// What a run of records says.
#[derive(Debug, Clone, Default)]
pub struct Records {
    /// Without the empty ones.
    pub payloads: Vec<Bytes>,
    pub damage_records: Vec<DamageRecord>,
    pub losses: Vec<Loss>,
    /// As the last one to change them left them.
    pub sets: Option<SetsRecord>,
    pub high_water_marks: Option<Vec<HighWaterMark>>,
    pub jobs: Option<JobsRecord>,
    pub commit_set: Option<CommitSet>,
    /// What the last one calls settled.
    pub settled: Option<Lsn>,
    /// Whether the last one holds a commit, which no record calls settled then.
    pub unconfirmed: bool,
    /// Whether committed records follow that no copy has intact.
    pub rotten: bool,
}

impl Records {
    /// `body` was decoded from `bytes`.
    fn add(&mut self, bytes: &Bytes, body: Body) {
        self.settled = Some(body.settled);
        self.unconfirmed = !body.payload.is_empty();
        self.damage_records.extend(body.damage_records);
        self.losses.extend(body.losses);
        self.sets = body.sets.or(self.sets.take());
        self.high_water_marks = body.high_water_marks.or(self.high_water_marks.take());
        self.jobs = body.jobs.or(self.jobs.take());
        self.commit_set = body.commit_set.or(self.commit_set.take());
        if !body.payload.is_empty() {
            self.payloads.push(bytes.slice_ref(body.payload));
        }
    }

    /// Reads on from `copies`, which start at `log_end`, taking each record from one that has it intact.
    pub fn read_on(&mut self, log_end: &mut LogEnd, copies: &[Bytes], key: Option<&MasterKey>) {
        let start = log_end.len;
        loop {
            let at = (log_end.len - start) as usize;
            let mut next = *log_end;
            let Some(bytes) = copies.iter().find_map(|copy| next.take(copy, at, key)) else {
                let mut rests = copies.iter().filter_map(|copy| copy.get(at..));
                self.rotten = rests.any(|rest| log_end.settled_beyond(rest, key).is_some());
                return;
            };
            let Some(body) = Body::decode(log_end.format, &bytes) else {
                self.rotten = true;
                return;
            };
            *log_end = next;
            self.add(&bytes, body);
        }
    }
}

/// The good records of a journal.
#[derive(Debug, Clone)]
pub struct Log {
    /// With the stripe sets of the last record.
    pub checkpoint: Checkpoint,
    pub records: Records,
    pub log_end: LogEnd,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Unusable {
    Damaged,
    /// Names the format or feature.
    Unknown(String),
}

/// Each sector as most copies have it. One of zeros may be unreadable, so it has no vote.
fn merge(copies: &[Bytes]) -> Bytes {
    let len = copies.iter().map(Bytes::len).max().unwrap_or(0);
    let mut merged = vec![0; len];
    for (index, out) in merged.chunks_mut(SECTOR).enumerate() {
        let sectors = copies.iter().filter_map(|copy| copy.chunks(SECTOR).nth(index));
        let sectors: Vec<&[u8]> = sectors.filter(|bytes| bytes.iter().any(|&b| b != 0)).collect();
        let votes = |one: &[u8]| sectors.iter().filter(|other| one.starts_with(other)).count();
        if let Some(best) = sectors.iter().max_by_key(|sector| votes(sector)) {
            out[..best.len()].copy_from_slice(best);
        }
    }
    merged.into()
}

impl Log {
    /// Reads a journal from any number of copies. A record that is damaged in all of them, each in
    /// another place, is pieced together. Without its `key`, the payloads of an encrypted one are noise,
    /// and nothing in it is authenticated.
    pub fn parse(
        journal: ObjectId,
        copies: &[Bytes],
        key: Option<&MasterKey>,
    ) -> Result<Log, Unusable> {
        let log = Log::parse_records(journal, copies, key);
        let end = log.as_ref().map_or(0, |log| log.log_end.len);
        if copies.iter().filter(|copy| copy.len() as u64 > end).count() < 2 {
            return log;
        }
        Log::parse_records(journal, &[copies, &[merge(copies)]].concat(), key)
    }

    fn parse_records(
        journal: ObjectId,
        copies: &[Bytes],
        key: Option<&MasterKey>,
    ) -> Result<Log, Unusable> {
        let mut log_end = LogEnd::start(journal);
        let first =
            copies.iter().find_map(|copy| log_end.take(copy, 0, key)).ok_or(Unusable::Damaged)?;
        let (Preamble { format, features }, rest) =
            postcard::take_from_bytes(&first).map_err(|_| Unusable::Damaged)?;
        if !(1..=FORMAT).contains(&format) {
            let what = format!("format {format} (this release reads up to {FORMAT})");
            return Err(Unusable::Unknown(what));
        }
        if let Some(feature) = features.iter().find(|name| !FEATURES.contains(&name.as_str())) {
            return Err(Unusable::Unknown(format!("the feature {feature:?}")));
        }
        let decoded = match format {
            1 => postcard::take_from_bytes::<v1::Checkpoint>(rest)
                .map(|(old, rest)| (old.into(), rest)),
            2 => postcard::take_from_bytes::<v2::Checkpoint>(rest)
                .map(|(old, rest)| (old.into(), rest)),
            _ => postcard::take_from_bytes(rest),
        };
        let (mut checkpoint, rest): (Checkpoint, _) = decoded.map_err(|_| Unusable::Damaged)?;
        log_end.format = format;
        let mut records = Records::default();
        records.add(&first, Body::decode(format, rest).ok_or(Unusable::Damaged)?);
        let rests: Vec<Bytes> =
            copies.iter().map(|copy| copy.slice(copy.len().min(log_end.len as usize)..)).collect();
        records.read_on(&mut log_end, &rests, key);
        if let Some(sets) = records.sets.take() {
            checkpoint.description.sets = sets;
        }
        Ok(Log { checkpoint, records, log_end })
    }

    pub fn settled(&self) -> Lsn {
        self.records.settled.unwrap_or_default()
    }

    pub fn history(&self) -> History {
        History { lineage: self.checkpoint.lineage.clone(), end: self.log_end.lsn().sequence }
    }
}
