//! Writing a stream.

use anyhow::Result;

use super::frame::{Frame, Kind, Sealer};
use crate::fs::{Fs, Outgoing};
use crate::tree::Position;

/// A frame is sent once it has this much.
const FULL: usize = 1 << 20;

pub type Sink<'a> = &'a mut dyn FnMut(&Frame) -> Result<()>;

/// Sends a snapshot of the dataset at `path`, from `start` on.
pub fn send(fs: &Fs, path: &[u8], start: Position, sink: Sink) -> Result<()> {
    let outgoing = Outgoing::new(&fs.tree().forest, path, start)?;
    // A crash could undo the snapshot, and give its addresses to other data.
    if !fs.is_read_only() {
        fs.sync()?;
    }
    let mut sealer = Sealer::new()?;
    sink(&sealer.seal(Kind::Header, &postcard::to_stdvec(&outgoing.header)?)?)?;
    let mut body = Vec::new();
    let count = outgoing.each(fs.reader(), |item| {
        body = postcard::to_extend(item, std::mem::take(&mut body))?;
        if body.len() >= FULL {
            sink(&sealer.seal(Kind::Items, &body)?)?;
            body.clear();
        }
        anyhow::Ok(())
    })?;
    if !body.is_empty() {
        sink(&sealer.seal(Kind::Items, &body)?)?;
    }
    sink(&sealer.seal(Kind::End, &postcard::to_stdvec(&count)?)?)
}
