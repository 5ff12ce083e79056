//! Working out which member is at which site, and whether it is of the chosen history. Pure.

use std::sync::Arc;

use super::found::FoundNode;
use super::node_scan::NodeScan;
use crate::format::{Log, MemberRecord};
use crate::node::{Location, NodeId, Probe};
use crate::store::error::Problem;
use crate::store::io::Link;
use crate::store::setup::Setup;

pub enum ScanResult {
    Present(Box<FoundNode>),
    Absent(Problem, Option<Box<Probe>>),
}

pub struct Located {
    /// Of the member, in the description.
    pub index: usize,
    pub link: Arc<Link>,
    pub result: ScanResult,
}

fn classify(scan: NodeScan, id: NodeId, log: &Log) -> ScanResult {
    let claim = scan.claim();
    let description = &log.checkpoint.description;
    let found = match scan.found {
        Ok(found) => found,
        Err(problem) => return ScanResult::Absent(problem, None),
    };
    let problem = match claim {
        None => {
            let problem = Problem::with_contents(&found.probe.contents, description.volume);
            return ScanResult::Absent(
                problem.unwrap_or(Problem::NoIdentityOrJournal),
                Some(found.probe.into()),
            );
        }
        Some(other) if other != id => {
            match description.members.iter().find(|member| member.id == other) {
                Some(member) => Problem::CopyOf { number: member.number },
                None => Problem::Former,
            }
        }
        Some(_)
            if found.journals.head.is_some_and(|head| !log.history().contains(head.settled)) =>
        {
            Problem::Forked
        }
        Some(_) => return ScanResult::Present(found.into()),
    };
    ScanResult::Absent(problem, None)
}

/// Gives each member the site where it was found, or else one that nobody else was found at.
pub fn locate(setup: &Setup, log: &Log, mut scans: Vec<NodeScan>) -> Vec<Located> {
    let members = &log.checkpoint.description.members;
    type Rule<'a> = &'a dyn Fn(NodeId, &NodeScan) -> bool;
    let rules: [Rule; 4] = [
        &|id, scan| scan.claim() == Some(id) && scan.site.id == id,
        &|id, scan| scan.claim() == Some(id),
        &|id, scan| scan.site.id == id,
        &|id, scan| {
            members.iter().any(|member| member.id == scan.site.id)
                && setup.sites.iter().any(|site| site.id == id && site.location.is_some())
        },
    ];
    let mut located: Vec<Located> = Vec::new();
    for rule in rules {
        for (index, member) in members.iter().enumerate() {
            let is_located = located.iter().any(|other| other.index == index);
            if !is_located && let Some(at) = scans.iter().position(|scan| rule(member.id, scan)) {
                let scan = scans.remove(at);
                located.push(Located {
                    index,
                    link: scan.link.clone(),
                    result: classify(scan, member.id, log),
                });
            }
        }
    }
    located
}

/// The members that this machine has not heard of, and their URLs. A URL means the same on every
/// machine, so one that another machine added can be used here. But where any node is not where its
/// last writer had it, these may be copies, which must never reach the originals.
pub fn unheard_of(setup: &Setup, members: &[MemberRecord]) -> Vec<(usize, Location)> {
    let site = |member: &MemberRecord| setup.sites.iter().find(|site| site.id == member.id);
    let in_place = |member: &MemberRecord| {
        site(member).is_none_or(|site| {
            site.location.as_ref().is_some_and(|at| at.to_string() == member.location)
        })
    };
    if setup.settings.given_sites_only || !members.iter().all(in_place) {
        return Vec::new();
    }
    let new = members.iter().enumerate().filter(|(_, member)| site(member).is_none());
    let parsed =
        new.filter_map(|(index, member)| Some((index, Location::parse(&member.location).ok()?)));
    parsed.filter(|(_, location)| location.path().is_none()).collect()
}
