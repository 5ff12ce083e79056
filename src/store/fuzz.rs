//! Fuzz targets for what the store parses.

use bytes::Bytes;

use super::catalog::Object;
use super::frames::{self, FRAME, Frames, Shape};
use super::placement::Sets;
use crate::crypto::{Cost, Key, MasterKey, Secret};
use crate::format::{Body, Framing, Keys, Log, LogEnd, ObjectInfo, Records, SetId};
use crate::node::block::checksum;
use crate::node::{ObjectId, WriterId};

const ID: ObjectId = ObjectId { writer: WriterId { epoch: 2, nonce: 7 }, serial: 5 };
const SALT: [u8; 16] = [1; 16];

fn master() -> MasterKey {
    MasterKey::generate(|| 7)
}

fn source(bytes: &[u8]) -> impl Fn(usize, &mut [u8]) {
    move |at, out| out.copy_from_slice(&bytes[at..][..out.len()])
}

fn decode(len: usize, stored: &[u8], indexed: bool, key: Option<&Key>) -> Option<Vec<u8>> {
    let framing = Framing { stored_len: stored.len() as u64, indexed, salt: key.map(|_| SALT) };
    let info =
        ObjectInfo { id: ID, set: SetId(1), len: len as u64, strip_len: 0, framing: Some(framing) };
    let shape = Shape::of(&info)?;
    let source = source(stored);
    let frames = match shape.index_places() {
        None => Frames::even(shape),
        Some(places) => places
            .iter()
            .find_map(|place| Frames::from_index(shape, &source, place.start, key).ok())?,
    };
    let third = len / 3..len - len / 3;
    assert!(frames.share(&third) <= frames.stored(&third).len());
    let mut middle = vec![0; third.len()];
    frames.decode(&source, key, third.start, &mut middle).ok()?;
    let mut data = vec![0; len];
    frames.decode(&source, key, 0, &mut data).ok()?;
    assert!(data[third] == middle);
    Some(data)
}

/// Flags, a length, and bytes: those of stored frames, and also data to store and read back.
pub fn frames(input: &[u8]) -> bool {
    let Some((&[flags, low, high], bytes)) = input.split_first_chunk() else { return false };
    let len = 1 + usize::from(u16::from_le_bytes([low, high]));
    let key = (flags & 1 != 0).then(|| frames::object_key(&master(), &SALT, ID));
    let compress = flags & 2 != 0;
    if flags & 4 == 0 || bytes.is_empty() {
        return decode(len, bytes, compress, key.as_ref()).is_some();
    }
    let data = &bytes.repeat(len.div_ceil(bytes.len()))[..len];
    let mut stored = vec![0; len + frames::most_overhead(len) + FRAME];
    let mut sink = |at: usize, part: &[u8]| stored[at..][..part.len()].copy_from_slice(part);
    let encoded = frames::encode(
        (&source(data), len),
        &frames::Levels::all(compress.then_some(1)),
        key.as_ref(),
        &mut sink,
    );
    let Some((stored_len, indexed)) = encoded else { return false };
    let stored = &mut stored[..stored_len];
    assert!(decode(len, stored, indexed, key.as_ref()).is_some_and(|read| read == data));
    stored[checksum(0, input) as usize % stored_len] ^= 1 << (flags >> 5);
    let forged = decode(len, stored, indexed, key.as_ref());
    assert!(key.is_none() || forged.is_none_or(|read| read == data));
    true
}

/// Makes the checksum of each record right, for a journal in that format.
fn stamp(mut rest: &[u8], format: u8) -> Bytes {
    let first_seed = checksum(0, ID.to_string().as_bytes());
    let mut seed = first_seed;
    let mut journal = Vec::new();
    while let Some(&len) = rest.first_chunk()
        && let Some((record, after)) = rest.split_at_checked(u32::from_le_bytes(len) as usize + 12)
    {
        let covered = &record[..record.len() - 8];
        let sum = checksum(seed, covered) | 1 << 63;
        journal.extend(covered.iter().copied().chain(sum.to_le_bytes()));
        seed = if format == 1 { sum } else { first_seed.wrapping_add(journal.len() as u64) };
        rest = after;
    }
    [&journal, rest].concat().into()
}

/// A journal, whatever its checksums are.
pub fn journal(input: &[u8]) -> bool {
    let whole = stamp(input, input.get(4).copied().unwrap_or(0));
    let mut rotten = whole.to_vec();
    if let Some(byte) = rotten.get_mut(input.len() * 3 / 4) {
        *byte ^= 1;
    }
    let rotten = Bytes::from(rotten);
    let part = Log::parse(ID, &[rotten.clone(), rotten], None);
    let Ok(log) = Log::parse(ID, &[whole], None) else { return false };
    assert!(part.is_err() || part.is_ok_and(|part| part.log_end.records <= log.log_end.records));
    let is_consistent = log.history().contains(log.settled());
    let packs = log.checkpoint.packs.iter().filter(|&&pack| Object::new(pack, None).is_ok());
    let has_packs = packs.count() > 0;
    let Ok(sets) = Sets::load(&log.checkpoint.description.sets, &[]) else { return false };
    assert!(Sets::load(&sets.record(), &[]).is_ok());
    is_consistent || has_packs
}

/// A key file, stored slots, and what a node makes of an encrypted record.
pub fn keys(input: &[u8]) -> bool {
    let secret = Secret::new(input);
    let slots = postcard::from_bytes::<Keys>(input).map(|keys| keys.slots).unwrap_or_default();
    for (slot, secret) in slots.iter().zip(secret.iter().cycle()) {
        // The costliest that is allowed takes seconds.
        assert!(slot.wrapped.cost() > Cost::LEAST || slot.wrapped.open(secret).is_none());
    }

    let master = master();
    let start = LogEnd::after_first_record(ID);
    let mut end = start;
    let body = Body { settled: start.lsn(), payload: input, ..Body::default() };
    let record = end.encode(None, &body, Some((&master, SALT)));
    let read = |record: &[u8]| {
        let mut records = Records::default();
        let mut log_end = start;
        records.read_on(&mut log_end, &[stamp(record, 2)], Some(&master));
        records.payloads.concat()
    };
    assert!(read(&record) == input);
    let mut forged = record.to_vec();
    for &[at, change] in input.as_chunks().0.iter().take(3) {
        forged[usize::from(at) * record.len() / 256] ^= change;
    }
    let served = read(&forged);
    assert!((served.is_empty() || served == input) && read(input).is_empty());
    secret.is_some()
}
