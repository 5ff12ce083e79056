//! The health of the volume and its nodes, put together from the store's parts at one moment.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::catalog::{Reason, Summary};
use super::cluster::{Member, MemberSet, Members};
use super::error::Problem;
use super::job_status::{self, Job};
use super::open::Core;
use super::overview::{Overview, overview};
use super::pacing::Pacer;
use super::placement::{Capacity, DiskSpace, NodeUsage, StripeSet};
use super::repair::{Repairer, Work};
use super::shared_disks;
use crate::format::{NodeNumber, RepairRecord, ScrubRecord, Tier};
use crate::node::{Drive, Location};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NodeState {
    Online,
    /// It answers, and lacks something.
    Rebuilding,
    Offline,
}

#[derive(Debug, Clone)]
pub struct NodeHealth {
    pub drive: Option<Drive>,
    pub number: NodeNumber,
    pub tier: Tier,
    pub location: Option<Location>,
    /// Where the last writer found it, which may have been on another machine.
    pub last_location: String,
    pub state: NodeState,
    pub problem: Option<Problem>,
    /// Whether it is behind only for being slow, as a disk is that has to spin up.
    pub slow: bool,
    /// Whether it answers, and its files have only just been missed. Its rebuild waits, since more may follow.
    pub is_vanishing: bool,
    /// Whether it is behind, or out of use, only because its disk is full.
    pub is_full: bool,
    /// Whether a writer will let it in, or make it again, with no help.
    pub returns_by_itself: bool,
    /// Whether it is being replaced or removed.
    pub leaving: bool,
    /// Whether it is offline, and all its data has been rebuilt on the others.
    pub spared: bool,
    pub domain: Option<String>,
    /// Every node that would help to rebuild it.
    pub helpers: Vec<NodeNumber>,
    pub stored_bytes: u64,
    pub missing_bytes: u64,
    /// What they would send for its segments.
    pub rebuild_bytes: u64,
    pub failures: u64,
    pub bad_blocks: u64,
    /// Whether its filesystem is short of inodes, and not of blocks.
    pub lacks_inodes: bool,
    /// Whether its filesystem refuses writes while it reports much room, as under a quota.
    pub stops_short: bool,
    /// Whether it is in use and stays, and its directory takes no writes.
    pub is_read_only: bool,
    /// The room that it holds back on its disk.
    pub reserved_bytes: u64,
    /// Its part of its filesystem, where its reserve is not free.
    pub disk: Option<DiskSpace>,
    /// The other nodes on that filesystem.
    pub shares_disk_with: Vec<NodeNumber>,
}

#[derive(Debug, Clone, Copy)]
pub struct FastHealth {
    /// How many of them may fail, beside as many bulk nodes as those survive.
    pub can_lose: usize,
    pub can_lose_bulk: usize,
    /// The time of the recovery point, counted from 1970.
    pub flushed: Option<Duration>,
    /// Whether those that are away have commits or data that no other node has.
    pub are_needed: bool,
}

/// What a reader goes without.
#[derive(Debug, Clone, Copy, Default)]
pub struct Missing {
    /// Commits that the journal's damage hides, and those on fast nodes that are gone.
    pub rotten: bool,
    pub on_fast_nodes: bool,
}

#[derive(Debug, Clone)]
pub struct Health {
    pub pool: Overview,
    pub nodes: Vec<NodeHealth>,
    pub can_lose: usize,
    /// `None` without domains.
    pub can_lose_domains: Option<usize>,
    /// `None` without fast nodes.
    pub fast: Option<FastHealth>,
    pub has_majority: bool,
    /// Segments that the nodes at hand cannot decode.
    pub undecodable: usize,
    /// Segments with blocks that a repair could not recover.
    pub lost: usize,
    /// Whether commits are missing that the journal's damage hides.
    pub journal_rotten: bool,
    /// The data in segments, as it is stored and before compression.
    pub stored_data: u64,
    pub plain_data: u64,
    /// The copying that is running: a rebuild if it restores protection, and else a rebalance.
    pub rebuild: Option<Work>,
    pub rebalance: Option<Work>,
    pub rebuild_sent: BTreeMap<NodeNumber, u64>,
    /// In a change of layout: the data that is recoded, of all.
    pub reshape: Option<Work>,
    /// Whether a segment that was written now would be on every node of its set.
    pub writes_are_whole: bool,
    pub jobs: Vec<Job>,
    /// The nodes whose files are being checked for the first time since the open, or since they returned.
    pub unverified: Vec<NodeNumber>,
    pub last_repair: Option<RepairRecord>,
    pub last_scrub: Option<ScrubRecord>,
}

impl Health {
    pub fn needs_fast_nodes(&self) -> bool {
        self.fast.is_some_and(|fast| fast.are_needed)
    }
}

