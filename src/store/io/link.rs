//! The connection to one location, and the counters that all calls over it share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use super::metered::Metered;
use super::reserve::{Claim, Reserve};
use super::stats::Stats;
use crate::node::block::BLOCK;
use crate::node::{self, Location, Node, Progress, WriterId};

pub struct Link {
    location: Location,
    node: Metered,
    running: AtomicUsize,
    stalled: AtomicUsize,
    /// Raised when one waiter gives up, so that the others need not wait as well.
    give_ups: AtomicU64,
    silent: AtomicBool,
    written: AtomicU64,
    changed: AtomicBool,
    reserve: Reserve,
}

impl Link {
    pub(super) fn new(location: Location, node: Metered) -> Link {
        let (running, stalled, give_ups, silent, written, changed, reserve) = Default::default();
        Link { location, node, running, stalled, give_ups, silent, written, changed, reserve }
    }

    pub fn location(&self) -> &Location {
        &self.location
    }

    /// The number of records at which a journal there becomes costly to read back.
    pub fn journal_records(&self) -> u64 {
        self.node.journal_records()
    }

    /// The bytes sent there so far, to correct free space between probes.
    pub fn written(&self) -> u64 {
        self.written.load(Ordering::Relaxed)
    }

    pub fn add_written(&self, bytes: u64) {
        self.written.fetch_add(bytes, Ordering::Relaxed);
        self.note_change();
    }

    /// Notes that its last probe is out of date.
    pub fn note_change(&self) {
        self.changed.store(true, Ordering::SeqCst);
    }

    pub fn has_changed(&self) -> bool {
        self.changed.load(Ordering::SeqCst)
    }

    /// To be called before a probe. Returns [`Link::written`].
    pub fn begin_probe(&self) -> u64 {
        self.changed.store(false, Ordering::SeqCst);
        self.written()
    }

    pub fn stats(&self) -> Stats {
        self.node.stats()
    }

    pub fn reserve(&self) -> &Reserve {
        &self.reserve
    }

    /// Makes `write`, which stores `len` bytes, a call that uses the reserve if the disk is full.
    pub fn with_reserve<W>(
        self: &Arc<Self>,
        len: u64,
        claim: Claim,
        write: W,
    ) -> impl FnOnce(&dyn Node, &Progress) -> node::Result<()> + use<W>
    where
        W: Fn(&dyn Node, &Progress) -> node::Result<()>,
    {
        let link = self.clone();
        move |node, progress| {
            link.reserve.write((node, progress), (len, claim), || write(node, progress))
        }
    }

    /// The call that stores `writer`'s fence, which a full disk must take too.
    pub fn promise(
        self: &Arc<Self>,
        writer: WriterId,
    ) -> impl FnOnce(&dyn Node, &Progress) -> node::Result<()> + use<> {
        self.with_reserve(BLOCK as u64, Claim::All, move |node, progress| {
            node.promise(writer, progress)
        })
    }

    /// The calls that are running, also those that nobody waits for any more.
    pub fn load(&self) -> usize {
        self.running.load(Ordering::Relaxed)
    }

    /// Whether a call has missed its deadline, and none has succeeded since.
    pub fn is_silent(&self) -> bool {
        self.silent.load(Ordering::Relaxed)
    }

    /// Whether some call has been without progress for a good part of the deadline.
    pub fn is_stalled(&self) -> bool {
        self.stalled.load(Ordering::Relaxed) > 0
    }

    pub(super) fn is_prompt(&self) -> bool {
        !self.is_stalled() && !self.is_silent()
    }

    /// Counts a call from now on, and returns what makes it.
    pub(super) fn begin<T, C>(
        self: &Arc<Self>,
        call: C,
    ) -> impl FnOnce() -> node::Result<T> + use<T, C>
    where
        C: FnOnce(&dyn Node) -> node::Result<T>,
    {
        self.running.fetch_add(1, Ordering::Relaxed);
        let link = self.clone();
        move || {
            let result = call(&link.node);
            link.running.fetch_sub(1, Ordering::Relaxed);
            if result.is_ok() {
                link.silent.store(false, Ordering::Relaxed);
            }
            result
        }
    }

    pub(super) fn give_ups(&self) -> u64 {
        self.give_ups.load(Ordering::Relaxed)
    }

    pub(super) fn give_up(&self) {
        self.give_ups.fetch_add(1, Ordering::Relaxed);
        self.silent.store(true, Ordering::Relaxed);
    }
}

/// Counts toward [`Link::is_stalled`] while it lives.
pub(super) struct Stall(Arc<Link>);

impl Stall {
    pub fn new(link: &Arc<Link>) -> Stall {
        link.stalled.fetch_add(1, Ordering::Relaxed);
        Stall(link.clone())
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        self.0.stalled.fetch_sub(1, Ordering::Relaxed);
    }
}
