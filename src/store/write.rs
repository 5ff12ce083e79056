//! Putting new segments and packs on the nodes.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::object::{Life, Placement};
use super::read::CHUNK_BLOCKS;
use super::roster::State;
use super::{Draft, Error, Object, Result, Store, Stripe};
use crate::node::ObjectId;
use crate::node::frame::{BLOCK, PAYLOAD};

impl Store {
    fn next_id(&self) -> ObjectId {
        ObjectId {
            writer: self.writer.unwrap_or_default(),
            serial: self.serial.fetch_add(1, Ordering::Relaxed),
        }
    }

    /// An empty segment in the newest layout.
    pub fn draft(&self) -> Draft {
        let placement = self.roster.read().newest().clone();
        let blocks = self.strip_blocks(&placement);
        Draft::new(placement, blocks)
    }

    fn strip_blocks(&self, placement: &Placement) -> usize {
        let blocks = (self.sizes.stripe / (placement.code.strips() * BLOCK)).max(1);
        if blocks > CHUNK_BLOCKS { blocks - blocks % CHUNK_BLOCKS } else { blocks }
    }

    /// The data in a full segment of the newest layout.
    pub fn segment_capacity(&self) -> u64 {
        let roster = self.roster.read();
        (self.strip_blocks(roster.newest()) * roster.newest().code.data_strips() * PAYLOAD) as u64
    }

    /// Codes a draft that holds some data.
    pub fn seal(&self, draft: Draft) -> Stripe {
        self.enrol(draft.finish(self.next_id()))
    }

    /// Frames a pack. Zeros may follow `pages` when it is read back.
    pub fn pack(&self, pages: Vec<u8>) -> Stripe {
        let helpers = self.roster.read().newest().code.layout().d();
        self.enrol(Stripe::mirror(self.next_id(), pages, helpers))
    }

    /// An object is registered before any node has it, so that it is never taken for litter.
    fn enrol(&self, stripe: Stripe) -> Stripe {
        self.objects.write().insert(stripe.object.name(), stripe.object.clone());
        stripe
    }

    /// Sends a stripe to the online nodes that lack it. After an error it may be sent again.
    pub fn write(&self, stripe: &Stripe) -> Result<()> {
        let object = &stripe.object;
        let name = object.name();
        self.note_use();
        let roster = self.roster.read();
        let wanting = roster
            .at_least(State::Online)
            .and(roster.holders(object))
            .without(object.holding.lock().intact());
        let targets = roster.targets(wanting);
        drop(roster);
        let done = self.change(targets, |target| {
            let parts = stripe.parts(target.number);
            move |node, progress| node.put(name, &parts, progress)
        });
        if !done.is_empty() {
            self.written
                .fetch_add(object.node_len().next_multiple_of(BLOCK as u64), Ordering::Relaxed);
        }

        let mut roster = self.roster.write();
        let mut holding = object.holding.lock();
        done.iter()
            .filter(|target| roster.current(target).is_some())
            .for_each(|t| holding.set(t.seat, true, false));
        let online = roster.at_least(State::Online).and(roster.holders(object));
        if !roster.decodes(object.placement.as_ref(), holding.intact().and(online)) {
            return Err(Error::NoQuorum);
        }
        if holding.life == Life::Writing {
            for index in roster.holders(object).iter() {
                let Some(seat) = roster.get_mut(index) else { continue };
                seat.holds += object.node_len();
                seat.owed += if holding.intact().has(index) { 0 } else { object.node_len() };
            }
        }
        holding.life = Life::Stored;
        let short = roster
            .holders(object)
            .and(roster.at_least(State::Readable))
            .without(holding.have)
            .count()
            > 0;
        drop((holding, roster));
        if short {
            self.recount();
        }
        Ok(())
    }

    /// Gives up objects that no durable commit needs. [`Store::tidy`] deletes them.
    pub fn retire(&self, objects: impl IntoIterator<Item = Arc<Object>>) {
        for object in objects {
            let mut roster = self.roster.write();
            let mut holding = object.holding.lock();
            for index in roster.holders(&object).iter().filter(|_| holding.life == Life::Stored) {
                let Some(seat) = roster.get_mut(index) else { continue };
                seat.holds = seat.holds.saturating_sub(object.node_len());
            }
            holding.life = Life::Retired;
            drop((holding, roster));
            self.retired.lock().push(object.name());
            self.recount.store(true, Ordering::SeqCst);
        }
    }

    pub fn segment(&self, id: ObjectId) -> Option<Arc<Object>> {
        self.objects
            .read()
            .get(&crate::node::Name { kind: crate::node::Kind::Segment, id })
            .cloned()
    }

    pub(super) fn note_use(&self) {
        self.last_use.store(self.runtime().now().as_millis() as u64, Ordering::Relaxed);
    }

    /// Whether data has been read or written just now, so that background work should give way.
    pub fn is_in_use(&self) -> bool {
        let last = self.last_use.load(Ordering::Relaxed);
        last > 0 && self.runtime().now().as_millis() as u64 <= last + 200
    }
}
