//! Adding to the journal: commits and checkpoints.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::anchor::AnchorUpdater;
use super::follower::Follower;
use super::job_log::JobLog;
use crate::format::{
    Body, Checkpoint, CommitSet, FORMAT, HighWaterMark, History, JobsRecord, Log, LogEnd, Lsn,
    SetId,
};
use crate::node::{self, Kind, Name, ObjectId};
use crate::store::catalog::{Catalog, Pin};
use crate::store::cluster::{Cluster, MemberSet, Obstacle, Reach, Started, Target};
use crate::store::error::{Error, Result};
use crate::store::io::Claim;

/// The progress of jobs gets a record of its own no more often than this.
const PROGRESS_EVERY: Duration = Duration::from_secs(5);

pub enum News {
    /// The payloads of new commits, if any.
    Commits(Vec<Bytes>),
    /// The volume has to be opened anew.
    NewJournal,
}

/// What a checkpoint starts a journal with.
pub struct NewJournal<'a> {
    pub payload: &'a [u8],
    pub packs: &'a [Pin],
    /// The time of the payload's recovery point.
    pub flushed: Option<Duration>,
    pub reach: Reach,
}

pub struct Journal {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    /// Held while a record is in flight. It comes before all other locks of the store.
    end: Mutex<End>,
    /// Apart from `end`, so that a slow commit holds up nobody who only asks for it.
    history: Mutex<History>,
    checkpoint_wanted: AtomicBool,
    /// Whether a record that is not settled has taken damage records.
    damage_records_in_flight: AtomicBool,
    jobs: JobLog,
    follower: Arc<Follower>,
    anchor: AnchorUpdater,
}

#[derive(Default)]
struct End {
    /// Of our journal, or, until we have one, of the journal that was found.
    log_end: Option<LogEnd>,
    settled: Lsn,
    /// Whether the last record holds changes, and no record says yet that it is settled.
    unconfirmed: bool,
    /// The version of the stripe sets in the last record that had them.
    sets: u64,
    /// As the records have them, and when the jobs were last put in one.
    high_water_marks: Vec<HighWaterMark>,
    jobs: JobsRecord,
    jobs_at: Duration,
    /// What the description takes in our journal. No checkpoint makes it shorter, so it is not held against the limit.
    overhead: u64,
}

impl End {
    fn used(&self) -> u64 {
        self.log_end.map_or(0, |log_end| log_end.len - self.overhead)
    }

    /// Whether the records claim more than `now` does, or lack that a member has become whole.
    /// What a rebuild gains on the way can wait for a checkpoint.
    fn is_outdated_by(&self, now: &[HighWaterMark]) -> bool {
        let still_stands = |recorded: &HighWaterMark| {
            now.iter().any(|it| it.node == recorded.node && it.includes(recorded))
        };
        let is_recorded =
            |it: &HighWaterMark| it.first_lacking.is_some() || self.high_water_marks.contains(it);
        !self.high_water_marks.iter().all(still_stands) || !now.iter().all(is_recorded)
    }
}

impl Journal {
    /// Goes on from `log`, or begins a new volume's history.
    pub fn new(
        cluster: Arc<Cluster>,
        catalog: Arc<Catalog>,
        log: Option<&Log>,
        passed_over: Vec<ObjectId>,
    ) -> Journal {
        let end = End {
            log_end: log.map(|log| log.log_end),
            settled: log.map(Log::settled).unwrap_or_default(),
            ..End::default()
        };
        let follower = Arc::new(Follower::new(cluster.clone(), passed_over));
        let anchor = AnchorUpdater::new(cluster.clone(), follower.clone());
        if let Some(log) = log.filter(|_| cluster.writer().is_none()) {
            anchor.note_read(&log.records, log.log_end);
        }
        Journal {
            cluster,
            catalog,
            end: Mutex::new(end),
            history: Mutex::new(log.map(Log::history).unwrap_or_default()),
            checkpoint_wanted: AtomicBool::new(false),
            damage_records_in_flight: AtomicBool::new(false),
            jobs: log.map(JobLog::of).unwrap_or_default(),
            follower,
            anchor,
        }
    }

