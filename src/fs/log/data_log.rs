//! The end of the log. It calls no node, so it may be used under a lock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::burst::{Burst, WINDOW};
use super::sealed::Sealed;
use super::tail::Tail;
use crate::store::{SegmentBuilder, Store, WriteClass};
use crate::tree::{Compression, Malformed};

pub struct DataLog {
    store: Arc<Store>,
    /// The open segment's first address. Its bytes are here too, for a reader, which has no builder.
    tail: Tail,
    open: Option<SegmentBuilder>,
    opened_at: Duration,
    burst: Burst,
    /// How much of the open segment the journal holds.
    journaled: usize,
    sealed: VecDeque<Arc<Sealed>>,
    /// Those of `sealed` that nobody has begun to send.
    unsent: Vec<Arc<Sealed>>,
}

impl DataLog {
    pub fn new(store: Arc<Store>, tail: Tail) -> DataLog {
        DataLog {
            opened_at: Duration::ZERO,
            burst: Burst::at(store.runtime().now(), tail.base),
            store,
            tail,
            open: None,
            journaled: 0,
            sealed: VecDeque::new(),
            unsent: Vec::new(),
        }
    }

    /// Puts the data that rode in the journal into an open segment, for a writer to add to.
    pub fn resume(&mut self) {
        let bytes = std::mem::take(&mut self.tail.bytes);
        self.journaled = bytes.len();
        self.append(&bytes, None);
    }

    /// Takes in the tail of a record that another process has written.
    pub fn follow(&mut self, tail: Tail) -> Result<(), Malformed> {
        self.tail.extend(tail)
    }

    /// The first address of the open segment.
    pub fn open_from(&self) -> u64 {
        self.tail.base
    }

    pub fn open_len(&self) -> usize {
        self.open.as_ref().map_or(self.tail.bytes.len(), SegmentBuilder::len)
    }

    /// What can be appended without a new segment.
    pub fn room(&self) -> usize {
        self.open.as_ref().map_or(0, SegmentBuilder::room)
    }

    /// The next address to be handed out.
    pub fn end(&self) -> u64 {
        self.tail.base + self.open_len() as u64
    }

    /// Whether the open segment is in a stripe set that is on its way out.
    pub fn is_outdated(&self) -> bool {
        self.open.as_ref().is_some_and(|builder| self.store.writer().will_be_outdated(builder))
    }

    /// Whether a long stream is going straight to the bulk nodes.
    pub fn is_spilling(&self) -> bool {
        let burst = self.burst.len(self.store.runtime().now(), self.end());
        self.store.writer().class_for(burst) != WriteClass::Fast
    }

    /// Whether a commit would have to store a segment first, where `limit` bytes ride in a record.
    pub fn is_ahead_of_commits(&self, limit: usize) -> bool {
        self.unstored().next().is_some() || self.open_len().saturating_sub(self.journaled) > limit
    }

    /// All its bytes, on the nodes or not.
    pub fn len(&self) -> u64 {
        self.end() - self.sealed.front().map_or(self.tail.base, |sealed| sealed.addresses().start)
    }

    /// The oldest first.
    pub fn sealed(&self) -> impl Iterator<Item = &Arc<Sealed>> {
        self.sealed.iter()
    }

    /// Segments whose only copy is in memory.
    pub fn unstored(&self) -> impl Iterator<Item = &Arc<Sealed>> {
        self.sealed().filter(|sealed| !sealed.is_stored())
    }

    /// Bytes that have been accepted and have yet to take room on the nodes.
    pub fn waiting(&self) -> u64 {
        let lens = self.unstored().map(|sealed| sealed.addresses().end - sealed.addresses().start);
        self.open_len() as u64 + lens.sum::<u64>()
    }

    /// Returns the address of the first byte. `compression` is the dataset's, if it has one of its own.
    pub fn append(&mut self, mut bytes: &[u8], compression: Option<Compression>) -> u64 {
        let address = self.end();
        while !bytes.is_empty() {
            let builder = self.open.get_or_insert_with(|| {
                self.opened_at = self.store.runtime().now();
                self.burst.note(self.opened_at, self.tail.base);
                let burst = self.burst.len(self.opened_at, self.tail.base);
                self.store.writer().new_segment(self.store.writer().class_for(burst))
            });
            builder.compress_as(compression);
            bytes = &bytes[builder.append(bytes)..];
            if builder.room() == 0 {
                self.seal();
            }
        }
        address
    }

    /// Closes the open segment, if there is one.
    pub fn seal(&mut self) {
        let Some(builder) = self.open.take() else { return };
        let is_streamed =
            builder.room() == 0 && self.store.runtime().now() < self.opened_at + WINDOW;
        let sealed =
            Arc::new(Sealed::new(self.store.clone(), self.tail.base, builder, is_streamed));
        self.tail.base = sealed.addresses().end;
        self.journaled = 0;
        self.sealed.push_back(sealed.clone());
        self.unsent.push(sealed);
    }

    /// The segments that the caller must now begin to send.
    pub fn take_unsent(&mut self) -> Vec<Arc<Sealed>> {
        std::mem::take(&mut self.unsent)
    }

    /// Lets go of the oldest segment, which the table covers now.
    pub fn pop(&mut self, sealed: &Arc<Sealed>) {
        let oldest = self.sealed.pop_front();
        assert!(
            oldest.is_some_and(|oldest| Arc::ptr_eq(&oldest, sealed)),
            "segments enter the table in order"
        );
        assert!(sealed.is_stored(), "the table names only what is on the nodes");
    }

    /// Reads from the open segment, which must hold the addresses.
    pub fn read_open(&self, address: u64, out: &mut [u8]) -> Result<(), Malformed> {
        let offset = address - self.tail.base;
        if offset.saturating_add(out.len() as u64) > self.open_len() as u64 {
            return Err(Malformed("extent"));
        }
        match &self.open {
            Some(builder) => builder.read(offset as usize, out),
            None => out.copy_from_slice(&self.tail.bytes[offset as usize..][..out.len()]),
        }
        Ok(())
    }

    /// What the next record must carry: all of the open segment if it starts a journal, and else
    /// what the journal lacks. Above `limit` the segment is sealed instead.
    pub fn cut(&mut self, new_journal: bool, limit: usize) -> Tail {
        if new_journal {
            self.journaled = 0;
        }
        if self.open_len() - self.journaled > limit {
            self.seal();
        }
        let mut tail =
            Tail { base: self.tail.base, offset: self.journaled as u64, bytes: Vec::new() };
        if let Some(builder) = &self.open {
            tail.bytes = vec![0; builder.len() - self.journaled];
            builder.read(self.journaled, &mut tail.bytes);
            self.journaled = builder.len();
        }
        tail
    }
}
