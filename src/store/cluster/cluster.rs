//! The owner of the members: it calls them, and is told what has happened to them.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::arrival::Arrival;
use super::description::{self, Started, Versions};
use super::member::Member;
use super::member_set::MemberSet;
use super::member_state::{Demotion, Event, Symptom};
use super::members::{Members, Waiver};
use super::target::Target;
use crate::crypto::{MasterKey, Salt};
use crate::format::{CommitSet, Description, Keys, Lsn, NodeNumber, Options, Room, SetsRecord};
use crate::node::{
    self, Contents, Disk, Identity, Node, NodeId, ObjectId, Probe, Progress, WriterId,
};
use crate::store::error::{Problem, Refusal};
use crate::store::io::{Calls, Enough, Io};
use crate::store::setup::{RollbackAnchor, Settings, Setup, Site};

const SAVE_AGAIN: Duration = Duration::from_secs(1);

pub struct Cluster {
    setup: Setup,
    io: Io,
    /// `None` for a reader.
    writer: Option<WriterId>,
    members: RwLock<Members>,
    /// Since when writes have been impossible, if they are.
    outage: Mutex<Option<Duration>>,
    /// When saving the sites last failed, unless it has succeeded since.
    save_failed_at: Mutex<Option<Duration>>,
}

impl Cluster {
    /// Every member starts out away, and at no known place.
    pub fn new(
        setup: Setup,
        writer: Option<WriterId>,
        description: &Description,
    ) -> Result<Cluster, Refusal> {
        let members = Members::new(description, writer.is_some(), setup.settings.degraded)?;
        Ok(Cluster {
            io: setup.io(),
            setup,
            writer,
            members: RwLock::new(members),
            outage: Mutex::new(Some(Duration::ZERO)),
            save_failed_at: Mutex::default(),
        })
    }

    pub fn io(&self) -> &Io {
        &self.io
    }

    pub fn settings(&self) -> &Settings {
        &self.setup.settings
    }

    pub fn volume(&self) -> node::VolumeId {
        self.setup.volume
    }

    pub fn identity(&self, node: NodeId) -> Identity {
        Identity { volume: self.volume(), node }
    }

    /// `None` unless the volume is encrypted.
    pub fn key(&self) -> Option<&Arc<MasterKey>> {
        self.setup
            .encryption
            .as_ref()
            .map(|it| it.keyring.master().expect("an open volume is unlocked"))
    }

    /// The key, with the salt for one thing that is about to be sealed.
    pub fn key_to_seal(&self) -> Option<(&MasterKey, Salt)> {
        self.key().map(|key| (&**key, self.io.runtime().random_id().to_le_bytes()))
    }

    pub fn rollback_anchor(&self) -> Option<&dyn RollbackAnchor> {
        self.setup.encryption.as_ref().map(|it| &*it.rollback_anchor)
    }

    pub fn writer(&self) -> Option<WriterId> {
        self.writer
    }

