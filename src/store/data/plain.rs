//! Reading an object's data: as it is stored, or out of its frames.
//!
//! A node can forge a checksum and cannot forge a tag. When a tag fails, the same bytes are read again
//! without one node after another, until they are authentic.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;

use super::chunks::{ChunkReader, ReadAhead};
use super::direct::Direct;
use super::fetch::{Fetcher, Meter};
use super::indexes::Indexes;
use super::suspects::suspects;
use super::window::Window;
use crate::crypto::Key;
use crate::store::catalog::{Catalog, Object, Pin};
use crate::store::cluster::{Cluster, MemberSet};
use crate::store::error::{Error, Result};
use crate::store::frames::{FRAME, Frames, Invalid, Shape, object_key};
use crate::store::io::Task;

/// The frames that a salvage reads at once.
const BATCH: usize = 64;

pub struct PlainReader {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    reader: Arc<ChunkReader>,
    indexes: Indexes,
}

/// All that can be had of an object with frames.
pub struct Salvage {
    /// The stored bytes, and the ranges of them that are not known.
    pub stored: Vec<u8>,
    pub gaps: Vec<Range<usize>>,
    /// The ranges of the data that cannot be read.
    pub unreadable: Vec<Range<u64>>,
}

enum Via<'a> {
    Cache(ReadAhead),
    Nodes(Option<&'a Meter>),
}

/// One read of one object with frames.
struct FrameReader<'a> {
    parent: &'a PlainReader,
    object: &'a Pin,
    shape: Shape,
    key: Option<Key>,
    via: Via<'a>,
    /// Whether it has met a forgery that no known damage explains.
    met_forgery: Cell<bool>,
}

/// The key of an object that has one.
pub(super) fn key_of(object: &Object, cluster: &Cluster) -> Result<Option<Key>> {
    let Some(salt) = object.info().framing.and_then(|framing| framing.salt) else {
        return Ok(None);
    };
    Ok(Some(object_key(cluster.key().ok_or(Error::Unreadable)?, &salt, object.info().id)))
}

impl FrameReader<'_> {
    /// What `check` makes of the first bytes of `range` that it accepts.
    fn fetch<T>(
        &self,
        range: Range<usize>,
        mut check: impl FnMut(&Window) -> std::result::Result<T, Invalid>,
    ) -> Result<T> {
        let PlainReader { cluster, catalog, reader, .. } = self.parent;
        let object = self.object;
        let (window, meter) = match self.via {
            Via::Cache(read_ahead) => (reader.read(object, range.clone(), read_ahead)?, None),
            Via::Nodes(meter) => {
                (reader.read_without(object, range.clone(), MemberSet::EMPTY, meter)?, meter)
            }
        };
        if let Ok(found) = check(&window) {
            return Ok(found);
        } else if self.key.is_none() {
            return Err(Error::Unreadable);
        }
        reader.forget(object);
        let state = catalog.replica_state(object);
        let holders = state.possible() & cluster.members().readable();
        let needed = object.coder().map_or(1, |coder| coder.code().layout().k());
        for excluded in suspects(holders, state.damaged, needed) {
            let window = reader.read_without(object, range.clone(), excluded, meter);
            if let Some(found) = window.ok().and_then(|window| check(&window).ok()) {
                self.met_forgery.set(self.met_forgery.get() || !state.damaged.includes(excluded));
                return Ok(found);
            }
        }
        Err(Error::Unreadable)
    }

    /// Reads either copy of the index. `keep` is given its stored bytes.
    fn read_index(&self, mut keep: impl FnMut(&Window, Range<usize>)) -> Result<Frames> {
        let Some(places) = self.shape.index_places() else { return Ok(Frames::even(self.shape)) };
        let mut read = |place: Range<usize>| {
            self.fetch(place.clone(), |window| {
                let source = |at, out: &mut [u8]| window.copy(at, out);
                let frames =
                    Frames::from_index(self.shape, &source, place.start, self.key.as_ref());
                frames.inspect(|_| keep(window, place.clone()))
            })
        };
        let [first, second] = places;
        read(first).or_else(|_| read(second))
    }

    fn frames(&self) -> Result<Frames> {
        if let Some(frames) = self.parent.known_frames(self.object, self.shape) {
            return Ok(frames);
        }
        let frames = self.read_index(|_, _| {})?;
        self.parent.indexes.insert(self.object.info().id, frames.clone());
        Ok(frames)
    }

    /// Fills `out` with the data from `offset` on. `keep` is given the stored bytes.
    fn read(
        &self,
        frames: &Frames,
        offset: usize,
        out: &mut [u8],
        mut keep: impl FnMut(&Window, Range<usize>),
    ) -> Result<()> {
        let stored = frames.stored(&(offset..offset + out.len()));
        self.fetch(stored.clone(), |window| {
            let source = |at, out: &mut [u8]| window.copy(at, out);
            frames
                .decode(&source, self.key.as_ref(), offset, out)
                .map(|()| keep(window, stored.clone()))
        })
    }
}

impl PlainReader {
    pub fn new(cluster: Arc<Cluster>, catalog: Arc<Catalog>) -> PlainReader {
        let settings = cluster.settings();
        let fetcher = Fetcher::new(cluster.clone(), catalog.clone());
        let reader = Arc::new(ChunkReader::new(fetcher, settings, cluster.io().runtime().clone()));
        let indexes = Indexes::new(settings.cache_bytes / 4);
        PlainReader { cluster, catalog, reader, indexes }
    }

