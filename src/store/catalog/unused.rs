//! Deleting what the volume no longer needs. Only a settled record ever makes a file unused, and
//! no file's name is needed again, so a delete that arrives late, even from a deposed writer, is harmless.

use super::catalog::Catalog;
use super::inventory::Inventory;
use super::replica_state::ReplicaState;
use crate::node::{self, Kind, Name, ObjectId};
use crate::store::cluster::{Cluster, Members, Target};

/// The most objects that are deleted at once.
const BATCH: usize = 2048;

/// What to delete on one node.
struct Deletion {
    target: Target,
    names: Vec<Name>,
    journals_before: Option<ObjectId>,
}

/// Deletes a batch of retired objects, orphans and old journals. Says whether there were any.
pub fn delete_unused(cluster: &Cluster, catalog: &Catalog) -> bool {
    let members = cluster.members();
    let deletions = take_deletions(&mut catalog.inventory.write(), &members);
    drop(members);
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
                link.note_change();
                link.reserve().take_freed_room(node, progress)?;
                progress.tick();
            }
            Ok(())
        });
    }
    cluster.finish_writes(calls);
    true
}

/// Deletes orphans on a node that is too full even for this writer's fence.
pub fn make_room(cluster: &Cluster, catalog: &Catalog, target: &Target) -> node::Result<()> {
    let members = cluster.members();
    let names = take_orphans(&mut catalog.inventory.write(), target, &members);
    drop(members);
    cluster.call(target, move |node, progress| {
        names.into_iter().try_for_each(|name| node.delete(name).map(|()| progress.tick()))
    })
}

/// A batch of the files that `target` can do without.
fn take_orphans(inventory: &mut Inventory, target: &Target, members: &Members) -> Vec<Name> {
    // Without a majority, what looks unused may belong to writes that we cannot see. Only half of the nodes
    // need the journal, since every mount then finds it.
    let sure = members.is_majority(members.writable())
        && members.is_half(members.voting())
        && members.journal_is_open();
    let most = if sure { BATCH } else { 0 };
    inventory.orphans.take((target, most), (&inventory.index, &inventory.pins), members)
}

/// Takes out retired objects that no pin holds, and says what each writable node is to delete.
fn take_deletions(inventory: &mut Inventory, members: &Members) -> Vec<Deletion> {
    let unpinned =
        inventory.index.names(ReplicaState::is_unused).filter(|&name| !inventory.pins.holds(name));
    let dropped: Vec<Name> = unpinned.take(BATCH).collect();
    let dropped: Vec<(Name, ReplicaState)> = dropped
        .into_iter()
        .filter_map(|name| Some((name, inventory.index.remove(name)?)))
        .collect();
    let mut deletions = Vec::new();
    for target in members.targets(members.writable()) {
        let held = dropped.iter().filter(|(_, it)| it.possible().contains(target.index));
        let files = held.map(|&(name, it)| members.file(it.set, target.index, name));
        let mut names: Vec<Name> = files.flatten().collect();
        // Also on a node without the journal, since its orphans may be what leaves no room for that.
        names.extend(take_orphans(inventory, &target, members));
        let journal =
            members.journal_for(target.index).filter(|_| members.voting().contains(target.index));
        let journals_before =
            journal.filter(|journal| inventory.swept.get(&target.id) != Some(journal));
        inventory.swept.extend(journals_before.map(|journal| (target.id, journal)));
        if !names.is_empty() || journals_before.is_some() {
            deletions.push(Deletion { target, names, journals_before });
        }
    }
    deletions
}
