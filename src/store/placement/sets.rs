//! All stripe sets of a volume, and every change to them.
//!
//! Each change raises the version. The journal's next record carries it, and nothing is deleted because of
//! a change until that record is settled.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use super::coder::Coder;
use super::set::StripeSet;
use crate::format::{Move, NodeNumber, ObjectInfo, Part, SetId, SetsRecord, Tier};
use crate::node::ObjectId;
use crate::scheme::Layout;
use crate::store::error::Refusal;

/// Each class of writes fills a set of its own.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum WriteClass {
    /// At the point that the policy gives new data.
    #[default]
    New,
    /// At the point of a full pool, however much room there is.
    Cold,
    /// On the fast nodes, while they are well and have room. Otherwise it is as `New`.
    Fast,
}

impl WriteClass {
    pub const ALL: [WriteClass; 3] = [WriteClass::New, WriteClass::Cold, WriteClass::Fast];

    pub fn tier(self) -> Tier {
        if self == WriteClass::Fast { Tier::Fast } else { Tier::Bulk }
    }
}

pub struct Sets {
    sets: BTreeMap<SetId, StripeSet>,
    parts: BTreeMap<Part, SetId>,
    filling: SetId,
    /// The sets of the other classes, once they have needed one. They are not stored.
    others: BTreeMap<WriteClass, SetId>,
    last_id: SetId,
    version: u64,
    settled: u64,
}

impl Sets {
    /// Those of a new volume.
    pub fn new(numbers: Vec<NodeNumber>, coder: Arc<Coder>) -> Sets {
        let id = SetId(1);
        let sets = BTreeMap::from([(id, StripeSet::new(id, numbers, coder, Tier::Bulk))]);
        let (parts, others) = Default::default();
        Sets { sets, parts, filling: id, others, last_id: id, version: 1, settled: 0 }
    }

    /// Checks `record`, which comes from a disk. It counts as settled from this process's first checkpoint.
    pub fn load(record: &SetsRecord, fast: &[NodeNumber]) -> Result<Sets, Refusal> {
        let coders: Vec<Arc<Coder>> =
            record.codes.iter().map(|code| Coder::load(code)).collect::<Result<_, _>>()?;
        let mut sets = BTreeMap::new();
        let mut parts = BTreeMap::new();
        for stored in &record.sets {
            let coder = coders.get(stored.code as usize).cloned();
            let set = coder.and_then(|coder| StripeSet::load(stored, coder, fast));
            let set = set.filter(|set| set.id() <= record.last_id);
            sets.insert(stored.id, set.ok_or(Refusal::MalformedDescription)?);
            parts.extend(stored.part.map(|part| (part, stored.id)));
        }
        let can_fill =
            sets.get(&record.filling).is_some_and(|set| set.part().is_none() && !set.is_fast());
        if !can_fill || record.last_id.0 >> 31 != 0 {
            return Err(Refusal::MalformedDescription);
        }
        let filling = record.filling;
        let last_id = record.last_id;
        Ok(Sets { sets, parts, filling, others: BTreeMap::new(), last_id, version: 1, settled: 0 })
    }

    pub fn record(&self) -> SetsRecord {
        let mut coders = Vec::<&Arc<Coder>>::new();
        let mut sets = Vec::new();
        for set in self.iter() {
            let known = coders.iter().position(|coder| Arc::ptr_eq(coder, set.coder()));
            sets.push(set.record(known.unwrap_or(coders.len()) as u32));
            if known.is_none() {
                coders.push(set.coder());
            }
        }
        let codes = coders.iter().map(|coder| coder.code().to_bytes().into()).collect();
        SetsRecord { codes, sets, filling: self.filling, last_id: self.last_id }
    }

