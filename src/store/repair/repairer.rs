//! The owner of the repairs that are running, and of the rebuild's progress.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::progress::{Progress, Rebuilt, Work};
use super::rebuilder::{Outcome, Rebuilder};
use crate::format::{JobKind, Loss, NodeNumber, RepairRecord};
use crate::store::catalog::{Catalog, Pin, ReplicaState, Running};
use crate::store::cluster::{Cluster, MemberSet, Members, Replica};
use crate::store::data::{Auditor, Meter};
use crate::store::journal::Journal;
use crate::store::pacing::Pacer;

/// How often lost objects are tried again, in case the errors that lost them have passed.
const RETRY_LOST: Duration = Duration::from_secs(300);
/// Moves come in rounds, so a rebalance has ended only once it has had nothing to copy for this long.
const ENDED_AFTER: Duration = Duration::from_secs(2);

pub struct Repairer {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    journal: Arc<Journal>,
    pacer: Arc<Pacer>,
    auditor: Arc<Auditor>,
    rebuilder: Rebuilder,
    /// It comes before the cluster's lock.
    repairs: Mutex<Repairs>,
}

#[derive(Default)]
struct Repairs {
    running: Running,
    progress: Option<Progress>,
    /// Commands that are waiting to report the progress themselves.
    claims: usize,
    retry_lost_at: Duration,
    /// When each job was last seen to have work.
    seen_at: BTreeMap<JobKind, Duration>,
}

/// Keeps a rebuild's progress open until [`ReportGuard::report`] takes it.
pub struct ReportGuard<'a>(&'a Repairer);

impl ReportGuard<'_> {
    pub fn report(self) -> RepairRecord {
        self.0.close(&mut self.0.repairs.lock()).unwrap_or_default()
    }
}

impl Drop for ReportGuard<'_> {
    fn drop(&mut self) {
        self.0.repairs.lock().claims -= 1;
    }
}

/// The members that are to be given an object now. A replacement that was given up gets no more.
fn wanting(state: &ReplicaState, members: &Members) -> MemberSet {
    state.wanted_by(members) - members.abandoned()
}

impl Repairer {
    pub fn new(
        cluster: Arc<Cluster>,
        catalog: Arc<Catalog>,
        journal: Arc<Journal>,
        pacer: Arc<Pacer>,
        auditor: Arc<Auditor>,
    ) -> Repairer {
        let rebuilder =
            Rebuilder::new(cluster.clone(), catalog.clone(), journal.clone(), auditor.clone());
        Repairer { cluster, catalog, journal, pacer, auditor, rebuilder, repairs: Mutex::default() }
    }

    /// The object that needs it most, of a job that may go on now.
    fn next(&self, members: &Members, running: &Running) -> Option<Pin> {
        let stable = members.all() - members.abandoned() - self.catalog.damage().vanishing(members);
        let mut held = Vec::new();
        loop {
            let object = self.catalog.next_to_repair(members, (stable, &held), running)?;
            let state = self.catalog.replica_state(&object);
            let newcomers = state.wanted_by(members) & stable;
            let kind = state.job(newcomers, members);
            let bytes = object.node_len() * (newcomers - state.intact()).len() as u64;
            if state.is_pack() || self.pacer.admit_under(members.options(), Some(kind), bytes) {
                return Some(object);
            }
            held.push(kind);
        }
    }

    /// Repairs one object, and says whether there was one. Many threads may call it.
    pub fn step(&self) -> bool {
        let mut repairs = self.repairs.lock();
        let members = self.cluster.members();
        let Some(object) = self.next(&members, &repairs.running) else { return false };
        repairs
            .running
            .insert(object.name(), self.catalog.replica_state(&object).wanted_by(&members));
        drop((members, repairs));
        self.run(&object);
        true
    }

    /// Repairs `object` before returning, after any repair of it that is under way.
    pub fn repair_now(&self, object: &Pin) {
        loop {
            let mut repairs = self.repairs.lock();
            if let Entry::Vacant(entry) = repairs.running.entry(object.name()) {
                entry.insert(MemberSet::EMPTY);
                drop(repairs);
                return self.run(object);
            }
            drop(repairs);
            self.cluster.io().runtime().sleep(Duration::from_millis(5));
        }
    }

    /// Gives every online node all the packs.
    pub fn repair_packs(&self) {
        let packs = self.catalog.names(usize::MAX, |state| state.is_stored() && state.is_pack());
        for pack in packs.into_iter().filter_map(|name| self.catalog.pin(name)) {
            self.repair_now(&pack);
        }
    }

