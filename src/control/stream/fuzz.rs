//! The fuzz target for streams.

use super::frame::{Fault, Frame, Kind, Opener, values};
use crate::fs::{Header, try_items};

fn bodies(mut input: &[u8]) -> Result<Vec<u8>, Fault> {
    let (mut opener, mut items) = (Opener::default(), Vec::new());
    loop {
        let frame = Frame::read(&mut input)?;
        match opener.open(&frame)? {
            (Kind::Header, body) => values::<Header>(body).try_for_each(|it| it.map(drop))?,
            (Kind::Items, body) => items.extend_from_slice(body),
            (Kind::End, _) => return Ok(items),
        }
    }
}

/// No fuzzer gets past the checksums, so what is no stream is taken as its items.
pub fn stream(input: &[u8]) -> bool {
    let body = bodies(input).unwrap_or_else(|_| input.into());
    values(&body).collect::<Result<Vec<_>, _>>().is_ok_and(|items| try_items(&items))
}
