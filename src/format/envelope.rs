//! How an encrypted volume seals the body of a journal record. Pure.
//!
//! The payload ends the body, and is encrypted where it lies. All before it stays readable, and is
//! authenticated. Its length, the salt and the tag follow. The key depends on the record's place,
//! so a record is good nowhere else.

use crate::crypto::{Forged, Key, MasterKey, Salt, TAG};
use crate::node::ObjectId;

/// A journal, and an offset in it.
pub type Place = (ObjectId, u64);

fn key(master: &MasterKey, salt: &Salt, (journal, offset): Place) -> Key {
    let ObjectId { writer, serial } = journal;
    master.derive(salt, "gfrfs record", &[writer.epoch, writer.nonce, serial, offset])
}

/// Encrypts the last `payload_len` bytes of `body`, and returns what must follow it.
pub fn seal(
    body: &mut [u8],
    payload_len: usize,
    (master, salt): (&MasterKey, Salt),
    place: Place,
) -> Vec<u8> {
    let (visible, payload) = body.split_at_mut(body.len() - payload_len);
    let tag = key(master, &salt, place).seal(0, visible, payload);
    [&(payload_len as u32).to_le_bytes()[..], &salt, &tag].concat()
}

/// The body as it was.
pub fn open(sealed: &[u8], master: &MasterKey, place: Place) -> Result<Vec<u8>, Forged> {
    let (rest, tag) = sealed.split_last_chunk::<TAG>().ok_or(Forged)?;
    let (rest, salt) = rest.split_last_chunk().ok_or(Forged)?;
    let (rest, payload_len) = rest.split_last_chunk().ok_or(Forged)?;
    let start = rest.len().checked_sub(u32::from_le_bytes(*payload_len) as usize).ok_or(Forged)?;
    let mut body = rest.to_vec();
    let (visible, payload) = body.split_at_mut(start);
    key(master, salt, place).open(0, visible, payload, *tag)?;
    Ok(body)
}
