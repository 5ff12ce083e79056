//! Checks, begins, cancels and ends changes of membership.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use super::goal::{Goal, unfit_sets};
use super::request::Change;
use crate::format::{JobKind, MAX_MEMBERS, MemberRecord, NodeNumber, Tier};
use crate::node::{Contents, Location, NodeId};
use crate::store::catalog::{Catalog, ReplicaState};
use crate::store::cluster::{
    Cluster, Member, MemberSet, Members, Plan, Step, Undo, advance_change, begin_change,
    cancel_change, record_locations, relocate,
};
use crate::store::error::{Error, Problem, Refusal, Result};
use crate::store::io::Io;
use crate::store::moves::Handover;
use crate::store::open::{Candidate, examine_places};
use crate::store::placement::{Forecast, StripeSet};
use crate::store::repair::Repairer;

pub struct Changes {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    repair: Arc<Repairer>,
    /// Whether the operator has given up what only the leaving nodes may hold, for this change.
    accept_loss: AtomicBool,
    /// How often this process has cancelled replacements, and other changes.
    cancelled_replacements: AtomicU64,
    cancelled_layouts: AtomicU64,
}

/// What `replace` has found at the place that it was given.
enum Replacement {
    /// The member at `index` itself.
    Same {
        index: usize,
        in_use: bool,
    },
    /// The node that it was to replace.
    Predecessor,
    New {
        old: NodeId,
        new: NodeId,
        tier: Tier,
    },
}

fn examine_place(io: &Io, location: &Location) -> Result<Candidate> {
    Ok(examine_places(io, std::slice::from_ref(location))?.remove(0))
}

impl Changes {
    pub fn new(cluster: Arc<Cluster>, catalog: Arc<Catalog>, repair: Arc<Repairer>) -> Changes {
        let (accept_loss, cancelled_replacements, cancelled_layouts) = Default::default();
        Changes { cluster, catalog, repair, accept_loss, cancelled_replacements, cancelled_layouts }
    }

