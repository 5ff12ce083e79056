//! One member: its record, its link, and its place in the machines of `member_state`.

use std::sync::Arc;
use std::time::Duration;

use super::drive;
use super::member_state::{Backoff, Condition, Demotion, Event, MemberState, Symptom};
use crate::format::{MemberRecord, NodeNumber, Room, Tier};
use crate::node::{Contents, Disk, Drive, NodeId, Probe, Verdict};
use crate::store::error::{NodeLabel, Problem};
use crate::store::io::Link;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reported {
    Nothing,
    Damage,
    Offline,
}

pub struct Member {
    record: MemberRecord,
    link: Option<Arc<Link>>,
    state: MemberState,
    /// Rises with each demotion or move, so that late answers from before it are ignored.
    generation: u64,
    condition: Condition,
    backoff: Backoff,
    /// Why it is not in use.
    problem: Option<Problem>,
    /// When it last went out of use.
    left_at: Option<Duration>,
    /// The worst that the log has said since it was last whole.
    reported: Reported,
    /// Whether SMART's verdict on its disk has changed since the last checkpoint.
    has_new_verdict: bool,
    /// Whether its link may hold its lock.
    locked: bool,
    /// From the last probe: whether a writer can let it in without help, and whether something else is in
    /// its place.
    returns_by_itself: bool,
    misplaced: bool,
    /// Whether it has been out of use for so long that its data is to be rebuilt on the others.
    written_off: bool,
    /// Its disk, and what its link had been sent when that was measured.
    disk: Option<(Disk, u64)>,
    /// The usable room that the last checkpoint gave for it.
    recorded_room: u64,
}

impl Member {
    pub(super) fn new(record: MemberRecord) -> Member {
        Member {
            record,
            link: None,
            state: MemberState::Away,
            generation: 0,
            condition: Condition::Healthy,
            backoff: Backoff::default(),
            problem: Some(Problem::Unplaced),
            left_at: None,
            reported: Reported::Nothing,
            has_new_verdict: false,
            locked: false,
            returns_by_itself: false,
            misplaced: false,
            written_off: false,
            disk: None,
            recorded_room: 0,
        }
    }

    pub fn id(&self) -> NodeId {
        self.record.id
    }

    pub fn number(&self) -> NodeNumber {
        self.record.number
    }

    pub fn tier(&self) -> Tier {
        self.record.tier
    }

    pub fn is_fast(&self) -> bool {
        self.tier() == Tier::Fast
    }

    pub fn record(&self) -> &MemberRecord {
        &self.record
    }

    pub fn link(&self) -> Option<&Arc<Link>> {
        self.link.as_ref()
    }

    pub fn location(&self) -> String {
        self.link
            .as_ref()
            .map_or_else(|| self.record.location.clone(), |link| link.location().to_string())
    }

    pub fn label(&self) -> NodeLabel {
        NodeLabel { number: self.number(), location: self.location() }
    }

    pub fn is_readable(&self) -> bool {
        self.state.is_readable()
    }

    pub fn is_writable(&self) -> bool {
        self.state.is_writable()
    }

    pub fn has_journal(&self) -> bool {
        self.state.has_journal()
    }

    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn problem(&self) -> Option<&Problem> {
        self.problem.as_ref()
    }

    /// Since when it has been behind only for being slow.
    pub fn slow_since(&self) -> Option<Duration> {
        match self.condition {
            Condition::Slow { since } => Some(since),
            Condition::Healthy | Condition::Failed => None,
        }
    }

    pub fn has_failed(&self) -> bool {
        self.condition == Condition::Failed
    }

    pub fn left_at(&self) -> Option<Duration> {
        self.left_at
    }

    pub fn is_backing_off(&self, now: Duration) -> bool {
        !self.backoff.is_over(now)
    }

    /// Whether it is away, and a call to it has yet to end.
    pub fn is_hung(&self) -> bool {
        !self.is_readable() && self.link.as_ref().is_some_and(|link| link.load() > 0)
    }

    /// Whether we hold its lock although it takes no writes.
    pub fn is_needlessly_locked(&self) -> bool {
        self.locked && !self.is_writable()
    }

