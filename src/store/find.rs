//! Visiting the sites at an open, and working out which member is where.

use std::sync::Arc;
use std::time::Duration;

use super::calls::{Calls, Link};
use super::description::Member;
use super::record::Log;
use super::roster::{Roster, Seats, State};
use super::survey::{self, Journals, Listing};
use super::{Error, Result, Setup, Site};
use crate::node::{self, Contents, Location, Node, NodeId, Probe, Progress, VolumeId};

/// The nodes that were found, for [`Store::start`].
pub struct Arrivals(pub(super) Vec<(usize, Found)>);

impl Arrivals {
    pub(super) fn voters(&self) -> Seats {
        self.0.iter().filter(|(_, found)| found.votes).map(|&(seat, _)| seat).collect()
    }

    pub(super) fn with_head(&self, keep: impl Fn(survey::Head) -> bool) -> Seats {
        let kept = self.0.iter().filter(|(_, found)| found.journals.head.is_some_and(&keep));
        kept.map(|&(seat, _)| seat).collect()
    }
}

/// What may be a node of this volume.
pub(super) struct Found {
    pub probe: Probe,
    pub journals: Journals,
    pub listing: Listing,
    /// Whether it is a bucket whose last writer has not said that it is gone.
    pub contested: bool,
    /// Whether it can vouch for the history that was chosen.
    pub votes: bool,
}

pub(super) struct Visit {
    pub site: Site,
    pub link: Arc<Link>,
    pub found: node::Result<Found>,
}

impl Visit {
    /// The member that it claims to be. Without an identity, it is the one expected there.
    fn claim(&self) -> Option<NodeId> {
        let found = self.found.as_ref().ok()?;
        match found.probe.contents {
            Contents::Named(identity) => Some(identity.node),
            _ => found.journals.head.map(|_| self.site.id),
        }
    }
}

fn inspect(
    node: &dyn Node,
    progress: &Progress,
    volume: VolumeId,
    lock: bool,
) -> node::Result<Found> {
    let probe = node.probe()?;
    if probe.contents == Contents::Empty {
        return Ok(Found {
            probe,
            journals: Journals::default(),
            listing: Listing::new(),
            contested: false,
            votes: false,
        });
    } else if let Some(objection) = survey::objection(&probe, volume) {
        return Err(node::Error::Refused(objection));
    }
    let contested = match lock.then(|| node.await_lock(progress)) {
        Some(Err(node::Error::Busy)) => node.seize().map(|()| true)?,
        other => other.transpose().map(|_| false)?,
    };
    let journals = survey::read_journals(node, progress)?;
    if journals.head.is_some_and(|head| head.volume != volume) {
        return Err(node::Error::Refused(survey::ANOTHER_VOLUME.into()));
    }
    Ok(Found { probe, journals, listing: survey::list(node, progress)?, contested, votes: false })
}

pub(super) fn connect(setup: &Setup, location: &Location) -> Result<Arc<Link>> {
    Link::connect(setup, location)
        .map_err(|error| Error::Refused(format!("{:?}: {error}", location.to_string())))
}

pub(super) fn visit_all(setup: &Setup, links: &[(Site, Arc<Link>)]) -> Result<Vec<Visit>> {
    let (volume, lock) = (setup.volume, !setup.settings.read_only);
    let mut calls = Calls::new(setup);
    for (index, (_, link)) in links.iter().enumerate() {
        calls.start(index, link, move |node, progress| inspect(node, progress, volume, lock));
    }
    // Disks that are spinning up are awaited until the others are enough.
    let (mut results, mut ready) = (Vec::new(), 0);
    let needed = setup.needed.max(setup.sites.len() / 2 + 1);
    while let Some((index, result)) = calls.next(Duration::MAX, &|| ready >= needed) {
        ready += usize::from(result.as_ref().is_ok_and(|found| !found.journals.read.is_empty()));
        results.push((index, result));
    }
    results.sort_by_key(|&(index, _)| index);
    // A writer that has let go of most nodes is gone, even if it could not tell every bucket so.
    let free = results.iter().filter(|(_, found)| {
        found
            .as_ref()
            .is_ok_and(|found| !found.contested && found.probe.contents != Contents::Empty)
    });
    let vacated = 2 * free.count() > setup.sites.len();
    let visit = |(index, result): (usize, node::Result<Found>)| {
        let (site, link) = &links[index];
        let place = link.location.to_string();
        match result {
            Err(node::Error::Busy) => Err(Error::Refused(format!(
                "another writer is using {place:?}. Unmount it there first, or mount with -o ro beside it"
            ))),
            Ok(Found { contested: true, .. }) if !vacated => Err(Error::Refused(format!(
                "another writer is using {place:?}, or did not exit cleanly. Unmount it there first, or mount with \
                 -o ro beside it. If it died, mount with -o takeover"
            ))),
            Ok(Found { journals: Journals { unknown: Some(what), .. }, .. }) => {
                Err(Error::Refused(format!("{place:?} uses {what}, which needs a later gfrfs")))
            }
            found => Ok(Visit { site: site.clone(), link: link.clone(), found }),
        }
    };
    results.into_iter().map(visit).collect()
}

