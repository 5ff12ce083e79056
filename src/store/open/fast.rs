//! What an open needs of the fast nodes, and going on without them.

use std::collections::BTreeSet;

use super::candidate::Candidate;
use super::found::FoundNode;
use super::node_scan::NodeScan;
use crate::format::{Description, Log, Lsn, Tier};
use crate::node::NodeId;
use crate::store::cluster::disk_names;
use crate::store::error::Refusal;

/// Whether node `id` is in the commit set of `log`, and can show that it has taken no later commit.
pub fn is_witness(log: &Log, id: NodeId, found: &FoundNode) -> bool {
    log.records.commit_set.as_ref().is_some_and(|set| {
        set.nodes.contains(&id)
            && found.journals.can_vote(&log.log_end)
            && found.journals.head.is_some_and(|head| head.journal >= set.journal)
    })
}

/// Whether commits may follow `log` that are on none of the nodes at hand.
pub fn lacks_commits(log: &Log, scans: &[NodeScan]) -> bool {
    let shows = |scan: &NodeScan| {
        let node = scan.claim().zip(scan.found.as_ref().ok());
        node.is_some_and(|(id, found)| is_witness(log, id, found))
    };
    log.records.commit_set.is_some() && !scans.iter().any(shows)
}

/// The last record of `log` that was meant for node `id`, if later ones were not.
pub fn last_meant_for(log: &Log, id: NodeId) -> Option<Lsn> {
    log.records.commit_set.as_ref().filter(|set| !set.nodes.contains(&id)).map(|set| set.since)
}

/// Takes the fast nodes and their stripe sets out of `log`.
pub fn expel(log: &mut Log) {
    log.records.commit_set = None;
    let Description { members, sets, membership, .. } = &mut log.checkpoint.description;
    let fast = members.extract_if(.., |member| member.tier == Tier::Fast);
    let (ids, numbers): (BTreeSet<_>, BTreeSet<_>) = fast.map(|it| (it.id, it.number)).unzip();
    sets.sets.retain(|set| !set.numbers.iter().any(|number| numbers.contains(number)));
    for configuration in std::iter::once(&mut membership.present).chain(&mut membership.next) {
        configuration.nodes.retain(|id| !ids.contains(id));
        configuration.policy.domains.retain(|number, _| !numbers.contains(number));
    }
}

/// Refuses `new` fast nodes that share a disk with each other, or with one of the `others`, which
/// are each a location and the names of its disk.
pub fn check_apart<'a>(
    new: impl IntoIterator<Item = &'a Candidate>,
    mut others: Vec<(String, Vec<String>)>,
) -> Result<(), Refusal> {
    for Candidate { link, probe, .. } in new {
        let location = link.location().to_string();
        let disk = probe.disk.as_ref().filter(|_| !link.location().is_bucket());
        let names = disk.map(disk_names).unwrap_or_default();
        if let Some((other, _)) = others.iter().find(|it| it.1.iter().any(|it| names.contains(it)))
        {
            return Err(Refusal::FastNodesShareDisk { location, other: other.clone() });
        }
        others.push((location, names));
    }
    Ok(())
}
