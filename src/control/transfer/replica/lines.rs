//! The messages between the streams. Neither end trusts the other.

use std::io::{self, BufRead, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub const VERSION: u32 = 1;
const LONGEST: u64 = 16 << 20;

/// The sender's only line. It gets an `Offer` for it, and a `Received` for each stream, or else the reason.
#[derive(Serialize, Deserialize)]
pub struct Hello {
    pub version: u32,
    pub into: Vec<u8>,
}

pub fn write(to: &mut dyn Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    to.write_all(&line).and_then(|()| to.flush())
}

/// `None` if the other end has left.
pub fn read<T: DeserializeOwned>(from: &mut dyn BufRead) -> io::Result<Option<T>> {
    let mut line = Vec::new();
    from.take(LONGEST).read_until(b'\n', &mut line)?;
    let foreign = |_| {
        let start = line[..line.len().min(80)].trim_ascii().escape_ascii();
        io::Error::other(format!(
            "the other end does not speak as gfrfs does: it began with \"{start}\""
        ))
    };
    (!line.is_empty()).then(|| serde_json::from_slice(&line).map_err(foreign)).transpose()
}
