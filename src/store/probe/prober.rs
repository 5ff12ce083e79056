//! The prober: it starts probes when they are due or asked for, and waits for them where it must.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::admit::Admission;
use super::check::{check_journal, continue_check, spot_check};
use super::reserve::restore_reserves;
use super::schedule::{INTERVAL, Schedule, metered_pause};
use super::verdict;
use crate::format::SetId;
use crate::node::{self, NodeId, Probe};
use crate::store::catalog::{Catalog, Reason, delete_unused};
use crate::store::cluster::{Cluster, Fall, Member, MemberSet, Members, Target};
use crate::store::error::Problem;
use crate::store::io::parallel;
use crate::store::journal::Journal;

/// A `status` waits no longer for a node, whatever the deadline.
const LONGEST_CHECK: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(50);
/// The listing of a large volume makes way for a probe after this long, or this many pages.
const SLICE: Duration = Duration::from_millis(500);
const SLICE_PAGES: u32 = 8;

pub struct Prober {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    journal: Arc<Journal>,
    /// It comes after the cluster's lock.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Each with the generation that it is for.
    schedules: BTreeMap<NodeId, (u64, Schedule)>,
    /// The members with a task running. None has two.
    busy: BTreeSet<NodeId>,
}

impl State {
    fn schedule(&mut self, id: NodeId, generation: u64) -> &mut Schedule {
        let (kept_for, schedule) = self.schedules.entry(id).or_default();
        if *kept_for < generation {
            *kept_for = generation;
            *schedule = Schedule::default();
        }
        schedule
    }
}

impl Prober {
    pub fn new(cluster: Arc<Cluster>, catalog: Arc<Catalog>, journal: Arc<Journal>) -> Prober {
        Prober { cluster, catalog, journal, state: Mutex::default() }
    }

    fn now(&self) -> Duration {
        self.cluster.io().now()
    }

    fn with_schedule<T>(&self, target: &Target, use_it: impl FnOnce(&mut Schedule) -> T) -> T {
        use_it(self.state.lock().schedule(target.id, target.generation))
    }

    fn select(&self, keep: impl Fn(&Member, &Schedule) -> bool) -> MemberSet {
        let members = self.cluster.members();
        let mut state = self.state.lock();
        let kept = members
            .iter()
            .filter(|(_, member)| keep(member, state.schedule(member.id(), member.generation())));
        kept.map(|(index, _)| index).collect()
    }

    /// Starts a probe of each node that is due one. It does not wait, so call it often.
    pub fn tick(self: &Arc<Self>) {
        let now = self.now();
        let locked = self.cluster.members().select(Member::is_needlessly_locked);
        self.start(locked, |_, _| {});
        // The volume cannot be choosy while it lacks nodes.
        let needy = self.cluster.writer().is_some() && self.cluster.outage().is_some();
        let due = self.select(|member, schedule| {
            schedule.probe_is_due(now) && (needy || !member.is_backing_off(now))
        });
        self.start_probes(due, false);
        self.start(self.checking(Reason::Routine), Prober::continue_check);
        self.catalog.count_missing_files();
        // Only a checkpoint carries the counts.
        if self.catalog.take_rise_in_counts() {
            self.journal.want_checkpoint();
        }
        self.catalog.remember_rooms();
        let members = self.cluster.members();
        let whole = self.catalog.summary(&members).whole(&members);
        drop(members);
        self.cluster.review(whole);
    }

    /// With `eager`, an operator is waiting, so a directory is not left to settle first.
    fn start_probes(self: &Arc<Self>, wanted: MemberSet, eager: bool) -> MemberSet {
        self.start(wanted, move |prober, target| prober.probe(target, eager))
    }

    /// Starts `task` for those of `wanted` that have none running, and lets go of any that is out of
    /// use afterwards. A node that is away gets none while a call still hangs, so calls never pile up.
    fn start(
        self: &Arc<Self>,
        wanted: MemberSet,
        task: impl Fn(&Prober, &Target) + Clone + Send + 'static,
    ) -> MemberSet {
        let members = self.cluster.members();
        let mut state = self.state.lock();
        let free = members.select(|member| !member.is_hung() && !state.busy.contains(&member.id()));
        let targets = members.targets(wanted & free);
        state.busy.extend(targets.iter().map(|target| target.id));
        drop((state, members));
        let started = targets.iter().map(|target| target.index).collect();
        for target in targets {
            let prober = self.clone();
            let task = task.clone();
            self.cluster.io().runtime().spawn(Box::new(move || {
                task(&prober, &target);
                prober.cluster.let_go(target.index);
                prober.state.lock().busy.remove(&target.id);
            }));
        }
        started
    }

