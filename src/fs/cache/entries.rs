//! Which addresses the cache holds, and which of its segments goes first. Pure.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use rangemap::RangeMap;

use crate::node::ObjectId;
use crate::store::Pin;
use crate::tree::Span;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// What a stream will read once, or a flush has left. The oldest goes first.
    Passing,
    /// Small data that has been read. What was read longest ago goes first, after all that is passing.
    Kept,
}

struct Entry {
    segment: Pin,
    addresses: Vec<Range<u64>>,
    place: (Rank, u64),
}

#[derive(Default)]
pub struct Entries {
    /// The segment of each address, and what its offset there is less than the address.
    by_address: RangeMap<u64, (ObjectId, u64)>,
    by_id: HashMap<ObjectId, Entry>,
    queue: BTreeMap<(Rank, u64), ObjectId>,
    last_sequence: u64,
    /// The stored bytes of those that are [`Rank::Kept`].
    kept: u64,
}

impl Entries {
    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub fn insert(&mut self, segment: Pin, spans: &[Span], rank: Rank) {
        let id = segment.info().id;
        for Span { addresses, offset, .. } in spans {
            self.by_address.insert(addresses.clone(), (id, addresses.start.wrapping_sub(*offset)));
        }
        let addresses = spans.iter().map(|span| span.addresses.clone()).collect();
        self.enqueue(Entry { segment, addresses, place: (rank, 0) }, rank);
    }

    fn enqueue(&mut self, mut entry: Entry, rank: Rank) {
        self.last_sequence += 1;
        entry.place = (rank, self.last_sequence);
        self.kept += if rank == Rank::Kept { entry.segment.info().stored_len() } else { 0 };
        self.queue.insert(entry.place, entry.segment.info().id);
        self.by_id.insert(entry.segment.info().id, entry);
    }

    fn dequeue(&mut self, id: ObjectId) -> Option<Entry> {
        let entry = self.by_id.remove(&id)?;
        self.queue.remove(&entry.place);
        self.kept -=
            if entry.place.0 == Rank::Kept { entry.segment.info().stored_len() } else { 0 };
        Some(entry)
    }

    fn requeue(&mut self, id: ObjectId, rank: Rank) {
        if let Some(entry) = self.dequeue(id) {
            self.enqueue(entry, rank);
        }
    }

    /// The segment that has `address`, its offset there, and the address at which that run ends.
    pub fn find(&mut self, address: u64, keeps: bool) -> Option<(Pin, u64, u64)> {
        let (run, &(id, shift)) = self.by_address.get_key_value(&address)?;
        let found = (self.by_id.get(&id)?.segment.clone(), address.wrapping_sub(shift), run.end);
        if keeps {
            self.requeue(id, Rank::Kept);
        }
        Some(found)
    }

    /// The parts of `addresses` that it lacks.
    pub fn gaps(&self, addresses: &Range<u64>) -> Vec<Range<u64>> {
        self.by_address.gaps(addresses).collect()
    }

    pub fn remove(&mut self, id: ObjectId) -> Option<Pin> {
        let Entry { segment, addresses, .. } = self.dequeue(id)?;
        // A later copy may have taken some of them over.
        let runs = addresses.iter().flat_map(|range| self.by_address.overlapping(range));
        let own = Vec::from_iter(runs.filter(|(_, at)| at.0 == id).map(|(run, _)| run.clone()));
        own.into_iter().for_each(|run| self.by_address.remove(run));
        Some(segment)
    }

    /// Takes out the segment that goes first, unless its rank is above `most`.
    pub fn evict(&mut self, most: Rank) -> Option<Pin> {
        let (_, &id) = self.queue.first_key_value().filter(|((rank, _), _)| *rank <= most)?;
        self.remove(id)
    }

    /// Leaves at most `bytes` among the kept, so that there is room for streams.
    pub fn limit_kept(&mut self, bytes: u64) {
        while self.kept > bytes
            && let Some((_, &oldest)) = self.queue.range((Rank::Kept, 0)..).next()
        {
            self.requeue(oldest, Rank::Passing);
        }
    }
}
