//! Finding frames, and turning them back into data.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use zstd::bulk::Decompressor;

use super::shape::{FRAME, INDEX_NUMBER, Shape, Source};
use crate::crypto::{Key, TAG};

/// The stored bytes are forged, or make no sense.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Invalid;

/// One thread's room for a frame, as it is stored and as data. No stored length can make it grow.
struct Workbench {
    decompressor: Decompressor<'static>,
    stored: Vec<u8>,
    data: Vec<u8>,
}

thread_local! {
    static WORKBENCH: RefCell<Workbench> = RefCell::new(Workbench {
        decompressor: Decompressor::default(),
        stored: vec![0; FRAME],
        data: vec![0; FRAME],
    });
}

/// Fills `body` from `at` on, and decrypts it with the tag that follows.
fn open(
    source: Source,
    at: usize,
    body: &mut [u8],
    key: Option<&Key>,
    number: u64,
) -> Result<(), Invalid> {
    source(at, body);
    let Some(key) = key else { return Ok(()) };
    let mut tag = [0; TAG];
    source(at + body.len(), &mut tag);
    key.open(number, &[], body, tag).map_err(|_| Invalid)
}

/// Where each frame of an object is stored. It is cheap to clone.
#[derive(Clone)]
pub struct Frames {
    shape: Shape,
    /// The start of each, and the end of the last. Empty without an index.
    bounds: Arc<[u32]>,
}

impl Frames {
    /// For a shape without an index.
    pub fn even(shape: Shape) -> Frames {
        assert!(!shape.indexed, "compressed frames differ in length");
        Frames { shape, bounds: Arc::default() }
    }

    /// Reads the copy of the index that starts `at`.
    pub fn from_index(
        shape: Shape,
        source: Source,
        at: usize,
        key: Option<&Key>,
    ) -> Result<Frames, Invalid> {
        let mut index = vec![0; 2 * shape.count()];
        open(source, at, &mut index, key, INDEX_NUMBER)?;
        let mut end = shape.index_len();
        let mut bounds = vec![end as u32];
        for (frame, &len) in index.as_chunks().0.iter().enumerate() {
            let len = usize::from(u16::from_le_bytes(len));
            if !(1..=shape.frame_len(frame)).contains(&len) {
                return Err(Invalid);
            }
            end += len + shape.tag;
            bounds.push(end as u32);
        }
        let adds_up = end + shape.index_len() == shape.stored_len;
        adds_up.then(|| Frames { shape, bounds: bounds.into() }).ok_or(Invalid)
    }

    /// The memory that it takes.
    pub fn weight(&self) -> usize {
        128 + size_of_val(&*self.bounds)
    }

    fn start(&self, frame: usize) -> usize {
        let even = || self.shape.stored_len.min(frame * (self.shape.unit() + self.shape.tag));
        self.bounds.get(frame).map_or_else(even, |&start| start as usize)
    }

    /// The stored bytes that a range of the data needs.
    pub fn stored(&self, data: &Range<usize>) -> Range<usize> {
        self.start(data.start / self.shape.unit())..self.start(data.end.div_ceil(self.shape.unit()))
    }

    /// The stored bytes that a range of the data accounts for. A frame's are shared out evenly.
    pub fn share(&self, data: &Range<usize>) -> usize {
        let position = |offset: usize| {
            let frame = offset / self.shape.unit();
            let within = offset % self.shape.unit();
            if within == 0 {
                return self.start(frame);
            }
            let stored = self.start(frame + 1) - self.start(frame);
            self.start(frame) + stored * within / self.shape.frame_len(frame)
        };
        position(data.end) - position(data.start)
    }

    /// Fills `out` with the data from `offset` on. `source` must have [`Frames::stored`] of that.
    pub fn decode(
        &self,
        source: Source,
        key: Option<&Key>,
        offset: usize,
        out: &mut [u8],
    ) -> Result<(), Invalid> {
        let wanted = offset..offset + out.len();
        WORKBENCH.with_borrow_mut(|Workbench { decompressor, stored, data }| {
            let mut decode_whole = |frame: usize, data: &mut [u8]| {
                let at = self.start(frame);
                let number = frame as u64;
                let body = &mut stored[..self.start(frame + 1) - at - self.shape.tag];
                if body.len() == data.len() {
                    return open(source, at, data, key, number);
                }
                open(source, at, body, key, number)?;
                let len = decompressor.decompress_to_buffer(body, data).map_err(|_| Invalid)?;
                if len == data.len() { Ok(()) } else { Err(Invalid) }
            };
            for frame in wanted.start / self.shape.unit()..wanted.end.div_ceil(self.shape.unit()) {
                let whole = self.shape.data(&(frame..frame + 1));
                let part = whole.start.max(wanted.start)..whole.end.min(wanted.end);
                let out = &mut out[part.start - offset..part.end - offset];
                if part == whole {
                    decode_whole(frame, out)?;
                } else {
                    decode_whole(frame, &mut data[..whole.len()])?;
                    out.copy_from_slice(&data[part.start - whole.start..part.end - whole.start]);
                }
            }
            Ok(())
        })
    }
}
