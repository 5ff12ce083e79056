//! The owner of the operator's decisions about a change of membership.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::handover::{Parties, is_handed_over};
use crate::code::Code;
use crate::node::{Contents, Location, NodeId};
use crate::store::catalog::Catalog;
use crate::store::cluster::{Cluster, Member, Members, Plan, Step};
use crate::store::error::{Error, Problem, Refusal, Result};
use crate::store::format::{MAX_MEMBERS, MemberRecord, NodeNumber, SetId};
use crate::store::open::{Candidate, examine};
use crate::store::placement::{Capacity, Forecast, Measured, Outlook, StripeSet};
use crate::store::repair::Repair;

pub struct Changes {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    repair: Arc<Repair>,
    /// Whether the operator has given up what only the leaving nodes may hold, for this change.
    accept_loss: AtomicBool,
}

/// The members and `newcomers`, as they will be once only those that `stay` are left.
fn outlook<'a>(
    members: &'a Members,
    capacity: &'a Capacity<'a>,
    stays: impl Fn(usize, &Member) -> bool,
    newcomers: &'a [Candidate],
    data: u64,
) -> Outlook<'a> {
    let mut outlook = Outlook::new(capacity, members.newest_set().coder(), data);
    for ((index, member), node) in members.iter().zip(&capacity.nodes) {
        outlook.add_member(member.location(), node, stays(index, member));
    }
    for Candidate { link, probe, bare } in newcomers {
        let Some(disk) = &probe.disk else { continue };
        let has_moved = matches!(probe.contents, Contents::Named(_)) && !bare;
        let measured = Measured { total: disk.total, free: disk.free };
        outlook.add_newcomer(link.location().to_string(), &disk.id, measured, has_moved);
    }
    outlook
}

impl Changes {
    pub fn new(cluster: Arc<Cluster>, catalog: Arc<Catalog>, repair: Arc<Repair>) -> Changes {
        Changes { cluster, catalog, repair, accept_loss: AtomicBool::new(false) }
    }

    /// Whether a replace or a reshape is under way.
    pub fn is_under_way(&self) -> bool {
        self.cluster.members().is_changing()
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
        let (old, in_use) = (member.id(), member.is_writable());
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
            return Err(Refusal::ReplacementTooSmall {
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
        members.newest_set().position(number).ok_or(Refusal::NoSuchNode { number })?;
        let capacity = self.catalog.summary(&members).capacity(&members, self.cluster.written());
        let stays = |index, member: &Member| {
            member.number() != number && !members.leaving().contains(index)
        };
        Ok(outlook(&members, &capacity, stays, &candidates, data)
            .forecast(members.newest_set().coder()))
    }

    /// Says what a change to `code` needs, and unless `dry_run`, begins it. `data` is the bytes of files.
    pub fn reshape(
        &self,
        code: Code,
        add: &[Location],
        remove: &[NodeNumber],
        data: u64,
        dry_run: bool,
    ) -> Result<Forecast> {
        self.check_committed()?;
        let candidates = examine(self.cluster.io(), add)?;
        let ids = candidates
            .iter()
            .map(|candidate| self.name_newcomer(candidate))
            .collect::<Result<Vec<_>>>()?;
        let members = self.cluster.members();
        let last_number = members.membership().last_number().0;
        let numbers = (last_number + 1..).map(NodeNumber);
        let records: Vec<_> = ids
            .into_iter()
            .zip(numbers)
            .map(|(id, number)| MemberRecord::new(id, number))
            .collect();
        let mut nodes = staying(&members, remove)?;
        nodes.extend(records.iter().map(|record| (record.number, record.id)));
        nodes.sort_unstable();
        if nodes.len() != code.layout().n() {
            return Err(
                Refusal::WrongCount { layout: code.layout().n(), members: nodes.len() }.into()
            );
        }
        let (numbers, voters) = nodes.into_iter().unzip();
        let set = StripeSet::new(SetId(members.membership().present().set.0 + 1), numbers, code);
        let capacity = self.catalog.summary(&members).capacity(&members, self.cluster.written());
        let stays = |_, member: &Member| set.position(member.number()).is_some();
        let outlook = outlook(&members, &capacity, stays, &candidates, data);
        outlook.check_fit(set.coder())?;
        let forecast = outlook.forecast(set.coder());
        drop(members);
        if !dry_run {
            let plan = Plan::Reshape {
                set,
                voters,
                last_number: NodeNumber(last_number + add.len() as u32),
            };
            self.begin(plan, records.into_iter().zip(candidates).collect())?;
        }
        Ok(forecast)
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

    /// Whether nothing needs the old stripe set or the leaving nodes any more.
    fn is_handed_over(&self, members: &Members) -> bool {
        let accept_loss =
            self.accept_loss.load(Ordering::SeqCst) || self.cluster.settings().accept_loss;
        let (joining, leaving, readable) =
            (members.joining(), members.leaving(), members.readable());
        let mut old_sets =
            members.sets().iter().map(StripeSet::id).filter(|&id| id != members.last_set().id());
        let held_back = self.catalog.count(|holding| {
            let parties =
                Parties { holders: members.holders(holding.set), joining, leaving, readable };
            !is_handed_over(holding, parties, accept_loss)
        });
        members.voting().includes(joining)
            && held_back == 0
            && !old_sets.any(|id| self.catalog.uses_set(id))
    }
}

/// The members that a reshape keeps, all of which must be online.
fn staying(members: &Members, remove: &[NodeNumber]) -> Result<Vec<(NodeNumber, NodeId)>> {
    if members.membership().step() != Step::Stable {
        return Err(Refusal::ChangeUnderWay.into());
    }
    if let Some(&number) =
        remove.iter().find(|&&number| members.newest_set().position(number).is_none())
    {
        return Err(Refusal::NoSuchNode { number }.into());
    }
    let kept = members.select(|member| !remove.contains(&member.number()));
    if let Some(absent) = members.among(kept - members.writable()).next() {
        return Err(Refusal::Offline { node: absent.label() }.into());
    }
    Ok(members.among(kept).map(|member| (member.number(), member.id())).collect())
}
