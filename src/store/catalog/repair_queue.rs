//! Which object is repaired next. Pure.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use super::index::Index;
use super::replica_state::ReplicaState;
use crate::format::JobKind;
use crate::node::{Kind, Name};
use crate::store::cluster::{MemberSet, Members};

const MOST_URGENT: usize = 64;

/// The objects under repair, each with the members that are being given it.
pub type Running = BTreeMap<Name, MemberSet>;

/// The objects that reads have just found damaged, the latest first. All other work is found in the index.
#[derive(Default)]
pub struct RepairQueue(VecDeque<Name>);

impl RepairQueue {
    pub fn prioritize(&mut self, name: Name) {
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
        let wanting = |state: &ReplicaState| {
            let wanting = state.wanted_by(members) & newcomers;
            let may_wait = !wanting.is_empty() && !state.is_pack() && !held.is_empty();
            let waits = may_wait && held.contains(&state.job(wanting, members));
            if waits { MemberSet::EMPTY } else { wanting }
        };
        self.0.retain(|&name| {
            index.replica_state(name).is_some_and(|it| !it.wanted_by(members).is_empty())
        });
        let is_free = |name: &Name| !running.contains_key(name);
        let is_wanted =
            |&name: &Name| index.replica_state(name).is_some_and(|it| !wanting(&it).is_empty());
        let urgent = self.0.iter().copied().filter(is_free).find(is_wanted);
        let readable = members.readable();
        let rank = |state: &ReplicaState, wanting: MemberSet| {
            let good = state.intact() & readable;
            let lacking = (members.owners(state.set) - good).len();
            let busy = running.values().filter(|others| others.overlaps(wanting)).count();
            (!state.is_pack(), Reverse(lacking), busy)
        };
        let firsts = index.groups().filter_map(|(state, group)| {
            let wanting = wanting(state);
            if wanting.is_empty() {
                return None;
            }
            let name = group.names().find(is_free)?;
            Some((rank(state, wanting), name))
        });
        let weakest = firsts.min().map(|(_, name)| name);
        weakest.filter(|name| name.kind == Kind::Pack).or(urgent).or(weakest)
    }
}