    pub fn returns_by_itself(&self) -> bool {
        self.returns_by_itself
    }

    pub fn is_misplaced(&self) -> bool {
        self.misplaced
    }

    pub fn is_written_off(&self) -> bool {
        self.written_off
    }

    /// For how long it has been out of use, across mounts. `now` counts from 1970.
    pub fn away_for(&self, now: Duration) -> Option<Duration> {
        self.record.away_since.map(|since| now.saturating_sub(since))
    }

    pub(super) fn note_absence(&mut self, in_use: bool, now: Duration, limit: Option<Duration>) {
        // If the clock is set back, the absence counts from the new time.
        let since = self.record.away_since.map_or(now, |since| since.min(now));
        self.record.away_since = (!in_use).then_some(since);
        self.written_off = self.away_for(now).zip(limit).is_some_and(|(away, limit)| away >= limit);
    }

    pub fn disk(&self) -> Option<&(Disk, u64)> {
        self.disk.as_ref()
    }

    /// Whether its disk's verdict, or by much its usable room, has changed since the last checkpoint.
    pub(super) fn record_is_outdated(&self) -> bool {
        let room = self.record.room.filter(|_| self.is_writable());
        self.has_new_verdict
            || room.is_some_and(|room| self.recorded_room.abs_diff(room.usable) > room.total / 8)
    }

    /// The only place where the state changes.
    pub(super) fn apply(&mut self, event: Event) {
        self.state = self.state.after(event);
        assert!(
            self.link.is_some() || self.state == MemberState::Away,
            "a member in use has a link"
        );
    }

    pub(super) fn set_has_journal(&mut self, has_journal: bool) {
        self.apply(if has_journal { Event::GotJournal } else { Event::LostJournal });
    }

    /// Expects it at `link` from now on, for the reason given.
    pub(super) fn place(&mut self, link: Option<Arc<Link>>, problem: Problem) {
        self.apply(Event::Demoted(Demotion::Away));
        self.generation += 1;
        self.problem = Some(if link.is_some() { problem } else { Problem::Unplaced });
        self.link = link;
        self.misplaced = true;
        self.backoff.clear();
    }

    /// Keeps the log from calling a new member offline.
    pub(super) fn mute_log(&mut self) {
        self.reported = Reported::Offline;
    }

    pub(super) fn set_locked(&mut self, locked: bool) {
        self.locked = locked;
    }

    /// Notes what is at its location.
    pub(super) fn note_probe(&mut self, probe: &Probe) {
        let at_home = probe.disk.as_ref().is_some_and(|disk| self.record.is_at_home(disk));
        self.returns_by_itself =
            probe.contents == Contents::Unnamed || probe.contents == Contents::Empty && at_home;
        self.misplaced = match probe.contents {
            Contents::Named(identity) => identity.node != self.id(),
            Contents::Unnamed => false,
            Contents::Empty | Contents::Foreign(_) => true,
        };
    }

    pub(super) fn note_disk(&mut self, disk: Option<Disk>, written: u64) {
        disk.iter().for_each(|disk| self.remember_drive(disk));
        self.disk = disk.map(|disk| (disk, written));
    }

    /// What is found in the place of an unmounted disk is not its own.
    fn remember_drive(&mut self, disk: &Disk) {
        if let Some(seen) = disk.drive.as_ref().filter(|_| self.record.is_at_home(disk)) {
            let was = self.record.drive.take().unwrap_or_default();
            let now = drive::remember(seen, was.clone());
            self.has_new_verdict |= drive::verdict(&now) != drive::verdict(&was);
            self.record.drive = Some(now);
        }
    }

    /// Its disk, as it is or was last seen.
    pub fn drive(&self) -> Option<Drive> {
        let is_seen = |(disk, _): &&(Disk, u64)| self.is_readable() && self.record.is_at_home(disk);
        let seen = self.disk.as_ref().filter(is_seen).and_then(|(disk, _)| disk.drive.as_ref());
        Some(drive::describe(self.record.drive.as_ref()?, seen, self.record.bad_blocks))
    }

