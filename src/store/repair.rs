//! What needs repair, and in which order: packs, since a node needs them to get the journal; then
//! what a read has just missed; then the least protected.
//!
//! Nothing of this is stored. It follows from what the nodes list, so it resumes after a restart.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::{MutexGuard, RwLockUpgradableReadGuard};

use super::description::MAX_MEMBERS;
use super::fetch::Meter;
use super::mend::Outcome;
use super::object::Life;
use super::roster::{Seats, State, Target};
use super::{NodeNumber, Object, RepairReport, Store};
use crate::node::{Kind, Name};

const MOST_URGENT: usize = 64;

#[derive(Default)]
pub struct Repairs {
    queue: VecDeque<Name>,
    urgent: VecDeque<Name>,
    running: HashSet<Name>,
    /// Segments that the nodes at hand cannot decode.
    pub undecodable: usize,
    /// Objects that a repair could not recover whole.
    pub lost: usize,
    pub tally: Option<Tally>,
    /// Commands that are waiting to report the tally themselves.
    pub claims: usize,
}

/// The rebuild so far.
#[derive(Default)]
pub struct Tally {
    nodes: BTreeSet<NodeNumber>,
    pub report: RepairReport,
    pub started: Duration,
    ended: Duration,
}

impl Repairs {
    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.running.is_empty()
    }
}

/// Keeps a rebuild's tally open until [`Claim::report`] takes it.
pub struct Claim<'a>(&'a Store);

impl Claim<'_> {
    pub fn report(self) -> RepairReport {
        self.0.close_tally(&mut self.0.repairs.lock()).unwrap_or_default()
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.repairs.lock().claims -= 1;
    }
}

impl Store {
    /// To be called after any change to who is online or who holds what.
    pub(super) fn recount(&self) {
        self.recount.store(true, Ordering::SeqCst);
        self.note_writability();
    }

