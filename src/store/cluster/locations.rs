//! Which member is at which location: as the open finds them, and when disks are swapped or moved.

use std::sync::Arc;

use super::cluster::Cluster;
use super::member_state::{Event, Symptom};
use super::members::Members;
use super::target::Target;
use crate::format::MemberRecord;
use crate::node::{Location, NodeId, Probe};
use crate::store::error::{Problem, Refusal};
use crate::store::io::Link;
use crate::store::setup::Site;

/// How a member was found when the store was opened.
pub enum InitialState<'a> {
    Listed { probe: &'a Probe, has_journal: bool },
    Absent { probe: Option<&'a Probe>, problem: Problem },
}

/// Records where a member is at the open, and how it was found there.
pub fn place_at_open(cluster: &Cluster, index: usize, link: Arc<Link>, initial: InitialState) {
    let now = cluster.io().now();
    cluster.update(|members| {
        let writing = members.writing;
        let Some(member) = members.get_mut(index) else { return };
        match initial {
            InitialState::Listed { probe, has_journal } => {
                member.place(Some(link), Problem::Moved);
                member.note_probe(probe);
                member.note_disk(probe.disk.clone(), 0);
                member.set_locked(writing);
                member.apply(Event::Listed);
                member.set_has_journal(has_journal);
                member.admit(None);
            }
            InitialState::Absent { probe, problem } => {
                let silent = problem.is_silence();
                member.place(Some(link), problem);
                if let Some(probe) = probe {
                    member.note_probe(probe);
                }
                if silent {
                    member.set_locked(writing);
                    member.observe(Symptom::Silence { demoted: true }, now);
                }
            }
        }
    });
}

/// The member `found` is at the target's location. Unless it is also at its own, the two swap locations.
pub fn swap_locations(cluster: &Cluster, target: &Target, found: NodeId) -> Result<(), Problem> {
    cluster.update(|members| {
        let other = members.index_of(found).ok_or(Problem::Former)?;
        let member = members.get(other).ok_or(Problem::Former)?;
        if member.is_readable() || member.link().is_some() && !member.is_misplaced() {
            return Err(Problem::CopyOf { number: member.number() });
        }
        let links = [(other, Some(target.link.clone())), (target.index, member.link().cloned())];
        if members.current(target).is_none() {
            return Ok(());
        }
        for (index, link) in links {
            if let Some(member) = members.get_mut(index) {
                member.place(link, Problem::Moved);
            }
        }
        Ok(())
    })?;
    cluster.save_sites();
    Ok(())
}

/// Records where nodes are about to be, or refuses.
pub fn record_locations<'a>(
    cluster: &Cluster,
    nodes: impl IntoIterator<Item = (&'a MemberRecord, &'a Link)>,
) -> Result<(), Refusal> {
    let site = |(&MemberRecord { number, id, tier, .. }, link): (_, &Link)| Site {
        number,
        id,
        location: Some(link.location().clone()),
        tier,
    };
    let saved = cluster.save_planned_sites(nodes.into_iter().map(site).collect());
    saved.map_err(|error| Refusal::SitesNotSaved { why: error.to_string() })
}

/// Expects a member at `link` from now on. One that is `in_use` is there already.
pub fn relocate(
    cluster: &Cluster,
    index: usize,
    link: Arc<Link>,
    in_use: bool,
) -> Result<(), Refusal> {
    let record = cluster.members().get(index).map(|member| member.record().clone());
    record_locations(cluster, record.iter().map(|record| (record, &*link)))?;
    if in_use {
        return Ok(());
    }
    // Even in the same place: calls to a disk that was there before may never end.
    let old = cluster.update(|members| {
        let old = members.target(index).map(|target| target.link);
        vacate(members, link.location());
        members.get_mut(index)?.place(Some(link), Problem::Moved);
        old
    });
    cluster.save_sites();
    cluster.io().release(&old, |node| node.let_go());
    Ok(())
}

/// Takes `location` from the member that has it, since it belongs to one at most.
pub(super) fn vacate(members: &mut Members, location: &Location) {
    for (_, member) in members.iter_mut() {
        if member.link().is_some_and(|link| link.location() == location) {
            member.place(None, Problem::Unplaced);
        }
    }
}
