//! Looking for trouble. Open descriptors keep working after `rm -rf`, so loss has to be looked for.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::calls::{Calls, Link};
use super::roster::{Seat, Seats, State, Target};
use super::{Store, survey};
use crate::node::{self, Contents, Probe};

/// How often each node is looked at.
pub const INTERVAL: Duration = Duration::from_secs(1);
/// How often lost objects are tried again, in case the errors that lost them have passed.
const RETRY_LOST: Duration = Duration::from_secs(300);
/// Silence counts as a failure after this long. No disk takes longer to spin up.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Watch {
    running: bool,
    pub next_at: Duration,
    /// When a failed read last sent for it.
    sought_at: Option<Duration>,
    /// What the location held when it last changed, and when that was.
    pub seen: Option<((Contents, usize), Duration)>,
    /// Whether the last look found something else at its location.
    pub misplaced: bool,
    pub admitted_at: Option<Duration>,
    /// How often it has fallen soon after it was let in, and until when it is left out for that.
    strikes: u32,
    pub rest_until: Duration,
    pub listed: super::relist::Listed,
    pub relay_until: Duration,
}

impl Watch {
    /// A node that keeps falling as soon as it is let in has to wait longer each time. Silence holds
    /// users up and an error does not, so that weighs more, most of all if it never caught up.
    pub fn fell(&mut self, now: Duration, silent: bool, behind: bool) {
        let seconds = Duration::from_secs;
        let (memory, first, longest) = if silent {
            (seconds(60), seconds(5), seconds(600))
        } else {
            (seconds(10), INTERVAL / 4, seconds(30))
        };
        let relapse = self.admitted_at.take().is_some_and(|admitted| now < admitted + memory);
        self.strikes = if relapse { self.strikes + 1 + u32::from(silent && behind) } else { 0 };
        let rest = match self.strikes {
            0 => Duration::ZERO,
            strikes => (first * (1 << (strikes - 1).min(10))).min(longest),
        };
        self.rest_until = now + rest;
        self.seen = None;
    }
}

impl Store {
    /// The state of a node that is in full use.
    pub(super) fn in_use(&self) -> State {
        if self.writer.is_some() { State::Online } else { State::Readable }
    }

    /// Starts a look at each node that is due one. It does not wait, so call it often.
    pub fn watch(self: &Arc<Self>) {
        let now = self.runtime().now();
        self.let_go_of_the_unused();
        // The volume cannot be choosy while it lacks nodes.
        let needy = self.writer.is_some() && self.outage().is_some();
        self.start_looks(false, |seat| {
            seat.watch.next_at <= now && (needy || seat.watch.rest_until <= now)
        });
        let mut repairs = self.census();
        self.close_if_finished(&mut repairs);
        let lost = repairs.lost;
        drop(repairs);
        let mut roster = self.roster.write();
        self.remember_room(&mut roster);
        for seat in roster.seats.iter_mut().flatten() {
            if self.is_whole(seat) {
                if seat.reported || seat.silent_since.is_some() {
                    log::info!("{} is whole again", seat.label());
                }
                (seat.reported, seat.failed, seat.silent_since) = (false, false, None);
            } else if seat.state < self.in_use()
                && seat.silent_since.is_some_and(|since| since + LONGEST_SLEEP <= now)
            {
                seat.count_failure();
            }
        }
        let retry = lost > 0 && roster.retry_at <= now;
        if retry || lost == 0 {
            roster.retry_at = now + RETRY_LOST;
        }
        drop(roster);
        if retry {
            self.retry_lost();
        }
    }

    pub(super) fn is_whole(&self, seat: &Seat) -> bool {
        seat.state == self.in_use() && seat.journal && seat.owed == 0
    }

    /// A node that is out of use must be free to be unmounted.
    fn let_go_of_the_unused(self: &Arc<Self>) {
        self.start_tasks(|seat| seat.locked && seat.state < State::Online, |_, _| {});
    }