    /// One newcomer after another, since the first may be a helper of the next.
    fn run(&self, object: &Pin) {
        let members = self.cluster.members();
        let state = self.catalog.replica_state(object);
        let newcomers = wanting(&state, &members) - self.catalog.damage().vanishing(&members);
        let newcomers = members.replicas(state.set, newcomers);
        let must_verify = members.must_verify(state.set);
        drop(members);
        for newcomer in newcomers {
            let index = newcomer.target.index;
            if state.damaged.contains(index) {
                let check = || self.count_bad_blocks(object, &newcomer);
                self.catalog.damage().finish_count(object, &newcomer.target, check);
            }
            if !state.intact().contains(index) {
                self.rebuild(object, &newcomer);
            }
            if (must_verify & self.catalog.replica_state(object).intact()).contains(index) {
                self.rebuilder.verify(object, &newcomer);
            }
        }
        let was_running = self.repairs.lock().running.remove(&object.name()).is_some();
        assert!(was_running, "an object has one repair at a time");
    }

    /// The copy is about to be replaced, so an error only leaves the count short. If the disk is
    /// dead, the write will show that.
    fn count_bad_blocks(&self, object: &Pin, copy: &Replica) -> u64 {
        let answers = self.auditor.check(object, vec![copy.clone()]).copies.into_iter();
        let tell =
            |error: &_| log::debug!("cannot count the bad blocks of {}: {error}", object.name());
        answers.filter_map(|(_, answer)| answer.inspect_err(tell).ok()).sum()
    }

    fn rebuild(&self, object: &Pin, newcomer: &Replica) {
        let started = self.cluster.io().now();
        let meter = Meter::default();
        let members = self.cluster.members();
        let owner = members.sets().of(object.info()).map(|set| set.numbers()[newcomer.position]);
        let kind = self
            .catalog
            .replica_state(object)
            .job([newcomer.target.index].into_iter().collect(), &members);
        drop(members);
        let outcome = self.rebuilder.rebuild(object, newcomer, &meter);
        if outcome != Outcome::Failed && object.coder().is_some() {
            let is_whole = matches!(outcome, Outcome::Pulled | Outcome::Relayed);
            let ranges = if is_whole { Vec::new() } else { self.auditor.unreadable(object) };
            self.catalog.damage().note_loss(Loss {
                segment: object.info().id,
                ranges,
                forged: false,
            });
        }
        // Under the lock, so that no rebuild is seen as finished without its last copy.
        let mut repairs = self.repairs.lock();
        if matches!(outcome, Outcome::Pulled | Outcome::Relayed | Outcome::Partial) {
            repairs.progress.get_or_insert_with(|| Progress::new(started)).add(Rebuilt {
                node: newcomer.target.number,
                off: owner.filter(|&owner| owner != newcomer.target.number),
                bytes: object.node_len(),
                sent: meter.lock().clone(),
                relayed: outcome != Outcome::Pulled,
                started,
                ended: self.cluster.io().now(),
            });
            self.pacer.note_done(kind, object.node_len());
            self.journal.jobs().add_copied(kind, object.node_len());
            newcomer.target.link.add_written(object.node_len());
            self.catalog.note_copy(object, newcomer, outcome == Outcome::Partial);
        }
        if matches!(outcome, Outcome::Partial | Outcome::Lost) {
            self.catalog.damage().set_lost(object, true);
        }
    }

    fn has_work(&self, repairs: &Repairs) -> bool {
        let members = self.cluster.members();
        !repairs.running.is_empty()
            || self.catalog.count(|state| state.awaits_check(&members)) > 0
            || self.catalog.count(|state| !wanting(state, &members).is_empty()) > 0
    }

    /// Whether the rebuild has nothing left that it can do.
    pub fn is_idle(&self) -> bool {
        !self.has_work(&self.repairs.lock())
    }

