//! Turning data into frames.

use std::ops::Range;

use zstd::bulk::Compressor;

use super::sample::looks_random;
use super::shape::{FRAME, INDEX_NUMBER, Shape, Source};
use crate::crypto::{Key, TAG};

/// A frame that looks random is still tried once in so many, since a sample sees no long repeats.
const TRY_ONE_IN: usize = 64;
/// Compression must save one part in so many.
const WORTHWHILE: usize = 32;

/// The level of zstd for each stretch of some data. `None` is no compression.
#[derive(Clone)]
pub struct Levels(Vec<(usize, Option<u8>)>);

impl Levels {
    pub fn all(level: Option<u8>) -> Levels {
        Levels(vec![(0, level)])
    }

    /// For the data from `start` on, which is at or past the last start.
    pub fn set(&mut self, start: usize, level: Option<u8>) {
        if self.0.last().is_none_or(|&(_, last)| last != level) {
            self.0.pop_if(|(last, _)| *last == start);
            self.0.push((start, level));
        }
    }

    /// A frame goes by the byte in its middle.
    fn of(&self, data: &Range<usize>) -> Option<u8> {
        let after = self.0.partition_point(|&(start, _)| start <= data.start.midpoint(data.end));
        self.0[..after].last()?.1
    }
}

struct Squeezer<'a> {
    source: Source<'a>,
    shape: Shape,
    levels: &'a Levels,
    /// With its level, once a frame has needed it.
    compressor: Option<(u8, Compressor<'static>)>,
    /// Whether the last frame has compressed.
    lucky: bool,
    data: Vec<u8>,
}

impl Squeezer<'_> {
    /// Compresses a frame into `out` if that is worthwhile, and says how long it then is.
    fn compress(&mut self, frame: usize, out: &mut [u8]) -> Option<usize> {
        let range = self.shape.data(&(frame..frame + 1));
        let level = self.levels.of(&range)?;
        if !self.lucky
            && !frame.is_multiple_of(TRY_ONE_IN)
            && looks_random(self.source, range.clone())
        {
            return None;
        }
        let data = &mut self.data[..range.len()];
        (self.source)(range.start, data);
        // zstd gives up when it runs out of room.
        let room = data.len() - data.len().div_ceil(WORTHWHILE);
        self.compressor.take_if(|(last, _)| *last != level);
        let make = || (level, Compressor::new(level.into()).expect("zstd takes any level"));
        let (_, compressor) = self.compressor.get_or_insert_with(make);
        let len = compressor.compress_to_buffer(data, &mut out[..room]).ok();
        self.lucky = len.is_some();
        len
    }
}

/// Gives `sink` the frames of the `len` bytes of `source`, each piece with its offset. Returns their
/// length and whether they have an index, or `None` if the data is best stored as it is.
pub fn encode(
    (source, len): (Source, usize),
    levels: &Levels,
    key: Option<&Key>,
    sink: &mut dyn FnMut(usize, &[u8]),
) -> Option<(usize, bool)> {
    let mut shape = Shape { len, stored_len: 0, tag: key.map_or(0, |_| TAG), indexed: true };
    let data = vec![0; FRAME];
    let mut squeezer = Squeezer { source, shape, levels, compressor: None, lucky: false, data };
    let mut out = vec![0; FRAME + TAG];
    let first = (0..shape.count()).find(|&frame| squeezer.compress(frame, &mut out).is_some());
    if first.is_none() && key.is_none() {
        return None;
    }
    shape.indexed = first.is_some();

    let mut at = shape.index_len();
    let mut index = Vec::new();
    for frame in 0..shape.count() {
        let may_compress = first.is_some_and(|first| first <= frame);
        let compressed = if may_compress { squeezer.compress(frame, &mut out) } else { None };
        let body_len = compressed.unwrap_or(shape.frame_len(frame));
        let (body, tag) = out[..body_len + shape.tag].split_at_mut(body_len);
        if compressed.is_none() {
            source(frame * shape.unit(), body);
        }
        if let Some(key) = key {
            tag.copy_from_slice(&key.seal(frame as u64, &[], body));
        }
        sink(at, &out[..body_len + shape.tag]);
        at += body_len + shape.tag;
        index.extend((body_len as u16).to_le_bytes());
    }
    if shape.indexed {
        let tag = key.map(|key| key.seal(INDEX_NUMBER, &[], &mut index));
        index.extend(tag.iter().flatten());
        sink(0, &index);
        sink(at, &index);
    }
    let stored_len = at + shape.index_len();
    (key.is_some() || stored_len < len).then_some((stored_len, shape.indexed))
}