    fn await_tasks(&self, indexes: MemberSet, limit: Duration) {
        let until = self.now() + limit;
        let is_running = || {
            let members = self.cluster.members();
            let state = self.state.lock();
            members.among(indexes).any(|member| state.busy.contains(&member.id()))
        };
        while is_running() && self.now() < until {
            self.cluster.io().runtime().sleep(Duration::from_millis(1));
        }
    }

    fn probe(&self, target: &Target, eager: bool) {
        let members = self.cluster.members();
        if members.current(target).is_none() {
            return;
        }
        let in_use = members.in_use().contains(target.index);
        drop(members);
        self.with_schedule(target, |schedule| schedule.probe_no_sooner_than(self.now() + INTERVAL));
        let written = target.link.written();
        let probe = self.cluster.call(target, |node, _| node.probe());
        let is_answered =
            !matches!(probe, Err(node::Error::Unreachable(_) | node::Error::Silent(_)));
        match probe {
            Ok(probe) if !in_use => self.admit(target, &probe, eager),
            probe => {
                let stays = self.judge(target, probe, written);
                // A reader cannot tell a vanished file from one that the writer has deleted.
                if stays && self.cluster.writer().is_some() {
                    restore_reserves(&self.cluster, &self.catalog, std::slice::from_ref(target));
                    self.look_for_losses(target, eager);
                }
            }
        }
        if is_answered && target.link.location().is_bucket() {
            self.pause_metered(target.index);
        }
    }

    fn pause_metered(&self, index: usize) {
        let now = self.now();
        let members = self.cluster.members();
        let (Some(target), Some(member)) = (members.target(index), members.get(index)) else {
            return;
        };
        let absence = now.saturating_sub(member.left_at().unwrap_or_default());
        let absence = (!members.in_use().contains(index)).then_some(absence);
        drop(members);
        let pause = metered_pause(self.cluster.writer().is_some(), absence);
        if pause > INTERVAL {
            self.with_schedule(&target, |schedule| schedule.probe_no_sooner_than(now + pause));
        }
    }

    fn look_for_losses(&self, target: &Target, eager: bool) {
        let now = self.now();
        let small = self.catalog.is_small();
        let is_vanishing = self.catalog.vanishing(&self.cluster.members()).contains(target.index);
        let is_deleting = self.catalog.awaits_deletes(&self.cluster.members());
        let is_checking = self.catalog.check_cursor(target).is_some();
        let is_due = self.with_schedule(target, |schedule| {
            schedule.note_use(target.link.written(), is_deleting, now);
            if is_vanishing {
                schedule.suspect();
            }
            schedule.listing_is_due(now, eager, small)
        });
        if is_due && !is_checking {
            self.relist(target);
        } else if !small && self.with_schedule(target, |it| it.take_spot_check(now)) {
            check_journal(&self.cluster, &self.journal, target);
            spot_check(&self.cluster, &self.catalog, target);
        }
    }

    fn admit(&self, target: &Target, probe: &Probe, eager: bool) {
        let Prober { cluster, catalog, journal, .. } = self;
        let has_settled = |objects| {
            self.with_schedule(target, |schedule| {
                schedule.see(probe.contents.clone(), objects, self.now())
            })
        };
        match (Admission { cluster, catalog, journal, target, probe, eager }).run(has_settled) {
            Ok(false) => {}
            Ok(true) => {
                self.with_schedule(target, |schedule| schedule.probe_at(self.now() + INTERVAL));
                // What the volume dropped while the node was away makes room for what it missed.
                self.delete_unused();
                catalog.retry_lost();
            }
            Err(setback) => {
                cluster.fall(target, setback.fall, setback.problem);
                let fallen = cluster.members().target(target.index);
                let until = self.now() + setback.rest.max(INTERVAL);
                self.with_schedule(fallen.as_ref().unwrap_or(target), |schedule| {
                    schedule.probe_at(until)
                });
            }
        }
    }