/// Gives each member the location where it was found, or else one that nobody else was found at.
pub(super) fn seat(
    setup: &Setup,
    roster: &mut Roster,
    log: &Log,
    mut visits: Vec<Visit>,
) -> Result<Arrivals> {
    let members: Vec<Member> = roster.iter().map(|(_, seat)| seat.member.clone()).collect();
    let number_of = |id| members.iter().find(|member| member.id == id).map(|member| member.number);
    type Rule<'a> = &'a dyn Fn(NodeId, &Visit) -> bool;
    let rules: [Rule; 4] = [
        &|id, visit| visit.claim() == Some(id) && visit.site.id == id,
        &|id, visit| visit.claim() == Some(id),
        &|id, visit| visit.site.id == id,
        &|id, visit| {
            number_of(visit.site.id).is_some()
                && setup.sites.iter().any(|s| s.id == id && s.location.is_some())
        },
    ];
    let (history, mut arrivals) = (log.history(), Vec::new());
    for rule in rules {
        for (index, seat) in
            roster.seats.iter_mut().flatten().enumerate().filter(|(_, seat)| seat.link.is_none())
        {
            let Some(at) = visits.iter().position(|visit| rule(seat.member.id, visit)) else {
                continue;
            };
            let visit = visits.remove(at);
            let claim = visit.claim();
            seat.link = Some(visit.link);
            seat.problem = match (visit.found, claim) {
                (Err(error), _) => {
                    if matches!(error, node::Error::Silent(_)) {
                        seat.silent_since = Some(setup.runtime.now());
                        seat.locked = !setup.settings.read_only;
                    }
                    Some(error.to_string())
                }
                (Ok(found), None) => {
                    seat.note_probe(&found.probe);
                    survey::objection(&found.probe, setup.volume)
                        .or(Some("its identity and its journal are gone".into()))
                }
                (Ok(_), Some(other)) if other != seat.member.id => {
                    Some(number_of(other).map_or(super::admit::FORMER.into(), survey::copy_of))
                }
                (Ok(found), _)
                    if found.journals.head.is_some_and(|head| !history.contains(head.settled)) =>
                {
                    Some(survey::FORKED.into())
                }
                (Ok(mut found), _) => {
                    found.votes = found.journals.can_vote(&log.tip);
                    seat.locked = !setup.settings.read_only;
                    seat.state = State::Readable;
                    seat.journal = found.journals.is_whole_to(&log.tip);
                    seat.disk = found.probe.disk.clone().map(|disk| (disk, 0));
                    arrivals.push((index, found));
                    None
                }
            };
        }
    }
    // A URL means the same on every machine, so one that another machine added can be used here.
    // But where any node is not where its last writer had it, these may be copies, which must never
    // reach the originals.
    let in_place = |member: &Member| {
        let site = setup.sites.iter().find(|site| site.id == member.id);
        site.is_none_or(|site| {
            site.location.as_ref().is_some_and(|at| at.to_string() == member.location)
        })
    };
    if setup.settings.given_sites_only || !members.iter().all(in_place) {
        return Ok(Arrivals(arrivals));
    }
    for seat in roster.seats.iter_mut().flatten() {
        if !setup.sites.iter().any(|site| site.id == seat.member.id)
            && seat.link.is_none()
            && let Ok(location) = Location::parse(&seat.member.location)
            && location.path().is_none()
        {
            seat.link = Some(connect(setup, &location)?);
        }
    }
    Ok(Arrivals(arrivals))
}
