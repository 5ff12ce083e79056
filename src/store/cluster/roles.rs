//! Which members hold the objects of each stripe set, and in what role. Pure.

use std::collections::BTreeMap;

use super::member_set::MemberSet;
use crate::format::{NodeNumber, SetId};
use crate::store::placement::{Sets, StripeSet};

#[derive(Clone, Copy, Default)]
pub struct SetRoles {
    pub owners: MemberSet,
    pub move_targets: MemberSet,
    pub must_verify: MemberSet,
}

/// A cache, which is built anew whenever a member or a set changes.
#[derive(Default)]
pub struct Roles {
    by_set: BTreeMap<SetId, SetRoles>,
    /// Replacements that were cancelled before they got a vote.
    pub abandoned: MemberSet,
    pub fast: MemberSet,
}

impl Roles {
    /// `numbers` has each member's index and node number. A replacement has the number of the
    /// node that it replaces, and so has the same roles.
    pub fn new(
        sets: &Sets,
        numbers: impl Iterator<Item = (usize, NodeNumber)>,
        present: MemberSet,
        leaving: MemberSet,
        fast: MemberSet,
        is_encrypted: bool,
    ) -> Roles {
        let mut by_number: BTreeMap<NodeNumber, MemberSet> = BTreeMap::new();
        for (index, number) in numbers {
            by_number.entry(number).or_default().set(index, true);
        }
        let numbered = |number| by_number.get(&number).copied().unwrap_or_default();
        let shared = by_number.values().copied().filter(|same| same.len() > 1);
        let replacements = MemberSet::union(shared) - present;
        let may_be_forged = if is_encrypted { replacements - leaving } else { MemberSet::EMPTY };
        let roles = |set: &StripeSet| {
            let owners = MemberSet::union(set.numbers().iter().copied().map(numbered));
            let move_targets = MemberSet::union(set.begun_moves().map(|one| numbered(one.to)));
            SetRoles { owners, move_targets, must_verify: move_targets | owners & may_be_forged }
        };
        let mut by_set: BTreeMap<_, _> = sets.iter().map(|set| (set.id(), roles(set))).collect();
        let all = MemberSet::union(by_number.values().copied());
        by_set.insert(SetId::MIRROR, SetRoles { owners: all, ..SetRoles::default() });
        by_set.insert(SetId::FAST_MIRROR, SetRoles { owners: fast, ..SetRoles::default() });
        Roles { by_set, abandoned: replacements & leaving, fast }
    }

    pub fn of(&self, set: SetId) -> SetRoles {
        self.by_set.get(&set).copied().unwrap_or_default()
    }
}