    /// Takes a node out of use unless its probe shows all well, and says whether it does.
    fn judge(&self, target: &Target, probe: node::Result<Probe>, written: u64) -> bool {
        let fault = match &probe {
            Ok(probe) => {
                self.cluster.note_probe(target, probe);
                verdict::fault(probe, self.cluster.identity(target.id), self.cluster.writer())
            }
            Err(error) => Some((Fall::Away, Problem::Call(error.clone()))),
        };
        if let Some((fall, problem)) = fault {
            self.cluster.fall(target, fall, problem);
            return false;
        }
        if let Ok(probe) = probe {
            let is_metered = target.link.location().is_bucket();
            self.with_schedule(target, |schedule| schedule.note_probe(&probe, is_metered));
            self.cluster.note_disk(target, probe.disk, written);
        }
        true
    }

    /// On a large volume, it only begins.
    fn relist(&self, target: &Target) {
        if self.catalog.is_small() || self.catalog.check_cursor(target).is_none() {
            self.with_schedule(target, Schedule::begin_listing);
            self.catalog.begin_check(target, Reason::Routine);
        }
        self.continue_check(target);
        check_journal(&self.cluster, &self.journal, target);
    }

    /// Takes in the rest of a member's check, or on a large volume a slice of it.
    fn continue_check(&self, target: &Target) {
        let began = self.now();
        let mut pages = 0;
        continue_check(&self.cluster, &self.catalog, target, || {
            pages += 1;
            self.catalog.is_small() || pages <= SLICE_PAGES && self.now() < began + SLICE
        });
        self.with_schedule(target, |schedule| schedule.note_listing(began, self.now(), pages));
    }

    fn checking(&self, least: Reason) -> MemberSet {
        self.catalog.checking(&self.cluster.members(), least)
    }

    /// Helps with the checks that are running for `least` or a graver reason, for up to `limit`. Says
    /// whether they have ended.
    fn await_checks(self: &Arc<Self>, least: Reason, limit: Duration) -> bool {
        let until = self.now() + limit;
        loop {
            self.start(self.checking(least), Prober::continue_check);
            let left = self.checking(least);
            if left.is_empty() || self.now() >= until {
                return left.is_empty();
            }
            self.cluster.io().runtime().sleep(Duration::from_millis(2));
        }
    }

    /// Waits up to `limit` for what the nodes hold to be known.
    pub fn await_verified(self: &Arc<Self>, limit: Duration) {
        self.await_checks(Reason::Opened, limit);
    }

    /// The same, if that takes only a moment.
    pub fn verify_if_quick(self: &Arc<Self>) {
        if self.catalog.is_small() {
            self.await_verified(2 * INTERVAL);
        }
    }

    /// Waits a moment for all listings, and says whether they have ended.
    pub fn await_listings(self: &Arc<Self>) -> bool {
        self.await_checks(Reason::Routine, POLL)
    }

    /// Probes those of the `wanted` members that are in use, and returns the ones that are silent for `limit`.
    fn check(&self, wanted: impl FnOnce(&Members) -> MemberSet, limit: Duration) -> MemberSet {
        let members = self.cluster.members();
        let mut silent = wanted(&members) & members.in_use();
        let targets = members.targets(silent);
        drop(members);
        let mut calls = self.cluster.io().calls();
        for target in targets {
            calls.start((target.clone(), target.link.written()), &target.link, |node, _| {
                node.probe()
            });
        }
        let until = self.now() + limit;
        loop {
            silent = silent & self.cluster.members().in_use();
            if calls.is_empty() || silent.is_empty() || self.now() >= until {
                return silent;
            }
            if let Some(((target, written), probe)) =
                calls.next(POLL, &|| self.cluster.can_spare_the_stalled())
            {
                silent.set(target.index, false);
                self.judge(&target, probe, written);
            }
        }
    }

    /// Brings the figures for free space up to date. Room that has come free goes to the reserves first.
    pub fn refresh_space(&self) {
        let silent = self.check(Members::prompt, INTERVAL);
        let members = self.cluster.members();
        let targets = members.targets((members.writable() & members.prompt()) - silent);
        drop(members);
        if restore_reserves(&self.cluster, &self.catalog, &targets) {
            self.check(Members::prompt, INTERVAL);
        }
    }

    /// Deletes what the volume no longer needs, and says whether there was any.
    pub fn delete_unused(&self) -> bool {
        let deleted = delete_unused(&self.cluster, &self.catalog);
        if deleted {
            self.refresh_space();
        }
        deleted
    }

