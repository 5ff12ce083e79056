//! Probing and listing members on the caller's thread, and acting on what that shows.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::admit::Admission;
use super::check::{check_journal, continue_check, spot_check};
use super::faults;
use super::reserve::restore_reserves;
use super::schedule::{INTERVAL, Schedule, metered_pause};
use crate::node::{self, NodeId, Probe};
use crate::store::catalog::{Catalog, Reason, delete_unused};
use crate::store::cluster::{Cluster, Demotion, Member, MemberSet, Members, Target};
use crate::store::error::Problem;
use crate::store::journal::Journal;

pub const POLL: Duration = Duration::from_millis(50);
/// The listing of a large volume makes way for a probe after this long, or this many pages.
const SLICE: Duration = Duration::from_millis(500);
const SLICE_PAGES: u32 = 8;

/// Each member's schedule, with the generation that it is for.
type Schedules = BTreeMap<NodeId, (u64, Schedule)>;

pub struct MemberProber {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    journal: Arc<Journal>,
    /// Its lock comes after the cluster's.
    schedules: Mutex<Schedules>,
}

/// A new generation of a member starts with a new schedule.
fn current_schedule(schedules: &mut Schedules, id: NodeId, generation: u64) -> &mut Schedule {
    let (kept_for, schedule) = schedules.entry(id).or_default();
    if *kept_for < generation {
        *kept_for = generation;
        *schedule = Schedule::default();
    }
    schedule
}

impl MemberProber {
    pub fn new(
        cluster: Arc<Cluster>,
        catalog: Arc<Catalog>,
        journal: Arc<Journal>,
    ) -> MemberProber {
        MemberProber { cluster, catalog, journal, schedules: Mutex::default() }
    }

    fn now(&self) -> Duration {
        self.cluster.io().now()
    }

    pub fn with_schedule<T>(&self, target: &Target, use_it: impl FnOnce(&mut Schedule) -> T) -> T {
        use_it(current_schedule(&mut self.schedules.lock(), target.id, target.generation))
    }

    /// The members that pass `keep`.
    pub fn select(&self, keep: impl Fn(&Member, &Schedule) -> bool) -> MemberSet {
        let members = self.cluster.members();
        let mut schedules = self.schedules.lock();
        let kept = members.iter().filter(|(_, member)| {
            keep(member, current_schedule(&mut schedules, member.id(), member.generation()))
        });
        kept.map(|(index, _)| index).collect()
    }

    /// Probes one member, and acts on the answer. With `eager`, an operator is waiting.
    pub fn probe(&self, target: &Target, eager: bool) {
        let members = self.cluster.members();
        if members.current(target).is_none() {
            return;
        }
        let in_use = members.in_use().contains(target.index);
        drop(members);
        self.with_schedule(target, |schedule| schedule.probe_no_sooner_than(self.now() + INTERVAL));
        let written = target.link.begin_probe();
        let probe = self.cluster.call(target, |node, _| node.probe());
        let is_answered =
            !matches!(probe, Err(node::Error::Unreachable(_) | node::Error::Silent(_)));
        match probe {
            Ok(probe) if !in_use => self.admit(target, &probe, eager),
            probe => {
                let stays = self.apply_probe(target, probe, written);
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
        let is_vanishing =
            self.catalog.damage().vanishing(&self.cluster.members()).contains(target.index);
        let is_deleting = self.catalog.awaits_deletes(&self.cluster.members());
        let is_checking = self.catalog.checker().cursor(target).is_some();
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
        let MemberProber { cluster, catalog, journal, .. } = self;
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
                catalog.damage().retry_lost();
            }
            Err(rejection) => {
                cluster.demote(target, rejection.demotion, rejection.problem);
                let demoted = cluster.members().target(target.index);
                let until = self.now() + rejection.retry_after.max(INTERVAL);
                self.with_schedule(demoted.as_ref().unwrap_or(target), |schedule| {
                    schedule.probe_at(until)
                });
            }
        }
    }

    /// Demotes the member if its probe shows a fault. Says whether it stays in use.
    fn apply_probe(&self, target: &Target, probe: node::Result<Probe>, written: u64) -> bool {
        let fault = match &probe {
            Ok(probe) => {
                self.cluster.note_probe(target, probe);
                faults::fault(probe, self.cluster.identity(target.id), self.cluster.writer())
            }
            Err(error) => Some((Demotion::Away, Problem::Call(error.clone()))),
        };
        if let Some((demotion, problem)) = fault {
            self.cluster.demote(target, demotion, problem);
            return false;
        }
        if let Ok(probe) = probe {
            let is_metered = target.link.location().is_bucket();
            self.with_schedule(target, |schedule| schedule.note_probe(&probe, is_metered));
            self.cluster.note_disk(target, probe.disk, written);
        }
        true
    }

    /// Lists the member's files again. On a large volume, this reads only the first pages.
    pub fn relist(&self, target: &Target) {
        if self.catalog.is_small() || self.catalog.checker().cursor(target).is_none() {
            self.with_schedule(target, Schedule::begin_listing);
            self.catalog.checker().begin(target, Reason::Routine);
        }
        self.continue_check(target);
        check_journal(&self.cluster, &self.journal, target);
    }

    /// Reads the rest of a member's check, or on a large volume a slice of it.
    pub fn continue_check(&self, target: &Target) {
        let began = self.now();
        let mut pages = 0;
        continue_check(&self.cluster, &self.catalog, target, || {
            pages += 1;
            self.catalog.is_small() || pages <= SLICE_PAGES && self.now() < began + SLICE
        });
        self.with_schedule(target, |schedule| schedule.note_listing(began, self.now(), pages));
    }

    /// Probes those of the `wanted` members that are in use, and returns the ones that are silent for `limit`.
    pub fn probe_now(
        &self,
        wanted: impl FnOnce(&Members) -> MemberSet,
        limit: Duration,
    ) -> MemberSet {
        let members = self.cluster.members();
        let mut silent = wanted(&members) & members.in_use();
        let targets = members.targets(silent);
        drop(members);
        let mut calls = self.cluster.io().calls();
        for target in targets {
            calls.start((target.clone(), target.link.begin_probe()), &target.link, |node, _| {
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
                self.apply_probe(&target, probe, written);
            }
        }
    }

    /// Brings the figures for free space up to date. Room that has come free goes to the reserves first.
    pub fn refresh_space(&self) {
        let resting = self.cluster.members().resting();
        let wanted = |members: &Members| members.prompt() - resting;
        let silent = self.probe_now(wanted, INTERVAL);
        let members = self.cluster.members();
        let targets = members.targets((members.writable() & wanted(&members)) - silent);
        drop(members);
        if restore_reserves(&self.cluster, &self.catalog, &targets) {
            self.probe_now(wanted, INTERVAL);
        }
    }

    /// Makes the member's disk spin, with a read that no cache answers.
    pub fn spin_up(&self, target: &Target) {
        spot_check(&self.cluster, &self.catalog, target);
    }

    /// Deletes what the volume no longer needs, and says whether there was any.
    pub fn delete_unused(&self) -> bool {
        let deleted = delete_unused(&self.cluster, &self.catalog);
        if deleted {
            self.refresh_space();
        }
        deleted
    }
}
