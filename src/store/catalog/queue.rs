//! Which object is repaired next. Pure.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use super::holding::ReplicaState;
use super::index::Index;
use crate::format::JobKind;
use crate::node::{Kind, Name};
use crate::store::cluster::{MemberSet, Members};

const MOST_URGENT: usize = 64;

/// The objects under repair, each with the members that are being given it.
pub type Running = BTreeMap<Name, MemberSet>;

/// The objects that reads have just missed, the latest first. All else follows from the index.
#[derive(Default)]
pub struct Queue(VecDeque<Name>);

impl Queue {
    pub fn hurry(&mut self, name: Name) {
        if !self.0.contains(&name) {
            self.0.truncate(MOST_URGENT);
            self.0.push_front(name);
        }
    }

    /// The object that one of `newcomers` needs most: packs, since a node needs them to get the journal;
    /// then what a read has just missed; then the least protected; then one for the least busy nodes.
    /// No pack waits for a job that is `held`.
    pub fn next(
        &mut self,
        index: &Index,
        members: &Members,
        (newcomers, held): (MemberSet, &[JobKind]),
        running: &Running,
    ) -> Option<Name> {
        let wanting = |holding: &ReplicaState| {
            let wanting = holding.wanted_by(members) & newcomers;
            let may_wait = !wanting.is_empty() && !holding.is_pack() && !held.is_empty();
            let waits = may_wait && held.contains(&holding.job(wanting, members));
            if waits { MemberSet::EMPTY } else { wanting }
        };
        self.0.retain(|&name| {
            index.holding(name).is_some_and(|it| !it.wanted_by(members).is_empty())
        });
        let is_free = |name: &Name| !running.contains_key(name);
        let is_wanted =
            |&name: &Name| index.holding(name).is_some_and(|it| !wanting(&it).is_empty());
        let hurried = self.0.iter().copied().filter(is_free).find(is_wanted);
        let readable = members.readable();
        let rank = |holding: &ReplicaState, wanting: MemberSet| {
            let good = holding.intact() & readable;
            let lacking = (members.keepers(holding.set) - good).len();
            let busy = running.values().filter(|others| others.overlaps(wanting)).count();
            (!holding.is_pack(), Reverse(lacking), busy)
        };
        let firsts = index.groups().filter_map(|(holding, group)| {
            let wanting = wanting(holding);
            if wanting.is_empty() {
                return None;
            }
            let name = group.names().find(is_free)?;
            Some((rank(holding, wanting), name))
        });
        let weakest = firsts.min().map(|(_, name)| name);
        weakest.filter(|name| name.kind == Kind::Pack).or(hurried).or(weakest)
    }
}
