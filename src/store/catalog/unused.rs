//! Deleting what the volume no longer needs. Only a settled record ever makes a file unused, and
//! no file's name is needed again, so a delete that arrives late, even from a deposed writer, is harmless.

use super::catalog::Catalog;
use super::state::Deletion;
use crate::node::{self, Kind, Name};
use crate::store::cluster::{Cluster, Target};

/// Deletes a batch of retired objects, leftovers and old journals. Says whether there were any.
pub fn delete_unused(cluster: &Cluster, catalog: &Catalog) -> bool {
    let deletions = catalog.take_deletions();
    if deletions.is_empty() {
        return false;
    }
    let mut calls = cluster.io().calls();
    for Deletion { target, mut names, journals_before } in deletions {
        let link = target.link.clone();
        calls.start(target.clone(), &target.link, move |node, progress| {
            if let Some(before) = journals_before {
                let old =
                    node.list(Kind::Journal, progress)?.into_iter().filter(|&(id, _)| id < before);
                names.extend(old.map(|(id, _)| Name { kind: Kind::Journal, id }));
            }
            for name in names {
                node.delete(name)?;
                link.reserve().take_freed_room(node, progress)?;
                progress.tick();
            }
            Ok(())
        });
    }
    cluster.finish_writes(calls);
    true
}

/// Deletes leftovers on a node that has no room even for a promise, which they may be the cause of.
pub fn make_room(cluster: &Cluster, catalog: &Catalog, target: &Target) -> node::Result<()> {
    let names = catalog.take_leftovers(target);
    cluster.call(target, move |node, progress| {
        names.into_iter().try_for_each(|name| node.delete(name).map(|()| progress.tick()))
    })
}
