//! Checking every block on every node, and repairing what is wrong. The journal keeps how far a scrub has
//! come, so it goes on after a restart. A reader's scrub repairs nothing, and is not stored.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::object_check::ObjectCheck;
use super::repairer::Repairer;
use crate::format::{JobKind, Log, NodeNumber, ScrubCounts, ScrubProgress};
use crate::node::{self, Kind, Name, read_around};
use crate::store::catalog::{Catalog, Pin, ReplicaState};
use crate::store::cluster::{Cluster, Demotion, Member, Members};
use crate::store::data::{Activity, Auditor};
use crate::store::error::Problem;
use crate::store::io::parallel;
use crate::store::journal::Journal;
use crate::store::pacing::Pacer;
use crate::store::probe::Prober;

/// The disks idle at the end of each step, and an unmount waits for it. While users are busy, it is one object.
const STEP: Duration = Duration::from_secs(2);
const OBJECTS_PER_STEP: usize = 64;
/// With this many, each disk has its next file to read while the last is checked.
const AT_ONCE: usize = 3;

pub struct Scrubber {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    journal: Arc<Journal>,
    pacer: Arc<Pacer>,
    prober: Arc<Prober>,
    activity: Arc<Activity>,
    object_check: Arc<ObjectCheck>,
    /// Held for a whole step. It comes before all other locks.
    step_lock: Mutex<()>,
    /// How many scrubs this process has seen end, and the number and counts of the last that was not
    /// cancelled.
    ended: Mutex<(u64, Option<(u64, ScrubCounts)>)>,
}

/// Names one scrub, for whoever waits for it.
#[derive(Debug, Clone, Copy)]
pub struct ScrubId(u64);

pub enum ScrubStatus {
    Running { done: u64, total: u64 },
    Finished(ScrubCounts),
    Cancelled,
}

fn copies(state: &ReplicaState, members: &Members) -> usize {
    usize::from(state.is_stored()) * members.owners(state.set).len()
}

impl Scrubber {
    pub fn new(
        (cluster, catalog, journal): (Arc<Cluster>, Arc<Catalog>, Arc<Journal>),
        pacer: Arc<Pacer>,
        prober: Arc<Prober>,
        repair: Arc<Repairer>,
        auditor: Arc<Auditor>,
        activity: Arc<Activity>,
    ) -> Scrubber {
        let object_check = Arc::new(ObjectCheck {
            cluster: cluster.clone(),
            catalog: catalog.clone(),
            prober: prober.clone(),
            repair,
            auditor,
        });
        let (step_lock, ended) = Default::default();
        Scrubber {
            cluster,
            catalog,
            journal,
            pacer,
            prober,
            activity,
            object_check,
            step_lock,
            ended,
        }
    }

    pub fn progress(&self) -> Option<ScrubProgress> {
        self.journal.jobs().scrub()
    }

    /// Begins a scrub, or lets the writer's unfinished one go on.
    pub fn begin(&self) -> ScrubId {
        let _step = self.step_lock.lock();
        self.pacer.set_paused(JobKind::Scrub, false);
        let bad_before = self.bad_blocks();
        self.prober.refresh_space();
        let in_use = self.cluster.members().in_use();
        self.prober.probe_all();
        if self.progress().is_none() || self.cluster.writer().is_none() {
            // A node whose identity or fence was damaged has just been let in again.
            let admitted = self.cluster.members().in_use() - in_use;
            let mut found =
                ScrubCounts { blocks_repaired: admitted.len() as u64, ..ScrubCounts::default() };
            self.check_journals(&mut found);
            let members = self.cluster.members();
            let total = self.catalog.node_bytes(|state| copies(state, &members));
            let newest = self.catalog.newest();
            let progress = ScrubProgress { after: None, newest, done: 0, total, found, bad_before };
            self.journal.jobs().set_scrub(progress);
        }
        ScrubId(self.ended.lock().0)
    }

    pub fn status(&self, ScrubId(number): ScrubId) -> ScrubStatus {
        let (count, last) = &*self.ended.lock();
        match (self.progress().filter(|_| *count == number), last) {
            (Some(ScrubProgress { done, total, .. }), _) => ScrubStatus::Running { done, total },
            (None, Some((finished, found))) if *finished >= number => {
                ScrubStatus::Finished(found.clone())
            }
            (None, _) => ScrubStatus::Cancelled,
        }
    }

    /// Checks the next objects as far as the pace allows, and says whether there were any. After the
    /// last, `conclude` is given what was found, and the scrub ends unless that fails.
    pub fn step<E>(&self, conclude: impl FnOnce(&ScrubCounts) -> Result<(), E>) -> Result<bool, E> {
        let Some(_step) = self.step_lock.try_lock() else { return Ok(false) };
        let Some(mut progress) = self.progress() else { return Ok(false) };
        let names = std::iter::successors(self.catalog.name_after(progress.after), |&name| {
            self.catalog.name_after(Some(name))
        });
        let objects = names.filter(|name| Some(name.id) <= progress.newest);
        let objects = objects.filter_map(|name| self.catalog.pin(name));
        let objects = objects.filter(|object| self.catalog.replica_state(object).is_stored());
        let objects: VecDeque<Pin> = objects.take(OBJECTS_PER_STEP).collect();
        if objects.is_empty() {
            let found = self.sum_up(progress);
            conclude(&found)?;
            self.end(Some(found));
            return Ok(true);
        }
        let (checked, last) = self.check_some(objects);
        if last.is_none() {
            return Ok(false);
        }
        progress.after = last;
        for (bytes, found) in checked {
            self.pacer.note_done(JobKind::Scrub, bytes);
            progress.done = progress.done.saturating_add(bytes);
            progress.found.bytes_checked += found.bytes_checked;
            progress.found.blocks_repaired += found.blocks_repaired;
            progress.found.unchecked.extend(found.unchecked);
            progress.found.faulty.extend(found.faulty);
        }
        progress.total = progress.total.max(progress.done);
        self.journal.jobs().set_scrub(progress);
        Ok(true)
    }