    /// The bytes that a repair or a rebalance is known to have left, and those that a check may yet
    /// find. `None` if there is no such job.
    pub fn left(&self, kind: JobKind, members: &Members) -> Option<(u64, u64)> {
        let in_use = members.in_use() - members.abandoned() - members.full();
        let lacking = |state: &ReplicaState| {
            let able = members.holders(state.set) & in_use | members.move_targets(state.set);
            let lacking = if state.is_stored() && !state.lost {
                able - state.intact()
            } else {
                MemberSet::EMPTY
            };
            let is_ours = |&at: &usize| state.job([at].into_iter().collect(), members) == kind;
            lacking.iter().filter(is_ours).collect::<MemberSet>()
        };
        let has_moves = || {
            let mut moves = members.sets().iter().flat_map(|set| set.moves());
            moves.any(|one| one.heals == (kind == JobKind::Repair))
                && self.catalog.summary(members).is_moving(members)
        };
        let exists = self.catalog.count(|state| !lacking(state).is_empty()) > 0 || has_moves();
        exists.then(|| {
            let known = self.catalog.node_bytes(|it| (lacking(it) - (it.unlisted - it.have)).len());
            (known, self.catalog.node_bytes(|it| (lacking(it) & (it.unlisted - it.have)).len()))
        })
    }

    /// Whether any segment is waiting to be copied.
    pub fn has_segments_to_copy(&self) -> bool {
        let members = self.cluster.members();
        self.catalog.count(|it| !it.is_pack() && !wanting(it, &members).is_empty()) > 0
    }

    /// Forgets the progress and the pause of each job that has nothing left.
    pub fn end_jobs(&self) {
        self.end_idle_jobs(&mut self.repairs.lock(), Duration::ZERO);
    }

    fn end_idle_jobs(&self, repairs: &mut Repairs, between_rounds: Duration) {
        let now = self.cluster.io().now();
        let jobs = self.journal.jobs().current();
        let members = self.cluster.members();
        let is_known = self.catalog.checker().all_are_checked(&members);
        for kind in [JobKind::Repair, JobKind::Rebalance, JobKind::Reshape] {
            let has_work = || match kind {
                JobKind::Reshape => members.is_recoding() || members.membership().recodes(),
                _ => self.left(kind, &members).is_some(),
            };
            let is_on_record = jobs.paused.contains(&kind) || jobs.copied.contains_key(&kind);
            let seen_at = repairs.seen_at.entry(kind).or_insert(now);
            if !is_on_record || !is_known || has_work() {
                *seen_at = now;
            } else if kind != JobKind::Rebalance || *seen_at + between_rounds <= now {
                self.pacer.end(kind);
            }
        }
    }

    fn work(&self, repairs: &Repairs) -> Option<Work> {
        let now = self.cluster.io().now();
        let missing = self.missing();
        let unstarted = Work { total: missing, ..Work::default() };
        self.has_work(repairs).then(|| {
            repairs.progress.as_ref().map_or(unstarted, |so_far| so_far.work(missing, now))
        })
    }

    fn missing(&self) -> u64 {
        let members = self.cluster.members();
        self.catalog.summary(&members).lacking(members.writable() - members.full())
    }

    /// Calls `look` with the running rebuild and what each node has sent in it. No copy is finished
    /// meanwhile. A rebuild that has ended is first recorded as the last repair.
    pub fn observe<T>(&self, look: impl FnOnce(Option<Work>, BTreeMap<NodeNumber, u64>) -> T) -> T {
        let mut repairs = self.repairs.lock();
        self.close_if_finished(&mut repairs);
        let sent = repairs.progress.as_ref().map(|so_far| so_far.sent().clone());
        look(self.work(&repairs), sent.unwrap_or_default())
    }

    /// Closes what has finished, and retries lost objects now and then.
    pub fn tick(&self) {
        let mut repairs = self.repairs.lock();
        let now = self.cluster.io().now();
        self.close_if_finished(&mut repairs);
        self.end_idle_jobs(&mut repairs, ENDED_AFTER);
        if self.catalog.count(|state| state.lost) == 0 {
            repairs.retry_lost_at = now + RETRY_LOST;
        } else if repairs.retry_lost_at <= now {
            repairs.retry_lost_at = now + RETRY_LOST;
            self.catalog.damage().retry_lost();
        }
    }

    /// Whether a command is waiting for the rebuild.
    pub fn is_claimed(&self) -> bool {
        self.repairs.lock().claims > 0
    }

    pub fn claim(&self) -> ReportGuard<'_> {
        self.repairs.lock().claims += 1;
        ReportGuard(self)
    }

    fn close_if_finished(&self, repairs: &mut Repairs) {
        if repairs.progress.is_some()
            && repairs.claims == 0
            && (!self.has_work(repairs) || self.missing() == 0)
        {
            self.close(repairs);
        }
    }

    /// Makes the rebuild so far the last repair.
    fn close(&self, repairs: &mut Repairs) -> Option<RepairRecord> {
        let record = repairs.progress.take()?.finish();
        self.journal.jobs().note_repair(record.clone());
        Some(record)
    }
}
