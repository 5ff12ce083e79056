//! What a change leads to, and whether the data fits there. Every change is checked here.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::format::{NodeNumber, SetId, Tier};
use crate::node::{Contents, VolumeId};
use crate::store::catalog::Summary;
use crate::store::cluster::{Member, MemberSet, Members, disk_names};
use crate::store::error::Refusal;
use crate::store::open::{Candidate, check_apart};
use crate::store::placement::{
    Departure, DiskSpace, Forecast, FutureNodes, FuturePool, Load, Newcomer, Pool, StripeSet,
};
use crate::store::setup::Settings;

/// The volume as it will be after a change, and after those that are under way.
pub struct Goal<'a> {
    pub volume: VolumeId,
    pub pool: Arc<Pool>,
    pub stays: MemberSet,
    pub newcomers: Vec<(NodeNumber, &'a Candidate)>,
    /// The sets that are recoded wherever they lie. `None` is all of them.
    pub recoded: Option<Vec<SetId>>,
}

/// The sets that are being recoded, and those that break a domain of `pool`.
pub fn unfit_sets(members: &Members, pool: &Pool) -> Vec<SetId> {
    let unfit = members.sets().iter().filter(|set| set.is_outdated() || !pool.spans_domains(set));
    unfit.map(StripeSet::id).collect()
}

/// A goal with a copy of all that its forecast needs, so that no lock is held meanwhile.
pub struct PreparedGoal {
    future: FuturePool,
    loads: Vec<Load>,
    recoded: Option<Vec<SetId>>,
    shared_disks: Vec<(String, Vec<NodeNumber>)>,
    departures: Vec<Departure>,
    arrivals: usize,
    /// What is on the fast nodes, and whether any of them leaves.
    unflushed: u64,
    flushes: bool,
}

impl Goal<'_> {
    /// Each new node whose disk holds a member or an earlier new node, and those nodes.
    fn shared_disks(&self, members: &Members) -> Vec<(String, Vec<NodeNumber>)> {
        let mut earlier: Vec<(NodeNumber, Vec<String>)> = Vec::new();
        let mut shared = Vec::new();
        for &(number, candidate) in &self.newcomers {
            let Candidate { link, probe, .. } = candidate;
            let disk = probe.disk.as_ref().filter(|_| !link.location().is_bucket());
            let names = disk.map(disk_names).unwrap_or_default();
            let there = members.among(members.on_disk(&names) & (self.stays | members.readable()));
            let there =
                there.filter(|member| !candidate.holds(self.volume, member)).map(Member::number);
            let new = earlier.iter().filter(|(_, own)| own.iter().any(|it| names.contains(it)));
            let others: BTreeSet<_> = there.chain(new.map(|&(number, _)| number)).collect();
            if !others.is_empty() {
                shared.push((link.location().to_string(), others.into_iter().collect()));
            }
            earlier.push((number, names));
        }
        shared
    }

    fn departure(&self, member: &Member, members: &Members) -> Departure {
        let names = member.disk_names();
        let is_there = |candidate: &Candidate| {
            candidate.probe.disk.iter().flat_map(disk_names).any(|name| names.contains(&name))
        };
        let new = self.newcomers.iter().filter(|(_, it)| is_there(it)).map(|&(number, _)| number);
        let old = members.among(members.on_disk(&names) & self.stays).map(Member::number);
        let holds: BTreeSet<NodeNumber> = old.chain(new).collect();
        Departure {
            location: member.location(),
            has_moved: self
                .newcomers
                .iter()
                .any(|(_, candidate)| candidate.holds(self.volume, member)),
            disk_holds: (!names.is_empty()).then(|| holds.into_iter().collect()),
            is_fork: member.problem().is_some_and(|it| it.is_fork()),
        }
    }

    fn tier(&self, number: NodeNumber) -> Tier {
        if self.pool.fast_numbers().contains(&number) { Tier::Fast } else { Tier::Bulk }
    }

    fn check_fast_nodes(&self, members: &Members) -> Result<(), Refusal> {
        let new = self.newcomers.iter().filter(|&&(number, _)| self.tier(number) == Tier::Fast);
        let others = members.among(self.stays & members.fast());
        check_apart(new.map(|it| it.1), others.map(|it| (it.location(), it.disk_names())).collect())
    }

    /// Refuses a new node that is too small, or a fast one on the disk of another.
    pub fn prepare(
        self,
        (members, summary): (&Members, &Summary),
        settings: &Settings,
    ) -> Result<PreparedGoal, Refusal> {
        self.check_fast_nodes(members)?;
        let flushes = members.pool().fast_numbers().iter().any(|&at| !self.pool.has_node(at));
        let shared_disks = self.shared_disks(members);
        let leaving = members.among(members.all() - self.stays);
        let departures: Vec<_> = leaving.map(|member| self.departure(member, members)).collect();
        let arrivals = self.newcomers.len();
        let fates = members.iter().map(|(at, it)| (it.location(), self.stays.contains(at)));
        let mut nodes =
            FutureNodes::new(self.pool.clone(), summary.capacity(members), fates.collect());
        for &(number, Candidate { link, probe, bare }) in &self.newcomers {
            let Some(disk) = &probe.disk else { continue };
            let held = members.numbered(number).iter().map(|at| summary.bytes(at).segments);
            nodes.add_newcomer(Newcomer {
                number,
                tier: self.tier(number),
                location: link.location().to_string(),
                filesystem: &disk.id,
                disk: DiskSpace { total: disk.total, free: disk.free },
                segments: held.max().unwrap_or(0),
                has_moved: matches!(probe.contents, Contents::Named(_)) && !bare,
            });
        }
        let loads = summary.loads(members);
        let future = nodes.finish(settings)?;
        Ok(PreparedGoal {
            future,
            loads,
            recoded: self.recoded,
            shared_disks,
            departures,
            arrivals,
            unflushed: summary.unflushed,
            flushes,
        })
    }
}

impl PreparedGoal {
    /// Says what would happen to `data` bytes of files, of which `waiting` are in no segment yet, or
    /// refuses what does not fit. More room is never refused, even if it is not enough for a change
    /// that is under way, so `may_shrink` says whether the change gives up nodes or adds a constraint.
    pub fn forecast(
        self,
        (data, waiting): (u64, u64),
        may_shrink: bool,
    ) -> Result<Forecast, Refusal> {
        let PreparedGoal {
            future,
            loads,
            recoded,
            shared_disks,
            departures,
            arrivals,
            unflushed,
            flushes,
        } = self;
        let forecast = match &recoded {
            Some(recoded) => future.rearrange(loads, recoded, data),
            None => future.recode(loads, data)?,
        };
        let must_fit = may_shrink || future.has_smaller_node && forecast.recoded > 0;
        // What is waiting is a part of `data`, and of no set of bulk nodes.
        if must_fit && recoded.is_some() {
            forecast.check_fit(waiting + unflushed)?;
        }
        let recoded = forecast.recoded + if flushes && recoded.is_some() { unflushed } else { 0 };
        Ok(Forecast { recoded, shared_disks, departures, arrivals, ..forecast })
    }
}
