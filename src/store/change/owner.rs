//! The owner of the operator's decisions about a change of membership.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::handover::{Parties, is_handed_over};
use super::request::Change;
use crate::node::{Contents, Location, NodeId};
use crate::store::catalog::{Catalog, Reason, Summary};
use crate::store::cluster::{Cluster, Member, Members, Plan, Step};
use crate::store::error::{Error, Problem, Refusal, Result};
use crate::store::format::{MAX_MEMBERS, MemberRecord, NodeNumber, SetId};
use crate::store::open::{Candidate, examine};
use crate::store::placement::{DiskSpace, Forecast, Load, Outlook, Pool, StripeSet};
use crate::store::repair::Repair;

pub struct Changes {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    repair: Arc<Repair>,
    /// Whether the operator has given up what only the leaving nodes may hold, for this change.
    accept_loss: AtomicBool,
}

/// The members that `stay` and the `newcomers`, as the nodes of `pool`.
fn outlook<'a>(
    (members, summary): (&'a Members, &Summary),
    pool: Arc<Pool>,
    stays: impl Fn(&Member) -> bool,
    newcomers: impl Iterator<Item = (NodeNumber, &'a Candidate)>,
) -> Outlook<'a> {
    let leaving = members.leaving();
    let fates = members.iter().map(|(at, it)| (it.location(), stays(it) && !leaving.contains(at)));
    let mut outlook = Outlook::new(pool, summary.capacity(members), fates.collect());
    for (number, Candidate { link, probe, bare }) in newcomers {
        let Some(disk) = &probe.disk else { continue };
        let has_moved = matches!(probe.contents, Contents::Named(_)) && !bare;
        let probed = DiskSpace { total: disk.total, free: disk.free };
        let segments = members.numbered(number).iter().map(|at| summary.bytes(at).segments).max();
        let place = (number, link.location().to_string());
        outlook.add_newcomer(place, (&disk.id, probed), segments.unwrap_or(0), has_moved);
    }
    outlook
}

/// Every set, and those of them that cannot stay in `pool`.
fn loads(members: &Members, summary: &Summary, pool: &Pool) -> (Vec<Load>, Vec<SetId>) {
    let sets = members.sets().iter();
    let unfit = sets.clone().filter(|set| set.is_outdated() || !pool.spans_domains(set));
    (sets.map(|set| summary.load(set)).collect(), unfit.map(StripeSet::id).collect())
}

impl Changes {
    pub fn new(cluster: Arc<Cluster>, catalog: Arc<Catalog>, repair: Arc<Repair>) -> Changes {
        Changes { cluster, catalog, repair, accept_loss: AtomicBool::new(false) }
    }

    /// Whether a change of nodes or policy is under way.
    pub fn is_under_way(&self) -> bool {
        self.cluster.members().is_changing()
    }

    pub fn has_leavers(&self) -> bool {
        !self.cluster.members().leaving().is_empty()
    }

    /// Whether a checkpoint has carried the last step.
    pub fn is_committed(&self) -> bool {
        self.cluster.members().membership().is_committed()
    }

    /// A change begins on top of a committed one.
    fn check_committed(&self) -> Result<()> {
        if self.is_committed() && self.cluster.writer().is_some() {
            Ok(())
        } else {
            Err(Error::NoQuorum)
        }
    }

    /// The id that a new node will have. An earlier try may have named it and got no further.
    fn name_newcomer(&self, candidate: &Candidate) -> Result<NodeId> {
        if let Contents::Named(identity) = candidate.probe.contents
            && identity.volume == self.cluster.volume()
            && candidate.bare
            && self.cluster.members().index_of(identity.node).is_none()
        {
            return Ok(identity.node);
        }
        if let Contents::Named(identity) = candidate.probe.contents
            && identity.volume == self.cluster.volume()
            && self.cluster.members().index_of(identity.node).is_none()
        {
            return Err(
                Refusal::FormerNode { location: candidate.link.location().to_string() }.into()
            );
        }
        candidate.check_empty()?;
        Ok(NodeId(self.cluster.io().runtime().random_id()))
    }

