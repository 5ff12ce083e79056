//! Comparing a node's files with the catalog: after an open, when it returns, and now and then to find
//! those that have vanished, as they do through `fsck` or a wrong `rm`.

use std::sync::Arc;

use super::faults::{self, HistoryCheck};
use crate::node::{self, Kind, Name, ObjectId};
use crate::store::catalog::{self, Catalog, Listing, Reason};
use crate::store::cluster::{Cluster, Demotion, Target};
use crate::store::error::Problem;
use crate::store::io::parallel;
use crate::store::journal::{Journal, list_journals, read_journals};

/// Far more than any node has, so that one whose listing never ends is found out.
const MOST_PAGES: usize = 200_000;

/// Reads pages of the member's running check until that ends, or `goes_on` returns false.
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
        cluster.demote(target, Demotion::Away, Problem::List(error));
    }
}

/// Finishes every running check.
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
    let Some(expected) = members.journal_for(target.index) else { return };
    let has_journal = member.has_journal();
    drop(members);
    let listed = match cluster.call(target, list_journals) {
        Ok(listed) => listed,
        Err(error) => return cluster.demote(target, Demotion::Away, Problem::List(error)),
    };
    // This comes after the listing, which may show a checkpoint that is in flight.
    let newest = ObjectId { serial: journal.history().end, ..expected };
    let (later, ours): (Vec<_>, Vec<_>) =
        listed.into_iter().map(|(id, _)| id).partition(|&id| id > newest);
    if !later.is_empty() {
        match delete_later_journals(cluster, journal, target, later) {
            Err((demotion, problem)) => return cluster.demote(target, demotion, problem),
            // A member that has no journal yet was checked when it was let in.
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

/// Deletes journals that claim to be later than ours: no checkpoint would replace them, and every mount
/// would suspect that they hide commits. If they are of a later writer, a fork or a later release, they
/// stay, and the node is demoted. Returns how many were deleted.
fn delete_later_journals(
    cluster: &Cluster,
    journal: &Journal,
    target: &Target,
    later: Vec<ObjectId>,
) -> Result<u64, (Demotion, Problem)> {
    let key = cluster.key().cloned();
    // A successor stores its fence before its journal, so the probe comes last.
    let read = cluster.call(target, move |node, progress| {
        Ok((read_journals(node, progress, key.as_deref())?, node.probe()?))
    });
    let (journals, probe) = read.map_err(|error| (Demotion::Away, Problem::Read(error)))?;
    cluster.note_probe(target, &probe);
    let conflict = history_check(cluster, journal).conflict(&probe, &journals, &Listing::default());
    let fault = faults::fault(&probe, cluster.identity(target.id), cluster.writer());
    conflict.map(|problem| (Demotion::Away, problem)).or(fault).map_or(Ok(()), Err)?;
    let count = later.len() as u64;
    let deleted = cluster.call(target, move |node, _| {
        later.into_iter().try_for_each(|id| node.delete(Name { kind: Kind::Journal, id }))
    });
    deleted.map(|()| count).map_err(|error| (Demotion::ReadOnly, Problem::Write(error)))
}

/// It uses the history as it is now, so read the node's journals before calling this.
pub fn history_check(cluster: &Cluster, journal: &Journal) -> HistoryCheck {
    HistoryCheck {
        volume: cluster.volume(),
        history: journal.history(),
        writing: cluster.writer().is_some(),
        degraded: cluster.settings().degraded,
    }
}

/// Looks for two of its files, which shows a loss of many long before the next listing would.
pub fn spot_check(cluster: &Cluster, catalog: &Catalog, target: &Target) {
    for object in catalog.oldest_and_newest(target.index) {
        let members = cluster.members();
        let file = members.file(catalog.replica_state(&object).set, target.index, object.name());
        drop(members);
        let Some(file) = file else { continue };
        if let Err(error) =
            cluster.call(target, move |node, progress| node.read(file, 0, 1, progress))
        {
            catalog.damage().read_failed(&object, target, error);
        }
    }
}
