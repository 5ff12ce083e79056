//! Which journal is the volume's. Pure.
//!
//! A record is settled once it is on a quorum, and every later record says so. An fsync returns
//! only when all members hold its record, or when a quorum also holds one that calls it settled.
//! So a node has acknowledged writes of another history exactly when the point that it calls
//! settled is not in ours. Anything after that point is a torn tail, which may be kept or dropped.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::copies::Journals;
use crate::crypto::MasterKey;
use crate::format::Log;
use crate::node::NodeId;

/// The history that the most nodes agree with; of those, the latest.
///
/// Among a majority, the latest journal has every settled record, so all agree with it. Counting
/// comes first only so that one node from a copy of the volume cannot outvote the rest. Fast nodes do
/// not count, or those that were expelled could bring back their history.
pub fn elect(nodes: &[(Option<NodeId>, &Journals)], key: Option<&MasterKey>) -> Option<Log> {
    let copies = || nodes.iter().flat_map(|(_, node)| &node.read);
    let candidates: BTreeSet<_> = copies().map(|copy| copy.id).collect();
    let logs = candidates.into_iter().filter_map(|journal| {
        let own = copies().filter(|copy| copy.id == journal);
        Log::parse(journal, &own.map(|copy| copy.bytes.clone()).collect::<Vec<Bytes>>(), key).ok()
    });
    logs.max_by_key(|log| {
        let history = log.history();
        let is_fast = |id| log.checkpoint.description.is_fast(id);
        #[cfg(test)]
        let is_fast = |id| is_fast(id) && !crate::store::cluster::Bug::FastNodesVote.is_planted();
        let voters = nodes.iter().filter(|(id, _)| !id.is_some_and(is_fast));
        let heads = voters.filter_map(|(_, node)| node.head);
        (heads.filter(|head| history.contains(head.settled)).count(), log.log_end.lsn())
    })
}
