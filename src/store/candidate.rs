//! Looking at places that are not members: to make nodes of them, or to learn whose they are.

use std::sync::Arc;

use super::calls::{Calls, Link};
use super::{Error, Result, Setup, survey};
use crate::node::{self, Contents, Disk, Identity, Kind, Location, Probe};

pub(super) struct Candidate {
    pub link: Arc<Link>,
    pub probe: Probe,
    /// Whether it holds no objects.
    pub bare: bool,
}

pub(super) fn refuse<T>(location: &Location, why: impl std::fmt::Display) -> Result<T> {
    Err(Error::Refused(format!("{:?}: {why}", location.to_string())))
}

pub(super) fn examine(setup: &Setup, locations: &[Location]) -> Vec<node::Result<Candidate>> {
    let mut calls = Calls::new(setup);
    let mut results = Vec::new();
    for (index, location) in locations.iter().enumerate() {
        match Link::connect(setup, location) {
            Err(error) => results.push((index, Err(error))),
            Ok(link) => calls.start(index, &link.clone(), move |node, progress| {
                let probe = node.probe()?;
                let named = matches!(probe.contents, Contents::Named(_));
                let bare = named
                    && node.list(Kind::Journal, progress)?.is_empty()
                    && survey::list(node, progress)?.is_empty();
                Ok(Candidate { link, probe, bare })
            }),
        }
    }
    results.extend(calls.all(&|| false));
    results.sort_by_key(|&(index, _)| index);
    results.into_iter().map(|(_, result)| result).collect()
}

/// The identity at each location, or why there is none.
pub fn identify(
    setup: &Setup,
    locations: &[Location],
) -> Vec<std::result::Result<Identity, String>> {
    let identity = |found: node::Result<Candidate>| match found
        .map_err(|error| error.to_string())?
        .probe
        .contents
    {
        Contents::Named(identity) => Ok(identity),
        Contents::Empty => Err("it is gone or empty".into()),
        Contents::Unnamed => Err("its identity is missing or damaged".into()),
        Contents::Foreign(what) => Err(format!("it is {what}")),
    };
    examine(setup, locations).into_iter().map(identity).collect()
}

pub(super) fn must_be_empty(candidate: &Candidate) -> Result<()> {
    let what = match &candidate.probe.contents {
        Contents::Empty => return Ok(()),
        Contents::Foreign(what) => what,
        Contents::Named(_) | Contents::Unnamed => {
            "already a gfrfs node (`gfrfs attach` opens its volume)"
        }
    };
    refuse(
        &candidate.link.location,
        format!("it is {what}. A new node needs an empty place; nothing was changed"),
    )
}

/// Fails unless all of `locations` are empty.
pub fn check_empty(setup: &Setup, locations: &[Location]) -> Result<()> {
    vet(setup, locations).map(drop)
}

/// Links to `locations`, all of which must be empty.
pub fn vet(setup: &Setup, locations: &[Location]) -> Result<Vec<(Arc<Link>, Option<Disk>)>> {
    let vet = |(location, found): (&Location, node::Result<Candidate>)| {
        let candidate = found.or_else(|error| refuse(location, error))?;
        must_be_empty(&candidate).map(|()| (candidate.link, candidate.probe.disk))
    };
    locations.iter().zip(examine(setup, locations)).map(vet).collect()
}