    /// Whether a change of nodes or policy is under way.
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
            && self.cluster.members().index_of(identity.node).is_none()
        {
            if candidate.bare {
                return Ok(identity.node);
            }
            return Err(
                Refusal::FormerNode { location: candidate.link.location().to_string() }.into()
            );
        }
        candidate.check_empty()?;
        Ok(NodeId(self.cluster.io().runtime().random_id()))
    }

    /// Records where the new nodes are, and begins the change.
    fn begin(&self, plan: Plan, newcomers: Vec<(MemberRecord, Candidate)>) -> Result<()> {
        if self.cluster.members().all().len() + newcomers.len() > MAX_MEMBERS {
            return Err(Refusal::TooManyMembers { most: MAX_MEMBERS }.into());
        }
        // A change that is reported as failed must not begin later, when the nodes return.
        let members = self.cluster.members();
        if !members.is_quorum(members.voting()) {
            return Err(Error::NoQuorum);
        }
        drop(members);
        if !newcomers.is_empty() {
            let places = newcomers.iter().map(|(it, at)| (it, &*at.link));
            record_locations(&self.cluster, places)?;
        }
        let begun = self.take_in(plan, newcomers);
        self.cluster.save_sites();
        begun
    }

    /// Writes the new nodes' identities, and makes them members.
    fn take_in(&self, plan: Plan, newcomers: Vec<(MemberRecord, Candidate)>) -> Result<()> {
        let mut calls = self.cluster.io().calls();
        for (record, Candidate { link, .. }) in &newcomers {
            let identity = self.cluster.identity(record.id);
            calls.start(link.location(), link, move |node, _| node.create(identity));
        }
        for (location, made) in calls.all(&|| false) {
            made.map_err(|error| Problem::Call(error).at(location))?;
        }
        let newcomers = newcomers.into_iter().map(|(record, candidate)| (record, candidate.link));
        Ok(begin_change(&self.cluster, plan, newcomers.collect())?)
    }

    /// What it would mean to put `candidate` in the place of node `number`.
    fn classify(&self, number: NodeNumber, candidate: &Candidate) -> Result<Replacement> {
        let location = candidate.link.location();
        let members = self.cluster.members();
        let found = (members.numbered(number) - members.leaving()).iter().next();
        let Some((index, member)) = found.zip(found.and_then(|index| members.get(index))) else {
            let is_known = !members.numbered(number).is_empty();
            let refusal =
                if is_known { Refusal::ChangeUnderWay } else { Refusal::NoSuchNode { number } };
            return Err(refusal.into());
        };
        let is_there = |member: &Member| candidate.holds(self.cluster.volume(), member);
        let is_placed = |member: &Member| member.link().is_some_and(|it| it.location() == location);
        let in_use = members.in_use().contains(index);
        let mut predecessors = members.among(members.numbered(number) & members.present());
        if is_there(member) && in_use && !is_placed(member) {
            return Err(Problem::CopyOf { number }.at(location).into());
        } else if is_there(member) {
            return Ok(Replacement::Same { index, in_use });
        } else if predecessors.any(|old| is_there(old) && is_placed(old) && old.is_readable()) {
            return Ok(Replacement::Predecessor);
        } else if in_use && member.has_journal() && members.joining().contains(index) {
            return Err(Refusal::StillJoining { number }.into());
        }
        let (old, tier) = (member.id(), member.tier());
        drop(predecessors);
        drop(members);
        Ok(Replacement::New { old, new: self.name_newcomer(candidate)?, tier })
    }

    /// What it would do to `data` bytes of files to have node `number` at `candidate`.
    fn forecast_replacement(
        &self,
        number: NodeNumber,
        candidate: &Candidate,
        data: u64,
    ) -> Result<Forecast> {
        let members = self.cluster.members();
        let summary = self.catalog.summary(&members);
        let holds = members.numbered(number).iter().map(|at| summary.bytes(at).segments).max();
        let goal = Goal {
            volume: self.cluster.volume(),
            pool: members.last_pool().clone(),
            stays: members.all() - members.leaving() - members.numbered(number),
            newcomers: vec![(number, candidate)],
            recoded: Some(unfit_sets(&members, members.last_pool())),
        };
        let prepared = goal.prepare((&members, &summary), self.cluster.settings())?;
        drop(members);
        Ok(Forecast { per_node_then: holds.unwrap_or(0), ..prepared.forecast((data, 0), false)? })
    }

    /// Begins to put a new node in the place of node `number`. If that very node is at `location`,
    /// it is only looked for there from now on. If it is being replaced, that is cancelled.
    pub fn replace(&self, number: NodeNumber, location: &Location) -> Result<()> {
        self.check_committed()?;
        let candidate = examine_place(self.cluster.io(), location)?;
        match self.classify(number, &candidate)? {
            Replacement::Same { index, in_use } => {
                Ok(relocate(&self.cluster, index, candidate.link, in_use)?)
            }
            Replacement::Predecessor => self.undo(Undo::Replacements(Some(number))).map(drop),
            Replacement::New { old, new, tier } => {
                self.forecast_replacement(number, &candidate, 0)?;
                let newcomer = (MemberRecord::new(new, number, tier), candidate);
                self.begin(Plan::Replace { old, new }, vec![newcomer])
            }
        }
    }

    /// What [`Changes::replace`] would do to a volume with `data` bytes of files, or why it would refuse.
    pub fn forecast_replace(
        &self,
        number: NodeNumber,
        location: &Location,
        data: u64,
    ) -> Result<Forecast> {
        let candidate = examine_place(self.cluster.io(), location)?;
        self.classify(number, &candidate)?;
        self.forecast_replacement(number, &candidate, data)
    }

    /// Says what `change` would do, and unless `dry_run`, begins it. `amounts` are the bytes of
    /// files, and those of them that are in no segment yet.
    pub fn change(&self, change: &Change, amounts: (u64, u64), dry_run: bool) -> Result<Forecast> {
        self.check_committed()?;
        let candidates = examine_places(self.cluster.io(), &change.add)?;
        let ids = candidates.iter().map(|candidate| self.name_newcomer(candidate));
        let ids = ids.collect::<Result<Vec<_>>>()?;
        let members = self.cluster.members();
        check_ready(&members, change)?;
        let last_number = members.membership().last_number().0;
        let added: Vec<NodeNumber> = (last_number + 1..).take(ids.len()).map(NodeNumber).collect();
        let pool = Arc::new(change.apply(members.last_pool(), &added)?);
        let is_news = change.coding.is_some()
            || !pool.has_nodes_of(members.last_pool())
            || pool.policy() != members.last_pool().policy();
        let keeps_data = pool.rules().keeps_data_of(members.last_pool().rules())
            && pool.numbers() == members.last_pool().numbers();
        let recode = change.coding.is_some() && !keeps_data;
        let stays = members.select(|member| pool.has_node(member.number())) - members.leaving();
        let nodes = members.among(stays).map(Member::id).chain(ids.iter().copied()).collect();
        let goal = Goal {
            volume: self.cluster.volume(),
            pool: pool.clone(),
            stays,
            newcomers: added.iter().copied().zip(&candidates).collect(),
            recoded: (!recode).then(|| unfit_sets(&members, &pool)),
        };
        let summary = self.catalog.summary(&members);
        let prepared = goal.prepare((&members, &summary), self.cluster.settings())?;
        let removes_bulk =
            change.remove.iter().any(|&at| !members.numbered(at).overlaps(members.fast()));
        drop(members);

        let only_adds = !removes_bulk && change.domains.is_none();
        let forecast = prepared.forecast(amounts, is_news && !only_adds)?;
        if is_news && !dry_run {
            let last_number = NodeNumber(last_number + added.len() as u32);
            let record = |(id, number)| MemberRecord::new(id, number, change.tier);
            let records = ids.into_iter().zip(added).map(record);
            let plan = Plan::Reconfigure { pool, nodes, last_number, recode };
            self.begin(plan, records.zip(candidates).collect())?;
        }
        Ok(forecast)
    }

    /// Cancels the changes that are carried out by a job of this `kind`, and says whether there were
    /// any. A checkpoint is then due. It needs no quorum of the new nodes.
    pub fn cancel(&self, kind: JobKind) -> Result<bool> {
        let members = self.cluster.members();
        // A `remove` shows as a reshape while it recodes.
        let is_recoding = members.sets().iter().any(StripeSet::is_outdated);
        let undo = match kind {
            JobKind::Repair => Undo::Replacements(None),
            JobKind::Rebalance if members.changes_numbers() => Undo::Layout,
            JobKind::Reshape if members.changes_policy() || is_recoding => Undo::Layout,
            _ => return Ok(false),
        };
        drop(members);
        self.undo(undo)
    }

    fn undo(&self, undo: Undo) -> Result<bool> {
        if self.cluster.writer().is_none() {
            return Err(Error::NoQuorum);
        }
        let members = self.cluster.members();
        let Some(back) = members.rollback_for(undo) else { return Ok(false) };
        let (voting, voters) = (members.voting(), back.nodes - members.fast());
        if !members.is_quorum(voting) && 2 * (voters & voting).len() < voters.len() {
            return Err(Error::NoQuorum);
        }
        let recoded = members.sets().iter().filter(|set| back.outdates(set)).map(StripeSet::id);
        let recoded = Some(recoded.collect());
        let goal = Goal {
            volume: self.cluster.volume(),
            pool: back.pool,
            stays: back.nodes,
            newcomers: Vec::new(),
            recoded,
        };
        let summary = self.catalog.summary(&members);
        let prepared = goal.prepare((&members, &summary), self.cluster.settings())?;
        drop(members);
        if undo == Undo::Layout {
            prepared.forecast((summary.data, 0), false)?.check_rollback()?;
        }
        let cancelled = cancel_change(&self.cluster, undo);
        if cancelled {
            self.accept_loss.store(false, Ordering::SeqCst);
            self.counter(undo == Undo::Layout).fetch_add(1, Ordering::SeqCst);
        }
        Ok(cancelled)
    }

    fn counter(&self, of_layouts: bool) -> &AtomicU64 {
        if of_layouts { &self.cancelled_layouts } else { &self.cancelled_replacements }
    }

    /// Rises whenever a change is cancelled that a job of this `kind` may be working on.
    pub fn cancellations(&self, kind: JobKind) -> u64 {
        self.counter(kind != JobKind::Repair).load(Ordering::SeqCst)
    }

    /// Whether a change has been cancelled, and what it had done is still being undone.
    pub fn is_going_back(&self) -> bool {
        self.cluster.members().membership().is_going_back()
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
        let step =
            advance_change(&self.cluster, handed_over, |released| self.catalog.forget(released));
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
        // A cancelled replacement is a source too, for the objects that the node it was to replace has
        // missed.
        let abandoned = members.abandoned();
        let successors = |given_up: MemberSet| {
            let same_number =
                members.among(given_up).map(|member| members.numbered(member.number()));
            MemberSet::union(same_number) - leaving
        };
        let takes_back =
            |it: &ReplicaState| successors(if it.lost { abandoned } else { abandoned & it.have });
        let held_back = self.catalog.count(|state| {
            let handover = Handover {
                sources: leaving,
                targets: members.owners(state.set) & (joining | takes_back(state)),
                must_verify: members.must_verify(state.set),
                readable,
                accept_loss: self.accepts_loss(),
            };
            !state.is_retired() && !handover.is_complete(state)
        });
        let can_stay = |set: &StripeSet| {
            let mut nodes = set.numbers().iter().copied().chain(set.moves().map(|one| one.to));
            !set.is_outdated() && nodes.all(|number| members.last_pool().has_node(number))
        };
        let is_known = self.catalog.checker().all_are_checked(members);
        is_known
            && members.voting().includes(joining | successors(abandoned & readable))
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
    if members.membership().step() != Step::Stable && !members.membership().is_going_back() {
        return Err(Refusal::ChangeUnderWay.into());
    }
    let kept = members.select(|member| !change.remove.contains(&member.number()));
    match members.among(kept - members.leaving() - members.writable()).next() {
        Some(absent) => Err(Refusal::Offline { node: absent.label() }.into()),
        None => Ok(()),
    }
}
