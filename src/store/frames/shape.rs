//! What follows from an object's entry alone.

use std::ops::Range;

use crate::crypto::{Key, MasterKey, Salt, TAG};
use crate::format::ObjectInfo;
use crate::node::block::PAYLOAD;
use crate::node::{MAX_OBJECT, ObjectId};

/// The data in a full frame. It is small, so that a small read is cheap.
pub const FRAME: usize = 16 << 10;
/// The same where none is compressed. With its tag it is one block, so a read takes no more than a plain one.
const SHORT_FRAME: usize = PAYLOAD - TAG;
/// The index is sealed under a number that no frame has.
pub(super) const INDEX_NUMBER: u64 = u64::MAX;

/// Fills a buffer with the bytes from an offset on.
pub type Source<'a> = &'a dyn Fn(usize, &mut [u8]);

pub fn object_key(master: &MasterKey, salt: &Salt, ObjectId { writer, serial }: ObjectId) -> Key {
    master.derive(salt, "gfrfs object", &[writer.epoch, writer.nonce, serial])
}

/// The most that frames add to `len` bytes.
pub fn most_overhead(len: usize) -> usize {
    let [even, indexed] =
        [false, true].map(|indexed| Shape { len, stored_len: 0, tag: TAG, indexed }.overhead());
    even.max(indexed)
}

#[derive(Debug, Clone, Copy)]
pub struct Shape {
    pub(super) len: usize,
    pub(super) stored_len: usize,
    /// The length of a tag, which is 0 without encryption.
    pub(super) tag: usize,
    pub(super) indexed: bool,
}

impl Shape {
    /// `None` unless the object has frames, and an entry that makes sense.
    pub fn of(info: &ObjectInfo) -> Option<Shape> {
        let framing = info.framing.filter(|it| info.len.max(it.stored_len) <= MAX_OBJECT)?;
        let len = info.len as usize;
        let stored_len = framing.stored_len as usize;
        let shape = Shape {
            len,
            stored_len,
            tag: framing.salt.map_or(0, |_| TAG),
            indexed: framing.indexed,
        };
        let beside_data = shape.overhead();
        let least = if shape.indexed { shape.count() } else { len };
        (least + beside_data..=len + beside_data).contains(&stored_len).then_some(shape)
    }

    /// The data in every frame but the last.
    pub(super) fn unit(&self) -> usize {
        if self.indexed { FRAME } else { SHORT_FRAME }
    }

    fn overhead(&self) -> usize {
        self.count() * self.tag + 2 * self.index_len()
    }

    pub fn count(&self) -> usize {
        self.len.div_ceil(self.unit())
    }

    /// The data in a run of frames.
    pub fn data(&self, frames: &Range<usize>) -> Range<usize> {
        frames.start * self.unit()..self.len.min(frames.end * self.unit())
    }

    pub(super) fn frame_len(&self, frame: usize) -> usize {
        self.data(&(frame..frame + 1)).len()
    }

    pub(super) fn index_len(&self) -> usize {
        if self.indexed { 2 * self.count() + self.tag } else { 0 }
    }

    /// Where the two copies of the index are stored, if there is one.
    pub fn index_places(&self) -> Option<[Range<usize>; 2]> {
        self.indexed
            .then(|| [0..self.index_len(), self.stored_len - self.index_len()..self.stored_len])
    }
}