    pub fn jobs(&self) -> &JobLog {
        &self.jobs
    }

    pub fn follower(&self) -> &Follower {
        &self.follower
    }

    pub fn anchor(&self) -> &AnchorUpdater {
        &self.anchor
    }

    pub fn history(&self) -> History {
        self.history.lock().clone()
    }

    /// Waits for any record in flight.
    pub fn log_end(&self) -> Option<LogEnd> {
        self.end.lock().log_end
    }

    pub fn settled(&self) -> Lsn {
        self.end.lock().settled
    }

    /// Returns once the jobs are on the nodes as they are now.
    pub fn record_jobs(&self) -> Result<()> {
        let mut end = self.end.lock();
        if end.jobs != self.jobs.current() || !self.cluster.members().journal_is_open() {
            self.record(&mut end, &[])?;
        }
        Ok(())
    }

    /// A bad copy of a journal is repaired by the next checkpoint, which starts a new one on every
    /// node. Says whether it was of the present journal, and was thought whole.
    pub fn note_damaged_copy(&self, target: &Target, id: ObjectId, error: &node::Error) -> bool {
        let members = self.cluster.members();
        let is_news = members.journal_for(target.index).is_none_or(|present| present == id)
            && members.current(target).is_some_and(|member| member.has_journal());
        drop(members);
        if is_news {
            let name = Name { kind: Kind::Journal, id };
            if *error == node::Error::NotFound {
                self.catalog.damage().note_missing_journal(target);
            } else {
                self.catalog.damage().count_bad_blocks(target, 1, format_args!("{name}: {error}"));
            }
            self.cluster.note_journal(target, false);
            self.want_checkpoint();
        }
        is_news
    }

    /// The length at which a checkpoint is due.
    pub fn limit(&self) -> u64 {
        self.catalog.sizes().journal
    }

    /// Whether a commit of `len` bytes can be appended. If not, it takes a checkpoint.
    pub fn can_append(&self, len: usize) -> bool {
        let used = self.end.lock().used();
        self.cluster.members().journal_is_open()
            && used + len as u64 <= 2 * self.catalog.sizes().journal
    }

    /// Returns once every online node within its reach holds `payload`. After an error, only a checkpoint can commit.
    pub fn commit(&self, payload: &[u8]) -> Result<Reach> {
        let mut end = self.end.lock();
        let reach = self.cluster.members().reach();
        self.record(&mut end, payload).map(|()| reach)
    }

    fn record(&self, end: &mut End, payload: &[u8]) -> Result<()> {
        let holders = self.append(end, payload, None)?;
        self.acknowledge(end, holders)
    }

    /// Has the fast nodes alone take the commits from now on, unless something is in the way.
    pub fn begin_commit_set(&self) -> Result<()> {
        let is_possible = || {
            let members = self.cluster.members();
            members.commit_set().is_none() && members.obstacle_to_commit_set().is_none()
        };
        if !is_possible() {
            return Ok(());
        }
        let mut end = self.end.lock();
        let Some(log_end) = end.log_end.filter(|_| is_possible()) else { return Ok(()) };
        let since = Lsn { sequence: log_end.lsn().sequence.saturating_add(1), ..log_end.lsn() };
        let Some(set) = self.cluster.begin_commit_set(log_end.journal, since) else {
            return Ok(());
        };
        let holders = self.append(&mut end, &[], Some(set))?;
        self.acknowledge(&mut end, holders)
    }

    /// Why the next checkpoint has to go to the bulk nodes too. They keep the results of jobs, and the packs.
    pub fn obstacle_to_commit_set(&self) -> Option<Obstacle> {
        let has_news = self.jobs.has_new_results()
            || self.catalog.count(|state| state.is_pack() && state.is_stored() && state.lost) > 0;
        self.cluster.members().obstacle_to_commit_set().or(has_news.then_some(Obstacle::BulkNode))
    }

