//! The owner of the repairs that are running, and of the rebuild's progress.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::progress::{Progress, Rebuilt, Work};
use super::rebuild::{Outcome, Rebuilder};
use crate::store::catalog::{Catalog, Pin, Running};
use crate::store::cluster::{Cluster, MemberSet, Replica};
use crate::store::data::{Auditor, Meter};
use crate::store::format::{NodeNumber, RepairRecord};
use crate::store::journal::Journal;

/// How often lost objects are tried again, in case the errors that lost them have passed.
const RETRY_LOST: Duration = Duration::from_secs(300);

pub struct Repair {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    journal: Arc<Journal>,
    rebuilder: Rebuilder,
    /// It comes before the cluster's lock.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    running: Running,
    progress: Option<Progress>,
    /// Commands that are waiting to report the progress themselves.
    claims: usize,
    retry_lost_at: Duration,
}

/// Keeps a rebuild's progress open until [`Claim::report`] takes it.
pub struct Claim<'a>(&'a Repair);

impl Claim<'_> {
    pub fn report(self) -> RepairRecord {
        self.0.close(&mut self.0.state.lock()).unwrap_or_default()
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.state.lock().claims -= 1;
    }
}

impl Repair {
    pub fn new(
        cluster: Arc<Cluster>,
        catalog: Arc<Catalog>,
        journal: Arc<Journal>,
        auditor: Arc<Auditor>,
    ) -> Repair {
        let rebuilder = Rebuilder::new(cluster.clone(), catalog.clone(), journal.clone(), auditor);
        Repair { cluster, catalog, journal, rebuilder, state: Mutex::default() }
    }

    /// Repairs the object that needs it most, and says whether there was one. Many threads may call it.
    pub fn step(&self) -> bool {
        let mut state = self.state.lock();
        let members = self.cluster.members();
        let calm = members.all() - self.catalog.vanishing(&members);
        let Some(object) = self.catalog.next_to_repair(&members, calm, &state.running) else {
            return false;
        };
        state.running.insert(object.name(), self.catalog.holding(&object).wanted_by(&members));
        drop((members, state));
        self.run(&object);
        true
    }

    /// Repairs `object` before returning, after any repair of it that is under way.
    pub fn repair_now(&self, object: &Pin) {
        loop {
            let mut state = self.state.lock();
            if let Entry::Vacant(entry) = state.running.entry(object.name()) {
                entry.insert(MemberSet::EMPTY);
                drop(state);
                return self.run(object);
            }
            drop(state);
            self.cluster.io().runtime().sleep(Duration::from_millis(5));
        }
    }

    /// Gives every online node all the packs.
    pub fn repair_packs(&self) {
        let packs = self.catalog.names(|holding| holding.is_stored() && holding.is_pack());
        for pack in packs.into_iter().filter_map(|name| self.catalog.pin(name)) {
            self.repair_now(&pack);
        }
    }

    /// One newcomer after another, since the first may be a helper of the next.
    fn run(&self, object: &Pin) {
        let members = self.cluster.members();
        let holding = self.catalog.holding(object);
        let newcomers = holding.wanted_by(&members) - self.catalog.vanishing(&members);
        let newcomers = members.replicas(holding.set, newcomers);
        let unproven = members.unproven(holding.set);
        drop(members);
        for newcomer in newcomers {
            let index = newcomer.target.index;
            if !holding.intact().contains(index) {
                self.rebuild(object, &newcomer);
            }
            if (unproven & self.catalog.holding(object).intact()).contains(index) {
                self.rebuilder.verify(object, &newcomer);
            }
        }
        let was_running = self.state.lock().running.remove(&object.name()).is_some();
        assert!(was_running, "an object has one repair at a time");
    }

    fn rebuild(&self, object: &Pin, newcomer: &Replica) {
        let started = self.cluster.io().now();
        let meter = Meter::default();
        let members = self.cluster.members();
        let keeper = members.sets().of(object.info()).map(|set| set.numbers()[newcomer.position]);
        drop(members);
        let outcome = self.rebuilder.rebuild(object, newcomer, &meter);
        // Under the lock, so that no rebuild is seen as finished without its last copy.
        let mut state = self.state.lock();
        if matches!(outcome, Outcome::Pulled | Outcome::Relayed | Outcome::Partial) {
            state.progress.get_or_insert_with(|| Progress::new(started)).add(Rebuilt {
                node: newcomer.target.number,
                off: keeper.filter(|&keeper| keeper != newcomer.target.number),
                bytes: object.node_len(),
                sent: meter.lock().clone(),
                relayed: outcome != Outcome::Pulled,
                started,
                ended: self.cluster.io().now(),
            });
            newcomer.target.link.add_written(object.node_len());
            self.catalog.note_copy(object, newcomer, outcome == Outcome::Partial);
        }
        if matches!(outcome, Outcome::Partial | Outcome::Lost) {
            self.catalog.set_lost(object, true);
        }
    }

    fn has_work(&self, state: &State) -> bool {
        let members = self.cluster.members();
        !state.running.is_empty()
            || self.catalog.count(|holding| !holding.wanted_by(&members).is_empty()) > 0
    }

    /// Whether the rebuild has nothing left that it can do.
    pub fn is_idle(&self) -> bool {
        !self.has_work(&self.state.lock())
    }

    /// The running rebuild, if there is one.
    pub fn progress(&self) -> Option<Work> {
        self.work(&self.state.lock())
    }

    fn work(&self, state: &State) -> Option<Work> {
        let now = self.cluster.io().now();
        let missing = self.missing();
        let unstarted = Work { total: missing, ..Work::default() };
        self.has_work(state)
            .then(|| state.progress.as_ref().map_or(unstarted, |so_far| so_far.work(missing, now)))
    }

    fn missing(&self) -> u64 {
        let members = self.cluster.members();
        self.catalog.summary(&members).lacking(members.writable())
    }

    /// Gives `look` the running rebuild and what each node has sent in it. No copy is finished
    /// meanwhile, and a rebuild that has ended is the last repair by then.
    pub fn observe<T>(&self, look: impl FnOnce(Option<Work>, BTreeMap<NodeNumber, u64>) -> T) -> T {
        let mut state = self.state.lock();
        self.close_if_finished(&mut state);
        let sent = state.progress.as_ref().map(|so_far| so_far.sent().clone());
        look(self.work(&state), sent.unwrap_or_default())
    }

    /// Closes a finished rebuild, and gives lost objects another chance now and then.
    pub fn tick(&self) {
        let mut state = self.state.lock();
        let now = self.cluster.io().now();
        self.close_if_finished(&mut state);
        if self.catalog.count(|holding| holding.lost) == 0 {
            state.retry_lost_at = now + RETRY_LOST;
        } else if state.retry_lost_at <= now {
            state.retry_lost_at = now + RETRY_LOST;
            self.catalog.retry_lost();
        }
    }

    /// Whether a command is waiting for the rebuild.
    pub fn is_claimed(&self) -> bool {
        self.state.lock().claims > 0
    }

    pub fn claim(&self) -> Claim<'_> {
        self.state.lock().claims += 1;
        Claim(self)
    }

    fn close_if_finished(&self, state: &mut State) {
        if state.progress.is_some()
            && state.claims == 0
            && (!self.has_work(state) || self.missing() == 0)
        {
            self.close(state);
        }
    }

    /// Makes the rebuild so far the last repair.
    fn close(&self, state: &mut State) -> Option<RepairRecord> {
        let record = state.progress.take()?.finish();
        self.journal.note_repair(record.clone());
        Some(record)
    }
}