struct HealthInputs<'a> {
    members: &'a Members,
    summary: &'a Summary,
    capacity: Capacity<'a>,
    /// Members in use that have not answered a probe.
    silent: MemberSet,
    whole: MemberSet,
    vanishing: MemberSet,
    /// The members of each disk.
    disks: Vec<MemberSet>,
}

impl<'a> HealthInputs<'a> {
    /// In the sets that stay, or else in those that are being recoded.
    fn helpers(&self, number: NodeNumber) -> Vec<NodeNumber> {
        let among = |outdated| {
            let sets =
                self.summary.sets_in_use(self.members).filter(|set| set.is_outdated() == outdated);
            let each = sets.filter_map(|set| Some(set.helpers(set.position(number)?)));
            each.flatten().collect::<BTreeSet<_>>()
        };
        let staying = among(false);
        (if staying.is_empty() { among(true) } else { staying }).into_iter().collect()
    }

    fn rebuild_bytes(&self, number: NodeNumber) -> u64 {
        let sets = self.summary.sets_in_use(self.members);
        let sent = |set: &StripeSet| {
            self.summary.contents(set.id()).node_bytes as f64 * set.layout().repair_traffic()
        };
        sets.filter(|set| set.numbers().contains(&number)).map(sent).sum::<f64>() as u64
    }

    /// For each set of `tier` that is in use, its whole owners and how many of them may fail.
    fn margins(&self, tier: Tier) -> Vec<(Vec<NodeNumber>, usize)> {
        let margin = |set: &StripeSet| {
            let good = self.members.among(self.whole & self.members.owners(set.id()));
            let good: BTreeSet<NodeNumber> = good.map(Member::number).collect();
            (good.into_iter().collect(), self.members.can_lose(set, self.whole))
        };
        let sets = self.summary.sets_in_use(self.members);
        let mut margins =
            Vec::from_iter(sets.filter(|set| set.is_fast() != tier.is_bulk()).map(margin));
        // The next write may go there, whether or not they hold anything now.
        let is_used = self.members.commit_set().is_some() || self.members.takes_fast_data();
        if let Some(pool) = self.members.pool().fast().filter(|_| is_used && tier == Tier::Fast) {
            let is_whole = |&&at: &&NodeNumber| self.members.numbered(at).overlaps(self.whole);
            let good = Vec::from_iter(pool.numbers().iter().filter(is_whole).copied());
            let spare = pool.survive().saturating_sub(pool.numbers().len() - good.len());
            margins.push((good, spare));
        }
        margins
    }

    fn shares_disk_with(&self, usage: &NodeUsage<'a>) -> Vec<NodeNumber> {
        let mut others = Vec::new();
        if usage.probed.is_some() {
            let on_filesystem = self.capacity.sharers(usage).map(|other| other.number);
            others.extend(on_filesystem.filter(|&other| other != usage.number));
        }
        let is_any_shared = self.disks.len() < self.members.all().len();
        let is_in_use = self
            .members
            .numbered(usage.number)
            .overlaps(self.members.readable() - self.members.leaving());
        if is_any_shared && is_in_use && !usage.leaving {
            others.extend(shared_disks::neighbours(self.members, &self.disks, usage.number));
            others.sort_unstable();
            others.dedup();
        }
        others
    }

    fn describe(&self, index: usize, member: &Member, usage: &NodeUsage<'a>) -> NodeHealth {
        let number = member.number();
        let silent = self.silent.contains(index);
        let state = if silent || !self.members.in_use().contains(index) {
            NodeState::Offline
        } else if self.whole.contains(index) {
            NodeState::Online
        } else {
            NodeState::Rebuilding
        };
        let bytes = self.summary.bytes(index);
        let probed = member.disk().map(|(disk, _)| disk);
        let reserved = probed.map_or(0, |disk| disk.reserved);
        let is_short = member.link().is_some_and(|link| link.reserve().is_short());
        let less_reserve =
            |disk: DiskSpace| DiskSpace { free: disk.free.saturating_sub(reserved), ..disk };
        NodeHealth {
            drive: member.drive(),
            number,
            tier: member.tier(),
            location: member.link().map(|link| link.location().clone()),
            last_location: member.record().location.clone(),
            state,
            problem: member.problem().cloned().or(silent.then_some(Problem::NotAnswering)),
            slow: state != NodeState::Online
                && (member.slow_since().is_some() || silent && !member.has_failed()),
            is_vanishing: state == NodeState::Rebuilding && self.vanishing.contains(index),
            returns_by_itself: member.returns_by_itself() && state == NodeState::Offline,
            is_full: match member.problem() {
                Some(problem) => problem.is_lack_of_room(),
                None => state == NodeState::Rebuilding && self.members.full().contains(index),
            },
            leaving: usage.leaving,
            spared: member.is_written_off()
                && !member.is_fast()
                && self
                    .summary
                    .sets_in_use(self.members)
                    .all(|set| !set.numbers().contains(&number)),
            domain: self.members.domain(number).map(Into::into),
            helpers: self.helpers(number),
            stored_bytes: if member.is_readable() { bytes.stored } else { 0 },
            missing_bytes: bytes.missing,
            rebuild_bytes: self.rebuild_bytes(number),
            failures: member.record().failures,
            bad_blocks: member.record().bad_blocks,
            lacks_inodes: probed.is_some_and(|disk| disk.lacks_inodes),
            stops_short: is_short && probed.is_some_and(|disk| disk.free > disk.total / 10),
            is_read_only: state != NodeState::Offline
                && !usage.leaving
                && probed.is_some_and(|disk| disk.read_only),
            reserved_bytes: reserved,
            disk: self.capacity.share(usage).map(less_reserve),
            shares_disk_with: self.shares_disk_with(usage),
        }
    }
}