    /// The repairs, with the queue and each seat's debt up to date.
    pub(super) fn census(&self) -> MutexGuard<'_, Repairs> {
        let mut repairs = self.repairs.lock();
        if !self.recount.swap(false, Ordering::SeqCst) {
            return repairs;
        }
        // No write may add to the sums meanwhile.
        let roster = self.roster.upgradable_read();
        let mut holds = [0; MAX_MEMBERS];
        let (readable, online) = (roster.at_least(State::Readable), roster.at_least(State::Online));
        let (mut owed, mut queue) = ([0; MAX_MEMBERS], Vec::new());
        (repairs.undecodable, repairs.lost) = (0, 0);
        // Neighbours mostly share their layout and their holders.
        let (mut layout, mut holders, mut verdict) = (None, Seats::default(), None);
        for (&name, object) in self.objects.read().iter() {
            let holding = *object.holding.lock();
            if holding.life != Life::Stored {
                continue;
            }
            if layout.replace(object.info.layout) != Some(object.info.layout) {
                (holders, verdict) = (roster.holders(object), None);
            }
            let at_hand = holding.have.and(readable);
            verdict = verdict.filter(|&(seats, _)| seats == at_hand);
            let (_, decodes) = *verdict.get_or_insert_with(|| {
                (at_hand, roster.decodes(object.placement.as_ref(), at_hand))
            });
            repairs.undecodable += usize::from(!decodes && name.kind == Kind::Segment);
            repairs.lost += usize::from(holding.lost);
            let lacking = holders.without(holding.intact());
            holders.iter().for_each(|seat| holds[seat] += object.node_len());
            lacking.iter().for_each(|seat| owed[seat] += object.node_len());
            if lacking.and(online).count() > 0 && !holding.lost {
                queue.push((name.kind != Kind::Pack, holding.intact().and(readable).count(), name));
            }
        }
        let mut roster = RwLockUpgradableReadGuard::upgrade(roster);
        for (index, seat) in roster.seats.iter_mut().enumerate() {
            if let Some(seat) = seat {
                seat.owed = owed[index];
                seat.holds = holds[index];
            }
        }
        drop(roster);
        queue.sort_unstable();
        repairs.queue = queue.into_iter().map(|(.., name)| name).collect();
        repairs
    }

    /// Moves an object to the front of the queue.
    pub(super) fn hurry(&self, object: &Object) {
        let urgent = &mut self.repairs.lock().urgent;
        if !urgent.contains(&object.name()) {
            urgent.truncate(MOST_URGENT);
            urgent.push_front(object.name());
        }
    }

    /// Gives lost objects another chance.
    pub(super) fn retry_lost(&self) {
        self.objects.read().values().for_each(|object| object.holding.lock().lost = false);
        self.recount();
    }

    /// The online nodes that lack a good copy.
    fn newcomers(&self, object: &Object) -> Seats {
        let roster = self.roster.read();
        let holding = *object.holding.lock();
        let lacking =
            roster.holders(object).and(roster.at_least(State::Online)).without(holding.intact());
        if holding.life == Life::Stored && !holding.lost { lacking } else { Seats::default() }
    }

    fn take_next(&self) -> Option<Arc<Object>> {
        let mut guard = self.census();
        let repairs = &mut *guard;
        let now = self.runtime().now();
        let calm = self.roster.read().select(|seat| seat.calm_at <= now);
        let packs_first = repairs.queue.front().is_some_and(|name| name.kind == Kind::Pack);
        let queues = [&mut repairs.urgent, &mut repairs.queue];
        for queue in queues.into_iter().skip(packs_first.into()) {
            // What cannot be done yet goes to the back, so a few tries are enough.
            for _ in 0..queue.len().min(MOST_URGENT) {
                let name = queue.pop_front()?;
                let object = self.objects.read().get(&name).cloned();
                let newcomers =
                    object.as_ref().map(|object| self.newcomers(object)).unwrap_or_default();
                if newcomers.and(calm).count() > 0 && repairs.running.insert(name) {
                    return object;
                } else if newcomers.count() > 0 {
                    queue.push_back(name);
                }
            }
        }
        None
    }

    /// Repairs one object, and says whether there was one. Many threads may call it.
    pub fn mend_next(self: &Arc<Self>) -> bool {
        let Some(object) = self.take_next() else { return false };
        self.run(&object);
        true
    }

    /// Repairs `object` before returning, after any repair of it that is under way.
    pub(super) fn mend_now(self: &Arc<Self>, object: &Arc<Object>) {
        while !self.repairs.lock().running.insert(object.name()) {
            self.runtime().sleep(Duration::from_millis(5));
        }
        self.run(object);
    }

    fn run(self: &Arc<Self>, object: &Arc<Object>) {
        self.mend_everywhere(object);
        let mut repairs = self.repairs.lock();
        repairs.running.remove(&object.name());
        if self.newcomers(object).count() > 0 {
            repairs.queue.push_back(object.name());
        }
    }

    /// Gives every online node all the packs.
    pub(super) fn mend_packs(self: &Arc<Self>) {
        self.packs().iter().for_each(|pack| self.mend_now(pack));
    }

    /// One newcomer after another, since the first may be a helper of the next.
    fn mend_everywhere(self: &Arc<Self>, object: &Arc<Object>) {
        let newcomers = self.newcomers(object);
        let roster = self.roster.read();
        let calm = roster.select(|seat| seat.calm_at <= self.runtime().now());
        let targets = roster.targets(newcomers.and(calm));
        drop(roster);
        for newcomer in targets {
            let (started, meter) = (self.runtime().now(), Meter::default());
            let outcome = self.mend(object, &newcomer, &meter);
            self.account(object, &newcomer, outcome, &meter, started);
        }
    }

    fn account(
        &self,
        object: &Object,
        newcomer: &Target,
        outcome: Outcome,
        meter: &Meter,
        started: Duration,
    ) {
        let mut repairs = self.repairs.lock();
        let written = matches!(outcome, Outcome::Pulled | Outcome::Relayed | Outcome::Partial);
        let lost = matches!(outcome, Outcome::Partial | Outcome::Lost);
        if written {
            let tally = repairs.tally.get_or_insert_with(|| Tally { started, ..Tally::default() });
            (tally.started, tally.ended) = (tally.started.min(started), self.runtime().now());
            tally.nodes.insert(newcomer.number);
            tally.report.bytes_written += object.node_len();
            for (&helper, &sent) in meter.lock().iter() {
                *tally.report.bytes_sent.entry(helper).or_default() += sent;
                tally.report.bytes_relayed += if outcome == Outcome::Pulled { 0 } else { sent };
            }
        }
        let mut roster = self.roster.write();
        let mut holding = object.holding.lock();
        if let Some(seat) = roster.current(newcomer).filter(|_| written) {
            if !lost && !holding.intact().has(newcomer.seat) {
                seat.owed = seat.owed.saturating_sub(object.node_len());
            }
            holding.set(newcomer.seat, true, lost);
            self.damage.lock().set((newcomer.id, object.name()), lost);
        }
        if lost {
            holding.lost = true;
            repairs.lost += 1;
        }
        if lost || repairs.undecodable > 0 {
            self.recount.store(true, Ordering::SeqCst);
        }
    }

    /// Whether the rebuild has nothing left that it can do.
    pub fn repairs_are_idle(&self) -> bool {
        self.census().is_idle()
    }

    /// How many objects the last repairs could not recover whole.
    pub fn lost_objects(&self) -> usize {
        self.census().lost
    }

    pub fn claim_report(&self) -> Claim<'_> {
        self.repairs.lock().claims += 1;
        Claim(self)
    }

    /// Makes a finished rebuild the last repair.
    pub(super) fn close_if_finished(&self, repairs: &mut Repairs) {
        let owed =
            self.roster.read().iter().any(|(_, seat)| seat.state == State::Online && seat.owed > 0);
        if (repairs.is_idle() || !owed) && repairs.claims == 0 {
            self.close_tally(repairs);
        }
    }

    fn close_tally(&self, repairs: &mut Repairs) -> Option<RepairReport> {
        let Tally { nodes, report, started, ended } = repairs.tally.take()?;
        let report = RepairReport {
            nodes: nodes.into_iter().collect(),
            seconds: (ended - started).as_secs_f64(),
            ..report
        };
        self.roster.write().last_repair = Some(report.clone());
        self.want_checkpoint();
        Some(report)
    }
}
