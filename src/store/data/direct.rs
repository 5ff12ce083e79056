//! A small read that its caller makes on its own thread, which saves waking two others.
//!
//! That thread may hang with the disk. So the call is a [`Task`] of its own, and whoever watches the
//! time holds the [`Direct`], and can abandon it and read in the usual way.

use std::ops::Range;

use super::fetch::{Fetcher, HEDGE, Reads};
use super::window::Window;
use crate::crypto::Key;
use crate::node::block::PAYLOAD;
use crate::store::catalog::Pin;
use crate::store::frames::Frames;
use crate::store::io::Task;

pub struct Direct {
    fetcher: Fetcher,
    object: Pin,
    reads: Reads,
    /// Of the object's stored bytes, and of the payload of the blocks that are read.
    stored: Range<usize>,
    within: Range<usize>,
    framing: Option<(Frames, Option<Key>)>,
}

impl Direct {
    /// `None` unless one node has all of `stored`.
    pub(super) fn new(
        fetcher: &Fetcher,
        object: &Pin,
        stored: Range<usize>,
        framing: Option<(Frames, Option<Key>)>,
    ) -> Option<(Direct, Task)> {
        let (strip, range) =
            object.cut(stored.clone()).next().filter(|(_, range)| range.len() == stored.len())?;
        let blocks = range.start / PAYLOAD..range.end.div_ceil(PAYLOAD);
        let mut reads = fetcher.reads();
        let call = fetcher.copies(object, strip, &blocks).next()?(&mut reads);
        let skip = range.start % PAYLOAD;
        let within = skip..skip + range.len();
        let fetcher = fetcher.clone();
        Some((Direct { fetcher, object: object.clone(), reads, stored, within, framing }, call))
    }

    /// Once the call is made, fills `out` with the data from `offset` on, and says whether that worked.
    #[must_use]
    pub fn finish(self, offset: u64, out: &mut [u8]) -> bool {
        let piece = self.fetcher.finish(&self.object, self.reads).pop();
        let Some(piece) = piece.filter(|piece| piece.bad.is_empty()) else { return false };
        let mut window = Window::starting_at(self.stored.start);
        window.push(piece.bytes, self.within);
        let source = |at, out: &mut [u8]| window.copy(at, out);
        let Some((frames, key)) = self.framing else {
            source(offset as usize, out);
            return true;
        };
        frames.decode(&source, key.as_ref(), offset as usize, out).is_ok()
    }

    /// Whether the node has been silent for so long that another should be asked.
    pub fn is_late(&mut self) -> bool {
        self.reads.note_progress();
        self.reads.is_quiet_for(HEDGE)
    }

    pub fn abandon(self) {
        self.fetcher.abandon(&self.object, self.reads);
    }
}