    /// The oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &StripeSet> + Clone {
        self.sets.values()
    }

    pub fn get(&self, id: SetId) -> Option<&StripeSet> {
        self.sets.get(&id)
    }

    /// Those on bulk nodes. Only these move, heal and count as capacity.
    pub fn bulk(&self) -> impl Iterator<Item = &StripeSet> + Clone {
        self.iter().filter(|set| !set.is_fast())
    }

    /// The set of new segments on the bulk nodes.
    pub fn filling(&self) -> &StripeSet {
        &self.sets[&self.filling]
    }

    /// The set that `class` is filling, if it has one.
    pub fn filled_by(&self, class: WriteClass) -> Option<&StripeSet> {
        match class {
            WriteClass::New => Some(self.filling()),
            _ => self.get(*self.others.get(&class)?),
        }
    }

    /// The sets of all classes.
    pub fn being_filled(&self) -> impl Iterator<Item = &StripeSet> {
        WriteClass::ALL.into_iter().filter_map(|class| self.filled_by(class))
    }

    /// The set that an object lies in now. A pack has none.
    pub fn of(&self, info: &ObjectInfo) -> Option<&StripeSet> {
        let above = (Bound::Excluded(Part { of: info.set, below: info.id }), Bound::Unbounded);
        let part = self.parts.range(above).next().filter(|(part, _)| part.of == info.set);
        self.get(part.map_or(info.set, |(_, &id)| id)).filter(|_| info.set != SetId::MIRROR)
    }

    /// Whether a segment is waiting to be recoded.
    pub fn is_outdated(&self, segment: &ObjectInfo) -> bool {
        self.of(segment).is_some_and(StripeSet::is_outdated)
    }

    /// Whether every segment of the `used` sets of `older` lies in the same set here, on the same nodes.
    pub fn keeps_in_place(&self, older: &Sets, used: &BTreeSet<SetId>) -> bool {
        let record = |sets: &Sets, id| sets.get(id).map(|set| set.record(0));
        self.parts == older.parts && used.iter().all(|&id| record(self, id) == record(older, id))
    }

    /// Whether a segment is on the fast nodes.
    pub fn is_fast(&self, segment: &ObjectInfo) -> bool {
        self.of(segment).is_some_and(StripeSet::is_fast)
    }

    /// The code that some set has for `layout`.
    pub fn coder_for(&self, layout: &Layout) -> Option<Arc<Coder>> {
        self.iter().rfind(|set| set.layout() == layout).map(|set| set.coder().clone())
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn is_settled(&self) -> bool {
        self.version == self.settled
    }

    /// A settled record has carried `version`.
    pub fn settle(&mut self, version: u64) {
        assert!((self.settled..=self.version).contains(&version), "records settle in order");
        self.settled = version;
        self.sets.values_mut().for_each(|set| set.settle(version));
    }

    fn next_id(&mut self) -> SetId {
        self.version += 1;
        self.last_id.0 += 1;
        self.last_id
    }

    fn change(&mut self, id: SetId) -> &mut StripeSet {
        self.version += 1;
        self.sets.get_mut(&id).expect("only a set that exists is changed")
    }

    pub fn add(&mut self, numbers: Vec<NodeNumber>, coder: Arc<Coder>, tier: Tier) -> SetId {
        let id = self.next_id();
        self.sets.insert(id, StripeSet::new(id, numbers, coder, tier));
        id
    }

    /// Sends the segments of `class` to `id`, unless that is no longer open. No record is needed for this alone.
    pub fn fill(&mut self, class: WriteClass, id: SetId) {
        if self.get(id).is_some_and(StripeSet::is_open) {
            match class {
                WriteClass::New => self.filling = id,
                _ => drop(self.others.insert(class, id)),
            }
        }
    }

    /// Leaves `class` without a set, until it needs one again. New data always has one.
    pub fn leave(&mut self, class: WriteClass) {
        self.others.remove(&class);
    }

    /// Makes a set of its own of the segments of `id` that are below `below`.
    pub fn cut(&mut self, id: SetId, below: ObjectId) -> SetId {
        let new = self.next_id();
        let part = self.sets[&id].cut(new, below);
        let twin = part.part().and_then(|part| self.parts.insert(part, new));
        assert!(twin.is_none(), "no two parts end at one segment");
        self.sets.insert(new, part);
        new
    }

    /// Drops a set that holds nothing.
    pub fn remove(&mut self, id: SetId) {
        assert_ne!(id, self.filling, "there is always a set for new segments");
        self.version += 1;
        self.sets.remove(&id);
        self.parts.retain(|_, part| *part != id);
    }

    pub fn outdate(&mut self, id: SetId) {
        self.set_outdated(id, true);
    }

    pub fn set_outdated(&mut self, id: SetId, outdated: bool) {
        self.change(id).set_outdated(outdated);
    }

    pub fn begin_move(&mut self, id: SetId, new: Move) -> bool {
        let version = self.version + 1;
        let begun = self.sets.get_mut(&id).is_some_and(|set| set.begin_move(new, version));
        if begun {
            self.version = version;
        }
        begun
    }

    pub fn switch(&mut self, id: SetId) {
        self.change(id).switch();
    }

    pub fn cancel(&mut self, id: SetId, index: usize) {
        self.change(id).cancel(index);
    }

    /// Forgets the incarnations of released nodes, whose numbers are never used again.
    pub fn forget(&mut self, released: &[NodeNumber]) {
        self.sets.values_mut().for_each(|set| set.forget(released));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Code;
    use crate::format::Incarnation;

    const FIRST: SetId = SetId(1);

    fn mirror() -> Sets {
        let code = Code::build(&Layout::for_nodes(2).unwrap()).unwrap();
        Sets::new(vec![NodeNumber(1), NodeNumber(2)], Coder::new(code).into())
    }

    fn id(serial: u64) -> ObjectId {
        ObjectId { writer: Default::default(), serial }
    }

    fn to(number: u32) -> Move {
        Move { position: 0, to: NodeNumber(number), heals: false }
    }

    #[test]
    fn a_segment_lies_in_the_first_part_that_ends_above_it() {
        let mut sets = mirror();
        let middle = sets.cut(FIRST, id(20));
        let low = sets.cut(middle, id(10));
        let sets = Sets::load(&sets.record(), &[]).unwrap();
        let home = |serial| {
            sets.of(&ObjectInfo { id: id(serial), set: FIRST, len: 1, strip_len: 9, framing: None })
                .unwrap()
                .id()
        };
        assert_eq!([9, 10, 19, 20].map(home), [low, middle, middle, FIRST]);
    }

    #[test]
    fn a_move_target_has_its_position_only_once_the_journal_has_the_move() {
        let mut sets = mirror();
        let before = sets.version();
        assert!(sets.begin_move(FIRST, to(3)));
        assert!(
            !sets.begin_move(FIRST, to(4))
                && !sets.begin_move(FIRST, Move { position: 1, ..to(3) })
        );
        sets.settle(before);
        assert_eq!(sets.filling().position(NodeNumber(3)), None);
        sets.settle(sets.version());
        assert_eq!(sets.filling().position(NodeNumber(3)), Some(0));
    }

    #[test]
    fn a_node_that_comes_back_to_a_set_has_new_names() {
        let mut sets = mirror();
        for number in [3, 1] {
            sets.begin_move(FIRST, to(number));
            sets.settle(sets.version());
            sets.switch(FIRST);
        }
        sets.begin_move(FIRST, to(3));
        sets.cancel(FIRST, 0);
        let sets = Sets::load(&sets.record(), &[]).unwrap();
        assert_eq!(sets.filling().numbers(), [1, 2].map(NodeNumber));
        assert_eq!(
            [1, 2, 3].map(|number| sets.filling().incarnation(NodeNumber(number))),
            [1, 0, 2].map(Incarnation)
        );
    }

    #[test]
    fn sets_that_make_no_sense_are_refused() {
        let spoilers: [fn(&mut SetsRecord); 6] = [
            |record| record.filling = SetId(2),
            |record| record.last_id = SetId(0),
            |record| record.sets[0].code = 1,
            |record| record.sets[0].numbers.push(NodeNumber(3)),
            |record| record.sets[0].moves.push(to(2)),
            |record| record.sets[0].moves.push(Move { position: 2, ..to(3) }),
        ];
        for spoil in spoilers {
            let mut record = mirror().record();
            spoil(&mut record);
            assert_eq!(Sets::load(&record, &[]).err(), Some(Refusal::MalformedDescription));
        }
    }
}
