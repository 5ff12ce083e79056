//! Frames: bounded, compressed, and each with a checksum of itself and all before it.

use std::io::{self, Read};

use twox_hash::XxHash3_64;

const MAGIC: &[u8; 3] = b"gfr";
const VERSION: u8 = 1;
/// The magic, the version, the kind, and the lengths of the body as it is and as it was.
const HEAD: usize = 13;
const CHECKSUM: usize = 8;
const LONGEST: usize = 4 << 20;
/// After a body that has not shrunk, only this much of the next is tried first.
const SAMPLE: usize = 16 << 10;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("the stream is cut short")]
    Cut,
    #[error("that is not a stream of `gfrfs send`, or it is damaged")]
    Foreign,
    #[error("the stream is of version {0}, which this release does not know")]
    Version(u8),
    #[error("the stream is damaged")]
    Damaged,
    #[error("the stream makes no sense: it has a bad {0}")]
    Senseless(&'static str),
    #[error("cannot read the stream: {0}")]
    Io(io::Error),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Fault {
        if error.kind() == io::ErrorKind::UnexpectedEof { Fault::Cut } else { Fault::Io(error) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Header = 0,
    Items = 1,
    /// With the count of all items.
    End = 2,
}

/// One as it travels.
pub struct Frame(Vec<u8>, Kind);

fn number(bytes: &[u8], at: usize) -> usize {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]]) as usize
}

impl Frame {
    pub fn read(from: &mut dyn Read) -> Result<Frame, Fault> {
        let mut bytes = vec![0; HEAD];
        from.read_exact(&mut bytes)?;
        let (len, plain) = (number(&bytes, 5), number(&bytes, 9));
        let kind = [Kind::Header, Kind::Items, Kind::End].get(usize::from(bytes[4]));
        if !bytes.starts_with(MAGIC) {
            return Err(Fault::Foreign);
        } else if bytes[3] != VERSION {
            return Err(Fault::Version(bytes[3]));
        }
        let kind =
            *kind.filter(|_| 0 < len && len <= plain && plain <= LONGEST).ok_or(Fault::Damaged)?;
        bytes.reserve_exact(len + CHECKSUM);
        let got = from.take((len + CHECKSUM) as u64).read_to_end(&mut bytes)?;
        if got == len + CHECKSUM { Ok(Frame(bytes, kind)) } else { Err(Fault::Cut) }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_last(&self) -> bool {
        self.1 == Kind::End
    }

    /// That of the body before it was compressed.
    pub fn plain_len(&self) -> u64 {
        number(&self.0, 9) as u64
    }
}

pub struct Sealer {
    checksum: u64,
    compressor: zstd::bulk::Compressor<'static>,
    has_shrunk: bool,
}

impl Sealer {
    pub fn new() -> io::Result<Sealer> {
        Ok(Sealer { checksum: 0, compressor: zstd::bulk::Compressor::new(0)?, has_shrunk: true })
    }

    fn compress(&mut self, body: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let mut shrink = |bytes: &[u8]| -> io::Result<_> {
            Ok(Some(self.compressor.compress(bytes)?)
                .filter(|it| it.len() < bytes.len() - bytes.len() / 64))
        };
        let mut is_worth_trying = self.has_shrunk || body.len() < 8 * SAMPLE;
        for start in [0, body.len() / 2, body.len().saturating_sub(SAMPLE)] {
            is_worth_trying = is_worth_trying || shrink(&body[start..start + SAMPLE])?.is_some();
        }
        let shrunk = if is_worth_trying { shrink(body)? } else { None };
        self.has_shrunk = shrunk.is_some();
        Ok(shrunk)
    }

    pub fn seal(&mut self, kind: Kind, body: &[u8]) -> io::Result<Frame> {
        if body.len() > LONGEST {
            return Err(io::Error::other("the snapshot has too many datasets for one stream"));
        }
        let shrunk = self.compress(body)?;
        let stored = shrunk.as_deref().unwrap_or(body);
        let mut bytes = Vec::with_capacity(HEAD + stored.len() + CHECKSUM);
        bytes.extend(MAGIC.iter().chain(&[VERSION, kind as u8]));
        bytes.extend([stored.len(), body.len()].iter().flat_map(|&len| (len as u32).to_le_bytes()));
        bytes.extend_from_slice(stored);
        self.checksum = XxHash3_64::oneshot_with_seed(self.checksum, &bytes);
        bytes.extend(self.checksum.to_le_bytes());
        Ok(Frame(bytes, kind))
    }
}

#[derive(Default)]
pub struct Opener {
    checksum: u64,
    plain: Vec<u8>,
}

impl Opener {
    /// The body of the next frame.
    pub fn open<'a>(&'a mut self, frame: &'a Frame) -> Result<(Kind, &'a [u8]), Fault> {
        let (covered, checksum) = frame.0.split_at(frame.0.len() - CHECKSUM);
        self.checksum = XxHash3_64::oneshot_with_seed(self.checksum, covered);
        let (stored, len) = (&covered[HEAD..], frame.plain_len() as usize);
        if checksum != self.checksum.to_le_bytes() {
            return Err(Fault::Damaged);
        } else if stored.len() == len {
            return Ok((frame.1, stored));
        }
        let plain = zstd::bulk::decompress(stored, len).ok().filter(|it| it.len() == len);
        self.plain = plain.ok_or(Fault::Senseless("compressed frame"))?;
        Ok((frame.1, &self.plain))
    }
}

/// The values in a body.
pub fn values<'a, T: serde::Deserialize<'a>>(
    mut body: &'a [u8],
) -> impl Iterator<Item = Result<T, Fault>> {
    std::iter::from_fn(move || {
        let bytes = std::mem::take(&mut body);
        (!bytes.is_empty()).then(|| {
            let value;
            (value, body) =
                postcard::take_from_bytes(bytes).map_err(|_| Fault::Senseless("value"))?;
            Ok(value)
        })
    })
}
