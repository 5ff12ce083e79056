//! Reading around bad sectors. A disk fails a whole read for one of them, so such a read is made
//! again in pieces. Only `Node::read` is needed for that, so it works through any server.

use std::ops::Range;

use bytes::Bytes;

use super::{Error, Name, Node, Progress, Result};

/// The pieces, from coarse to fine. A disk may take seconds over each read that fails, so a bad
/// sector is met once at each size, and no more often.
const PIECES: [u64; 2] = [64 << 10, 4096];

/// A range of an object, with zeros where it cannot be read.
#[derive(Debug, Clone, Default)]
pub struct PartialRead {
    pub bytes: Bytes,
    /// The offsets in the object that gave an error, in order.
    pub unreadable: Vec<Range<u64>>,
    /// What the first read failed with.
    pub error: Option<Error>,
}

/// As `Node::read`, except that a bad sector costs no more than itself. If the whole disk fails, the
/// error is `Unreachable`, since that says nothing of what it holds.
pub fn read_around(
    node: &(impl Node + ?Sized),
    name: Name,
    offset: u64,
    len: u64,
    progress: &Progress,
) -> Result<PartialRead> {
    let error = match node.read(name, offset, len, progress) {
        Err(error @ Error::Io(_)) => error,
        other => return other.map(|bytes| PartialRead { bytes, ..PartialRead::default() }),
    };
    progress.tick();
    let check_disk = || match node.probe() {
        Err(Error::Io(why)) => Err(Error::Unreachable(why)),
        other => other.map(drop),
    };
    check_disk()?;
    // A file that cannot even be opened has no good pieces.
    node.read(name, offset, 0, progress)?;
    let mut bytes = Vec::new();
    let mut unreadable = Vec::new();
    let mut read = |range: &Range<u64>, last_try: bool| {
        let result = node.read(name, range.start, range.end - range.start, progress);
        progress.tick();
        match result {
            Ok(piece) => bytes.extend_from_slice(&piece),
            Err(Error::Io(_)) if last_try => {
                bytes.resize((range.end - offset) as usize, 0);
                unreadable.push(range.clone());
            }
            Err(Error::Io(_)) => return Ok(Piece::Failed),
            Err(other) => return Err(other),
        }
        Ok(if offset + (bytes.len() as u64) < range.end { Piece::Last } else { Piece::Read })
    };
    read_pieces(offset..offset.saturating_add(len), &PIECES, &mut read)?;
    check_disk()?;
    Ok(PartialRead { bytes: bytes.into(), unreadable, error: Some(error) })
}

#[derive(PartialEq)]
enum Piece {
    Read,
    /// The object ends within it.
    Last,
    Failed,
}

/// Cuts `range` at the multiples of the first of `sizes`, and what fails at those of the next.
fn read_pieces(
    range: Range<u64>,
    sizes: &[u64],
    read: &mut impl FnMut(&Range<u64>, bool) -> Result<Piece>,
) -> Result<Piece> {
    let Some((&size, finer)) = sizes.split_first() else { return Ok(Piece::Failed) };
    let mut start = range.start;
    while start < range.end {
        let piece = start..range.end.min((start - start % size).saturating_add(size));
        start = piece.end;
        let outcome = match read(&piece, finer.is_empty())? {
            Piece::Failed => read_pieces(piece, finer, read)?,
            outcome => outcome,
        };
        if outcome == Piece::Last {
            return Ok(outcome);
        }
    }
    Ok(Piece::Read)
}