    fn has_news(&self) -> bool {
        if !self.cluster.members().sets().is_settled() {
            return true;
        }
        // A record in flight has taken the news, and a journal that has ended takes none.
        let end = self.end.try_lock().filter(|_| self.cluster.members().journal_is_open());
        end.is_some_and(|end| {
            let has_waited = end.jobs_at + PROGRESS_EVERY <= self.cluster.io().now();
            has_waited && end.jobs != self.jobs.current()
                || end.is_outdated_by(&self.catalog.high_water_marks())
        })
    }

    /// Puts any change to the stripe sets, the jobs or what members hold in the journal, or asks for
    /// the checkpoint that will.
    pub fn record_news(&self) -> Result<()> {
        if !self.has_news() {
            return Ok(());
        }
        if self.can_append(0) && self.cluster.outage().is_none() {
            return self.commit(&[]).map(drop);
        }
        self.want_checkpoint();
        Ok(())
    }

    /// Says on the nodes that the last commit is settled, if no record does yet. That makes it
    /// known as ours to any copy of the volume that a node strays into.
    pub fn confirm(&self) -> Result<()> {
        let mut end = self.end.lock();
        if end.unconfirmed {
            self.record(&mut end, &[])?;
        }
        Ok(())
    }

    /// Puts what has been learnt of damage in the journal.
    pub fn record_damage(&self) -> Result<()> {
        if self.catalog.damage_log().is_in_journal()
            && !self.damage_records_in_flight.load(Ordering::SeqCst)
        {
            return Ok(());
        }
        let mut end = self.end.lock();
        while !self.catalog.damage_log().is_in_journal() {
            self.record(&mut end, &[])?;
        }
        if self.cluster.members().journal_is_open() { Ok(()) } else { Err(Error::NoQuorum) }
    }

    /// Makes all that is known of damage outlast this process: in the journal, or else on this machine.
    pub fn save_damage(&self) {
        if self.cluster.writer().is_some() && self.record_damage().is_ok() {
            self.catalog.damage_log().prune_local();
        } else {
            self.catalog.damage_log().save_locally();
        }
    }

    /// A record that some member lacks could be lost by a mount that waives the majority. The
    /// others must then be able to tell it from a torn tail, so they are told before the user is.
    fn acknowledge(&self, end: &mut End, mut holders: MemberSet) -> Result<()> {
        let members = self.cluster.members();
        let everyone = members.within(members.reach());
        drop(members);
        while end.unconfirmed && !holders.includes(everyone) {
            holders = self.append(end, &[], None)?;
        }
        self.cluster.sets_settled(end.sets);
        self.anchor.note_settled(end.settled);
        Ok(())
    }

    /// The record that names a new `commit_set` is the last to go to all members.
    fn append(
        &self,
        end: &mut End,
        payload: &[u8],
        commit_set: Option<CommitSet>,
    ) -> Result<MemberSet> {
        let members = self.cluster.members();
        let reach = if commit_set.is_some() { Reach::All } else { members.reach() };
        let meant = members.voting() & members.within(reach);
        let possible = members.journal_is_open() && members.settles(reach, meant);
        let targets = members.targets(meant);
        drop(members);
        let Some(mut log_end) = end.log_end.filter(|_| possible) else { return Err(self.fail()) };
        let name = Name { kind: Kind::Journal, id: log_end.journal };
        let offset = log_end.len;
        self.expect_damage_records();
        let (damage_records, losses) = self.catalog.damage_log().take_changes();
        // They are taken after the caller's cut, so they take in each segment in `payload`.
        let (sets, version) = self.cluster.sets_since(end.sets).unzip();
        let high_water_marks =
            Some(self.catalog.high_water_marks()).filter(|now| end.is_outdated_by(now));
        let jobs = Some(self.jobs.current()).filter(|now| *now != end.jobs);
        let body = Body {
            settled: end.settled,
            damage_records,
            losses,
            sets,
            high_water_marks,
            jobs,
            commit_set,
            payload,
        };
        let record = log_end.encode(None, &body, self.cluster.key_to_seal());
        self.note_recorded(end, body);
        self.advance(end, log_end, record.len(), &targets);
        end.sets = version.unwrap_or(end.sets);
        end.unconfirmed = !payload.is_empty() || version.is_some();
        if end.used() > self.catalog.sizes().journal
            || targets.iter().any(|target| log_end.records > target.link.journal_records())
        {
            self.want_checkpoint();
        }
        let mut calls = self.cluster.io().calls();
        for target in targets {
            let record = record.clone();
            let append =
                target.link.with_reserve(record.len() as u64, Claim::All, move |node, progress| {
                    node.append(name, offset, record.clone(), progress)
                });
            calls.start(target.clone(), &target.link, append);
        }
        self.conclude(end, reach, &self.cluster.finish_writes(calls))
    }

