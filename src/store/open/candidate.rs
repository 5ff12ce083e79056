//! Looking at places that are not members: to make nodes of them, or to learn whose they are.

use std::sync::Arc;

use crate::node::{Contents, Identity, Kind, Location, Probe, VolumeId};
use crate::store::catalog;
use crate::store::cluster::Member;
use crate::store::error::{Problem, Refusal, Result};
use crate::store::io::{Io, Link};
use crate::store::setup::Setup;

pub struct Candidate {
    pub link: Arc<Link>,
    pub probe: Probe,
    /// Whether it has an identity and no objects.
    pub bare: bool,
}

impl Candidate {
    /// Whether it has the identity of that member.
    pub fn holds(&self, volume: VolumeId, member: &Member) -> bool {
        self.probe.contents == Contents::Named(Identity { volume, node: member.id() })
    }

    pub fn check_empty(&self) -> std::result::Result<(), Refusal> {
        let location = self.link.location().to_string();
        match &self.probe.contents {
            Contents::Empty => Ok(()),
            Contents::Foreign(contents) => {
                Err(Refusal::NotEmpty { location, contents: contents.clone() })
            }
            Contents::Named(_) | Contents::Unnamed => Err(Refusal::AlreadyANode { location }),
        }
    }
}

/// A disk that has to spin up first is waited for.
fn look_at(io: &Io, locations: &[Location]) -> Vec<std::result::Result<Candidate, Problem>> {
    let mut calls = io.calls();
    let mut results = Vec::new();
    for (index, location) in locations.iter().enumerate() {
        match io.connect(location) {
            Err(error) => results.push((index, Err(error))),
            Ok(link) => calls.start(index, &link.clone(), move |node, progress| {
                let probe = node.probe()?;
                let bare = matches!(probe.contents, Contents::Named(_))
                    && node.list(Kind::Journal, progress)?.is_empty()
                    && catalog::list(node, "", progress)
                        .map(|it| it.files.is_empty() && it.next.is_none())?;
                Ok(Candidate { link, probe, bare })
            }),
        }
    }
    results.extend(calls.all(&|| false));
    results.sort_by_key(|&(index, _)| index);
    results.into_iter().map(|(_, result)| result.map_err(Problem::Call)).collect()
}

/// What is at each of `locations`, all of which must answer.
pub fn examine(io: &Io, locations: &[Location]) -> Result<Vec<Candidate>> {
    let found = look_at(io, locations).into_iter().zip(locations);
    found.map(|(found, location)| found.map_err(|problem| problem.at(location).into())).collect()
}

/// What is at `locations`. A directory whose parent is yet to be made lies on the disk above it.
pub fn examine_places(io: &Io, locations: &[Location]) -> Result<Vec<Candidate>> {
    let mut candidates = examine(io, locations)?;
    for (candidate, location) in candidates.iter_mut().zip(locations) {
        let mut above = location.path().into_iter().flat_map(|path| path.ancestors().skip(2));
        while candidate.probe.disk.is_none()
            && let Some(dir) = above.next()
        {
            let found = examine(io, &[Location::Directory(dir.into())])?;
            candidate.probe.disk = found.into_iter().find_map(|it| it.probe.disk);
        }
    }
    Ok(candidates)
}

/// The identity at each location, or why there is none.
pub fn identify(
    setup: &Setup,
    locations: &[Location],
) -> Vec<std::result::Result<Identity, Problem>> {
    let identity = |found: Candidate| match found.probe.contents {
        Contents::Named(identity) => Ok(identity),
        Contents::Empty => Err(Problem::Empty),
        Contents::Unnamed => Err(Problem::NoIdentity),
        Contents::Foreign(contents) => Err(Problem::Foreign { contents }),
    };
    look_at(&setup.io(), locations).into_iter().map(|found| found.and_then(identity)).collect()
}
