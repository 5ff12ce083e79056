//! The owner of the members: it calls them, and is told what has happened to them.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::member::Member;
use super::member_set::MemberSet;
use super::members::{Members, Target, Waiver};
use super::membership::{Readiness, Step};
use super::state::{Event, Fall, Symptom};
use crate::crypto::{MasterKey, Salt};
use crate::format::{
    Configuration, Description, Keys, MAX_MEMBERS, MemberRecord, NodeNumber, Options, Room, SetId,
    SetsRecord,
};
use crate::node::{
    self, Contents, Disk, Identity, Location, Node, NodeId, ObjectId, Probe, Progress, WriterId,
};
use crate::store::error::{Problem, Refusal};
use crate::store::io::{Calls, Enough, Io, Link};
use crate::store::placement::{Pool, StripeSet};
use crate::store::setup::{RollbackAnchor, Settings, Setup};

/// How a member was found when the store was opened.
pub enum Arrival<'a> {
    Listed { probe: &'a Probe, has_journal: bool },
    Absent { probe: Option<&'a Probe>, problem: Problem },
}

/// A change of membership.
pub enum Plan {
    Replace { old: NodeId, new: NodeId },
    Reconfigure { pool: Arc<Pool>, voters: Vec<NodeId>, last_number: NodeNumber, recode: bool },
}

/// The versions of the membership and of the stripe sets that a checkpoint carries.
#[derive(Debug, Clone, Copy)]
pub struct Versions {
    pub membership: u64,
    pub sets: u64,
}

pub struct Cluster {
    setup: Setup,
    io: Io,
    /// `None` for a reader.
    writer: Option<WriterId>,
    members: RwLock<Members>,
    /// Since when writes have been impossible, if they are.
    outage: Mutex<Option<Duration>>,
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
    fn update<T>(&self, change: impl FnOnce(&mut Members) -> T) -> T {
        let mut members = self.members.write();
        let result = change(&mut members);
        let mut outage = self.outage.lock();
        *outage = if members.can_write() { None } else { outage.or(Some(self.io.now())) };
        result
    }

    /// Lets `edit` change the stripe sets, and the catalog with them, while nobody else sees either.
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

    /// Changes the target's member, unless that has fallen meanwhile.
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

    /// Every answer, or missed deadline.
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

    /// Sees calls that change nodes to their end. Those that fail go offline; the rest are returned.
    pub fn finish_writes(&self, calls: Calls<Target, ()>) -> Vec<Target> {
        self.finish_writes_until(calls, &|| self.can_spare_the_stalled())
    }

    /// The same, waiting with patience for slow nodes unless the rest are `enough`.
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

    /// Says where a member is at the open, and how it was found there.
    pub fn arrive(&self, index: usize, link: Arc<Link>, arrival: Arrival) {
        let now = self.io.now();
        self.update(|members| {
            let writing = members.writing;
            let Some(member) = members.get_mut(index) else { return };
            match arrival {
                Arrival::Listed { probe, has_journal } => {
                    member.place(Some(link), Problem::Moved);
                    member.note_probe(probe);
                    member.note_disk(probe.disk.clone(), 0);
                    member.set_locked(writing);
                    member.apply(Event::Listed);
                    member.apply(if has_journal { Event::GotJournal } else { Event::LostJournal });
                    member.admit(None);
                }
                Arrival::Absent { probe, problem } => {
                    let silent = problem.is_silence();
                    member.place(Some(link), problem);
                    if let Some(probe) = probe {
                        member.note_probe(probe);
                    }
                    if silent {
                        member.set_locked(writing);
                        member.observe(Symptom::Silence { fell: true }, now);
                    }
                }
            }
        });
    }

    pub fn note_probe(&self, target: &Target, probe: &Probe) {
        self.update_member(target, |member| member.note_probe(probe));
        let is_ours = matches!(probe.contents, Contents::Named(it) if it.volume == self.volume());
        if is_ours && self.writer.is_some_and(|writer| !writer.passes(probe.fence)) {
            self.revoke_waiver(target);
        }
    }

    /// `target` has told of a later writer. To go on without a majority would now fork the volume.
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

    /// The catalog knows what it holds.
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

    /// It obeys this writer, and lies on `disk`.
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

    /// Says whether its copy of the present journal is whole.
    pub fn note_journal(&self, target: &Target, whole: bool) {
        assert!(
            !whole || self.writer.is_none(),
            "a writer's nodes get the journal by a checkpoint"
        );
        let event = if whole { Event::GotJournal } else { Event::LostJournal };
        self.update_member(target, |member| member.apply(event));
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

    pub fn fall(&self, target: &Target, fall: Fall, problem: Problem) {
        self.update_member(target, |member| {
            let in_use =
                if self.writer.is_some() { member.is_writable() } else { member.is_readable() };
            member.fall(fall, problem, in_use, self.io.now());
        });
    }

    /// A node that answers can still be read.
    pub fn write_failed(&self, target: &Target, error: node::Error) {
        let is_waived = self.members().is_waived();
        match error {
            node::Error::Fenced => self.revoke_waiver(target),
            // Only its fence tells a server that has restarted from one that has a new writer.
            node::Error::NotLocked if is_waived => {
                match self.call(target, |node, _| node.probe()) {
                    Ok(probe) => self.note_probe(target, &probe),
                    Err(error) => return self.fall(target, Fall::Away, Problem::Call(error)),
                }
            }
            _ => {}
        }
        match error {
            node::Error::Unreachable(_) | node::Error::Silent(_) => {
                self.fall(target, Fall::Away, Problem::Write(error));
            }
            node::Error::NotFound => self.fall(target, Fall::ReadOnly, Problem::FilesGone),
            _ => self.fall(target, Fall::ReadOnly, Problem::Write(error)),
        }
    }

    /// Lets go of a node that is out of use, so that its disk can be unmounted.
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
            self.fall(&target, Fall::Away, Problem::Call(error));
        }
    }

    /// Another member is at this one's location. If that member is not at its own, they trade.
    pub fn swap(&self, target: &Target, found: NodeId) -> Result<(), Problem> {
        self.update(|members| {
            let other = members.index_of(found).ok_or(Problem::Former)?;
            let member = members.get(other).ok_or(Problem::Former)?;
            if member.is_readable() || member.link().is_some() && !member.is_misplaced() {
                return Err(Problem::CopyOf { number: member.number() });
            }
            let links =
                [(other, Some(target.link.clone())), (target.index, member.link().cloned())];
            if members.current(target).is_none() {
                return Ok(());
            }
            for (index, link) in links {
                if let Some(member) = members.get_mut(index) {
                    member.place(link, Problem::Moved);
                }
            }
            Ok(())
        })?;
        self.save_sites();
        Ok(())
    }

    /// Expects a member at `link` from now on.
    pub fn relocate(&self, index: usize, link: Arc<Link>) {
        let old = self.update(|members| {
            let old = members.target(index).map(|target| target.link);
            vacate(members, link.location());
            members.get_mut(index)?.place(Some(link), Problem::Moved);
            old
        });
        self.io.release(&old, |node| node.let_go());
    }

    // What has happened to all of them.

    /// Notes since when each member has been out of use, and writes off those that have been for too long.
    pub fn note_absences(&self) {
        let now = self.wall_clock();
        self.update(|members| {
            let in_use = members.in_use();
            let limit = members.options.spare_after;
            for index in members.all().iter() {
                if let Some(member) = members.get_mut(index) {
                    member.note_absence(in_use.contains(index), now, limit);
                }
            }
        });
    }

    /// Notes which members lack nothing, and for how long the others have been out.
    pub fn review(&self, whole: MemberSet) {
        self.note_absences();
        let now = self.io.now();
        self.update(|members| {
            let in_use = members.in_use();
            for index in members.all().iter() {
                let Some(member) = members.get_mut(index) else { continue };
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

    /// The description for a checkpoint, and the versions in it.
    pub fn describe(&self) -> (Description, Versions) {
        self.note_absences();
        self.update(|members| {
            let (membership, version) = members.membership.record();
            let description = Description {
                volume: self.volume(),
                members: members.slots.iter_mut().flatten().map(Member::take_record).collect(),
                sets: members.sets().record(),
                membership,
                options: members.options.clone(),
                keys: members.keys.clone(),
                last_repair: None,
                last_scrub: None,
            };
            (description, Versions { membership: version, sets: members.sets().version() })
        })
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

    /// A checkpoint is settled, and `holders` have the journal that it starts.
    pub fn journal_started(&self, journal: ObjectId, holders: &[Target], version: u64) {
        let changed = self.update(|members| {
            assert!(members.journal < Some(journal), "journals follow each other");
            let current = holders.iter().filter(|target| members.current(target).is_some());
            let current: MemberSet = current.map(|target| target.index).collect();
            for index in members.all().iter() {
                let event =
                    if current.contains(index) { Event::GotJournal } else { Event::LostJournal };
                if let Some(member) = members.get_mut(index) {
                    member.apply(event);
                }
            }
            members.journal = Some(journal);
            members.journal_is_open = true;
            let changed = members.membership.commit(version);
            // Once a majority is back, another could take over by right, and going on would fork.
            if members.is_majority(holders.iter().map(|target| target.index).collect()) {
                members.waiver = Waiver::None;
            }
            changed
        });
        // Until now a crash could bring back the old members, whose votes a mount would need.
        if changed {
            self.save_sites();
        }
    }

    /// A record has missed its quorum, so only a checkpoint can go on.
    pub fn journal_broke(&self) {
        self.update(|members| members.journal_is_open = false);
    }

    /// Adds `newcomers`, and begins the change.
    pub fn begin(
        &self,
        plan: Plan,
        newcomers: Vec<(MemberRecord, Arc<Link>)>,
    ) -> Result<(), Refusal> {
        self.update(|members| {
            if members.all().len() + newcomers.len() > MAX_MEMBERS {
                return Err(Refusal::TooManyMembers { most: MAX_MEMBERS });
            }
            match plan {
                Plan::Replace { old, new } => members.membership.begin_replace(old, new),
                Plan::Reconfigure { pool, voters, last_number, recode } => {
                    let next = Configuration { voters, policy: pool.policy().clone() };
                    members.membership.begin(next, last_number, recode);
                    members.pools.last = pool;
                }
            }
            for (record, link) in newcomers {
                vacate(members, link.location());
                let mut member = Member::new(record);
                member.place(Some(link), Problem::Joining);
                member.excuse();
                match members.slots.iter().position(Option::is_none) {
                    Some(free) => members.slots[free] = Some(member),
                    None => members.slots.push(Some(member)),
                }
            }
            members.assign_roles();
            Ok(())
        })?;
        self.try_save_sites().map_err(|error| Refusal::SitesNotSaved { why: error.to_string() })
    }

    /// Takes the next step of a change, if its time has come, and returns it. The last step releases
    /// the leaving members, whose indexes `forget` gets while nothing can see them any more.
    pub fn advance(
        &self,
        handed_over: impl FnOnce(&Members) -> bool,
        forget: impl FnOnce(MemberSet),
    ) -> Option<Step> {
        let mut released = Vec::new();
        let step = self.update(|members| {
            let leaving = members.leaving();
            let ready = Readiness {
                arrived: (members.voting() - leaving).len(),
                waived: members.is_waived(),
                present_can_commit: 2 * (members.voting() & members.present()).len()
                    >= members.present().len(),
                needs_next_pool: members.needs_last_pool(),
                handed_over: handed_over(members),
            };
            let step = members.membership.advance(ready)?;
            if step == Step::Stable {
                members.pools.present = members.pools.last.clone();
                released.extend(leaving.iter().filter_map(|index| members.slots[index].take()));
                let numbers = released.iter().map(Member::number);
                let gone: Vec<_> = numbers.filter(|&at| !members.pool().contains(at)).collect();
                members.edit_sets(|sets| sets.forget(&gone));
                forget(leaving);
            } else if step == Step::Joint {
                let all = members.membership.recodes();
                let pool = members.pool();
                let unfit = members.sets().iter().filter(|set| all || !pool.spans_domains(set));
                let unfit: Vec<SetId> = unfit.map(StripeSet::id).collect();
                members.edit_sets(|sets| unfit.iter().for_each(|&id| sets.outdate(id)));
            }
            Some(step)
        });
        for member in &released {
            log::info!(
                "{} is released: the volume needs nothing that is left there",
                member.label()
            );
        }
        self.io.release(released.iter().filter_map(Member::link), |node| node.unlock());
        step
    }

    /// Lets go of every node.
    pub fn release(&self) {
        if self.writer.is_some() {
            let targets = {
                let members = self.members();
                members.targets(members.all())
            };
            self.io.unlock_all(targets.iter().map(|target| &target.link));
        }
    }

    fn try_save_sites(&self) -> std::io::Result<()> {
        if self.writer.is_none() {
            return Ok(());
        }
        let members = self.members();
        let sites = members.sites();
        let layout = members.last_layout().clone();
        drop(members);
        (self.setup.save)(&sites, &layout)
    }

    /// The nodes know who they are, so the next open copes with an old list.
    pub fn save_sites(&self) {
        if let Err(error) = self.try_save_sites() {
            log::warn!("cannot record where the nodes are: {error}");
        }
    }
}

/// A location belongs to one member at most.
fn vacate(members: &mut Members, location: &Location) {
    for member in members.slots.iter_mut().flatten() {
        if member.link().is_some_and(|link| link.location() == location) {
            member.place(None, Problem::Unplaced);
        }
    }
}
