//! Starts probes in the background when they are due or asked for, and waits for them where it must.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::member_prober::{MemberProber, POLL};
use super::schedule::INTERVAL;
use crate::format::SetId;
use crate::node::NodeId;
use crate::store::catalog::{Catalog, Reason};
use crate::store::cluster::{Cluster, Member, MemberSet, Members, Target};
use crate::store::error::Problem;
use crate::store::io::parallel;
use crate::store::journal::Journal;

/// A `status` waits no longer for a node, whatever the deadline.
const LONGEST_CHECK: Duration = Duration::from_secs(5);
pub struct Prober {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    journal: Arc<Journal>,
    worker: MemberProber,
    /// The members with a task running. None has two. Its lock comes after the cluster's.
    busy: Mutex<BTreeSet<NodeId>>,
}

impl Prober {
    pub fn new(cluster: Arc<Cluster>, catalog: Arc<Catalog>, journal: Arc<Journal>) -> Prober {
        let worker = MemberProber::new(cluster.clone(), catalog.clone(), journal.clone());
        Prober { cluster, catalog, journal, worker, busy: Mutex::default() }
    }

    fn now(&self) -> Duration {
        self.cluster.io().now()
    }

    /// Brings the figures for free space up to date.
    pub fn refresh_space(&self) {
        self.worker.refresh_space();
    }

    /// Deletes what the volume no longer needs, and says whether there was any.
    pub fn delete_unused(&self) -> bool {
        self.worker.delete_unused()
    }

    /// Starts a probe of each node that is due one. It does not wait, so call it often.
    pub fn tick(self: &Arc<Self>) {
        let now = self.now();
        let locked = self.cluster.members().select(Member::is_needlessly_locked);
        self.start(locked, |_, _| {});
        // While the volume lacks nodes to write to, it ignores their backoff.
        let lacks_nodes = self.cluster.writer().is_some() && self.cluster.outage().is_some();
        let due = self.worker.select(|member, schedule| {
            schedule.probe_is_due(now) && (lacks_nodes || !member.is_backing_off(now))
        });
        self.start_probes(due - self.resting(), false);
        self.start(self.checking(Reason::Routine), MemberProber::continue_check);
        self.catalog.damage().count_missing_files();
        // Only a checkpoint carries the counts.
        if self.catalog.damage().take_rise_in_counts() {
            self.journal.want_checkpoint();
        }
        self.catalog.remember_rooms();
        self.cluster.retry_saving_sites();
        let members = self.cluster.members();
        let whole = self.catalog.summary(&members).whole(&members);
        drop(members);
        self.cluster.review(whole);
    }

    /// Those that get no routine probe. One whose files have just been missed may be gone.
    fn resting(&self) -> MemberSet {
        let members = self.cluster.members();
        members.resting() - self.catalog.damage().vanishing(&members)
    }

    /// Wakes all bulk nodes at once, and has each probed. Woken in turn, each would take seconds, and look
    /// slow beside those that sleep on.
    pub fn spin_up(self: &Arc<Self>) {
        let members = self.cluster.members();
        let bulk = members.in_use() - members.fast();
        members.among(bulk).filter_map(Member::link).for_each(|link| link.note_change());
        drop(members);
        self.start(bulk, MemberProber::spin_up);
    }

    /// With `eager`, an operator is waiting, so a directory is not left to settle first.
    fn start_probes(self: &Arc<Self>, wanted: MemberSet, eager: bool) -> MemberSet {
        self.start(wanted, move |worker, target| worker.probe(target, eager))
    }

    /// Starts `task` for those of `wanted` that have none running, and lets go of any that is out of
    /// use afterwards. A node that is away gets none while a call still hangs, so calls never pile up.
    fn start(
        self: &Arc<Self>,
        wanted: MemberSet,
        task: impl Fn(&MemberProber, &Target) + Clone + Send + 'static,
    ) -> MemberSet {
        let members = self.cluster.members();
        let mut busy = self.busy.lock();
        let free = members.select(|member| !member.is_hung() && !busy.contains(&member.id()));
        let targets = members.targets(wanted & free);
        busy.extend(targets.iter().map(|target| target.id));
        drop((busy, members));
        let started = targets.iter().map(|target| target.index).collect();
        for target in targets {
            let prober = self.clone();
            let task = task.clone();
            self.cluster.io().runtime().spawn(Box::new(move || {
                task(&prober.worker, &target);
                prober.cluster.let_go(target.index);
                prober.busy.lock().remove(&target.id);
            }));
        }
        started
    }

    fn await_tasks(&self, indexes: MemberSet, limit: Duration) {
        let until = self.now() + limit;
        let is_running = || {
            let members = self.cluster.members();
            let busy = self.busy.lock();
            members.among(indexes).any(|member| busy.contains(&member.id()))
        };
        while is_running() && self.now() < until {
            self.cluster.io().runtime().sleep(Duration::from_millis(1));
        }
    }

    fn checking(&self, least: Reason) -> MemberSet {
        self.catalog.checker().checking(&self.cluster.members(), least)
    }

    /// Drives the checks that are running for `least` or a more serious reason, for up to `limit`. Says
    /// whether they have ended.
    fn await_checks(self: &Arc<Self>, least: Reason, limit: Duration) -> bool {
        let until = self.now() + limit;
        loop {
            self.start(self.checking(least), MemberProber::continue_check);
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

    /// Probes the nodes in use for a `status`, unless they rest, so that a loss of a moment ago shows.
    /// Returns those that have not answered.
    pub fn probe_those_in_use(self: &Arc<Self>) -> MemberSet {
        let resting = self.resting();
        let limit = self.cluster.settings().deadline.min(LONGEST_CHECK);
        let silent = self.worker.probe_now(|members| members.all() - resting, limit);
        if silent.is_empty() {
            self.verify_if_quick();
        }
        let small = self.catalog.is_small();
        let changed = || {
            let now = self.now();
            self.worker.select(|member, schedule| {
                small && member.is_writable() && schedule.listing_is_due(now, true, small)
            }) - silent
                - resting
        };
        self.await_tasks(changed(), INTERVAL / 4);
        self.await_tasks(self.start_probes(changed(), true), INTERVAL);
        self.let_go_now();
        self.catalog.damage().load_local();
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

    /// Probes and lists every node now, for an operator, and does not wait for directories to stop
    /// changing. The listings of a large volume go on afterwards.
    pub fn probe_all(self: &Arc<Self>) {
        let deadline = self.cluster.settings().deadline;
        self.worker.probe_now(Members::all, deadline);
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
            prober.worker.relist(&target);
            prober.catalog.damage().end_vanishing(target.id);
        });
        self.catalog.damage().load_local();
        self.catalog.damage().retry_lost();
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
            self.worker.select(|member, schedule| !member.is_readable() && schedule.may_seek(now));
        let targets = self.cluster.members().targets(absent);
        for target in targets {
            self.worker.with_schedule(&target, |schedule| schedule.note_sought(now));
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
        self.worker.probe_now(|members| self.catalog.damage().vanishing(members), INTERVAL);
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
