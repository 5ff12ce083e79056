//! What `import` asks of the process that holds the volume. The command alone touches the sources.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use twox_hash::XxHash3_64;

use crate::format::NodeNumber;
use crate::fs::Facts;

/// A file's data is looked at in blocks of this size, and one that is all zeros becomes a hole.
pub const BLOCK: usize = 4096;
const LONGEST: u64 = 1 << 28;

#[derive(Debug, Serialize, Deserialize)]
pub enum ImportOp {
    /// With whether it gives its facts to an empty one that is there.
    Directory(ByteBuf, Facts, bool),
    /// These two have no outcome. `Finish` gives their failure.
    Begin(ByteBuf, Facts),
    Write(u64, ByteBuf),
    Finish(Vec<ByteBuf>),
    /// More names for the file at the first path.
    Link(ByteBuf, Vec<ByteBuf>),
    Withdraw(ByteBuf, Facts),
    Look(ByteBuf),
    /// Keeps the file with these names until `Release`, which puts back any that have gone, and then ends the
    /// import. A source may show the pool itself, so that deleting there deletes here.
    Hold(Vec<ByteBuf>),
    Release,
    /// With whether only what the bulk nodes give will do.
    Digest(ByteBuf, bool),
    Sync,
    /// Returns once all so far is in segments that every bulk node has its part of.
    Secure,
    /// With whether new data is to be placed by it.
    Room(Outlook, bool),
    Quotas,
}

/// What is yet to come in, and the room that this will free on each node's disk.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Outlook {
    pub files: u64,
    pub bytes: u64,
    pub freed: BTreeMap<NodeNumber, u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Room {
    /// The bytes of files that fit now, and in the end.
    pub now: u64,
    pub eventually: u64,
    /// What each bulk node has free, and what it lacks of its reserve.
    pub nodes: BTreeMap<NodeNumber, (u64, u64)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Outcome {
    Done,
    Found(Option<Facts>),
    Digest(u64),
    Room(Room),
    /// Each dataset that has one, with the bytes that it may still grow by.
    Quotas(Vec<(ByteBuf, u64)>),
    Full,
    Failed(String),
}

/// One for each operation that has one, or why no more can be done at all.
pub type Outcomes = Result<Vec<Outcome>, String>;

pub fn is_zeros(block: &[u8]) -> bool {
    block == &[0; BLOCK][..block.len()]
}

/// What `bytes` at `offset`, which is at the start of a block, add to the digest of a file. Holes add nothing.
pub fn digest(offset: u64, bytes: &[u8]) -> u64 {
    let blocks = (offset..).step_by(BLOCK).zip(bytes.chunks(BLOCK)).filter(|(_, it)| !is_zeros(it));
    blocks.fold(0, |sum, (at, block)| sum.wrapping_add(XxHash3_64::oneshot_with_seed(at, block)))
}

pub fn write_message(to: &mut dyn Write, message: &impl Serialize) -> io::Result<()> {
    let bytes = postcard::to_stdvec(message).map_err(io::Error::other)?;
    to.write_all(&(bytes.len() as u64).to_le_bytes()).and_then(|()| to.write_all(&bytes))
}

pub fn read_message<T: DeserializeOwned>(from: &mut dyn Read) -> io::Result<T> {
    let mut len = [0; 8];
    from.read_exact(&mut len)?;
    let len = Some(u64::from_le_bytes(len)).filter(|&len| len <= LONGEST);
    let mut bytes = vec![0; len.ok_or_else(|| io::Error::other("a message is too long"))? as usize];
    from.read_exact(&mut bytes)?;
    postcard::from_bytes(&bytes).map_err(io::Error::other)
}
