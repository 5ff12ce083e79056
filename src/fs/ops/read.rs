//! Reading a file's bytes, and finding its holes.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::streams::{LONG_EXTENT, SLACK, Streams};
use crate::fs::error::{Error, Result};
use crate::fs::log::Sealed;
use crate::fs::state::{Shared, State, View, stored};
use crate::node::Buffer;
use crate::store::{Data, Pin, Reach, parallel};
use crate::tree::{Extent, FileKind, Ino, Malformed};

enum Source {
    Open,
    Sealed(Arc<Sealed>),
    Segment(Pin),
}

/// A run of a file's bytes, at `offset` in one source. In the open segment, that is the address.
struct Run {
    file: Range<u64>,
    source: Source,
    offset: u64,
    reach: Reach,
}

impl Run {
    fn len(&self) -> u64 {
        self.file.end - self.file.start
    }

    /// The open segment is read under the lock instead.
    fn read(&self, data: &Data, out: &mut [u8]) -> Result<()> {
        match &self.source {
            Source::Open => Ok(()),
            Source::Sealed(sealed) => Ok(sealed.read(self.offset, out, self.reach)?),
            Source::Segment(segment) => {
                Ok(data.read_patiently(segment, self.offset, out, self.reach)?)
            }
        }
    }
}

/// The part of `out`, which starts at `start` in the file, that holds `range`.
fn part<'a>(out: &'a mut [u8], start: u64, range: &Range<u64>) -> &'a mut [u8] {
    &mut out[(range.start - start) as usize..(range.end - start) as usize]
}

pub struct Reader {
    data: Arc<Data>,
    state: Arc<Shared>,
    streams: Mutex<Streams>,
}

impl Reader {
    pub fn new(data: Arc<Data>, state: Arc<Shared>) -> Reader {
        Reader { data, state, streams: Mutex::default() }
    }

    /// Where the data at the first of `addresses` is: its source, its offset there, and the address
    /// at which that source ends.
    fn locate(&self, state: &State, addresses: Range<u64>) -> Result<(Source, u64, u64)> {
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
        let segment = self.data.segment(span.segment).ok_or(STRAY)?;
        Ok((Source::Segment(segment), span.offset, span.addresses.end))
    }

    fn resolve(
        &self,
        state: &State,
        extent: Extent,
        reach: Reach,
        runs: &mut Vec<Run>,
    ) -> Result<()> {
        let Range { start: mut address, end } = extent.addresses();
        while address < end {
            let (source, offset, until) = self.locate(state, address..end)?;
            let start = extent.offset + (address - extent.address);
            let len = until.min(end) - address;
            runs.push(Run { file: start..start + len, source, offset, reach });
            address += len;
        }
        Ok(())
    }

    /// Up to `len` bytes from `offset`; fewer only where the file ends.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Buffer> {
        let wanted = offset..offset.saturating_add(len as u64);
        // A decode needs the whole segment, so the cache must hold one on each side of the window.
        let budget = self.data.settings().cache_bytes as u64 / 4;
        let ahead = self.streams.lock().note(ino, &wanted, self.data.runtime().now(), budget);

        let state = self.state.lock();
        let view = View::of(state.tree(), ino)?;
        let inode = stored(view.files, view.ino)?;
        match inode.kind() {
            FileKind::File => {}
            FileKind::Directory => return Err(Error::IsDirectory),
            _ => return Err(Error::Invalid),
        }
        let range = offset.min(inode.size)..wanted.end.min(inode.size);
        let mut runs = Vec::new();
        let mut later = Vec::new();
        for extent in view.files.extents_in(view.ino, &range)? {
            let reach = match &ahead {
                Some(_) if extent.len >= LONG_EXTENT => Reach::Stream,
                None if inode.size > SLACK => Reach::Exact,
                _ => Reach::Nearby,
            };
            self.resolve(&state, extent.clip(&range), reach, &mut runs)?;
        }
        let ahead = ahead.unwrap_or_default();
        for extent in view.files.extents_in(view.ino, &ahead)? {
            if extent.len >= LONG_EXTENT {
                self.resolve(&state, extent.clip(&ahead), Reach::Stream, &mut later)?;
            }
        }
        let mut out = Buffer::new((range.end - range.start) as usize);
        for run in runs.iter().filter(|run| matches!(run.source, Source::Open)) {
            state.log().read_open(run.offset, part(&mut out, range.start, &run.file))?;
        }
        drop(state);

        for run in later {
            if let Source::Segment(segment) = &run.source {
                self.data.prefetch(segment, run.offset..run.offset + run.len());
            }
        }
        self.fill(&mut out, range, runs)?;
        Ok(out)
    }

    /// Reads `runs` into `out`, which holds `range` of the file, and zeroes the holes between them.
    fn fill(&self, out: &mut [u8], range: Range<u64>, mut runs: Vec<Run>) -> Result<()> {
        let mut at = range.start;
        for run in &runs {
            part(out, range.start, &(at..run.file.start)).fill(0);
            at = run.file.end;
        }
        part(out, range.start, &(at..range.end)).fill(0);
        runs.retain(|run| !matches!(run.source, Source::Open));
        if runs.len() <= 4 {
            return runs
                .iter()
                .try_for_each(|run| run.read(&self.data, part(out, range.start, &run.file)));
        }
        // A file that was written at random is spread over all the nodes.
        let data = self.data.clone();
        let results = parallel(&**self.data.runtime(), 8, runs, move |run| {
            let mut bytes = vec![0; run.len() as usize];
            run.read(&data, &mut bytes).map(|()| (run.file, bytes))
        });
        for result in results {
            let (file, bytes) = result?;
            part(out, range.start, &file).copy_from_slice(&bytes);
        }
        Ok(())
    }

    /// The first offset from `offset` on that is data, or that is a hole. The end counts as a hole.
    pub fn seek(&self, ino: Ino, mut offset: u64, hole: bool) -> Result<u64> {
        let state = self.state.lock();
        let view = View::of(state.tree(), ino)?;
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
