//! Reading a file's bytes, and finding its holes.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::paths;
use super::streams::{Ahead, LONG_EXTENT, SLACK, Streams};
use super::write::regular_file;
use crate::fs::cache::{ReadCache, Use};
use crate::fs::error::{Error, Result};
use crate::fs::log::Sealed;
use crate::fs::state::{FsState, SharedState, View, stored};
use crate::node::{Buffer, SmallRead};
use crate::store::{Cause, Direct, Pin, ReadAhead, Store, Task, parallel};
use crate::tree::{Extent, Ino, Malformed};

enum Source {
    Open,
    Sealed(Arc<Sealed>),
    Segment(Pin),
    /// A segment of the read cache, and the original with the offset there.
    Copy(Pin, Box<(Pin, u64)>),
}

impl Source {
    /// The one on the nodes that is read first.
    fn segment(&self) -> Option<&Pin> {
        match self {
            Source::Segment(segment) | Source::Copy(segment, _) => Some(segment),
            Source::Open | Source::Sealed(_) => None,
        }
    }
}

/// A run of a file's bytes, at `offset` in one source. In the open segment, that is the address.
struct Run {
    file: Range<u64>,
    source: Source,
    offset: u64,
    read_ahead: ReadAhead,
    /// Whether it wakes bulk nodes that have fast ones in front.
    is_miss: bool,
}

impl Run {
    fn len(&self) -> u64 {
        self.file.end - self.file.start
    }

    /// The open segment is read under the lock instead.
    fn read(&self, store: &Store, out: &mut [u8]) -> Result<()> {
        match &self.source {
            Source::Open => Ok(()),
            Source::Sealed(sealed) => Ok(sealed.read(self.offset, out, self.read_ahead)?),
            Source::Segment(segment) => {
                Ok(store.reader().read_patiently(segment, self.offset, out, self.read_ahead)?)
            }
            Source::Copy(copy, original) => {
                // The store has noted why a copy fails, and the cache then drops it.
                if store.reader().read(copy, self.offset, out, self.read_ahead).is_err() {
                    store.wakes().note(Cause::Read);
                    store.reader().read_patiently(&original.0, original.1, out, self.read_ahead)?;
                }
                Ok(())
            }
        }
    }
}

/// The part of `out`, which starts at `start` in the file, that holds `range`.
fn part<'a>(out: &'a mut [u8], start: u64, range: &Range<u64>) -> &'a mut [u8] {
    &mut out[(range.start - start) as usize..(range.end - start) as usize]
}

/// A read that knows where its bytes are, and has yet to get those that are on the nodes.
pub struct Read {
    store: Arc<Store>,
    /// Where `out` starts in the file.
    start: u64,
    out: Buffer,
    runs: Vec<Run>,
    /// Holds bulk transfers back, unless this is part of a stream.
    small: Option<SmallRead>,
}

impl Read {
    /// Whether it can be finished with no wait.
    pub fn is_ready(&self) -> bool {
        self.runs.is_empty()
    }

    /// The one call that gets the rest, if there is such a one, for the caller to make.
    pub fn direct(&self) -> Option<(Direct, Task)> {
        let [run] = &self.runs[..] else { return None };
        self.store.reader().direct(run.source.segment()?, run.offset, run.len(), run.read_ahead)
    }

    /// The bytes, once that call has been made, or else the read as it was.
    pub fn finish_with(mut self, direct: Direct) -> std::result::Result<Buffer, Read> {
        let run = &self.runs[0];
        let is_filled = direct.finish(run.offset, part(&mut self.out, self.start, &run.file));
        if is_filled { Ok(self.out) } else { Err(self) }
    }

    pub fn finish(self) -> Result<Buffer> {
        let Read { store, start, mut out, runs, small: _small } = self;
        if runs.len() <= 4 {
            runs.iter().try_for_each(|run| run.read(&store, part(&mut out, start, &run.file)))?;
            return Ok(out);
        }
        // A file that was written at random is spread over all the nodes.
        let runtime = store.runtime().clone();
        let results = parallel(&*runtime, 8, runs, move |run| {
            let mut bytes = vec![0; run.len() as usize];
            run.read(&store, &mut bytes).map(|()| (run.file, bytes))
        });
        for result in results {
            let (file, bytes) = result?;
            part(&mut out, start, &file).copy_from_slice(&bytes);
        }
        Ok(out)
    }
}

pub struct Reader {
    store: Arc<Store>,
    state: Arc<SharedState>,
    cache: Arc<ReadCache>,
    streams: Mutex<Streams>,
}

