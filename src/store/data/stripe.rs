//! A segment in memory: a [`Draft`] while it fills, and a [`Stripe`] once it is coded.

use std::sync::Arc;

use bytes::Bytes;

use crate::node::frame::{self, BLOCK, PAYLOAD};
use crate::node::{Buffer, ObjectId};
use crate::store::allocate::Allocation;
use crate::store::catalog::{Catalog, Object, Pin, SetPin};
use crate::store::format::{ObjectInfo, SetId};
use crate::store::placement::Coder;

/// From this many blocks on, a strip is padded to whole blocks. That costs under 2%, and lets the
/// draft be coded where it lies and be written with direct I/O.
const WHOLE_BLOCKS: usize = 64;

/// Data that will be one segment. It is kept as blocks, with room for their checksums.
pub struct Draft {
    set: SetId,
    coder: Arc<Coder>,
    pin: SetPin,
    buffer: Buffer,
    len: usize,
    capacity: usize,
}

impl Draft {
    pub(super) fn new(Allocation { set, coder, pin, strip_blocks, capacity }: Allocation) -> Draft {
        let buffer = Buffer::new(coder.code().strips() * strip_blocks * BLOCK);
        Draft { set, coder, pin, buffer, len: 0, capacity }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub(super) fn set(&self) -> SetId {
        self.set
    }

    pub fn room(&self) -> usize {
        self.capacity - self.len
    }

    /// Takes as much of `data` as fits, and says how much that was.
    pub fn append(&mut self, data: &[u8]) -> usize {
        let taken = data.len().min(self.room());
        frame::scatter(&mut self.buffer, self.len, &data[..taken]);
        self.len += taken;
        taken
    }

    pub fn read(&self, offset: usize, out: &mut [u8]) {
        frame::gather(&self.buffer, offset, out);
    }

    /// Codes the data, of which there must be some. A short segment gets short strips.
    pub(super) fn finish(self, id: ObjectId, catalog: &Catalog) -> Stripe {
        let Draft { set, coder, pin, mut buffer, len, .. } = self;
        let (data_strips, strips) = (coder.code().data_strips(), coder.code().strips());
        let mut payload = len.div_ceil(data_strips);
        if payload >= WHOLE_BLOCKS * PAYLOAD {
            payload = payload.next_multiple_of(PAYLOAD);
        }
        let strip_len = frame::stored_len(payload);
        frame::scatter(&mut buffer, len, &vec![0; payload * data_strips - len]);
        if payload % PAYLOAD != 0 {
            let mut short = Buffer::new(strips * strip_len);
            let mut data = vec![0; payload];
            for (index, strip) in short.chunks_mut(strip_len).take(data_strips).enumerate() {
                frame::gather(&buffer, index * payload, &mut data);
                frame::scatter(strip, 0, &data);
            }
            buffer = short;
        }
        let info = ObjectInfo { id, set, len: len as u64, strip_len: strip_len as u64 };
        let object = Object::new(info, Some(coder.clone())).expect("a draft is within the limits");
        encode(&object, &coder, &mut buffer[..strips * strip_len]);
        let object = catalog.enrol(object);
        // From here on the object itself keeps its set.
        drop(pin);
        Stripe { object, bytes: buffer.freeze() }
    }
}

/// Computes parity and checksums a few columns at a time, so that the data is fetched from memory
/// once. The parity of the checksums' places is meaningless, and stamping overwrites it.
fn encode(object: &Object, coder: &Coder, stripe: &mut [u8]) {
    let step = ((512 << 10) / (coder.code().strips() * BLOCK)).max(2);
    let mut strips: Vec<_> = stripe
        .chunks_mut(object.info().strip_len as usize)
        .map(|strip| strip.chunks_mut(step * BLOCK))
        .collect();
    for block in (0..object.blocks()).step_by(step) {
        let mut columns: Vec<&mut [u8]> = strips.iter_mut().flat_map(Iterator::next).collect();
        let (data, parity) = columns.split_at_mut(coder.code().data_strips());
        let data: Vec<&[u8]> = data.iter().map(|strip| &**strip).collect();
        coder.code().encode(&data, parity).expect("the strips are cut to the code's shape");
        for (strip, column) in columns.into_iter().enumerate() {
            frame::stamp(column, object.seed(strip, block));
        }
    }
}

/// Every strip of an object, ready for the nodes.
#[derive(Clone)]
pub struct Stripe {
    object: Pin,
    bytes: Bytes,
}

impl Stripe {
    /// A pack of `data`, padded with zeros so that it divides into `shares` equal parts.
    pub(super) fn mirror(
        id: ObjectId,
        mut data: Vec<u8>,
        shares: usize,
        catalog: &Catalog,
    ) -> Stripe {
        while !frame::stored_len(data.len()).is_multiple_of(shares) {
            data.push(0);
        }
        let mut buffer = Buffer::new(frame::stored_len(data.len()));
        let info = ObjectInfo {
            id,
            set: SetId::MIRROR,
            len: data.len() as u64,
            strip_len: buffer.len() as u64,
        };
        let object = Object::new(info, None).expect("a pack is within the limits");
        frame::scatter(&mut buffer, 0, &data);
        frame::stamp(&mut buffer, object.seed(0, 0));
        Stripe { object: catalog.enrol(object), bytes: buffer.freeze() }
    }

    pub fn object(&self) -> &Pin {
        &self.object
    }

    fn strip(&self, strip: usize) -> Bytes {
        let len = self.object.info().strip_len as usize;
        self.bytes.slice(strip * len..(strip + 1) * len)
    }

    /// What the node at `position` stores.
    pub(super) fn parts(&self, position: usize) -> Vec<Bytes> {
        self.object.strips_at(position).iter().map(|&strip| self.strip(strip)).collect()
    }

    pub fn read(&self, offset: usize, mut out: &mut [u8]) {
        for (strip, range) in self.object.cut(offset..offset + out.len()) {
            let (part, rest) = out.split_at_mut(range.len());
            frame::gather(&self.strip(strip), range.start, part);
            out = rest;
        }
    }
}
