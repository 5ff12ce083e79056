//! A segment in memory: a [`SegmentBuilder`] while it fills, and a [`Stripe`] once it is coded.

use std::sync::Arc;

use bytes::Bytes;

use crate::crypto::Key;
use crate::format::{Framing, ObjectInfo, SetId};
use crate::node::block::{self, BLOCK, PAYLOAD};
use crate::node::{Buffer, ObjectId};
use crate::store::allocate::Allocation;
use crate::store::catalog::{Catalog, Object, Pin, SetPin};
use crate::store::cluster::Cluster;
use crate::store::frames::{self, Frames, Invalid, Levels, Shape, Source};
use crate::store::placement::Coder;

/// From this many blocks on, a strip is padded to whole blocks. That costs under 2%, and lets the
/// builder be coded where it lies and be written with direct I/O.
const WHOLE_BLOCKS: usize = 64;

/// Data that will be one segment. It is kept as blocks, with room for their checksums.
pub struct SegmentBuilder {
    set: SetId,
    is_fast: bool,
    coder: Arc<Coder>,
    pin: SetPin,
    buffer: Buffer,
    len: usize,
    capacity: usize,
    /// The volume's level, and that of each stretch.
    level: Option<u8>,
    levels: Levels,
}

impl SegmentBuilder {
    pub(super) fn new(allocation: Allocation, cluster: &Cluster) -> SegmentBuilder {
        let Allocation { set, is_fast, coder, pin, strip_blocks, mut capacity } = allocation;
        if cluster.key().is_some() {
            capacity -= frames::most_overhead(capacity);
        }
        let buffer = Buffer::new(coder.code().strips() * strip_blocks * BLOCK);
        let level = cluster.members().options().compress;
        SegmentBuilder {
            set,
            is_fast,
            coder,
            pin,
            buffer,
            len: 0,
            capacity,
            level,
            levels: Levels::all(level),
        }
    }

    /// For data that was compressed, and must not grow by being moved.
    pub fn keep_compressed(&mut self) {
        self.levels = Levels::all(Some(self.level.unwrap_or(0)));
    }