    /// Writes the new nodes' identities, and begins the change.
    fn begin(&self, plan: Plan, newcomers: Vec<(MemberRecord, Candidate)>) -> Result<()> {
        if self.cluster.members().all().len() + newcomers.len() > MAX_MEMBERS {
            return Err(Refusal::TooManyMembers { most: MAX_MEMBERS }.into());
        }
        let mut calls = self.cluster.io().calls();
        for (record, Candidate { link, .. }) in &newcomers {
            let identity = self.cluster.identity(record.id);
            calls.start(link.location(), link, move |node, _| node.create(identity));
        }
        for (location, made) in calls.all(&|| false) {
            made.map_err(|error| Problem::Call(error).at(location))?;
        }
        let newcomers = newcomers.into_iter().map(|(record, candidate)| (record, candidate.link));
        Ok(self.cluster.begin(plan, newcomers.collect())?)
    }

    /// Begins to put a new node in the place of node `number`. If that very node is at `location`,
    /// it is only looked for there from now on.
    pub fn replace(&self, number: NodeNumber, location: &Location) -> Result<()> {
        self.check_committed()?;
        let members = self.cluster.members();
        let found = (members.numbered(number) - members.leaving()).iter().next();
        let (index, member) = found
            .zip(found.and_then(|index| members.get(index)))
            .ok_or(Refusal::NoSuchNode { number })?;
        let old = member.id();
        let in_use = member.is_writable();
        let same_place = member.link().is_some_and(|link| link.location() == location);
        let still_joining = in_use
            && members.membership().step() == Step::Joint
            && members.joining().contains(index);
        let needs = self.catalog.summary(&members).bytes(index).holds;
        drop(members);

        let candidate = examine(self.cluster.io(), std::slice::from_ref(location))?.remove(0);
        if candidate.probe.contents == Contents::Named(self.cluster.identity(old)) {
            if in_use && !same_place {
                return Err(Problem::CopyOf { number }.at(location).into());
            } else if !in_use {
                // Even in the same place: calls to a disk that was there before may never end.
                self.cluster.relocate(index, candidate.link);
            }
            self.cluster.save_sites();
            return Ok(());
        }
        if still_joining {
            return Err(Refusal::StillJoining { number }.into());
        }
        let new = self.name_newcomer(&candidate)?;
        if let Some(disk) = candidate.probe.disk.as_ref().filter(|disk| disk.free < needs) {
            return Err(Refusal::NewcomerTooSmall {
                location: location.to_string(),
                needs,
                has: disk.free,
            }
            .into());
        }
        self.begin(Plan::Replace { old, new }, vec![(MemberRecord::new(new, number), candidate)])
    }

    /// What [`Changes::replace`] would do to a volume with `data` bytes of files.
    pub fn forecast_replace(
        &self,
        number: NodeNumber,
        location: &Location,
        data: u64,
    ) -> Result<Forecast> {
        let candidates = examine(self.cluster.io(), std::slice::from_ref(location))?;
        let members = self.cluster.members();
        let summary = self.catalog.summary(&members);
        let pool = members.last_pool().clone();
        let old = (members.numbered(number) - members.leaving()).iter().next();
        let holds = summary.bytes(old.ok_or(Refusal::NoSuchNode { number })?).segments;
        let (loads, unfit) = loads(&members, &summary, &pool);
        let newcomers = candidates.iter().map(|candidate| (number, candidate));
        let outlook = outlook((&members, &summary), pool, |it| it.number() != number, newcomers);
        let prospect = outlook.finish(self.cluster.settings());
        drop(members);
        Ok(Forecast { per_node_then: holds, ..prospect.rearrange(loads, &unfit, data) })
    }

