//! Comparing a node's files with the catalog: after an open, when it returns, and now and then to find
//! those that have vanished, as they do through `fsck` or a wrong `rm`.

use std::sync::Arc;

use crate::node;
use crate::store::catalog::{self, Catalog, Reason};
use crate::store::cluster::{Cluster, Fall, Target};
use crate::store::error::Problem;
use crate::store::io::parallel;
use crate::store::journal::{Journal, list_journals};

/// Far more than any node has, so that one whose listing never ends is found out.
const MOST_PAGES: usize = 200_000;

/// Takes in pages of the member's running check until that ends, or `goes_on` says no.
pub fn read_pages(
    cluster: &Cluster,
    catalog: &Catalog,
    target: &Target,
    mut goes_on: impl FnMut() -> bool,
) -> node::Result<()> {
    let is_current = || cluster.members().current(target).is_some();
    while let Some(cursor) = catalog.check_cursor(target).filter(|_| is_current() && goes_on()) {
        if cursor.pages > MOST_PAGES {
            return Err(node::Error::Refused("its listing does not end".into()));
        }
        let from = cursor.from.clone();
        let page =
            cluster.call(target, move |node, progress| catalog::list(node, &from, progress))?;
        catalog.note_page(target, &cursor, &page);
    }
    Ok(())
}

/// The same, where a node that cannot be listed is taken out of use.
pub fn continue_check(
    cluster: &Cluster,
    catalog: &Catalog,
    target: &Target,
    goes_on: impl FnMut() -> bool,
) {
    if let Err(error) = read_pages(cluster, catalog, target, goes_on) {
        cluster.fall(target, Fall::Away, Problem::List(error));
    }
}

/// Sees every running check to its end.
pub fn finish_checks(cluster: &Arc<Cluster>, catalog: &Arc<Catalog>) {
    let members = cluster.members();
    let targets = members.targets(catalog.checking(&members, Reason::Routine));
    drop(members);
    let parts = (cluster.clone(), catalog.clone());
    parallel(&**cluster.io().runtime(), targets.len(), targets, move |target| {
        continue_check(&parts.0, &parts.1, &target, || true);
    });
}

pub fn check_journal(cluster: &Cluster, journal: &Journal, target: &Target) {
    let members = cluster.members();
    let Some(member) = members.current(target) else { return };
    let Some(expected) = members.settled_journal().filter(|_| member.has_journal()) else { return };
    drop(members);
    match cluster.call(target, list_journals) {
        Ok(journals) if journals.iter().all(|&(id, _)| id < expected) => {
            journal.note_damaged_copy(target, expected, &node::Error::NotFound);
        }
        Ok(_) => {}
        Err(error) => cluster.fall(target, Fall::Away, Problem::List(error)),
    }
}

/// Looks for two of its files, which shows a loss of many long before the next listing would.
pub fn spot_check(cluster: &Cluster, catalog: &Catalog, target: &Target) {
    for object in catalog.ends(target.index) {
        let members = cluster.members();
        let file = members.file(catalog.holding(&object).set, target.index, object.name());
        drop(members);
        let Some(file) = file else { continue };
        if let Err(error) =
            cluster.call(target, move |node, progress| node.read(file, 0, 1, progress))
        {
            catalog.read_failed(&object, target, error);
        }
    }
}
