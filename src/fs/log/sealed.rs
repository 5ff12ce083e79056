//! File data from the moment that its segment is closed until it is on the nodes.
//!
//! The segment was sized for one stripe set, but is not bound to it until it is stored. If that set fails
//! first, the data is coded again for another, in as many segments as that takes.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, RwLock};

use crate::format::ObjectInfo;
use crate::store::{Cause, Pin, ReadAhead, Result, SegmentBuilder, Store, Stripe, WriteClass};

/// The data, in this order.
#[derive(Default)]
struct Parts {
    stored: Vec<Pin>,
    next: Option<Next>,
    /// What has left a set, and has not been given another yet.
    rest: Vec<u8>,
    /// Whether it may stay on its way to the bulk nodes, as a segment may that a stream has filled.
    is_for_bulk: bool,
}

enum Next {
    Uncoded(SegmentBuilder),
    Coded(Stripe),
}

impl Next {
    fn len(&self) -> usize {
        match self {
            Next::Uncoded(builder) => builder.len(),
            Next::Coded(stripe) => stripe.object().info().len as usize,
        }
    }

    fn read(&self, store: &Store, offset: usize, out: &mut [u8]) -> Result<()> {
        match self {
            Next::Uncoded(builder) => builder.read(offset, out),
            Next::Coded(stripe) => store.reader().read_stripe(stripe, offset as u64, out)?,
        }
        Ok(())
    }
}

impl Parts {
    /// Takes the next segment out of its set if another would serve it better.
    fn reconsider(&mut self, store: &Store) -> Result<()> {
        let Some(next) = &self.next else { return Ok(()) };
        let moves = match next {
            Next::Uncoded(builder) => {
                store.writer().has_better_set_than(builder)
                    || !self.is_for_bulk && store.writer().can_move_to_fast(builder)
            }
            Next::Coded(stripe) => store.writer().has_other_set_for(stripe),
        };
        // Fast nodes that have refused it once get no second try.
        self.is_for_bulk |= matches!(next, Next::Coded(_));
        if moves {
            let mut bytes = vec![0; next.len()];
            next.read(store, 0, &mut bytes)?;
            bytes.append(&mut self.rest);
            self.rest = bytes;
            if let Some(Next::Coded(stripe)) = self.next.take() {
                store.catalog().retire([stripe.object().clone()]);
            }
        }
        Ok(())
    }

    /// Codes the next segment, if any is left.
    fn code_next(&mut self, store: &Store) -> Option<Stripe> {
        let stripe = match self.next.take() {
            Some(Next::Coded(stripe)) => stripe,
            Some(Next::Uncoded(builder)) => store.writer().seal(builder),
            None if self.rest.is_empty() => return None,
            None => {
                let class = if self.is_for_bulk { WriteClass::New } else { WriteClass::Fast };
                let mut builder = store.writer().new_segment(class);
                self.rest = self.rest.split_off(builder.append(&self.rest));
                store.writer().seal(builder)
            }
        };
        self.next = Some(Next::Coded(stripe.clone()));
        Some(stripe)
    }
}

pub struct Sealed {
    store: Arc<Store>,
    addresses: Range<u64>,
    parts: RwLock<Parts>,
    sending: Mutex<()>,
    stored: AtomicBool,
}

impl Sealed {
    pub(super) fn new(
        store: Arc<Store>,
        base: u64,
        builder: SegmentBuilder,
        is_for_bulk: bool,
    ) -> Sealed {
        Sealed {
            store,
            addresses: base..base + builder.len() as u64,
            parts: RwLock::new(Parts {
                next: Some(Next::Uncoded(builder)),
                is_for_bulk,
                ..Parts::default()
            }),
            sending: Mutex::default(),
            stored: AtomicBool::new(false),
        }
    }

    pub fn addresses(&self) -> &Range<u64> {
        &self.addresses
    }

    pub fn is_stored(&self) -> bool {
        self.stored.load(Ordering::Acquire)
    }

    /// Returns its segments, in order, once they are on the nodes, whoever sends them. After an error
    /// the rest stays in memory.
    pub fn send(&self) -> Result<Vec<ObjectInfo>> {
        let _alone = self.sending.lock();
        loop {
            let mut parts = self.parts.write();
            parts.reconsider(&self.store)?;
            let Some(stripe) = parts.code_next(&self.store) else {
                self.stored.store(true, Ordering::Release);
                return Ok(parts.stored.iter().map(|segment| *segment.info()).collect());
            };
            drop(parts);
            if !self.store.is_fast(stripe.object().info()) {
                self.store.wakes().note(Cause::Spill);
            }
            self.store.writer().write(&stripe)?;
            let mut parts = self.parts.write();
            parts.next = None;
            parts.stored.push(stripe.object().clone());
        }
    }

    /// Sends it on another thread.
    pub fn start_sending(self: Arc<Self>) {
        self.store.runtime().clone().spawn(Box::new(move || {
            if let Err(error) = self.send() {
                log::debug!("a segment stays in memory until the next commit: {error}");
            }
        }));
    }

    pub fn read(&self, mut offset: u64, mut out: &mut [u8], read_ahead: ReadAhead) -> Result<()> {
        while !out.is_empty() {
            let len = self.read_some(offset, out, read_ahead)?;
            offset += len as u64;
            out = &mut out[len..];
        }
        Ok(())
    }

    /// Reads as far as one part goes, and says how far that was.
    fn read_some(&self, mut offset: u64, out: &mut [u8], read_ahead: ReadAhead) -> Result<usize> {
        let parts = self.parts.read();
        for segment in &parts.stored {
            let Some(left @ 1..) = segment.info().len.checked_sub(offset) else {
                offset -= segment.info().len;
                continue;
            };
            let len = out.len().min(left as usize);
            let segment = segment.clone();
            drop(parts);
            self.store.reader().read_patiently(&segment, offset, &mut out[..len], read_ahead)?;
            return Ok(len);
        }
        let mut offset = offset as usize;
        if let Some(next) = &parts.next {
            if offset < next.len() {
                let len = out.len().min(next.len() - offset);
                next.read(&self.store, offset, &mut out[..len])?;
                return Ok(len);
            }
            offset -= next.len();
        }
        out.copy_from_slice(&parts.rest[offset..][..out.len()]);
        Ok(out.len())
    }
}