    pub fn is_failing(&self) -> bool {
        self.record.drive.as_ref().is_some_and(|it| !it.findings.is_empty())
            && self.drive().is_some_and(|it| it.health == Verdict::Failing)
    }

    pub fn was_drained(&self) -> bool {
        self.record.drive.as_ref().is_some_and(|it| it.was_drained)
    }

    pub(super) fn note_drain(&mut self, has_begun: bool) {
        self.record.drive.iter_mut().for_each(|it| it.was_drained = has_begun);
    }

    pub(super) fn make_home(&mut self, disk: &Disk) {
        if self.record.home.as_ref().is_some_and(|(id, _)| *id != disk.id) {
            self.record.drive = None;
        }
        self.record.home = Some((disk.id.clone(), disk.mount.clone()));
        self.remember_drive(disk);
    }

    pub(super) fn note_room(&mut self, room: Room) {
        self.record.room = Some(room);
    }

    /// Its record for a checkpoint.
    pub(super) fn take_record(&mut self) -> MemberRecord {
        self.recorded_room = self.record.room.map_or(0, |room| room.usable);
        self.has_new_verdict = false;
        MemberRecord { location: self.location(), ..self.record.clone() }
    }

    /// Records that it is in full use. `returned_at` is given if it was out of use before.
    pub(super) fn admit(&mut self, returned_at: Option<Duration>) {
        self.problem = None;
        self.record.away_since = None;
        self.written_off = false;
        if let Some(now) = returned_at {
            self.backoff.admitted(now);
        }
    }

    /// Applies `demotion`. A member that is already that far out of use only gets the new reason.
    pub(super) fn demote(
        &mut self,
        demotion: Demotion,
        problem: Problem,
        was_in_use: bool,
        now: Duration,
    ) {
        let before = self.state;
        let silent = problem.is_silence();
        self.apply(Event::Demoted(demotion));
        let demoted = self.state != before;
        if demoted {
            self.generation += 1;
        }
        if demoted && was_in_use {
            self.left_at = Some(now);
            self.backoff.note_demotion(now, silent, self.condition != Condition::Healthy);
        }
        self.problem = Some(problem);
        self.observe(
            if silent { Symptom::Silence { demoted } } else { Symptom::Error { demoted } },
            now,
        );
        self.report_offline();
    }

    pub(super) fn observe(&mut self, symptom: Symptom, now: Duration) {
        let (condition, counts) = self.condition.after(symptom, now);
        if let (Condition::Healthy, Condition::Slow { .. }, Some(problem)) =
            (self.condition, condition, &self.problem)
        {
            log::info!("{} is slow, and is left out for now: {problem}", self.label());
        }
        self.condition = condition;
        if counts {
            self.record.failures += 1;
            self.report_offline();
        }
    }

    pub(super) fn report_offline(&mut self) {
        if let Some(problem) = &self.problem
            && self.reported < Reported::Offline
            && self.slow_since().is_none()
        {
            log::warn!("{} is offline: {problem}", self.label());
            self.reported = Reported::Offline;
        }
    }

    /// Counts bad blocks. The log gets one line for a run of damage, however many objects it hits.
    pub(super) fn report_damage(&mut self, blocks: u64, what: std::fmt::Arguments) {
        self.record.bad_blocks += blocks;
        let level =
            if self.reported > Reported::Nothing { log::Level::Debug } else { log::Level::Warn };
        log::log!(level, "{} is damaged: {what}", self.label());
        self.reported = self.reported.max(Reported::Damage);
    }

    pub(super) fn clear_bad_blocks(&mut self) {
        self.record.bad_blocks = 0;
        // A verdict that SMART can no longer be asked about would stay for good.
        self.record.drive.iter_mut().for_each(drive::forget_verdict);
    }

    /// It is in use and lacks nothing.
    pub(super) fn become_whole(&mut self) {
        if self.reported > Reported::Nothing || self.condition != Condition::Healthy {
            log::info!("{} is whole again", self.label());
        }
        self.reported = Reported::Nothing;
        self.condition = Condition::Healthy;
    }
}