/// How many whole domains may fail, by the margins of the sets. `None` without domains.
fn can_lose_domains(nodes: &[NodeHealth], margins: &[(Vec<NodeNumber>, usize)]) -> Option<usize> {
    let nodes: Vec<_> = nodes.chunk_by(|a, b| a.number == b.number).map(|same| &same[0]).collect();
    let first_in = |name| nodes.iter().position(|node| node.domain.as_ref() == Some(name));
    let domains: Vec<_> =
        nodes.iter().map(|node| node.domain.as_ref().and_then(first_in)).collect();
    let index = |&number| nodes.partition_point(|node| node.number < number);
    let sets = margins.iter().map(|(good, spare)| (good.iter().map(index).collect(), *spare));
    let sets: Vec<_> = sets.collect();
    domains.iter().any(Option::is_some).then(|| crate::pool::can_lose_domains(&sets, &domains))
}

pub fn health(
    core: &Core,
    (repair, pacer): (&Repairer, &Pacer),
    silent: MemberSet,
    missing: Missing,
) -> Health {
    core.cluster.note_absences();
    repair.observe(|copying, rebuild_sent| {
        let last_repair = core.journal.jobs().last_repair();
        let last_scrub = core.journal.jobs().last_scrub();
        let members = &*core.cluster.members();
        let summary = &core.catalog.summary(members);
        let capacity = summary.capacity(members);
        let whole = summary.whole(members) - silent;
        let vanishing = core.catalog.damage().vanishing(members);
        let disks = members.by_disk();
        let inputs = HealthInputs { members, summary, capacity, silent, whole, vanishing, disks };
        let nodes = members.iter().zip(&inputs.capacity.nodes);
        let mut nodes: Vec<_> =
            nodes.map(|((index, member), usage)| inputs.describe(index, member, usage)).collect();
        nodes.sort_by_key(|node| (node.number, node.leaving));
        let margins = [Tier::Bulk, Tier::Fast].map(|tier| inputs.margins(tier));
        let [bulk, fast] = margins.each_ref().map(|it| it.iter().map(|&(_, spare)| spare).min());
        let can_lose = bulk.unwrap_or(0).min(fast.unwrap_or(usize::MAX));
        let margins = margins.concat();
        let can_lose_domains = can_lose_domains(&nodes, &margins);
        let by_disk = shared_disks::can_lose(members, summary, whole, &inputs.disks);
        let lacks_commits = missing.rotten || missing.on_fast_nodes;
        let most = if lacks_commits { 0 } else { by_disk.unwrap_or(usize::MAX) };
        let unverified = core.catalog.checker().checking(members, Reason::Opened);
        let moving = summary.is_moving(members);
        let only_moves =
            moving && summary.is_protected(members) && whole.includes(members.writable());
        Health {
            pool: overview(members, summary, &core.catalog),
            nodes,
            can_lose: can_lose.min(most),
            can_lose_domains: can_lose_domains.map(|count| count.min(most)),
            fast: (!members.fast().is_empty()).then(|| FastHealth {
                can_lose: fast.unwrap_or((members.fast() & members.in_use()).len()),
                can_lose_bulk: bulk.unwrap_or(0),
                flushed: members.flushed(),
                are_needed: missing.on_fast_nodes || core.catalog.lacks_fast_nodes(members),
            }),
            has_majority: members.is_majority(members.readable() - silent),
            undecodable: core.catalog.undecodable(members),
            lost: summary.lost,
            journal_rotten: missing.rotten,
            stored_data: summary.data,
            plain_data: summary.plain,
            rebuild: copying.filter(|_| !only_moves),
            rebalance: copying.filter(|_| only_moves),
            rebuild_sent,
            reshape: job_status::recoding(members, summary).map(|(done, total)| Work {
                done,
                total,
                elapsed: Duration::ZERO,
            }),
            writes_are_whole: members.writes_are_whole(),
            jobs: job_status::jobs(
                (members, summary),
                &core.journal.jobs().current(),
                repair,
                pacer,
            ),
            unverified: members.among(unverified).map(Member::number).collect(),
            last_repair,
            last_scrub,
        }
    })
}