impl Reader {
    pub fn new(store: Arc<Store>, state: Arc<SharedState>, cache: Arc<ReadCache>) -> Reader {
        Reader { store, state, cache, streams: Mutex::default() }
    }

    /// Where the data at the first of `addresses` is: its source, its offset there, and the address
    /// at which that source ends.
    fn locate(&self, state: &FsState, addresses: Range<u64>) -> Result<(Source, u64, u64)> {
        const STRAY: Malformed = Malformed("extent");
        let address = addresses.start;
        if address >= state.log().open_from() {
            return Ok((Source::Open, address, addresses.end));
        }
        if let Some(sealed) =
            state.log().sealed().find(|sealed| sealed.addresses().contains(&address))
        {
            let Range { start, end } = *sealed.addresses();
            return Ok((Source::Sealed(sealed.clone()), address - start, end));
        }
        let span = state.tree().table.spans(address).next().transpose()?;
        let span =
            span.filter(|span| span.addresses.contains(&address)).ok_or(STRAY)?.clip(&addresses);
        let segment = self.store.catalog().segment(span.segment).ok_or(STRAY)?;
        Ok((Source::Segment(segment), span.offset, span.addresses.end))
    }

    /// The same, where the read cache comes before the bulk nodes. It also says whether that has missed.
    /// A read that is only ahead has no `Use`.
    fn locate_nearest(
        &self,
        state: &FsState,
        addresses: Range<u64>,
        read: Option<Use>,
    ) -> Result<((Source, u64, u64), bool)> {
        let found = self.locate(state, addresses.clone())?;
        let (Source::Segment(segment), offset, until) = &found else { return Ok((found, false)) };
        if state.tree().recovery.is_none() || self.store.is_fast(segment.info()) {
            return Ok((found, false));
        }
        let Some((copy, at, end)) = self.cache.find(addresses.start, read) else {
            read.inspect(|&read| self.cache.note_miss(addresses.start..*until, read));
            return Ok((found, true));
        };
        Ok(((Source::Copy(copy, (segment.clone(), *offset).into()), at, end.min(*until)), false))
    }

    /// Adds the runs of `extent`. `locate` finds the first of some addresses, and says whether the cache has missed.
    fn resolve(
        extent: Extent,
        read_ahead: ReadAhead,
        locate: impl Fn(Range<u64>) -> Result<((Source, u64, u64), bool)>,
        runs: &mut Vec<Run>,
    ) -> Result<()> {
        let Range { start: mut address, end } = extent.addresses();
        while address < end {
            let ((source, offset, until), is_miss) = locate(address..end)?;
            let start = extent.offset + (address - extent.address);
            let len = until.min(end) - address;
            runs.push(Run { file: start..start + len, source, offset, read_ahead, is_miss });
            address += len;
        }
        Ok(())
    }

    /// What to read ahead in a file. A decode takes a whole segment, so all that the stream needs of
    /// such a one is read with it, and not a second time later.
    fn runs_ahead(&self, state: &FsState, view: &View, ahead: &Ahead) -> Result<Vec<Run>> {
        let range = &ahead.range;
        let mut runs = Vec::new();
        for extent in view.files.extents_in(view.ino, range)? {
            if extent.len < LONG_EXTENT {
                continue;
            }
            let wanted = extent.clip(range);
            Self::resolve(
                wanted,
                ReadAhead::Stream,
                |at| self.locate_nearest(state, at, None),
                &mut runs,
            )?;
            let last = wanted.addresses().end - 1;
            if let (Source::Segment(segment), _, until) =
                self.locate(state, last..extent.addresses().end)?
                && (ahead.whole_segments || self.store.reader().must_decode(&segment))
                && let Some(run @ Run { source: Source::Segment(_), .. }) = runs.last_mut()
            {
                run.file.end += until - last - 1;
            }
        }
        for extent in view.files.extents_in(view.ino, &ahead.far)? {
            self.cache.fetch_ahead(extent.clip(&ahead.far).addresses());
        }
        Ok(runs)
    }

    /// The path of a file, for the log.
    fn path(&self, ino: Ino) -> Option<Vec<u8>> {
        let forest = self.state.lock().forest().clone();
        paths::of_file(&forest, ino)
            .inspect_err(|error| log::debug!("{ino:?} has no path: {error}"))
            .ok()
    }

