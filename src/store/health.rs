//! The store's account of itself, put together from its parts at one moment.

use std::collections::BTreeMap;
use std::time::Duration;

use super::catalog::Summary;
use super::cluster::{Member, MemberSet, Members};
use super::error::Problem;
use super::format::{NodeNumber, RepairRecord, ScrubRecord};
use super::open::Core;
use super::placement::{Capacity, Measured, NodeUsage};
use super::repair::{Repair, Work};
use crate::node::Location;
use crate::scheme::Layout;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NodeState {
    Online,
    /// It answers, and lacks something.
    Rebuilding,
    Offline,
}

#[derive(Debug, Clone)]
pub struct NodeHealth {
    pub number: NodeNumber,
    pub location: Option<Location>,
    /// Where the last writer found it, which may have been on another machine.
    pub last_location: String,
    pub state: NodeState,
    pub problem: Option<Problem>,
    /// Whether it is behind only for being slow, as a disk is that has to spin up.
    pub slow: bool,
    /// Whether a writer will let it in, or make it again, with no help.
    pub returns_by_itself: bool,
    /// Whether it is being replaced or removed.
    pub leaving: bool,
    pub helpers: Vec<NodeNumber>,
    pub stored_bytes: u64,
    pub missing_bytes: u64,
    pub failures: u64,
    pub bad_blocks: u64,
    /// Its part of its filesystem.
    pub disk: Option<Measured>,
    /// The other nodes on that filesystem.
    pub shares_disk_with: Vec<NodeNumber>,
}

#[derive(Debug, Clone)]
pub struct Health {
    /// The layout of new data, and the node at each of its positions.
    pub layout: Layout,
    pub numbers: Vec<NodeNumber>,
    pub nodes: Vec<NodeHealth>,
    pub can_lose: usize,
    pub has_majority: bool,
    /// Segments that the nodes at hand cannot decode.
    pub undecodable: usize,
    /// Segments with blocks that a repair could not recover.
    pub lost: usize,
    /// Whether commits are missing that the journal's damage hides.
    pub journal_rotten: bool,
    pub stored_data: u64,
    pub rebuild: Option<Work>,
    pub rebuild_sent: BTreeMap<NodeNumber, u64>,
    /// In a change of layout: the data that is recoded, of all.
    pub reshape: Option<Work>,
    pub last_repair: Option<RepairRecord>,
    pub last_scrub: Option<ScrubRecord>,
}

struct Moment<'a> {
    members: &'a Members,
    summary: &'a Summary,
    capacity: Capacity<'a>,
    /// Members in use that have not answered a probe.
    silent: MemberSet,
    whole: MemberSet,
}

impl<'a> Moment<'a> {
    fn describe(&self, index: usize, member: &Member, usage: &NodeUsage<'a>) -> NodeHealth {
        let (number, silent) = (member.number(), self.silent.contains(index));
        let state = if silent || !self.members.in_use().contains(index) {
            NodeState::Offline
        } else if self.whole.contains(index) {
            NodeState::Online
        } else {
            NodeState::Rebuilding
        };
        let helpers = self
            .members
            .sets()
            .iter()
            .rev()
            .find_map(|set| Some(set.helpers(set.position(number)?)));
        let sharers =
            self.capacity.sharers(usage).map(|other| other.number).filter(|&other| other != number);
        let bytes = self.summary.bytes(index);
        NodeHealth {
            number,
            location: member.link().map(|link| link.location().clone()),
            last_location: member.record().location.clone(),
            state,
            problem: member.problem().cloned().or(silent.then_some(Problem::NotAnswering)),
            slow: state != NodeState::Online
                && (member.slow_since().is_some() || silent && !member.has_failed()),
            returns_by_itself: member.returns_by_itself() && state == NodeState::Offline,
            leaving: usage.leaving,
            helpers: helpers.unwrap_or_default(),
            stored_bytes: if member.is_readable() { bytes.stored } else { 0 },
            missing_bytes: bytes.missing,
            failures: member.record().failures,
            bad_blocks: member.record().bad_blocks,
            disk: self.capacity.share(usage),
            shares_disk_with: if usage.measured.is_some() { sharers.collect() } else { Vec::new() },
        }
    }
}

pub fn health(core: &Core, repair: &Repair, silent: MemberSet, journal_rotten: bool) -> Health {
    repair.observe(|rebuild, rebuild_sent| {
        let (last_repair, last_scrub) = (core.journal.last_repair(), core.journal.last_scrub());
        let members = &*core.cluster.members();
        let summary = &core.catalog.summary(members);
        let (capacity, whole) =
            (summary.capacity(members, core.cluster.written()), summary.whole(members) - silent);
        let moment = Moment { members, summary, capacity, silent, whole };
        let nodes = members.iter().zip(&moment.capacity.nodes);
        let mut nodes: Vec<_> =
            nodes.map(|((index, member), usage)| moment.describe(index, member, usage)).collect();
        nodes.sort_by_key(|node| (node.number, node.leaving));
        let reshaping = members.last_set().id() != members.membership().present().set;
        let recoded = Work { done: summary.recoded, total: summary.data, elapsed: Duration::ZERO };
        Health {
            layout: members.newest_set().code().layout().clone(),
            numbers: members.newest_set().numbers().to_vec(),
            nodes,
            can_lose: if journal_rotten { 0 } else { members.can_lose(whole) },
            has_majority: members.is_majority(members.readable() - silent),
            undecodable: core.catalog.undecodable(members),
            lost: summary.lost,
            journal_rotten,
            stored_data: summary.data,
            rebuild,
            rebuild_sent,
            reshape: reshaping.then_some(recoded),
            last_repair,
            last_scrub,
        }
    })
}