    /// Starts a new journal, on every online node within reach that holds all of its packs.
    pub fn checkpoint(&self, new: NewJournal) -> Result<()> {
        let NewJournal { payload, packs, flushed, reach } = new;
        let writer = self.cluster.writer().ok_or(Error::NoQuorum)?;
        let end = &mut *self.end.lock();
        if reach == Reach::All {
            self.cluster.end_commit_set();
        }
        self.checkpoint_wanted.store(false, Ordering::SeqCst);
        self.catalog.remember_rooms();
        let (mut description, versions) = self.cluster.describe();
        let members = self.cluster.members();
        let able = if reach == Reach::All { members.writable() } else { members.voting() };
        let holders = packs.iter().map(|pack| self.catalog.replica_state(pack).have);
        let ready = holders.fold(able & members.within(reach), |ready, have| ready & have);
        let targets = members.settles(reach, ready).then(|| members.targets(ready));
        let commit_set = members.commit_set().cloned();
        drop(members);
        let Some(targets) = targets else { return Err(self.fail()) };

        let mut history = self.history.lock();
        let sequence = history.end.saturating_add(1);
        if history.lineage.last().is_none_or(|start| start.writer != writer) {
            history.lineage.push(Lsn { writer, sequence });
        }
        let lineage = history.lineage.clone();
        drop(history);
        let listed = packs.iter().map(|pack| *pack.info()).collect();
        (description.last_repair, description.last_scrub) = self.jobs.take_results();
        description.flushed = flushed;
        if let Some(old) = end.log_end.filter(|old| old.format < FORMAT) {
            log::info!(
                "the volume moves from format {} to {FORMAT}, which earlier releases refuse",
                old.format
            );
        }
        self.expect_damage_records();
        let (damage_records, losses) = self.catalog.damage_log().take_all();
        let body = Body {
            settled: end.settled,
            damage_records,
            losses,
            sets: None,
            high_water_marks: Some(self.catalog.high_water_marks()),
            jobs: Some(self.jobs.current()),
            commit_set,
            payload,
        };
        let mut log_end = LogEnd::start(ObjectId { writer, serial: sequence });
        let record = log_end.encode(
            Some(&Checkpoint { description, lineage, packs: listed }),
            &body,
            self.cluster.key_to_seal(),
        );
        self.note_recorded(end, body);
        self.advance(end, log_end, record.len(), &targets);
        end.overhead = (record.len() - payload.len()) as u64;
        end.sets = versions.sets;
        end.unconfirmed = self.cluster.members().settled_journal().is_some();

        let mut calls = self.cluster.io().calls();
        for target in targets {
            let name = Name { kind: Kind::Journal, id: log_end.journal };
            let record = record.clone();
            let put =
                target.link.with_reserve(record.len() as u64, Claim::All, move |node, progress| {
                    node.put(name, std::slice::from_ref(&record), progress)
                });
            calls.start(target.clone(), &target.link, put);
        }
        let done = self.cluster.finish_writes(calls);
        let holders = self.conclude(end, reach, &done)?;
        self.catalog.note_checkpoint(packs);
        let (journal, membership) = (log_end.journal, versions.membership);
        self.cluster.journal_started(Started {
            journal,
            reach,
            holders: &done,
            membership,
            flushed,
        });
        self.acknowledge(end, holders)
    }