    /// No member changes while this is held. Call nothing else of the cluster meanwhile.
    pub fn members(&self) -> RwLockReadGuard<'_, Members> {
        self.members.read()
    }

    /// The time since 1970.
    pub fn wall_clock(&self) -> Duration {
        self.io.runtime().wall_clock().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
    }

    /// For how long too few nodes have been online to write, if that is so now.
    pub fn outage(&self) -> Option<Duration> {
        let since = *self.outage.lock();
        since.map(|since| self.io.now().saturating_sub(since))
    }

    /// Every change goes through here, so the outage is never out of date.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Members) -> T) -> T {
        let mut members = self.members.write();
        let result = change(&mut members);
        let mut outage = self.outage.lock();
        *outage = if members.can_write() { None } else { outage.or(Some(self.io.now())) };
        result
    }

    /// For the catalog's `SetEditor` alone, which changes the stripe sets and their objects under this lock.
    pub fn edit<T>(&self, edit: impl FnOnce(&mut Members) -> T) -> T {
        assert!(self.writer.is_some(), "only a writer changes the sets");
        self.update(edit)
    }

    /// The next checkpoint makes them last.
    pub fn set_options(&self, options: Options) {
        self.update(|members| members.options = options);
    }

    /// The next checkpoint makes them last.
    pub fn set_keys(&self, keys: Keys) {
        assert!(self.key().is_some() && !keys.slots.is_empty(), "an encrypted volume keeps a slot");
        self.update(|members| members.keys = Some(keys));
    }

    /// Changes the target's member, unless that has been demoted since the target was taken.
    fn update_member<T>(
        &self,
        target: &Target,
        change: impl FnOnce(&mut Member) -> T,
    ) -> Option<T> {
        self.update(|members| {
            members.current(target)?;
            members.get_mut(target.index).map(change)
        })
    }

    // Calls.

    pub fn can_spare_the_stalled(&self) -> bool {
        self.members().can_spare_the_stalled()
    }

    /// Waits for every call to answer or to miss its deadline.
    pub fn finish<K, T: Send + 'static>(&self, calls: Calls<K, T>) -> Vec<(K, node::Result<T>)> {
        calls.all(&|| self.can_spare_the_stalled())
    }

    /// Calls one node, within the deadline.
    pub fn call<T: Send + 'static>(
        &self,
        target: &Target,
        call: impl FnOnce(&dyn Node, &Progress) -> node::Result<T> + Send + 'static,
    ) -> node::Result<T> {
        let mut calls = self.io.calls();
        calls.start((), &target.link, call);
        self.finish(calls).pop().expect("every call ends").1
    }

    /// Waits for calls that write to nodes. Demotes the members whose call fails, and returns the rest.
    pub fn finish_writes(&self, calls: Calls<Target, ()>) -> Vec<Target> {
        self.finish_writes_until(calls, &|| self.can_spare_the_stalled())
    }

    /// The same, but it waits longer for slow nodes unless the others are `enough`.
    pub fn finish_writes_until(&self, mut calls: Calls<Target, ()>, enough: Enough) -> Vec<Target> {
        let mut done = Vec::new();
        while let Some((target, result)) = calls.next(Duration::MAX, enough) {
            match result {
                Ok(()) => done.push(target),
                Err(error) => self.write_failed(&target, error),
            }
        }
        done
    }

    // What has happened to one member.

    pub fn note_probe(&self, target: &Target, probe: &Probe) {
        self.update_member(target, |member| member.note_probe(probe));
        let is_ours = matches!(probe.contents, Contents::Named(it) if it.volume == self.volume());
        if is_ours && self.writer.is_some_and(|writer| !writer.passes(probe.fence)) {
            self.revoke_waiver(target);
        }
    }

    /// `target` has seen a later writer, so going on without a majority would fork the volume.
    fn revoke_waiver(&self, target: &Target) {
        self.update(|members| {
            if members.is_waived() {
                members.waiver = Waiver::Revoked;
                log::error!(
                    "a later writer has claimed node {}, so this one, which has no majority, stops writing",
                    target.number
                );
            }
        });
    }

    /// `written` is [`Link::written`] from before the probe.
    pub fn note_disk(&self, target: &Target, disk: Option<Disk>, written: u64) {
        self.update_member(target, |member| member.note_disk(disk, written));
    }

    /// Makes the member readable, now that the catalog knows what it holds.
    pub fn listed(&self, target: &Target) {
        self.update_member(target, |member| {
            member.apply(Event::Listed);
            if self.writer.is_none() {
                member.admit(Some(self.io.now()));
            }
        });
    }

    pub fn locking(&self, target: &Target) {
        self.update_member(target, |member| member.set_locked(true));
    }

    /// Makes the member writable: it has stored this writer's fence, and lies on `disk`.
    pub fn promised(&self, target: &Target, disk: Option<&Disk>) {
        assert!(self.writer.is_some(), "only a writer is promised anything");
        self.update_member(target, |member| {
            member.apply(Event::Promised);
            member.admit(Some(self.io.now()));
            if let Some(disk) = disk {
                member.make_home(disk);
                member.note_disk(Some(disk.clone()), target.link.written());
            }
        });
    }

    /// Records whether the member's copy of the present journal is whole.
    pub fn note_journal(&self, target: &Target, whole: bool) {
        assert!(
            !whole || self.writer.is_none(),
            "a writer's nodes get the journal by a checkpoint"
        );
        self.update_member(target, |member| member.set_has_journal(whole));
    }

    pub fn report_damage(&self, target: &Target, blocks: u64, what: std::fmt::Arguments) {
        self.update_member(target, |member| member.report_damage(blocks, what));
    }

    /// Counts the bad blocks of these nodes from 0 again. The next checkpoint makes that last.
    pub fn clear_bad_blocks(&self, numbers: &[NodeNumber]) -> Result<(), Refusal> {
        self.update(|members| {
            if let Some(&number) = numbers.iter().find(|&&it| members.numbered(it).is_empty()) {
                return Err(Refusal::NoSuchNode { number });
            }
            let all = members.slots.iter_mut().flatten();
            all.filter(|it| numbers.contains(&it.number())).for_each(Member::clear_bad_blocks);
            Ok(())
        })
    }

    pub fn demote(&self, target: &Target, demotion: Demotion, problem: Problem) {
        self.update_member(target, |member| {
            let in_use =
                if self.writer.is_some() { member.is_writable() } else { member.is_readable() };
            member.demote(demotion, problem, in_use, self.io.now());
        });
    }

    /// Demotes a member whose write has failed. One that still answers stays readable.
    pub fn write_failed(&self, target: &Target, error: node::Error) {
        let is_waived = self.members().is_waived();
        match error {
            node::Error::Fenced => self.revoke_waiver(target),
            // Only its fence tells a server that has restarted from one that has a new writer.
            node::Error::NotLocked if is_waived => {
                match self.call(target, |node, _| node.probe()) {
                    Ok(probe) => self.note_probe(target, &probe),
                    Err(error) => return self.demote(target, Demotion::Away, Problem::Call(error)),
                }
            }
            _ => {}
        }
        match error {
            node::Error::Unreachable(_) | node::Error::Silent(_) => {
                self.demote(target, Demotion::Away, Problem::Write(error));
            }
            node::Error::NotFound => self.demote(target, Demotion::ReadOnly, Problem::FilesGone),
            _ => self.demote(target, Demotion::ReadOnly, Problem::Write(error)),
        }
    }

    /// Gives up the lock and the open files of a node that is out of use, so that its disk can be
    /// unmounted.
    pub fn let_go(&self, index: usize) {
        let wanted = |member: &Member| member.is_needlessly_locked() && !member.is_hung();
        let members = self.members();
        let target = members.get(index).filter(|member| wanted(member)).and(members.target(index));
        drop(members);
        let Some(target) = target else { return };
        self.update_member(&target, |member| member.set_locked(false));
        let let_go = |node: &dyn Node, _: &Progress| {
            node.let_go();
            Ok(())
        };
        if let Err(error) = self.call(&target, let_go) {
            self.demote(&target, Demotion::Away, Problem::Call(error));
        }
    }

    // What has happened to all of them.

    /// Notes since when each member has been out of use, and writes off those that have been for too long.
    pub fn note_absences(&self) {
        let now = self.wall_clock();
        self.update(|members| {
            let in_use = members.in_use();
            let limit = members.options.spare_after;
            for (index, member) in members.iter_mut() {
                member.note_absence(in_use.contains(index), now, limit);
            }
        });
    }

    /// Notes which members lack nothing, and for how long the others have been out.
    pub fn review(&self, whole: MemberSet) {
        self.note_absences();
        let now = self.io.now();
        self.update(|members| {
            let in_use = members.in_use();
            for (index, member) in members.iter_mut() {
                if !in_use.contains(index) {
                    member.observe(Symptom::StillOut, now);
                } else if whole.contains(index) {
                    member.become_whole();
                }
            }
        });
    }

    pub fn note_rooms(&self, rooms: Vec<(NodeId, Room)>) {
        self.update(|members| {
            for (id, room) in rooms {
                if let Some(member) = members.index_of(id).and_then(|index| members.get_mut(index))
                {
                    member.note_room(room);
                }
            }
        });
    }

    pub fn report_absentees(&self) {
        self.update(|members| members.slots.iter_mut().flatten().for_each(Member::report_offline));
    }

    // What the journal asks and reports.

    /// The description for a checkpoint, and the versions in it.
    pub fn describe(&self) -> (Description, Versions) {
        self.note_absences();
        self.update(|members| description::describe(members, self.volume()))
    }

    /// The stripe sets and their version, if that is not `known`.
    pub fn sets_since(&self, known: u64) -> Option<(SetsRecord, u64)> {
        let members = self.members();
        let sets = members.sets();
        (sets.version() != known).then(|| (sets.record(), sets.version()))
    }

    /// A settled record has carried this version of the stripe sets.
    pub fn sets_settled(&self, version: u64) {
        let is_news = !self.members().sets().is_settled();
        if is_news {
            self.update(|members| members.edit_sets(|sets| sets.settle(version)));
        }
    }

    pub fn journal_started(&self, started: Started) {
        let changed = self.update(|members| description::settle(members, started));
        // Until now a crash could bring back the old members, whose votes a mount would need.
        if changed {
            self.save_sites();
        }
    }

    /// A record has missed its quorum. Only a checkpoint on all members can go on.
    pub fn journal_broke(&self) {
        self.update(|members| (members.journal_is_open, members.commit_set) = (false, None));
    }

    /// Makes the fast nodes the commit set, if nothing is in the way. The record `since` has to name it next.
    pub fn begin_commit_set(&self, journal: ObjectId, since: Lsn) -> Option<CommitSet> {
        self.update(|members| {
            if members.obstacle_to_commit_set().is_some() || !members.sets().is_settled() {
                return None;
            }
            let nodes = members.among(members.fast()).map(Member::id).collect();
            members.bulk_is_idle = true;
            Some(members.commit_set.insert(CommitSet { nodes, since, journal }).clone())
        })
    }

    /// The next checkpoint makes that last.
    pub fn note_drain(&self, numbers: &[NodeNumber], has_begun: bool) {
        self.update(|members| {
            let all = members.slots.iter_mut().flatten();
            all.filter(|it| numbers.contains(&it.number())).for_each(|it| it.note_drain(has_begun));
        });
    }

    pub fn expect(&self, arrival: Option<Arrival>) {
        self.update(|members| members.arrival = arrival);
    }

    /// To be called before a checkpoint goes to all members.
    pub fn end_commit_set(&self) {
        self.update(|members| members.commit_set = None);
    }

    /// Tells a reader of the writer's commit set.
    pub fn note_commit_set(&self, set: Option<CommitSet>) {
        assert!(self.writer.is_none(), "a writer begins with no commit set");
        self.update(|members| (members.bulk_is_idle, members.commit_set) = (set.is_some(), set));
    }

    // Closing, and the sites for the next open.

    /// Unlocks every node.
    pub fn release(&self) {
        if self.writer.is_some() {
            let targets = {
                let members = self.members();
                members.targets(members.all())
            };
            self.io.unlock_all(targets.iter().map(|target| &target.link));
        }
    }

    /// Records the sites as they will be once the `planned` ones are taken. A command does this before it
    /// changes anything, since the next open cannot find a node at a place that was never recorded.
    pub(super) fn save_planned_sites(&self, planned: Vec<Site>) -> std::io::Result<()> {
        if self.writer.is_none() {
            return Ok(());
        }
        let members = self.members();
        let mut sites = members.sites();
        let layout = members.last_layout().clone();
        drop(members);
        for new in planned {
            sites.retain(|site| site.id != new.id);
            let displaced = sites.iter_mut().filter(|site| site.location == new.location);
            displaced.for_each(|site| site.location = None);
            sites.push(new);
        }
        sites.sort_by_key(|site| site.number);
        (self.setup.save)(&sites, &layout)
    }

    /// A failure stops nothing: each node carries its identity, so the next open copes with an old list.
    pub fn save_sites(&self) {
        let saved = self.save_planned_sites(Vec::new());
        let failed_at = saved.is_err().then(|| self.io.now());
        let earlier = std::mem::replace(&mut *self.save_failed_at.lock(), failed_at);
        if let (Err(error), None) = (saved, earlier) {
            log::warn!("cannot record where the nodes are, and will try again: {error}");
        }
    }

    /// Commands find nodes by the saved list, so it must not stay out of date.
    pub fn retry_saving_sites(&self) {
        let failed_at = *self.save_failed_at.lock();
        if failed_at.is_some_and(|at| at + SAVE_AGAIN <= self.io.now()) {
            self.save_sites();
        }
    }
}
