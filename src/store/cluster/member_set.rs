//! A set of members, by their indexes.

use std::ops::{BitAnd, BitOr, Sub};

use crate::format::MAX_MEMBERS;

const _: () = assert!(MAX_MEMBERS <= u128::BITS as usize);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct MemberSet(u128);

impl MemberSet {
    pub const EMPTY: MemberSet = MemberSet(0);

    pub fn union(sets: impl IntoIterator<Item = MemberSet>) -> MemberSet {
        sets.into_iter().fold(MemberSet::EMPTY, BitOr::bitor)
    }

    pub fn contains(self, index: usize) -> bool {
        self.0 >> index & 1 == 1
    }

    pub fn set(&mut self, index: usize, present: bool) {
        self.0 = self.0 & !(1 << index) | u128::from(present) << index;
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn overlaps(self, other: MemberSet) -> bool {
        self.0 & other.0 != 0
    }

    pub fn includes(self, other: MemberSet) -> bool {
        (other - self).is_empty()
    }

    pub fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let index = (self.0 != 0).then_some(self.0.trailing_zeros() as usize)?;
            self.0 &= self.0 - 1;
            Some(index)
        })
    }
}

impl BitAnd for MemberSet {
    type Output = MemberSet;

    fn bitand(self, other: MemberSet) -> MemberSet {
        MemberSet(self.0 & other.0)
    }
}

impl BitOr for MemberSet {
    type Output = MemberSet;

    fn bitor(self, other: MemberSet) -> MemberSet {
        MemberSet(self.0 | other.0)
    }
}

impl Sub for MemberSet {
    type Output = MemberSet;

    fn sub(self, other: MemberSet) -> MemberSet {
        MemberSet(self.0 & !other.0)
    }
}

impl FromIterator<usize> for MemberSet {
    fn from_iter<I: IntoIterator<Item = usize>>(indexes: I) -> MemberSet {
        MemberSet(indexes.into_iter().fold(0, |set, index| set | 1 << index))
    }
}
