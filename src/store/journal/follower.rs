//! How a reader keeps up with a writer: it reads on in the journal, until the writer starts another.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::copies::list_journals;
use super::polling::Polling;
use crate::format::{LogEnd, Records};
use crate::node::{Kind, Name, ObjectId, read_around};
use crate::store::cluster::{Cluster, Demotion, MemberSet, Reach, Target};
use crate::store::error::Problem;

/// A silent node must not hold up the news; the probes deal with it.
const WAIT: Duration = Duration::from_millis(500);
/// Buckets may be far away, and when one is asked alone, no other brings the news.
const METERED_WAIT: Duration = Duration::from_secs(2);

fn is_bucket(target: &Target) -> bool {
    target.link.location().is_bucket()
}

pub struct Follower {
    cluster: Arc<Cluster>,
    /// The journals that were seen at the open, among which the choice was made.
    passed_over: Vec<ObjectId>,
    /// The members whose copy was long enough at the open, and not whole.
    damaged: Mutex<MemberSet>,
    polling: Mutex<Polling>,
}

impl Follower {
    pub(super) fn new(cluster: Arc<Cluster>, passed_over: Vec<ObjectId>) -> Follower {
        let (damaged, polling) = Default::default();
        Follower { cluster, passed_over, damaged, polling }
    }

    pub fn note_damaged_at_open(&self, damaged: MemberSet) {
        *self.damaged.lock() = damaged;
    }

    /// The next record goes to the commit set, whatever it is. So the others are asked only if that is gone.
    fn at_hand(&self) -> Vec<Target> {
        let members = self.cluster.members();
        let all = members.readable() & members.prompt();
        let meant = all & members.within(members.reach());
        members.targets(if meant.is_empty() { all } else { meant })
    }

    /// Each node's length of `journal`, the longest first. `None` if one has a later journal.
    fn lengths(&self, targets: Vec<Target>, journal: ObjectId) -> Option<Vec<(u64, Target)>> {
        let wait = if targets.iter().any(is_bucket) { METERED_WAIT } else { WAIT };
        let mut calls = self.cluster.io().calls();
        for target in targets {
            calls.start(target.clone(), &target.link, list_journals);
        }
        let mut lengths = Vec::new();
        while let Some((target, listed)) = calls.next(wait, &|| false) {
            match listed {
                Err(error) => self.cluster.demote(&target, Demotion::Away, Problem::List(error)),
                Ok(listed)
                    if listed
                        .iter()
                        .any(|(id, _)| *id > journal && !self.passed_over.contains(id)) =>
                {
                    return None;
                }
                Ok(listed) => lengths.extend(
                    listed.iter().find(|(id, _)| *id == journal).map(|&(_, len)| (len, target)),
                ),
            }
        }
        lengths.sort_by_key(|&(len, _)| Reverse(len));
        Some(lengths)
    }

    /// Whether most nodes, or all of the commit set, have the journal up to `log_end`, so that every later writer will find it.
    pub(super) fn is_on_a_majority(&self, log_end: &LogEnd) -> bool {
        let lengths = self.lengths(self.at_hand(), log_end.journal).unwrap_or_default();
        let holders = lengths.iter().filter(|(len, _)| *len >= log_end.len);
        let holders = holders.map(|(_, target)| target.index).collect();
        let members = self.cluster.members();
        members.is_majority(holders) || members.settles(Reach::CommitSet, holders)
    }

    /// Whether [`Follower::read_on`] is worth what it costs. It asks the nodes that are free, and one bucket, in rotation.
    pub(super) fn is_worth_reading(&self, log_end: &LogEnd) -> bool {
        let (metered, mut asked): (Vec<_>, Vec<_>) =
            self.at_hand().into_iter().partition(is_bucket);
        if metered.is_empty() {
            return true;
        }
        let now = self.cluster.io().now();
        let mut polling = self.polling.lock();
        asked.extend(polling.next_node(metered.len(), now).map(|at| metered[at].clone()));
        let Some(lengths) = self.lengths(asked, log_end.journal) else { return true };
        lengths.first().is_some_and(|&(len, _)| len > log_end.len && polling.is_news(len, now))
    }

    /// The records after `log_end`, which moves past them. `None` if there is a later journal, other than
    /// those that were passed over when this one was chosen.
    pub(super) fn read_on(&self, log_end: &mut LogEnd) -> Option<Records> {
        let lengths = self.lengths(self.at_hand(), log_end.journal)?;
        let before = log_end.len;
        let damaged = *self.damaged.lock();
        let mut records = Records::default();
        for (len, target) in &lengths {
            let name = Name { kind: Kind::Journal, id: log_end.journal };
            let offset = log_end.len;
            let Some(more) = len.checked_sub(offset).filter(|&more| more > 0) else { break };
            match self
                .cluster
                .call(target, move |node, progress| read_around(node, name, offset, more, progress))
            {
                Ok(read) => {
                    records.read_on(log_end, &[read.bytes], self.cluster.key().map(|key| &**key))
                }
                Err(error) => {
                    log::debug!("cannot follow the journal on node {}: {error}", target.number)
                }
            }
        }
        for (len, target) in &lengths {
            // A node may be a commit behind for a moment, and is not stale for that. No length makes a damaged copy whole.
            self.cluster.note_journal(target, *len >= before && !damaged.contains(target.index));
        }
        Some(records)
    }
}
