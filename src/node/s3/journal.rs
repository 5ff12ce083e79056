//! A journal in a bucket: one create-only object for each record, named by its offset, and
//! presented as a single object. A record that is missing reads as zeros, like any other damage.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::objects::Objects;
use crate::node::{Error, Kind, MAX_OBJECT, ObjectId, Progress, Result};

pub fn key(id: ObjectId, offset: u64) -> String {
    format!("{}/{id}/{offset:08x}", Kind::Journal.folder())
}

/// The journal and the offset of a record's key.
pub fn parse(text: &str) -> Option<(ObjectId, u64)> {
    let mut parts = text.split('/').skip(1);
    let id = parts.next()?.parse().ok()?;
    let offset = u64::from_str_radix(parts.next()?, 16).ok()?;
    (key(id, offset) == text && offset <= MAX_OBJECT).then_some((id, offset))
}

struct Record {
    id: ObjectId,
    start: u64,
    end: u64,
}

fn records(objects: &Objects, id: Option<ObjectId>, progress: &Progress) -> Result<Vec<Record>> {
    let inner = id.map(|id| format!("{id}/")).unwrap_or_default();
    let entries = objects.list(&format!("{}/{inner}", Kind::Journal.folder()), progress)?;
    let records = entries.iter().filter_map(|entry| {
        let (id, start) = parse(&entry.key)?;
        Some(Record { id, start, end: start.saturating_add(entry.len).min(MAX_OBJECT) })
    });
    Ok(records.collect())
}

pub fn list(objects: &Objects, progress: &Progress) -> Result<Vec<(ObjectId, u64)>> {
    // Records come in order, so the last of each journal is the one that stays.
    let ends = records(objects, None, progress)?.into_iter().map(|record| (record.id, record.end));
    Ok(ends.collect::<BTreeMap<_, _>>().into_iter().collect())
}

pub fn len(objects: &Objects, id: ObjectId, progress: &Progress) -> Result<u64> {
    records(objects, Some(id), progress)?.last().map(|last| last.end).ok_or(Error::NotFound)
}

pub fn read(
    objects: &Objects,
    id: ObjectId,
    offset: u64,
    len: u64,
    progress: &Progress,
) -> Result<Bytes> {
    let records = records(objects, Some(id), progress)?;
    let end = records.last().ok_or(Error::NotFound)?.end.min(offset.saturating_add(len));
    // A record that has grown must not spill into the next.
    let limits = records.iter().skip(1).map(|next| next.start).chain([end]);
    let wanted = records.iter().zip(limits).filter_map(|(record, limit)| {
        let from = record.start.max(offset);
        let to = record.end.min(limit).min(end);
        (from < to).then(|| {
            (from - offset, (key(id, record.start), from - record.start..to - record.start))
        })
    });
    let (places, reads): (Vec<u64>, Vec<_>) = wanted.unzip();
    let mut bytes = vec![0; end.saturating_sub(offset) as usize];
    for (at, part) in places.into_iter().zip(objects.read_all(reads, progress)?) {
        bytes[at as usize..][..part.len()].copy_from_slice(&part);
    }
    Ok(bytes.into())
}

/// The first record goes first, so that a journal half deleted is no journal, not a shorter one.
pub fn delete(objects: &Objects, id: ObjectId) -> Result<()> {
    let records = records(objects, Some(id), &Progress::default())?;
    objects.delete([key(id, 0)])?;
    objects.delete(
        records.iter().filter(|record| record.start > 0).map(|record| key(id, record.start)),
    )
}
