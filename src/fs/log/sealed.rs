//! A segment that takes no more data, from its draft until it is on the nodes.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, RwLock};

use crate::store::{Data, Draft, Pin, Reach, Result, Stripe};

enum Stage {
    Draft(Draft),
    Coded(Stripe),
    Stored(Pin),
}

pub struct Sealed {
    data: Arc<Data>,
    addresses: Range<u64>,
    /// Empty only while it is being coded, under the lock.
    stage: RwLock<Option<Stage>>,
    sending: Mutex<()>,
    stored: AtomicBool,
}

impl Sealed {
    pub(super) fn new(data: Arc<Data>, base: u64, draft: Draft) -> Sealed {
        Sealed {
            data,
            addresses: base..base + draft.len() as u64,
            stage: RwLock::new(Some(Stage::Draft(draft))),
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

    /// Returns once the segment is on the nodes, whoever sends it. After an error it stays in memory.
    pub fn send(&self) -> Result<Pin> {
        let _alone = self.sending.lock();
        let mut stage = self.stage.write();
        let stripe = match stage.take().expect("a sealed segment has a stage") {
            Stage::Draft(draft) => self.data.seal(draft),
            Stage::Coded(stripe) => stripe,
            Stage::Stored(object) => {
                *stage = Some(Stage::Stored(object.clone()));
                return Ok(object);
            }
        };
        *stage = Some(Stage::Coded(stripe.clone()));
        drop(stage);
        self.data.write(&stripe)?;
        *self.stage.write() = Some(Stage::Stored(stripe.object().clone()));
        self.stored.store(true, Ordering::Release);
        Ok(stripe.object().clone())
    }

    /// Sends it on another thread.
    pub fn start_sending(self: Arc<Self>) {
        self.data.runtime().clone().spawn(Box::new(move || {
            if let Err(error) = self.send() {
                log::debug!("a segment stays in memory until the next commit: {error}");
            }
        }));
    }

    pub fn read(&self, offset: u64, out: &mut [u8], reach: Reach) -> Result<()> {
        let stage = self.stage.read();
        match stage.as_ref().expect("a sealed segment has a stage") {
            Stage::Draft(draft) => draft.read(offset as usize, out),
            Stage::Coded(stripe) => self.data.read_stripe(stripe, offset, out)?,
            Stage::Stored(object) => {
                let object = object.clone();
                drop(stage);
                self.data.read_patiently(&object, offset, out, reach)?;
            }
        }
        Ok(())
    }
}
