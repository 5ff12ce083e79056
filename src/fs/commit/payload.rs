//! What the filesystem keeps in journal records. A change here changes the format.

use serde::{Deserialize, Serialize};

use crate::fs::log::Tail;
use crate::tree::{Changes, Malformed};

/// What follows the roots in the payload of a checkpoint. Commits may follow it.
#[derive(Serialize, Deserialize)]
pub struct Start {
    pub next_page: u64,
    pub tail: Tail,
}

#[derive(Serialize, Deserialize)]
pub struct Commit {
    pub changes: Changes,
    pub tail: Tail,
}

pub fn encode(payload: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(payload).expect("records have known lengths")
}

/// Decodes the value that `bytes` start with, and moves them past it.
pub fn take<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T, Malformed> {
    let (value, rest) =
        postcard::take_from_bytes(bytes).map_err(|_| Malformed("journal record"))?;
    *bytes = rest;
    Ok(value)
}