    /// Has what is appended from now on compressed at the level `own`, or else at the volume's.
    pub fn compress_as(&mut self, own: Option<Option<u8>>) {
        self.levels.set(self.len, own.unwrap_or(self.level));
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub(super) fn set(&self) -> SetId {
        self.set
    }

    pub fn is_fast(&self) -> bool {
        self.is_fast
    }

    pub fn room(&self) -> usize {
        self.capacity - self.len
    }

    /// Takes as much of `data` as fits, and says how much that was.
    pub fn append(&mut self, data: &[u8]) -> usize {
        let taken = data.len().min(self.room());
        block::scatter(&mut self.buffer, self.len, &data[..taken]);
        self.len += taken;
        taken
    }

    pub fn read(&self, offset: usize, out: &mut [u8]) {
        block::gather(&self.buffer, offset, out);
    }

    /// Codes the data, of which there must be some. A short segment gets short strips.
    pub(super) fn finish(self, id: ObjectId, cluster: &Cluster, catalog: &Catalog) -> Stripe {
        let SegmentBuilder { set, coder, pin, mut buffer, len: plain_len, levels, .. } = self;
        let room =
            buffer.len().max(block::stored_len(plain_len + frames::most_overhead(plain_len)));
        let mut framed = None;
        let source = |at, out: &mut [u8]| block::gather(&buffer, at, out);
        let mut sink = |at, bytes: &[u8]| {
            block::scatter(framed.get_or_insert_with(|| Buffer::new(room)), at, bytes)
        };
        let framing = frame((&source, plain_len), &levels, id, cluster, &mut sink);
        if let Some(framed) = framed.filter(|_| framing.is_some()) {
            buffer = framed;
        }
        let len = framing.map_or(plain_len, |framing| framing.stored_len as usize);
        let data_strips = coder.code().data_strips();
        let strips = coder.code().strips();
        let mut payload = len.div_ceil(data_strips);
        if payload >= WHOLE_BLOCKS * PAYLOAD {
            payload = payload.next_multiple_of(PAYLOAD);
        }
        let strip_len = block::stored_len(payload);
        block::scatter(&mut buffer, len, &vec![0; payload * data_strips - len]);
        if payload % PAYLOAD != 0 {
            let mut short = Buffer::new(strips * strip_len);
            let mut data = vec![0; payload];
            for (index, strip) in short.chunks_mut(strip_len).take(data_strips).enumerate() {
                block::gather(&buffer, index * payload, &mut data);
                block::scatter(strip, 0, &data);
            }
            buffer = short;
        }
        let info =
            ObjectInfo { id, set, len: plain_len as u64, strip_len: strip_len as u64, framing };
        let object =
            Object::new(info, Some(coder.clone())).expect("a builder is within the limits");
        encode(&object, &coder, &mut buffer[..strips * strip_len]);
        let object = catalog.add_new(object, SetId::MIRROR);
        // From here on the object itself keeps its set.
        drop(pin);
        Stripe { object, bytes: buffer.freeze() }
    }
}

/// Gives `sink` the frames of `data`, unless that is best stored as it is.
fn frame(
    data: (Source, usize),
    levels: &Levels,
    id: ObjectId,
    cluster: &Cluster,
    sink: &mut dyn FnMut(usize, &[u8]),
) -> Option<Framing> {
    let sealing = cluster.key_to_seal();
    let key = sealing.map(|(master, salt)| frames::object_key(master, &salt, id));
    let (stored_len, indexed) = frames::encode(data, levels, key.as_ref(), sink)?;
    Some(Framing { stored_len: stored_len as u64, indexed, salt: sealing.map(|(_, salt)| salt) })
}

/// Every strip of an object that holds `stored`.
pub(super) fn code_anew(object: &Pin, stored: &[u8]) -> Stripe {
    let strip_len = object.info().strip_len as usize;
    let strips = object.coder().map_or(1, |it| it.code().strips());
    let mut buffer = Buffer::new(strips * strip_len);
    buffer[..object.data_strips() * strip_len].fill(0);
    for (strip, bytes) in buffer.chunks_mut(strip_len).zip(stored.chunks(object.strip_payload())) {
        block::scatter(strip, 0, bytes);
    }
    match object.coder() {
        Some(coder) => encode(object, coder, &mut buffer),
        None => block::write_checksums(&mut buffer, object.seed(0, 0)),
    }
    Stripe { object: object.clone(), bytes: buffer.freeze() }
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
            block::write_checksums(column, object.seed(strip, block));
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
    /// A pack of `data` in the set `mirror`, padded with zeros so that it divides into `shares` equal parts.
    pub(super) fn mirror(
        (id, mirror): (ObjectId, SetId),
        data: Vec<u8>,
        shares: usize,
        cluster: &Cluster,
        catalog: &Catalog,
    ) -> Stripe {
        let len = data.len();
        let level = cluster.members().options().compress;
        let mut framed = vec![0; len + frames::most_overhead(len)];
        let source = |at: usize, out: &mut [u8]| out.copy_from_slice(&data[at..][..out.len()]);
        let mut sink = |at: usize, bytes: &[u8]| framed[at..][..bytes.len()].copy_from_slice(bytes);
        let framing = frame((&source, len), &Levels::all(level), id, cluster, &mut sink);
        let stored = framing.map_or(&data[..], |framing| &framed[..framing.stored_len as usize]);
        let mut strip_lens = (stored.len()..).map(block::stored_len);
        let strip_len =
            strip_lens.find(|len| len.is_multiple_of(shares)).expect("the lengths do not end");
        let info = ObjectInfo {
            id,
            set: SetId::MIRROR,
            len: len as u64,
            strip_len: strip_len as u64,
            framing,
        };
        code_anew(
            &catalog.add_new(Object::new(info, None).expect("a pack is within the limits"), mirror),
            stored,
        )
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

    fn read_stored(&self, offset: usize, mut out: &mut [u8]) {
        for (strip, range) in self.object.cut(offset..offset + out.len()) {
            let (part, rest) = out.split_at_mut(range.len());
            block::gather(&self.strip(strip), range.start, part);
            out = rest;
        }
    }

    /// Fills `out` with the data from `offset` on.
    pub(super) fn read(
        &self,
        key: Option<&Key>,
        offset: usize,
        out: &mut [u8],
    ) -> Result<(), Invalid> {
        let source = |at, out: &mut [u8]| self.read_stored(at, out);
        let frames = match Shape::of(self.object.info()) {
            None => {
                source(offset, out);
                return Ok(());
            }
            Some(shape) if self.object.info().is_compressed() => {
                Frames::from_index(shape, &source, 0, key)?
            }
            Some(shape) => Frames::even(shape),
        };
        frames.decode(&source, key, offset, out)
    }
}
