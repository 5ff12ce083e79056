//! Reading a file's bytes, finding its holes, and reading ahead of a stream.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::data::Sealed;
use super::{Error, Fs, Result, State, stored};
use crate::node::Buffer;
use crate::store::{Object, Reach, Store, parallel};
use crate::tree::{Extent, FileKind, Ino, Malformed};

/// A shorter extent is not worth a whole chunk of its own.
const LONG_EXTENT: u64 = 256 << 10;
/// The kernel's own read-ahead arrives out of order by about this much.
const SLACK: u64 = 4 << 20;
const STREAMS: usize = 16;

struct Stream {
    ino: Ino,
    next: u64,
    /// Bytes read in sequence so far.
    run: u64,
    fetched_to: u64,
    last: Duration,
}

/// The files that were read last, the latest first.
#[derive(Default)]
pub struct Streams(VecDeque<Stream>);

impl Streams {
    /// Notes a read. If it is part of a stream, returns what to read ahead, which may be nothing.
    fn note(
        &mut self,
        ino: Ino,
        read: &Range<u64>,
        now: Duration,
        budget: u64,
    ) -> Option<Range<u64>> {
        let len = read.end - read.start;
        let follows = |stream: &Stream| {
            stream.ino == ino
                && (stream.next == read.start
                    || len >= 64 << 10 && stream.next.abs_diff(read.start) <= SLACK)
        };
        let known = self.0.iter().position(follows).and_then(|at| self.0.remove(at));
        let mut stream = known.unwrap_or(Stream { ino, next: 0, run: 0, fetched_to: 0, last: now });
        (stream.next, stream.run, stream.last) = (stream.next.max(read.end), stream.run + len, now);
        let mut ahead = None;
        if stream.run > len && stream.run >= LONG_EXTENT {
            let busy = |other: &&Stream| {
                other.run >= SLACK && other.last + Duration::from_millis(500) > now
            };
            let window =
                (4 * stream.run).min(budget / (1 + self.0.iter().filter(busy).count() as u64));
            let from = stream.fetched_to.max(read.end);
            stream.fetched_to = from.max(stream.next.saturating_add(window));
            ahead = Some(from..stream.fetched_to);
        }
        self.0.truncate(STREAMS - 1);
        self.0.push_front(stream);
        ahead
    }
}

#[derive(Clone)]
enum Source {
    Open,
    Sealed(Arc<Sealed>),
    /// Holding it keeps it on the nodes, even if cleaning moves its data.
    Segment(Arc<Object>),
}

/// A run of a file's bytes, at `offset` in one source. In the open segment, that is the address.
#[derive(Clone)]
struct Run {
    file: Range<u64>,
    source: Source,
    offset: u64,
    reach: Reach,
}

impl Run {
    fn read(&self, store: &Arc<Store>, out: &mut [u8]) -> Result<()> {
        match &self.source {
            Source::Open => Ok(()),
            Source::Sealed(sealed) => sealed.read(store, self.offset, out, self.reach),
            Source::Segment(segment) => {
                Ok(store.read_patiently(segment, self.offset, out, self.reach)?)
            }
        }
    }
}

impl State {
    fn resolve(
        &self,
        store: &Store,
        extent: Extent,
        reach: Reach,
        runs: &mut Vec<Run>,
    ) -> Result<()> {
        const STRAY: Malformed = Malformed("extent");
        let Range { start: mut address, end } = extent.addresses();
        while address < end {
            let sealed = self.data.sealed.iter().find(|sealed| sealed.addresses.contains(&address));
            let (source, offset, until) = if address >= self.data.tail.base {
                (Source::Open, address, end)
            } else if let Some(sealed) = sealed {
                (
                    Source::Sealed(sealed.clone()),
                    address - sealed.addresses.start,
                    sealed.addresses.end,
                )
            } else {
                let span = self.tree.table.spans(address).next().transpose()?;
                let span = span
                    .filter(|span| span.addresses.contains(&address))
                    .ok_or(STRAY)?
                    .clip(&(address..end));
                (
                    Source::Segment(store.segment(span.segment).ok_or(STRAY)?),
                    span.offset,
                    span.addresses.end,
                )
            };
            let (start, len) =
                (extent.offset + (address - extent.address), until.min(end) - address);
            runs.push(Run { file: start..start + len, source, offset, reach });
            address += len;
        }
        Ok(())
    }
}

