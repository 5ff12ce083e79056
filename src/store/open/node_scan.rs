//! Scanning the sites: locking what is there, for a writer, and reading its journals.

use std::sync::Arc;
use std::time::Duration;

use super::found::FoundNode;
use crate::node::{self, Contents, Node, NodeId, Progress, VolumeId};
use crate::store::catalog::{self, Listing};
use crate::store::error::{Problem, Refusal};
use crate::store::io::Link;
use crate::store::journal::{Journals, read_journals};
use crate::store::setup::{Setup, Site};

pub struct NodeScan {
    pub site: Site,
    pub link: Arc<Link>,
    pub found: Result<FoundNode, Problem>,
}

impl NodeScan {
    /// The member that it claims to be. Without an identity, it is the one expected there.
    pub fn claim(&self) -> Option<NodeId> {
        let found = self.found.as_ref().ok()?;
        match found.probe.contents {
            Contents::Named(identity) => Some(identity.node),
            _ => found.journals.head.map(|_| self.site.id),
        }
    }

    /// What keeps the whole volume from being opened. With `vacated`, its last writer is known to be gone.
    fn obstacle(&self, vacated: bool) -> Option<Refusal> {
        let location = self.link.location().to_string();
        match &self.found {
            Err(Problem::Call(node::Error::Busy)) => Some(Refusal::Busy { location }),
            Ok(found) if found.contested && !vacated => Some(Refusal::Contested { location }),
            Ok(found) => {
                found.journals.unknown.clone().map(|what| Refusal::LaterFormat { location, what })
            }
            Err(_) => None,
        }
    }
}

fn inspect(
    node: &dyn Node,
    progress: &Progress,
    volume: VolumeId,
    lock: bool,
) -> node::Result<Result<FoundNode, Problem>> {
    let probe = node.probe()?;
    match Problem::with_contents(&probe.contents, volume) {
        None => {}
        Some(Problem::Empty) => {
            return Ok(Ok(FoundNode {
                probe,
                journals: Journals::default(),
                listing: Listing::default(),
                contested: false,
            }));
        }
        Some(problem) => return Ok(Err(problem)),
    }
    let mut contested = false;
    if lock {
        match node.await_lock(progress) {
            Err(node::Error::Busy) => {
                node.force_lock()?;
                contested = true;
            }
            other => other?,
        }
    }
    let journals = read_journals(node, progress, None)?;
    if journals.head.is_some_and(|head| head.volume != volume) {
        return Ok(Err(Problem::AnotherVolume));
    }
    let listing = if probe.contents == Contents::Unnamed {
        catalog::list(node, "", progress)?
    } else {
        Listing { files: catalog::list_packs(node, progress)?, next: None }
    };
    Ok(Ok(FoundNode { probe, journals, listing, contested }))
}

pub fn scan_all(setup: &Setup, links: &[(Site, Arc<Link>)]) -> Vec<NodeScan> {
    let volume = setup.volume;
    let lock = !setup.settings.read_only;
    let mut calls = setup.io().calls();
    for (index, (_, link)) in links.iter().enumerate() {
        calls.start(index, link, move |node, progress| inspect(node, progress, volume, lock));
    }
    // Disks that are spinning up are awaited until the others are enough.
    let mut results = Vec::new();
    let bulk = setup.sites.iter().filter(|site| site.tier.is_bulk()).count();
    // By tier.
    let mut awaited = [setup.needed.max(bulk / 2 + 1), usize::from(bulk < setup.sites.len())];
    while let Some((index, result)) = calls.next(Duration::MAX, &|| awaited == [0, 0]) {
        let found = result.unwrap_or_else(|error| Err(Problem::Call(error)));
        if found.as_ref().is_ok_and(|found| !found.journals.read.is_empty()) {
            let left = &mut awaited[links[index].0.tier as usize];
            *left = left.saturating_sub(1);
        }
        results.push((index, found));
    }
    results.sort_by_key(|&(index, _)| index);
    let scan = |((site, link), (_, found)): (&(Site, Arc<Link>), _)| NodeScan {
        site: site.clone(),
        link: link.clone(),
        found,
    };
    links.iter().zip(results).map(scan).collect()
}

/// Fails if another writer has the nodes, or a later release has written to them.
pub fn check_free(setup: &Setup, scans: &[NodeScan]) -> Result<(), Refusal> {
    // A writer that has let go of most nodes is gone, even if it could not tell every bucket so.
    let is_free = |found: &FoundNode| !found.contested && found.probe.contents != Contents::Empty;
    let free = scans.iter().filter(|scan| scan.found.as_ref().is_ok_and(is_free)).count();
    scans.iter().find_map(|scan| scan.obstacle(2 * free > setup.sites.len())).map_or(Ok(()), Err)
}
