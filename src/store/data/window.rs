//! A range of an object's stored bytes, left in the blocks that it was read in.

use std::ops::Range;

use bytes::Bytes;

use crate::node::block;

struct Part {
    range: Range<usize>,
    blocks: Bytes,
    /// Where `range` starts in their payload.
    skip: usize,
}

pub struct Window {
    end: usize,
    parts: Vec<Part>,
}

impl Window {
    pub fn starting_at(start: usize) -> Window {
        Window { end: start, parts: Vec::new() }
    }

    /// Adds a range of the payload of `blocks`.
    pub fn push(&mut self, blocks: Bytes, payload: Range<usize>) {
        let range = self.end..self.end + payload.len();
        self.end = range.end;
        self.parts.push(Part { range, blocks, skip: payload.start });
    }

    /// Fills `out` with the bytes from `offset` on, which it must have.
    pub fn copy(&self, mut offset: usize, mut out: &mut [u8]) {
        let mut parts =
            self.parts[self.parts.partition_point(|part| part.range.end <= offset)..].iter();
        while !out.is_empty() {
            let Part { range, blocks, skip } = parts.next().expect("the window has the bytes");
            let (filled, rest) = out.split_at_mut(out.len().min(range.end - offset));
            block::gather(blocks, skip + offset - range.start, filled);
            offset = range.end;
            out = rest;
        }
    }
}