    pub(super) fn start_looks(self: &Arc<Self>, eager: bool, due: impl Fn(&Seat) -> bool) -> Seats {
        self.start_tasks(due, move |store, target| store.look(target, eager))
    }

    /// Starts `task` for each node that is `due` and has none running. A node that is away gets none
    /// while an earlier call still hangs, so calls do not pile up on it.
    fn start_tasks(
        self: &Arc<Self>,
        due: impl Fn(&Seat) -> bool,
        task: impl Fn(&Arc<Store>, &Target) + Clone + Send + 'static,
    ) -> Seats {
        let mut roster = self.roster.write();
        let seats = roster.select(|seat| {
            let free = |link: &Arc<Link>| seat.state > State::Away || link.load() == 0;
            seat.link.as_ref().is_some_and(free) && !seat.watch.running && due(seat)
        });
        let targets = roster.targets(seats);
        for target in &targets {
            if let Some(seat) = roster.current(target) {
                seat.watch.running = true;
            }
        }
        drop(roster);
        for target in targets {
            let (store, task) = (self.clone(), task.clone());
            self.runtime().spawn(Box::new(move || {
                task(&store, &target);
                store.let_go(target.seat);
                if let Some(seat) = store.roster.write().get_mut(target.seat) {
                    seat.watch.running = false;
                }
            }));
        }
        seats
    }

    fn let_go(&self, index: usize) {
        let mut roster = self.roster.write();
        let Some((target, seat)) = roster.target(index).zip(roster.get_mut(index)) else { return };
        let hung = seat.state == State::Away && target.link.load() > 0;
        if !seat.locked || seat.state == State::Online || hung {
            return;
        }
        seat.locked = false;
        drop(roster);
        let let_go = |node: &dyn node::Node, _: &_| {
            node.let_go();
            Ok(())
        };
        if let Err(error) = self.call(&target, let_go) {
            self.call_failed(&target, "", &error);
        }
    }

    pub(super) fn await_looks(&self, seats: Seats, limit: Duration) {
        let until = self.runtime().now() + limit;
        while self.roster.read().select(|seat| seat.watch.running).and(seats).count() > 0
            && self.runtime().now() < until
        {
            self.runtime().sleep(Duration::from_millis(1));
        }
    }

    fn look(self: &Arc<Self>, target: &Target, eager: bool) {
        let mut roster = self.roster.write();
        let Some(seat) = roster.current(target) else { return };
        let in_use = seat.state == self.in_use();
        seat.watch.next_at = seat.watch.next_at.max(self.runtime().now() + INTERVAL);
        drop(roster);
        let written = self.written.load(Ordering::Relaxed);
        match self.call(target, |node, _| node.probe()) {
            Ok(probe) if !in_use => self.admit(target, probe, eager),
            probe => {
                self.judge(target, probe, written);
                self.relist_if_due(target, eager);
            }
        }
    }

    /// Takes a node out of use unless its probe shows all well.
    fn judge(&self, target: &Target, probe: node::Result<Probe>, written: u64) {
        let probe = match probe {
            Ok(probe) => probe,
            Err(error) => return self.call_failed(target, "", &error),
        };
        self.roster.write().current(target).into_iter().for_each(|seat| seat.note_probe(&probe));
        let (state, problem) = match (&probe.contents, survey::objection(&probe, self.setup.volume))
        {
            (_, Some(objection)) => (State::Away, objection),
            (Contents::Named(found), _) if found.node != target.id => {
                (State::Away, "another node is in its place".into())
            }
            (Contents::Unnamed, _) if self.writer.is_some() => {
                (State::Readable, "its identity is missing or damaged".into())
            }
            _ if self.writer.is_some_and(|writer| !writer.passes(probe.fence)) => {
                (State::Readable, node::Error::Fenced.to_string())
            }
            _ if self.writer.is_some() && !probe.locked => {
                (State::Readable, "it was replaced or restarted".into())
            }
            _ if self.writer.is_some() && probe.fence != self.writer => {
                (State::Readable, "its fence is missing or damaged".into())
            }
            _ => {
                if let Some(seat) = self.roster.write().current(target) {
                    seat.disk = probe.disk.map(|disk| (disk, written));
                    seat.watch.listed.latest_stamp = probe.stamp;
                }
                return;
            }
        };
        self.demote(target, state, problem);
    }

