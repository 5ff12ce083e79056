//! The reading half of an open, step by step.

use std::sync::Arc;

use bytes::Bytes;

use super::core::Core;
use super::fast;
use super::found::{FoundNode, next_writer};
use super::locate::{Located, ScanResult, locate, unheard_of};
use super::node_scan::scan_all;
use super::opening::Opening;
use super::unlock::{Credentials, choose_history};
use crate::format::Log;
use crate::node::{Location, WriterId};
use crate::store::catalog::Pin;
use crate::store::cluster::{Cluster, InitialState, MemberSet, Target, place_at_open};
use crate::store::error::{Problem, Refusal, Result};
use crate::store::io::Link;
use crate::store::journal::Journals;
use crate::store::setup::{Setup, Site};

/// What the journal held.
pub struct Opened {
    pub packs: Vec<Pin>,
    /// The checkpoint's payload, then those of the commits after it.
    pub payloads: Vec<Bytes>,
    pub opening: Opening,
    /// Who wrote it.
    pub writer: WriterId,
    /// Whether commits follow the last one that can be read. Only a reader goes on with that.
    pub rotten: bool,
    /// Whether commits may follow on fast nodes that are gone. The same holds for that.
    pub lacks_commits: bool,
}

/// Unlocks its links when dropped.
struct Locks<'a> {
    setup: &'a Setup,
    links: Vec<(Site, Arc<Link>)>,
}

impl Drop for Locks<'_> {
    fn drop(&mut self) {
        if !self.setup.settings.read_only {
            self.setup.io().release(self.links.iter().map(|(_, link)| link), |node| node.unlock());
        }
    }
}

fn connect(setup: &Setup, location: &Location) -> Result<Arc<Link>> {
    Ok(setup.io().connect(location).map_err(|error| Problem::Call(error).at(location))?)
}

/// Tells the cluster where each member is, and returns those that can be read.
fn place_members(
    cluster: &Cluster,
    setup: &Setup,
    log: &Log,
    located: Vec<Located>,
) -> Result<Vec<(Target, FoundNode)>> {
    let mut present = Vec::new();
    for Located { index, link, result } in located {
        match result {
            ScanResult::Present(found) => {
                let own = &found.journals;
                let id = log.checkpoint.description.members[index].id;
                let has_journal = match fast::last_meant_for(log, id) {
                    Some(last) => own.head.is_some_and(|it| it.end == last) && !own.is_damaged(),
                    None => own.is_whole_to(&log.log_end),
                };
                place_at_open(
                    cluster,
                    index,
                    link,
                    InitialState::Listed { probe: &found.probe, has_journal },
                );
                present.extend(cluster.members().target(index).map(|target| (target, *found)));
            }
            ScanResult::Absent(problem, probe) => {
                place_at_open(
                    cluster,
                    index,
                    link,
                    InitialState::Absent { probe: probe.as_deref(), problem },
                );
            }
        }
    }
    for (index, location) in unheard_of(setup, &log.checkpoint.description.members) {
        let is_placed = cluster.members().target(index).is_some();
        if !is_placed {
            let initial = InitialState::Absent { probe: None, problem: Problem::Unplaced };
            place_at_open(cluster, index, connect(setup, &location)?, initial);
        }
    }
    Ok(present)
}

/// Finds the nodes and reads the journal. Packs can be read through what this returns. With `recovers`,
/// it is the journal of the bulk nodes, and the fast nodes are no members.
pub fn open(setup: &Setup, recovers: bool) -> Result<(Core, Opened)> {
    let get_credentials = || setup.encryption.as_ref().map(Credentials::get).transpose();
    let credentials = get_credentials()?;
    let sites = setup.sites.iter().filter_map(|site| Some((site, site.location.as_ref()?)));
    let links = sites.map(|(site, location)| Ok((site.clone(), connect(setup, location)?)));
    let mut locks = Locks { setup, links: links.collect::<Result<_>>()? };
    let mut scans = scan_all(setup, &locks.links);
    let is_slow = credentials.as_ref().is_some_and(Credentials::are_slow);
    let mut log = choose_history(setup, credentials, &mut scans, recovers)?;
    if is_slow && setup.settings.read_only {
        // A writer may have deleted that checkpoint's packs meanwhile.
        let credentials = get_credentials()?;
        scans = scan_all(setup, &locks.links);
        log = choose_history(setup, credentials, &mut scans, recovers)?;
    }
    if recovers {
        let is_fast = |id| log.checkpoint.description.is_fast(id);
        scans.retain(|scan| !is_fast(scan.claim().unwrap_or(scan.site.id)));
        log = choose_history(setup, get_credentials()?, &mut scans, recovers)?;
        fast::expel(&mut log);
    }
    // A fork counts too, or its fence would later be taken for that of a successor.
    let found = scans.iter().filter_map(|scan| scan.found.as_ref().ok());
    let writer = (!setup.settings.read_only)
        .then(|| next_writer(setup, log.log_end.journal.writer.epoch, found));
    let located = locate(setup, &log, scans);
    let cluster = Cluster::new(setup.clone(), writer, &log.checkpoint.description)?;
    if writer.is_none() {
        cluster.note_commit_set(log.records.commit_set.clone());
    }
    let present = place_members(&cluster, setup, &log, located)?;

    let journals = || present.iter().map(|(_, found)| &found.journals);
    let history = log.history();
    let rotten = log.records.rotten
        || journals().filter_map(|own| own.beyond_rot).any(|settled| !history.contains(settled));
    if rotten && writer.is_none() {
        log::warn!(
            "the journal is damaged, so this is the volume as it was before some later commits"
        );
    }
    let passed_over = journals().flat_map(|own| &own.read).map(|copy| copy.id).collect();
    let core = Core::new(cluster, setup, Some(&log), passed_over);
    let is_damaged = |own: &Journals| own.reaches(&log.log_end) && !own.is_whole_to(&log.log_end);
    let damaged = present.iter().filter(|(_, found)| is_damaged(&found.journals));
    core.journal.follower().note_damaged_at_open(damaged.map(|(target, _)| target.index).collect());
    if let Err(error) = core.journal.anchor().update() {
        log::warn!("the next mount {error}");
    }
    let kept: Vec<Arc<Link>> = present.iter().map(|(target, _)| target.link.clone()).collect();
    let opening = Opening::new(core.clone(), present, &log, recovers);
    let lacks_commits = opening.lacks_commits();
    if rotten && writer.is_some() && !setup.settings.degraded {
        let absent = core.cluster.members().absentees(MemberSet::EMPTY);
        return Err(Refusal::RottenJournal { absent, suffice: opening.could_suffice() }.into());
    }
    let packs = opening.adopt_packs(&log.checkpoint.packs)?;
    if writer.is_some() {
        opening.check_majority()?;
    }
    locks.links.retain(|(_, link)| !kept.iter().any(|held| Arc::ptr_eq(held, link)));
    Ok((
        core,
        Opened {
            packs,
            payloads: log.records.payloads,
            opening,
            writer: log.log_end.journal.writer,
            rotten: rotten && writer.is_none(),
            lacks_commits,
        },
    ))
}