    /// Checks `objects` from the first on, until the pace, the time or a busy user ends the step.
    /// Returns the bytes and the counts of each, and the name of the last.
    fn check_some(&self, objects: VecDeque<Pin>) -> (Vec<(u64, ScrubCounts)>, Option<Name>) {
        let check = self.object_check.clone();
        let (pacer, activity) = (self.pacer.clone(), self.activity.clone());
        let until = self.cluster.io().now() + STEP;
        let queue = Arc::new(Mutex::new((objects, None)));
        let shared = queue.clone();
        let work = move |()| {
            let take = || {
                let (objects, last) = &mut *shared.lock();
                let object = objects.pop_front()?;
                let state = check.catalog.replica_state(&object);
                let bytes = object.node_len() * copies(&state, &check.cluster.members()) as u64;
                let is_over =
                    last.is_some() && (activity.is_busy() || check.cluster.io().now() >= until);
                if is_over || !pacer.admit(Some(JobKind::Scrub), bytes) {
                    objects.clear();
                    return None;
                }
                *last = Some(object.name());
                Some((object, bytes))
            };
            Vec::from_iter(std::iter::from_fn(take).map(|(it, bytes)| (bytes, check.check(&it))))
        };
        let by_thread = parallel(&**self.cluster.io().runtime(), AT_ONCE, vec![(); AT_ONCE], work);
        let last = queue.lock().1;
        (by_thread.into_iter().flatten().collect(), last)
    }

    /// What it has found so far stays known, and is repaired.
    pub fn cancel(&self) {
        let _step = self.step_lock.lock();
        if self.progress().is_some() {
            self.end(None);
        }
    }

    fn end(&self, found: Option<ScrubCounts>) {
        let (count, last) = &mut *self.ended.lock();
        *last = found.map(|found| (*count, found)).or(last.take());
        *count += 1;
        self.pacer.end(JobKind::Scrub);
    }

    fn sum_up(&self, ScrubProgress { mut found, bad_before, .. }: ScrubProgress) -> ScrubCounts {
        self.journal.save_damage();
        let bad_after = self.bad_blocks();
        let found_on =
            |number| bad_after[number].saturating_sub(bad_before.get(number).copied().unwrap_or(0));
        found.faulty.extend(bad_after.keys().filter(|number| found_on(number) > 0));
        // The rebuild may have repaired what the probes found before the scrub came to it.
        if self.cluster.writer().is_some()
            && self.catalog.damage().losses().is_empty()
            && self.catalog.is_complete()
        {
            found.blocks_repaired = found.blocks_repaired.max(bad_after.keys().map(found_on).sum());
        }
        found
    }

    /// The bad blocks that have ever been found on each node.
    fn bad_blocks(&self) -> BTreeMap<NodeNumber, u64> {
        let mut counts = BTreeMap::new();
        for (_, member) in self.cluster.members().iter() {
            *counts.entry(member.number()).or_default() += member.record().bad_blocks;
        }
        counts
    }

    fn check_journals(&self, found: &mut ScrubCounts) {
        let Some(log_end) = self.journal.log_end() else { return };
        let members = self.cluster.members();
        let targets =
            members.targets(members.select(Member::has_journal) & members.within(members.reach()));
        drop(members);
        let name = Name { kind: Kind::Journal, id: log_end.journal };
        let mut calls = self.cluster.io().calls();
        for target in targets {
            calls.start(target.clone(), &target.link, move |node, progress| {
                read_around(node, name, 0, log_end.len, progress)
            });
        }
        for (target, read) in self.cluster.finish(calls) {
            let error = match read {
                Ok(read) => {
                    found.bytes_checked += read.bytes.len() as u64;
                    let whole = Log::parse(
                        log_end.journal,
                        &[read.bytes],
                        self.cluster.key().map(|key| &**key),
                    )
                    .is_ok_and(|log| log.log_end == log_end);
                    match read.error {
                        None if whole => continue,
                        error => error.unwrap_or(node::Error::Damaged),
                    }
                }
                Err(error @ (node::Error::NotFound | node::Error::Io(_))) => error,
                Err(error) => {
                    self.cluster.demote(&target, Demotion::Away, Problem::Read(error));
                    found.unchecked.insert(target.number);
                    continue;
                }
            };
            let noted = self.journal.note_damaged_copy(&target, log_end.journal, &error);
            found.blocks_repaired += u64::from(noted && self.cluster.writer().is_some());
        }
    }
}
