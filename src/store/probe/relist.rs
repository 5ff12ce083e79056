//! Finding files that have vanished from a node in use, as they do through `fsck` or a wrong `rm`.

use crate::node::{self, Name};
use crate::store::catalog::{self, Catalog, Pin};
use crate::store::cluster::{Cluster, Fall, Target};
use crate::store::error::Problem;
use crate::store::journal::{Journal, list_journals};

pub fn relist(cluster: &Cluster, catalog: &Catalog, journal: &Journal, target: &Target) {
    let members = cluster.members();
    let Some(member) = members.current(target) else { return };
    let expected = members.settled_journal().filter(|_| member.has_journal());
    // Only what was there before the listing began can be missed in it.
    let held = catalog.names(|holding| holding.have.contains(target.index));
    let copy = |name| {
        let object = catalog.pin(name)?;
        Some((members.file(catalog.holding(&object).set, target.index, name)?, object))
    };
    let held: Vec<(Name, Pin)> = held.into_iter().filter_map(copy).collect();
    drop(members);
    let listed = cluster.call(target, |node, progress| {
        Ok((catalog::list(node, progress)?, list_journals(node, progress)?))
    });
    let (listing, journals) = match listed {
        Ok(listed) => listed,
        Err(error) => return cluster.fall(target, Fall::Away, Problem::List(error)),
    };
    for (file, object) in held {
        let error = match listing.get(&file) {
            Some(&len) if len == object.node_len() => continue,
            Some(_) => node::Error::Damaged,
            None => node::Error::NotFound,
        };
        catalog.note_damage(&object, target, 1, &error);
    }
    if let Some(expected) = expected
        && journals.iter().all(|&(id, _)| id < expected)
    {
        journal.note_damaged_copy(target, expected, &node::Error::NotFound);
    }
}
