//! Comparing a node's files with the catalog: after an open, when it returns, and now and then to find
//! those that have vanished, as they do through `fsck` or a wrong `rm`.

use std::sync::Arc;

use super::verdict::{self, Judge};
use crate::node::{self, Kind, Name, ObjectId};
use crate::store::catalog::{self, Catalog, Listing, Reason};
use crate::store::cluster::{Cluster, Fall, Target};
use crate::store::error::Problem;
use crate::store::io::parallel;
use crate::store::journal::{Journal, list_journals, read_journals};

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
    while let Some(cursor) = catalog.checker().cursor(target).filter(|_| is_current() && goes_on())
    {
        if cursor.pages > MOST_PAGES {
            return Err(node::Error::Refused("its listing does not end".into()));
        }
        let from = cursor.from.clone();
        let page =
            cluster.call(target, move |node, progress| catalog::list(node, &from, progress))?;
        catalog.checker().note_page(target, &cursor, &page);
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
    let targets = members.targets(catalog.checker().checking(&members, Reason::Routine));
    drop(members);
    let parts = (cluster.clone(), catalog.clone());
    parallel(&**cluster.io().runtime(), targets.len(), targets, move |target| {
        continue_check(&parts.0, &parts.1, &target, || true);
    });
}

/// Looks for the present journal on a writer's node, and for any that claims to be later.
pub fn check_journal(cluster: &Cluster, journal: &Journal, target: &Target) {
    let members = cluster.members();
    let Some(member) = members.current(target).filter(|member| member.is_writable()) else {
        return;
    };
    let Some(expected) = members.settled_journal() else { return };
    let has_journal = member.has_journal();
    drop(members);
    let listed = match cluster.call(target, list_journals) {
        Ok(listed) => listed,
        Err(error) => return cluster.fall(target, Fall::Away, Problem::List(error)),
    };
    // This comes after the listing, which may show a checkpoint that is in flight.
    let newest = ObjectId { serial: journal.history().end, ..expected };
    let (later, ours): (Vec<_>, Vec<_>) =
        listed.into_iter().map(|(id, _)| id).partition(|&id| id > newest);
    if !later.is_empty() {
        match delete_later_journals(cluster, journal, target, later) {
            Err((fall, problem)) => return cluster.fall(target, fall, problem),
            // One that is still without the journal was judged as it was let in.
            Ok(count) if has_journal => {
                let what = format_args!("{count} of its journals came from no writer");
                cluster.report_damage(target, count, what);
            }
            Ok(_) => {}
        }
    }
    if has_journal && ours.iter().all(|&id| id < expected) {
        journal.note_damaged_copy(target, expected, &node::Error::NotFound);
    }
}

/// No checkpoint would ever replace them, and every mount would fear that they hide commits. Those of a
/// successor, a fork or a later release stay, and cost us the node. Returns how many have gone.
fn delete_later_journals(
    cluster: &Cluster,
    journal: &Journal,
    target: &Target,
    later: Vec<ObjectId>,
) -> Result<u64, (Fall, Problem)> {
    let key = cluster.key().cloned();
    // A successor stores its fence before its journal, so the probe comes last.
    let read = cluster.call(target, move |node, progress| {
        Ok((read_journals(node, progress, key.as_deref())?, node.probe()?))
    });
    let (journals, probe) = read.map_err(|error| (Fall::Away, Problem::Read(error)))?;
    cluster.note_probe(target, &probe);
    let objection = judge(cluster, journal).objection(&probe, &journals, &Listing::default());
    let fault = verdict::fault(&probe, cluster.identity(target.id), cluster.writer());
    objection.map(|problem| (Fall::Away, problem)).or(fault).map_or(Ok(()), Err)?;
    let count = later.len() as u64;
    let deleted = cluster.call(target, move |node, _| {
        later.into_iter().try_for_each(|id| node.delete(Name { kind: Kind::Journal, id }))
    });
    deleted.map(|()| count).map_err(|error| (Fall::ReadOnly, Problem::Write(error)))
}

/// Judges by the history as it is now, so a node's journals are read first.
pub fn judge(cluster: &Cluster, journal: &Journal) -> Judge {
    Judge {
        volume: cluster.volume(),
        history: journal.history(),
        writing: cluster.writer().is_some(),
        degraded: cluster.settings().degraded,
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
            catalog.damage().read_failed(&object, target, error);
        }
    }
}