    /// Probes the nodes in use for a `status`, so that a loss of a moment ago shows. Returns those
    /// that have not answered.
    pub fn probe_those_in_use(self: &Arc<Self>) -> MemberSet {
        let silent = self.check(Members::all, self.cluster.settings().deadline.min(LONGEST_CHECK));
        if silent.is_empty() {
            self.verify_if_quick();
        }
        let small = self.catalog.is_small();
        let changed = || {
            let now = self.now();
            self.select(|member, schedule| {
                small && member.is_writable() && schedule.listing_is_due(now, true, small)
            }) - silent
        };
        self.await_tasks(changed(), INTERVAL / 4);
        self.await_tasks(self.start_probes(changed(), true), INTERVAL);
        self.let_go_now();
        self.catalog.read_notes();
        silent
    }

    /// An operator who sees a node offline may unmount its disk at once, before the next tick.
    fn let_go_now(self: &Arc<Self>) {
        let members = self.cluster.members();
        let out_of_use = members.all() - members.in_use();
        drop(members);
        self.await_tasks(out_of_use, INTERVAL / 4);
        let locked = self.cluster.members().select(Member::is_needlessly_locked);
        self.start(locked, |_, _| {});
        self.await_tasks(locked, INTERVAL / 4);
    }

    /// Probes and lists every node now, for an operator who has asked: nothing is left to settle.
    /// The listings of a large volume go on afterwards.
    pub fn probe_all(self: &Arc<Self>) {
        let deadline = self.cluster.settings().deadline;
        self.check(Members::all, deadline);
        self.await_the_slow();
        self.verify_if_quick();
        // A swap takes a probe from each side, and one more to let the nodes in.
        for round in 0..3 {
            let due = || {
                let members = self.cluster.members();
                members.select(|member| round == 0 || member.is_misplaced()) - members.in_use()
            };
            self.await_tasks(due(), INTERVAL);
            self.await_tasks(self.start_probes(due(), true), 2 * deadline);
        }
        let members = self.cluster.members();
        let targets = members.targets(members.in_use());
        drop(members);
        let prober = self.clone();
        parallel(&**self.cluster.io().runtime(), targets.len(), targets, move |target| {
            prober.relist(&target);
            prober.catalog.calm(target.id);
        });
        self.catalog.read_notes();
        self.catalog.retry_lost();
    }

    /// Gives disks that may be spinning up the time for that.
    fn await_the_slow(&self) {
        let any_is_waking = || {
            let members = self.cluster.members();
            let now = self.now();
            let lately = |since| now < since + self.cluster.settings().patience;
            let waking = members
                .select(|member| member.is_hung() && member.slow_since().is_some_and(lately));
            !members.leaving().includes(waking)
        };
        while any_is_waking() {
            self.cluster.io().runtime().sleep(POLL);
        }
    }

    /// Probes at once for nodes that are away, and says whether one has come back.
    pub fn seek_the_absent(self: &Arc<Self>) -> bool {
        let now = self.now();
        let absent =
            self.select(|member, schedule| !member.is_readable() && schedule.may_seek(now));
        let targets = self.cluster.members().targets(absent);
        for target in targets {
            self.with_schedule(&target, |schedule| schedule.note_sought(now));
        }
        self.await_tasks(self.start_probes(absent, false), INTERVAL / 4);
        self.cluster.members().readable().overlaps(absent)
    }

    /// Probes at once the nodes that have refused this process's credentials, and waits for them to be let in.
    pub fn retry_denied(self: &Arc<Self>) {
        let denied = self
            .cluster
            .members()
            .select(|member| member.problem().is_some_and(Problem::is_denial));
        self.await_tasks(denied, INTERVAL);
        self.await_tasks(self.start_probes(denied, true), 2 * self.cluster.settings().deadline);
    }

    /// A file that has just vanished may have gone with its whole disk.
    pub fn probe_the_vanishing(&self) {
        self.check(|members| self.catalog.vanishing(members), INTERVAL);
    }

    /// Says whether a node of `set` that left a short while ago has come back before `until`.
    pub fn await_return(self: &Arc<Self>, set: SetId, until: Duration) -> bool {
        let mut awaited = MemberSet::EMPTY;
        loop {
            let members = self.cluster.members();
            let now = self.now();
            if members.readable().overlaps(awaited) {
                return true;
            }
            let lately = |at| now < at + self.cluster.settings().patience;
            let left =
                members.select(|member| member.left_at().is_some_and(lately)) - members.readable();
            awaited = members.holders(set) & left;
            drop(members);
            if awaited.is_empty() || now >= until {
                return false;
            }
            self.cluster.io().runtime().sleep(POLL);
            self.seek_the_absent();
        }
    }
}
