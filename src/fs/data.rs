//! File data that the table does not cover yet: the open segment, and sealed ones on their way to
//! the nodes. Addresses are handed out in order, so these hold the highest ones, end to end.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::Result;
use crate::store::{Draft, Object, Reach, Store, Stripe};
use crate::tree::Malformed;

/// The part of the open segment that rides in a record: `bytes`, at `offset` from its first address.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Tail {
    pub base: u64,
    pub offset: u64,
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

impl Tail {
    /// Adds a later record's tail to this one, which starts at offset 0.
    pub fn extend(&mut self, later: Tail) -> Result<()> {
        if later.base != self.base {
            *self = Tail { base: later.base, ..Tail::default() };
        }
        if later.offset != self.bytes.len() as u64 || later.base > i64::MAX as u64 {
            return Err(Malformed("journal data").into());
        }
        self.bytes.extend(later.bytes);
        Ok(())
    }
}

enum Stage {
    Draft(Draft),
    Coded(Stripe),
    Stored(Arc<Object>),
}

/// A segment that takes no more data.
pub struct Sealed {
    pub addresses: Range<u64>,
    /// Empty only while it is being coded, under the lock.
    stage: RwLock<Option<Stage>>,
    sending: Mutex<()>,
    stored: AtomicBool,
}

impl Sealed {
    pub fn is_stored(&self) -> bool {
        self.stored.load(Ordering::Acquire)
    }

    /// Returns once the segment is on the nodes, whoever sends it. After an error it stays in memory.
    pub fn send(&self, store: &Store) -> Result<Arc<Object>> {
        let _alone = self.sending.lock();
        let mut stage = self.stage.write();
        let stripe = match stage.take().expect("a sealed segment has a stage") {
            Stage::Draft(draft) => store.seal(draft),
            Stage::Coded(stripe) => stripe,
            Stage::Stored(object) => {
                *stage = Some(Stage::Stored(object.clone()));
                return Ok(object);
            }
        };
        *stage = Some(Stage::Coded(stripe.clone()));
        drop(stage);
        store.write(&stripe)?;
        *self.stage.write() = Some(Stage::Stored(stripe.object.clone()));
        self.stored.store(true, Ordering::Release);
        Ok(stripe.object)
    }

    pub fn read(
        &self,
        store: &Arc<Store>,
        offset: u64,
        out: &mut [u8],
        reach: Reach,
    ) -> Result<()> {
        let stage = self.stage.read();
        match stage.as_ref().expect("a sealed segment has a stage") {
            Stage::Draft(draft) => draft.read(offset as usize, out),
            Stage::Coded(stripe) => stripe.read(offset as usize, out),
            Stage::Stored(object) => {
                let object = object.clone();
                drop(stage);
                store.read_patiently(&object, offset, out, reach)?;
            }
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct Data {
    /// The open segment's first address. Its bytes are here too, for a reader, which has no draft.
    pub tail: Tail,
    open: Option<Draft>,
    /// How much of the open segment the journal holds.
    journaled: usize,
    pub sealed: VecDeque<Arc<Sealed>>,
    /// Those of `sealed` that nobody has begun to send.
    pub unsent: Vec<Arc<Sealed>>,
}

impl Data {
    pub fn new(tail: Tail) -> Data {
        Data { tail, ..Data::default() }
    }

    /// Puts the data that rode in the journal into an open segment, for a writer to add to.
    pub fn resume(&mut self, store: &Store) {
        let bytes = std::mem::take(&mut self.tail.bytes);
        self.journaled = bytes.len();
        self.append(store, &bytes);
    }

    pub fn open_len(&self) -> usize {
        self.open.as_ref().map_or(self.tail.bytes.len(), Draft::len)
    }

    /// Whether the open segment is in a layout that is on its way out.
    pub fn is_outdated(&self, store: &Store) -> bool {
        self.open.as_ref().is_some_and(|draft| store.is_outdated(draft.layout()))
    }

    /// All its bytes, on the nodes or not.
    pub fn untabled(&self) -> u64 {
        let start = self.sealed.front().map_or(self.tail.base, |sealed| sealed.addresses.start);
        self.tail.base - start + self.open_len() as u64
    }

    /// Segments whose only copy is in memory.
    pub fn unstored(&self) -> impl Iterator<Item = &Arc<Sealed>> {
        self.sealed.iter().filter(|sealed| !sealed.is_stored())
    }

    /// Bytes that have been accepted and have yet to take room on the nodes.
    pub fn waiting(&self) -> u64 {
        self.open_len() as u64
            + self
                .unstored()
                .map(|sealed| sealed.addresses.end - sealed.addresses.start)
                .sum::<u64>()
    }

    /// Returns the address of the first byte.
    pub fn append(&mut self, store: &Store, mut bytes: &[u8]) -> u64 {
        let address = self.tail.base + self.open_len() as u64;
        while !bytes.is_empty() {
            let draft = self.open.get_or_insert_with(|| store.draft());
            bytes = &bytes[draft.append(bytes)..];
            if draft.room() == 0 {
                self.seal();
            }
        }
        address
    }

    pub fn seal(&mut self) {
        let Some(draft) = self.open.take() else { return };
        let addresses = self.tail.base..self.tail.base + draft.len() as u64;
        (self.tail.base, self.journaled) = (addresses.end, 0);
        let stage = RwLock::new(Some(Stage::Draft(draft)));
        let sealed = Arc::new(Sealed {
            addresses,
            stage,
            sending: Mutex::default(),
            stored: AtomicBool::new(false),
        });
        self.sealed.push_back(sealed.clone());
        self.unsent.push(sealed);
    }

    /// Reads from the open segment, which must hold the addresses.
    pub fn read_open(&self, address: u64, out: &mut [u8]) -> Result<()> {
        let offset = address - self.tail.base;
        if offset.saturating_add(out.len() as u64) > self.open_len() as u64 {
            return Err(Malformed("extent").into());
        }
        match &self.open {
            Some(draft) => draft.read(offset as usize, out),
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
        if let Some(draft) = &self.open {
            tail.bytes = vec![0; draft.len() - self.journaled];
            draft.read(self.journaled, &mut tail.bytes);
            self.journaled = draft.len();
        }
        tail
    }
}
