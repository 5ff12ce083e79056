//! How many losses a segment survives, and how many a copy of it that was made now would.
//!
//! A node that is out of use may come back whole. So an old segment counts as being on it, unless the
//! segment was made while the node was out, and a new one counts only on the nodes that have taken it.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::format::{ObjectInfo, SetId};
use crate::node::{NodeId, ObjectId};
use crate::store::catalog::{Catalog, Pin};
use crate::store::cluster::{Cluster, MemberSet, Members};

pub struct Protection {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    /// Its lock comes after the cluster's.
    absences: Mutex<BTreeMap<NodeId, Absence>>,
}

/// One stretch of time in which a member has taken no writes.
struct Absence {
    generation: u64,
    first_missed: ObjectId,
}

/// The losses that a segment of `set` survives with copies on `holders`. A whole one is as good as the
/// policy asks, so it survives any number that it is compared with.
fn margin(members: &Members, set: SetId, holders: MemberSet) -> usize {
    if members.fills_whole(set, holders) {
        return Protection::WHOLE;
    }
    members.set(set).map_or(0, |set| members.can_lose(set, holders))
}

impl Protection {
    /// The margin of a segment that is on every node of its set.
    pub const WHOLE: usize = usize::MAX;

    pub(super) fn new(cluster: Arc<Cluster>, catalog: Arc<Catalog>) -> Protection {
        Protection { cluster, catalog, absences: Mutex::default() }
    }

    /// Notes who misses the segments that get their ids from now on. `next` gives the first of those.
    pub(super) fn note_absent(&self, next: impl Fn() -> ObjectId) {
        let members = self.cluster.members();
        let mut absences = self.absences.lock();
        for member in members.among(members.all() - members.writable()) {
            let generation = member.generation();
            if absences.get(&member.id()).is_none_or(|known| known.generation != generation) {
                absences.insert(member.id(), Absence { generation, first_missed: next() });
            }
        }
    }

    /// The losses that `segment` survives once every node that may have it is back.
    pub fn of_old(&self, segment: &ObjectInfo) -> usize {
        let members = self.cluster.members();
        let Some(set) = members.sets().of(segment) else { return 0 };
        let absences = self.absences.lock();
        let missed = members.select(|member| {
            absences.get(&member.id()).is_some_and(|absence| {
                !member.is_writable()
                    && absence.generation == member.generation()
                    && absence.first_missed <= segment.id
            })
        });
        members.can_lose(set, members.holders(set.id()) - missed)
    }

    /// The losses that a segment survives which has just been written.
    pub fn of_written(&self, segment: &Pin) -> usize {
        let members = self.cluster.members();
        let state = self.catalog.replica_state(segment);
        margin(&members, state.set, state.intact())
    }

    /// The losses that a segment would survive if it were written now, in whichever class of the bulk nodes.
    pub fn of_new(&self) -> usize {
        let members = self.cluster.members();
        let holders = members.writable() - members.full();
        let sets = members.sets().being_filled().filter(|set| !set.is_fast());
        sets.map(|set| margin(&members, set.id(), holders)).min().unwrap_or(0)
    }

    /// Whether a segment of new data would be on every node of its set.
    pub fn new_are_whole(&self) -> bool {
        self.cluster.members().writes_are_whole()
    }

    /// Whether a node is out of use that [`Protection::of_new`] counts on.
    pub fn lacks_a_node(&self) -> bool {
        let members = self.cluster.members();
        let mut sets = members.sets().being_filled().filter(|set| !set.is_fast());
        sets.any(|set| !members.writable().includes(members.owners(set.id())))
    }

    /// Whether every node that keeps data is in use and lacks nothing.
    pub fn is_intact(&self) -> bool {
        let members = self.cluster.members();
        self.catalog.summary(&members).is_protected(&members)
    }

    /// The losses that `segment` survives if `holders` have it, and whether those are all of its set.
    #[cfg(test)]
    pub fn survives(
        &self,
        segment: &ObjectInfo,
        holders: &std::collections::BTreeSet<crate::format::NodeNumber>,
    ) -> (usize, bool) {
        let members = self.cluster.members();
        let Some(set) = members.sets().of(segment) else { return (0, false) };
        let margin = members.can_lose(set, members.select(|it| holders.contains(&it.number())));
        (margin, set.numbers().iter().all(|number| holders.contains(number)))
    }

    pub(super) fn of_new_in(&self, set: SetId) -> usize {
        let members = self.cluster.members();
        margin(&members, set, members.writable() - members.full())
    }
}