    /// Up to `len` bytes from `offset`; fewer only where the file ends.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Buffer> {
        self.begin(ino, offset, len)?.finish()
    }

    /// The same, from the segments of the bulk nodes and from nowhere else.
    pub fn read_back(&self, ino: Ino, offset: u64, len: usize) -> Result<Buffer> {
        let state = self.state.lock();
        let view = View::of(state.forest(), ino)?;
        let size = regular_file(stored(view.files, view.ino)?)?.size;
        let range = offset.min(size)..offset.saturating_add(len as u64).min(size);
        let mut runs = Vec::new();
        for extent in view.files.extents_in(view.ino, &range)? {
            let read_ahead =
                if extent.len >= LONG_EXTENT { ReadAhead::Stream } else { ReadAhead::Nearby };
            let locate = |at| Ok((self.locate(&state, at)?, false));
            Self::resolve(extent.clip(&range), read_ahead, locate, &mut runs)?;
        }
        drop(state);
        for run in &runs {
            let segment = run
                .source
                .segment()
                .filter(|it| !self.store.is_fast(it.info()))
                .ok_or(Error::NotOnBulkNodes)?;
            if run.read_ahead == ReadAhead::Stream {
                self.store.reader().prefetch(segment, run.offset..run.offset + run.len());
            }
        }
        let mut out = Buffer::new((range.end - range.start) as usize);
        out.fill(0);
        Read { store: self.store.clone(), start: range.start, out, runs, small: None }.finish()
    }

    /// The part of a read which waits for no node.
    pub fn begin(&self, ino: Ino, offset: u64, len: usize) -> Result<Read> {
        let wanted = offset..offset.saturating_add(len as u64);
        let budget = self.store.settings().cache_bytes as u64 * 5 / 2;
        let (now, farthest) = (self.store.runtime().now(), self.cache.farthest());
        let ahead = self.streams.lock().note(ino, &wanted, now, (budget, farthest));

        let state = self.state.lock();
        let view = View::of(state.forest(), ino)?;
        let inode = regular_file(stored(view.files, view.ino)?)?;
        let range = offset.min(inode.size)..wanted.end.min(inode.size);
        let mut runs = Vec::new();
        let read = Use { file_size: inode.size, is_stream: ahead.is_some() };
        for extent in view.files.extents_in(view.ino, &range)? {
            let read_ahead = match &ahead {
                Some(_) if extent.len >= LONG_EXTENT => ReadAhead::Stream,
                None if inode.size > SLACK => ReadAhead::Exact,
                _ => ReadAhead::Nearby,
            };
            let locate = |at| self.locate_nearest(&state, at, Some(read));
            Self::resolve(extent.clip(&range), read_ahead, locate, &mut runs)?;
        }
        let later = self.runs_ahead(&state, &view, &ahead.unwrap_or_default())?;
        let mut out = Buffer::new((range.end - range.start) as usize);
        for run in runs.iter().filter(|run| matches!(run.source, Source::Open)) {
            state.log().read_open(run.offset, part(&mut out, range.start, &run.file))?;
        }
        drop(state);

        if runs.iter().chain(&later).any(|run| run.is_miss) {
            self.store.wakes().note_for(Cause::Read, || self.path(ino));
        }
        for run in later {
            if let Some(segment) = run.source.segment() {
                self.store.reader().prefetch(segment, run.offset..run.offset + run.len());
            }
        }
        let mut at = range.start;
        for run in &runs {
            part(&mut out, range.start, &(at..run.file.start)).fill(0);
            at = run.file.end;
        }
        part(&mut out, range.start, &(at..range.end)).fill(0);
        runs.retain(|run| !matches!(run.source, Source::Open));
        let is_small = runs.iter().any(|run| run.read_ahead != ReadAhead::Stream);
        let small = is_small.then(|| self.store.cluster().io().small_reads().begin());
        Ok(Read { store: self.store.clone(), start: range.start, out, runs, small })
    }

    /// The first offset from `offset` on that is data, or that is a hole. The end counts as a hole.
    pub fn seek(&self, ino: Ino, mut offset: u64, hole: bool) -> Result<u64> {
        let state = self.state.lock();
        let view = View::of(state.forest(), ino)?;
        let size = stored(view.files, view.ino)?.size;
        if offset >= size {
            return Err(Error::PastEnd);
        }
        // The next hole may be millions of extents away.
        let (frozen, ino) = (view.files.clone(), view.ino);
        drop(state);
        let mut extents = frozen.extents(ino, offset);
        if !hole {
            return Ok(extents.next().ok_or(Error::PastEnd)??.offset.max(offset));
        }
        while let Some(extent) =
            extents.next().transpose()?.filter(|extent| extent.offset <= offset)
        {
            offset = extent.end();
        }
        Ok(offset.min(size))
    }
}