    fn note_recorded(&self, end: &mut End, Body { high_water_marks, jobs, .. }: Body) {
        if let Some(high_water_marks) = high_water_marks {
            end.high_water_marks = high_water_marks;
        }
        if let Some(jobs) = jobs {
            end.jobs = jobs;
            end.jobs_at = self.cluster.io().now();
        }
    }

    /// To be called before a record takes its damage records.
    fn expect_damage_records(&self) {
        if !self.catalog.damage_log().is_in_journal() {
            self.damage_records_in_flight.store(true, Ordering::SeqCst);
        }
    }

    /// From here on the record may be on a node, so its sequence number is spent.
    fn advance(&self, end: &mut End, log_end: LogEnd, len: usize, targets: &[Target]) {
        let mut history = self.history.lock();
        assert!(log_end.lsn().sequence >= history.end, "no sequence number is used twice");
        history.end = log_end.lsn().sequence;
        end.log_end = Some(log_end);
        for target in targets {
            target.link.add_written(len as u64);
        }
    }

    /// Settles the last record if `done` carries it, and otherwise ends the journal.
    fn conclude(&self, end: &mut End, reach: Reach, done: &[Target]) -> Result<MemberSet> {
        let holders = done.iter().map(|target| target.index).collect();
        let carried = self.cluster.members().settles(reach, holders);
        let Some(log_end) = end.log_end.filter(|_| carried) else { return Err(self.fail()) };
        end.settled = log_end.lsn();
        self.damage_records_in_flight.store(false, Ordering::SeqCst);
        Ok(holders)
    }

    fn fail(&self) -> Error {
        self.cluster.journal_broke();
        Error::NoQuorum
    }

    pub fn want_checkpoint(&self) {
        self.checkpoint_wanted.store(true, Ordering::SeqCst);
    }

    /// Whether a checkpoint is called for, and has a chance.
    pub fn checkpoint_is_due(&self) -> bool {
        let members = self.cluster.members();
        let packs = self.catalog.replica_states(|state| state.is_stored() && state.is_pack());
        // A lost pack is written anew from memory, as is one that only fast nodes have.
        let kept = packs.iter().filter(|state| !state.lost && state.set == SetId::MIRROR);
        let ready = kept.fold(members.writable(), |ready, state| ready & state.have);
        let called_for = self.checkpoint_wanted.load(Ordering::SeqCst)
            || self.jobs.has_new_results()
            || members.needs_checkpoint()
            || members.commit_set().is_some() && members.obstacle_to_commit_set().is_some()
            || !members.voting().includes(ready)
            || packs.iter().any(|state| state.lost);
        called_for && members.is_quorum(ready)
    }

    /// Whether a reader should ask for the news now. Where requests cost money, it hears of them late.
    pub fn may_have_news(&self) -> bool {
        self.end.lock().log_end.as_ref().is_none_or(|it| self.follower.is_worth_reading(it))
    }

    /// What the writer has committed since a reader last asked.
    pub fn news(&self) -> News {
        let mut end = self.end.lock();
        let Some(log_end) = &mut end.log_end else { return News::NewJournal };
        let Some(records) = self.follower.read_on(log_end) else { return News::NewJournal };
        if records.sets.is_some() || records.commit_set.is_some() {
            // These commits are skipped, so no later one may be applied.
            end.log_end = None;
            return News::NewJournal;
        }
        self.history.lock().end = log_end.lsn().sequence;
        self.anchor.note_read(&records, *log_end);
        self.catalog.damage_log().follow(&records);
        if let Some(jobs) = records.jobs {
            self.jobs.follow(jobs);
        }
        News::Commits(records.payloads)
    }
}
