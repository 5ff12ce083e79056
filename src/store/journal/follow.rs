//! How a reader keeps up with a writer: it reads on in the journal, until the writer starts another.

use std::cmp::Reverse;
use std::time::Duration;

use super::copies::list_journals;
use super::polling::Polling;
use crate::format::{LogEnd, Records};
use crate::node::{Kind, Name, ObjectId, read_around};
use crate::store::cluster::{Cluster, Fall, MemberSet, Target};
use crate::store::error::Problem;

/// A silent node must not hold up the news; the probes deal with it.
const WAIT: Duration = Duration::from_millis(500);
/// Buckets may be far away, and when one is asked alone, no other brings the news.
const METERED_WAIT: Duration = Duration::from_secs(2);

fn is_metered(target: &Target) -> bool {
    target.link.location().is_bucket()
}

fn at_hand(cluster: &Cluster) -> Vec<Target> {
    let members = cluster.members();
    members.targets(members.readable() & members.prompt())
}

/// Each node's length of `journal`, the longest first. `None` if one has a later journal.
fn lengths(
    cluster: &Cluster,
    targets: Vec<Target>,
    journal: ObjectId,
    passed_over: &[ObjectId],
) -> Option<Vec<(u64, Target)>> {
    let wait = if targets.iter().any(is_metered) { METERED_WAIT } else { WAIT };
    let mut calls = cluster.io().calls();
    for target in targets {
        calls.start(target.clone(), &target.link, list_journals);
    }
    let mut lengths = Vec::new();
    while let Some((target, listed)) = calls.next(wait, &|| false) {
        match listed {
            Err(error) => cluster.fall(&target, Fall::Away, Problem::List(error)),
            Ok(listed)
                if listed.iter().any(|(id, _)| *id > journal && !passed_over.contains(id)) =>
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

/// Whether most nodes have the journal up to `log_end`, so that every later writer will find it.
pub fn is_on_a_majority(cluster: &Cluster, log_end: &LogEnd, passed_over: &[ObjectId]) -> bool {
    let lengths =
        lengths(cluster, at_hand(cluster), log_end.journal, passed_over).unwrap_or_default();
    let holders = lengths.iter().filter(|(len, _)| *len >= log_end.len);
    cluster.members().is_majority(holders.map(|(_, target)| target.index).collect())
}

/// Whether [`read_on`] is worth what it costs. It asks the nodes that are free, and the one whose turn it is.
pub fn is_worth_reading(
    cluster: &Cluster,
    log_end: &LogEnd,
    passed_over: &[ObjectId],
    polling: &mut Polling,
) -> bool {
    let (metered, mut asked): (Vec<_>, Vec<_>) = at_hand(cluster).into_iter().partition(is_metered);
    if metered.is_empty() {
        return true;
    }
    let now = cluster.io().now();
    asked.extend(polling.take_turn(metered.len(), now).map(|turn| metered[turn].clone()));
    let Some(lengths) = lengths(cluster, asked, log_end.journal, passed_over) else { return true };
    lengths.first().is_some_and(|&(len, _)| len > log_end.len && polling.is_news(len, now))
}

/// The records after `log_end`, which moves past them. `None` if there is a later journal, other than
/// those that were `passed_over` when this one was chosen. No length makes the `damaged` copies whole.
pub fn read_on(
    cluster: &Cluster,
    log_end: &mut LogEnd,
    passed_over: &[ObjectId],
    damaged: MemberSet,
) -> Option<Records> {
    let lengths = lengths(cluster, at_hand(cluster), log_end.journal, passed_over)?;
    let before = log_end.len;
    let mut records = Records::default();
    for (len, target) in &lengths {
        let name = Name { kind: Kind::Journal, id: log_end.journal };
        let offset = log_end.len;
        let Some(more) = len.checked_sub(offset).filter(|&more| more > 0) else { break };
        match cluster
            .call(target, move |node, progress| read_around(node, name, offset, more, progress))
        {
            Ok(read) => records.read_on(log_end, &[read.bytes], cluster.key().map(|key| &**key)),
            Err(error) => {
                log::debug!("cannot follow the journal on node {}: {error}", target.number)
            }
        }
    }
    for (len, target) in &lengths {
        // A node may be a commit behind for a moment, and is not stale for that.
        cluster.note_journal(target, *len >= before && !damaged.contains(target.index));
    }
    Some(records)
}