    /// Says what `change` would do, and unless `dry_run`, begins it. The files have `data` bytes, of
    /// which `waiting` are in no segment yet.
    pub fn change(
        &self,
        change: &Change,
        (data, waiting): (u64, u64),
        dry_run: bool,
    ) -> Result<Forecast> {
        self.check_committed()?;
        let candidates = examine(self.cluster.io(), &change.add)?;
        let ids = candidates.iter().map(|candidate| self.name_newcomer(candidate));
        let ids = ids.collect::<Result<Vec<_>>>()?;
        let members = self.cluster.members();
        check_ready(&members, change)?;
        let last_number = members.membership().last_number().0;
        let added: Vec<NodeNumber> = (last_number + 1..).take(ids.len()).map(NodeNumber).collect();
        let pool = Arc::new(change.apply(members.last_pool(), &added)?);
        let is_news = change.coding.is_some()
            || pool.numbers() != members.last_pool().numbers()
            || pool.policy() != members.last_pool().policy();
        let stays = |member: &Member| pool.contains(member.number());
        let kept = members.among(members.select(stays) - members.leaving());
        let voters = kept.map(Member::id).chain(ids.iter().copied()).collect();
        let summary = self.catalog.summary(&members);
        let (loads, unfit) = loads(&members, &summary, &pool);
        let newcomers = added.iter().copied().zip(&candidates);
        let outlook = outlook((&members, &summary), pool.clone(), stays, newcomers);
        let prospect = outlook.finish(self.cluster.settings());
        drop(members);

        let forecast = match change.coding {
            Some(_) => prospect.recode(data)?,
            None => prospect.rearrange(loads, &unfit, data),
        };
        added.iter().try_for_each(|&number| prospect.check_newcomer(number))?;
        // More room is never refused, even if it is not enough for a change that is under way.
        let only_adds = change.remove.is_empty() && change.domains.is_none();
        if is_news && change.coding.is_none() && !only_adds {
            forecast.check_fit(waiting)?;
        }
        if is_news && !dry_run {
            let last_number = NodeNumber(last_number + added.len() as u32);
            let records = ids.into_iter().zip(added).map(|(id, at)| MemberRecord::new(id, at));
            let plan =
                Plan::Reconfigure { pool, voters, last_number, recode: change.coding.is_some() };
            self.begin(plan, records.zip(candidates).collect())?;
        }
        Ok(forecast)
    }

    /// Whether the operator has given up what only the leaving nodes may hold.
    pub fn accepts_loss(&self) -> bool {
        self.accept_loss.load(Ordering::SeqCst) || self.cluster.settings().accept_loss
    }

    /// Lets the change that is under way end without what only its leaving nodes may hold.
    pub fn accept_loss(&self) {
        let changing = self.cluster.members().membership().step() != Step::Stable;
        self.accept_loss.store(changing, Ordering::SeqCst);
    }

    /// Takes the next step of a change, if its time has come. A checkpoint is then due.
    pub fn advance(&self) -> bool {
        if self.cluster.members().membership().step() == Step::Stable {
            return false;
        }
        let idle = self.repair.is_idle();
        let handed_over = |members: &Members| idle && self.is_handed_over(members);
        let step = self.cluster.advance(handed_over, |released| self.catalog.forget(released));
        if step == Some(Step::Stable) {
            self.accept_loss.store(false, Ordering::SeqCst);
        }
        step.is_some()
    }

    /// Whether nothing needs an outdated stripe set or the leaving nodes any more.
    fn is_handed_over(&self, members: &Members) -> bool {
        let joining = members.joining();
        let leaving = members.leaving();
        let readable = members.readable();
        let held_back = self.catalog.count(|holding| {
            let parties = Parties {
                keepers: members.keepers(holding.set),
                unproven: members.unproven(holding.set),
                joining,
                leaving,
                readable,
            };
            !is_handed_over(holding, parties, self.accepts_loss())
        });
        let can_stay = |set: &StripeSet| {
            let mut nodes = set.numbers().iter().copied().chain(set.moves().map(|one| one.to));
            !set.is_outdated() && nodes.all(|number| members.last_pool().contains(number))
        };
        let is_known = self.catalog.checking(members, Reason::Opened).is_empty();
        is_known
            && members.voting().includes(joining)
            && held_back == 0
            && members.sets().iter().all(can_stay)
    }
}

/// Recoding everything begins between changes, and needs every node that stays.
fn check_ready(members: &Members, change: &Change) -> Result<()> {
    if let Some(&number) = change.remove.iter().find(|&&at| members.numbered(at).is_empty()) {
        return Err(Refusal::NoSuchNode { number }.into());
    }
    if change.coding.is_none() {
        return Ok(());
    }
    if members.membership().step() != Step::Stable {
        return Err(Refusal::ChangeUnderWay.into());
    }
    let kept = members.select(|member| !change.remove.contains(&member.number()));
    match members.among(kept - members.writable()).next() {
        Some(absent) => Err(Refusal::Offline { node: absent.label() }.into()),
        None => Ok(()),
    }
}