    /// `None` for an object without frames.
    fn frame_reader<'a>(
        &'a self,
        object: &'a Pin,
        via: Via<'a>,
    ) -> Result<Option<FrameReader<'a>>> {
        let Some(shape) = Shape::of(object.info()) else { return Ok(None) };
        let key = key_of(object, &self.cluster)?;
        Ok(Some(FrameReader {
            parent: self,
            object,
            shape,
            key,
            via,
            met_forgery: Cell::new(false),
        }))
    }

    /// One attempt to fill `out` with the data from `offset` on. Says whether some node has forged
    /// bytes, and has yet to be found out.
    pub fn read(
        &self,
        object: &Pin,
        offset: usize,
        out: &mut [u8],
        read_ahead: ReadAhead,
    ) -> Result<bool> {
        let Some(frame_reader) = self.frame_reader(object, Via::Cache(read_ahead))? else {
            self.reader.read(object, offset..offset + out.len(), read_ahead)?.copy(offset, out);
            return Ok(false);
        };
        frame_reader.read(&frame_reader.frames()?, offset, out, |_, _| {})?;
        Ok(frame_reader.met_forgery.get())
    }

    /// `None` for an object without frames.
    pub fn frames(&self, object: &Pin) -> Result<Option<Frames>> {
        self.frame_reader(object, Via::Cache(ReadAhead::Exact))?
            .map(|frame_reader| frame_reader.frames())
            .transpose()
    }

    /// Its frames, if that takes no read.
    fn known_frames(&self, object: &Object, shape: Shape) -> Option<Frames> {
        let info = object.info();
        if info.is_compressed() { self.indexes.get(info.id) } else { Some(Frames::even(shape)) }
    }

    /// `None` unless a single call gets `range` of the data.
    pub fn direct(
        &self,
        object: &Pin,
        range: Range<usize>,
        read_ahead: ReadAhead,
    ) -> Option<(Direct, Task)> {
        let mut framing = None;
        let mut stored = range;
        if let Some(shape) = Shape::of(object.info()) {
            let frames = self.known_frames(object, shape)?;
            stored = frames.stored(&stored);
            framing = Some((frames, key_of(object, &self.cluster).ok()?));
        }
        if self.reader.bypasses_cache(object, stored.clone(), read_ahead) {
            Direct::new(self.reader.fetcher(), object, stored, framing)
        } else {
            None
        }
    }

    pub fn trim_cache(&self) {
        self.reader.trim_cache();
    }

    pub fn must_decode(&self, object: &Object) -> bool {
        self.reader.fetcher().must_decode(object)
    }

    pub fn prefetch(self: &Arc<Self>, object: &Pin, range: Range<usize>) {
        let Some(shape) = Shape::of(object.info()) else {
            return self.reader.prefetch(object, range);
        };
        if let Some(frames) = self.known_frames(object, shape) {
            return self.reader.prefetch(object, frames.stored(&range));
        }
        let this = self.clone();
        let object = object.clone();
        // If the index cannot be had, the read itself will say so.
        self.cluster.io().runtime().spawn(Box::new(move || {
            if let Ok(Some(frames)) = this.frames(&object) {
                this.reader.prefetch(&object, frames.stored(&range));
            }
        }));
    }

    /// Reads all of an object from the nodes. `None` if it has no frames.
    pub fn salvage(&self, object: &Pin, meter: Option<&Meter>) -> Option<Salvage> {
        let shape = Shape::of(object.info())?;
        let info = object.info();
        let mut stored = vec![0; info.stored_len() as usize];
        let mut keep =
            |window: &Window, range: Range<usize>| window.copy(range.start, &mut stored[range]);
        let mut index = Vec::new();
        let frame_reader = self.frame_reader(object, Via::Nodes(meter)).ok().flatten();
        let frames = frame_reader.as_ref().and_then(|frame_reader| {
            let keep_index = |window: &Window, range: Range<usize>| {
                index.resize(range.len(), 0);
                window.copy(range.start, &mut index);
            };
            frame_reader.read_index(keep_index).ok()
        });
        let Some((frame_reader, frames)) = frame_reader.zip(frames) else {
            let gaps = std::iter::once(0..stored.len()).collect();
            let unreadable = std::iter::once(0..info.len).collect();
            return Some(Salvage { stored, gaps, unreadable });
        };
        let mut data = vec![0; BATCH * FRAME];
        let mut lost = Vec::new();
        for first in (0..shape.count()).step_by(BATCH) {
            let mut read = |range: &Range<usize>| {
                frame_reader.read(&frames, range.start, &mut data[..range.len()], &mut keep)
            };
            let batch = first..shape.count().min(first + BATCH);
            if read(&shape.data(&batch)).is_err() {
                let each = batch.map(|frame| shape.data(&(frame..frame + 1)));
                lost.extend(each.filter(|range| read(range).is_err()));
            }
        }
        for place in shape.index_places().into_iter().flatten() {
            stored[place].copy_from_slice(&index);
        }
        let gaps = lost.iter().map(|range| frames.stored(range)).collect();
        let unreadable =
            lost.into_iter().map(|range| range.start as u64..range.end as u64).collect();
        Some(Salvage { stored, gaps, unreadable })
    }
}