    /// Probes those of `seats` that are in use, and returns the ones that are silent for `limit`.
    pub(super) fn check(&self, seats: Seats, limit: Duration) -> Seats {
        let written = self.written.load(Ordering::Relaxed);
        let in_use = || self.roster.read().at_least(self.in_use());
        let mut silent = seats.and(in_use());
        let targets = self.roster.read().targets(silent);
        let mut calls = Calls::new(&self.setup);
        for target in targets {
            let link = target.link.clone();
            calls.start(target, &link, |node, _| node.probe());
        }
        let until = self.runtime().now() + limit;
        while !calls.is_empty() && silent.and(in_use()).count() > 0 && self.runtime().now() < until
        {
            let enough = || self.can_spare_the_stalled();
            if let Some((target, probe)) = calls.next(INTERVAL / 20, &enough) {
                silent.set(target.seat, false);
                self.judge(&target, probe, written);
            }
        }
        silent.and(in_use())
    }

    /// Brings the figures for free space up to date.
    pub fn measure(&self) {
        let prompt = self.roster.read().prompt();
        self.check(prompt, INTERVAL);
    }

    /// Looks at once for nodes that are away, and says whether one has come back.
    pub(super) fn look_for_the_absent(self: &Arc<Self>) -> bool {
        let now = self.runtime().now();
        let mut roster = self.roster.write();
        let absent = roster.select(|seat| {
            seat.state == State::Away
                && seat.watch.sought_at.is_none_or(|at| at + INTERVAL / 10 <= now)
        });
        absent.iter().for_each(|seat| {
            roster.get_mut(seat).into_iter().for_each(|seat| seat.watch.sought_at = Some(now))
        });
        drop(roster);
        let sought = self.start_looks(false, |seat| {
            seat.state == State::Away && seat.watch.sought_at == Some(now)
        });
        self.await_looks(sought, INTERVAL / 4);
        self.roster.read().at_least(State::Readable).and(absent).count() > 0
    }

    /// Gives disks that may be spinning up the time for that.
    fn await_the_slow(self: &Arc<Self>) {
        loop {
            let now = self.runtime().now();
            let roster = self.roster.read();
            let waking = roster.select(|seat| {
                seat.state < self.in_use()
                    && roster.shapes.last().voters.contains(&seat.member.id)
                    && seat.silent_since.is_some_and(|at| now < at + self.settings().patience)
                    && seat.link.as_ref().is_some_and(|link| link.load() > 0)
            });
            drop(roster);
            if waking.count() == 0 {
                return;
            }
            self.runtime().sleep(INTERVAL / 20);
        }
    }

    /// Takes stock of every node now, for an operator who has asked: nothing is left to settle.
    pub fn look_now(self: &Arc<Self>) {
        let limit = 2 * self.settings().deadline;
        self.check(self.everyone(), self.settings().deadline);
        self.await_the_slow();
        // A swap takes a look from each side, and one more to let the nodes in.
        for round in 0..3 {
            let due =
                |seat: &Seat| seat.state < self.in_use() && (round == 0 || seat.watch.misplaced);
            let absent = self.roster.read().select(due);
            self.await_looks(absent, INTERVAL);
            self.await_looks(self.start_looks(true, due), limit);
        }
        self.roster
            .write()
            .seats
            .iter_mut()
            .flatten()
            .for_each(|seat| seat.calm_at = Duration::ZERO);
        self.relist();
        self.read_notes();
        self.retry_lost();
    }
}
