//! Reading a stream, which may be anything.

use std::io::Read;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::frame::{Fault, Frame, Kind, Opener, values};
use crate::fs::{Error, Fs, Keep, Published, Receiver};

/// A process that holds the volume loses what it has not committed when it is killed. With the frames on
/// their way, this keeps that below 16 MiB.
const COMMIT_EVERY: usize = 10 << 20;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Receiving {
    pub keep: Option<Keep>,
    /// Whether what has arrived stays for a later stream, if this one breaks off.
    pub is_resumable: bool,
}

fn only<'a, T: Deserialize<'a>>(body: &'a [u8]) -> Result<T, Fault> {
    values(body).next().unwrap_or(Err(Fault::Senseless("frame")))
}

/// The tree's own word for it would blame this volume.
fn blame_stream(error: Error) -> anyhow::Error {
    if let Error::Malformed(what) = error { Fault::Senseless(what.0).into() } else { error.into() }
}

/// Applies the frames after the header, and returns the count that the last one gives.
fn fill(
    fs: &Fs,
    receiver: &mut Receiver,
    (input, opener): (&mut dyn Read, &mut Opener),
    commits: bool,
) -> Result<u64> {
    let mut uncommitted = 0;
    loop {
        let frame = Frame::read(input)?;
        match opener.open(&frame)? {
            (Kind::Header, _) => return Err(Fault::Senseless("frame").into()),
            (Kind::End, body) => return Ok(only(body)?),
            (Kind::Items, body) => {
                for item in values(body) {
                    receiver.apply(&item?).map_err(blame_stream)?;
                }
            }
        }
        receiver.mark()?;
        uncommitted += frame.bytes().len();
        if commits && uncommitted >= COMMIT_EVERY {
            uncommitted = 0;
            fs.sync()?;
        }
    }
}

/// Takes one snapshot for the dataset at `path`. The caller has to commit it.
pub fn receive(
    fs: &Fs,
    path: &[u8],
    how: &Receiving,
    is_mounted: bool,
    input: &mut dyn Read,
) -> Result<Published> {
    let (mut opener, first) = (Opener::default(), Frame::read(input)?);
    let (Kind::Header, body) = opener.open(&first)? else { return Err(Fault::Foreign.into()) };
    let mut receiver = Receiver::begin(fs.admission(), path, only(body)?).map_err(blame_stream)?;
    let result = fill(fs, &mut receiver, (input, &mut opener), how.is_resumable && !is_mounted)
        .and_then(|count| {
            receiver.finish(count, how.keep.as_ref(), is_mounted).map_err(blame_stream)
        });
    let is_hopeless = |error: &anyhow::Error| {
        matches!(error.downcast_ref(), Some(Fault::Senseless(_)))
            || matches!(
                error.downcast_ref(),
                Some(Error::NoSpace | Error::OverQuota | Error::Replica(_))
            )
    };
    if result.as_ref().is_err_and(|error| !how.is_resumable || is_hopeless(error))
        && let Err(error) = receiver.discard()
    {
        log::warn!("what had arrived still takes room: {error}");
    }
    result
}