impl Fs {
    /// Up to `len` bytes from `offset`; fewer only where the file ends.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Buffer> {
        let wanted = offset..offset.saturating_add(len as u64);
        // A decode needs the whole segment, so the cache must hold one on each side of the window.
        let budget = self.store.settings().cache_bytes as u64 / 4;
        let ahead = self.streams.lock().note(ino, &wanted, self.store.runtime().now(), budget);

        let state = self.state.lock();
        let view = state.view(ino)?;
        let inode = stored(view.files, view.ino)?;
        match inode.kind() {
            FileKind::File => {}
            FileKind::Directory => return Err(Error::IsDirectory),
            _ => return Err(Error::Invalid),
        }
        let range = offset.min(inode.size)..wanted.end.min(inode.size);
        let (mut runs, mut later) = (Vec::new(), Vec::new());
        for extent in view.files.extents_in(view.ino, &range)? {
            let reach = match &ahead {
                Some(_) if extent.len >= LONG_EXTENT => Reach::Stream,
                None if inode.size > SLACK => Reach::Exact,
                _ => Reach::Nearby,
            };
            state.resolve(&self.store, extent.clip(&range), reach, &mut runs)?;
        }
        let ahead = ahead.unwrap_or_default();
        for extent in view
            .files
            .extents_in(view.ino, &ahead)?
            .into_iter()
            .filter(|extent| extent.len >= LONG_EXTENT)
        {
            state.resolve(&self.store, extent.clip(&ahead), Reach::Stream, &mut later)?;
        }
        let mut out = Buffer::new((range.end - range.start) as usize);
        let place = |file: &Range<u64>| {
            (file.start - range.start) as usize..(file.end - range.start) as usize
        };
        for run in runs.iter().filter(|run| matches!(run.source, Source::Open)) {
            state.data.read_open(run.offset, &mut out[place(&run.file)])?;
        }
        drop(state);

        for Run { file, source, offset, .. } in later {
            if let Source::Segment(segment) = source {
                self.store.prefetch(&segment, offset..offset + (file.end - file.start));
            }
        }
        let mut at = range.start;
        for file in
            runs.iter().map(|run| run.file.clone()).chain(std::iter::once(range.end..range.end))
        {
            out[place(&(at..file.start))].fill(0);
            at = file.end;
        }
        runs.retain(|run| !matches!(run.source, Source::Open));
        if runs.len() <= 4 {
            runs.iter().try_for_each(|run| run.read(&self.store, &mut out[place(&run.file)]))?;
            return Ok(out);
        }
        // A file that was written at random is spread over all the nodes.
        let store = self.store.clone();
        let parts = parallel(&**self.store.runtime(), 8, runs, move |run| {
            let mut part = vec![0; (run.file.end - run.file.start) as usize];
            run.read(&store, &mut part).map(|()| (run.file, part))
        });
        for part in parts {
            let (file, part) = part?;
            out[place(&file)].copy_from_slice(&part);
        }
        Ok(out)
    }

    /// The first offset from `offset` on that is data, or that is a hole. The end counts as a hole.
    pub fn seek(&self, ino: Ino, mut offset: u64, hole: bool) -> Result<u64> {
        let state = self.state.lock();
        let view = state.view(ino)?;
        let size = stored(view.files, view.ino)?.size;
        if offset >= size {
            return Err(Error::PastEnd);
        }
        let mut extents = view.files.extents(view.ino, offset);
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
