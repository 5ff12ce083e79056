//! The journal's owner: commits and checkpoints.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::follow;
use super::polling::Polling;
use crate::format::{
    Body, Checkpoint, FORMAT, HighWaterMark, History, JobsRecord, Log, LogEnd, Lsn, RepairRecord,
    ScrubRecord,
};
use crate::node::{self, Kind, Name, ObjectId};
use crate::store::catalog::{Catalog, Pin};
use crate::store::cluster::{Cluster, MemberSet, Members, Target};
use crate::store::error::{Error, Refusal, Result};
use crate::store::io::Claim;

/// The progress of jobs gets a record of its own no more often than this.
const PROGRESS_EVERY: Duration = Duration::from_secs(5);
/// A reader can see a record before the nodes have synced it. One that is still there after this long stays.
const SYNCED_AFTER: Duration = Duration::from_secs(1);

pub enum News {
    /// The payloads of new commits, if any.
    Commits(Vec<Bytes>),
    /// The volume has to be opened anew.
    NewJournal,
}

pub struct Journal {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    /// Held while a record is in flight. It comes before all other locks of the store.
    end: Mutex<End>,
    /// Apart from `end`, so that a slow commit holds up no one else.
    facts: Mutex<Facts>,
    checkpoint_wanted: AtomicBool,
    /// Whether a record that is not settled has taken damage records.
    damage_records_in_flight: AtomicBool,
    /// Held while the rollback anchor is told, so that it hears of points in order.
    telling: Mutex<()>,
    /// The journals that were seen at the open, among which the choice was made.
    passed_over: Vec<ObjectId>,
    /// A reader's. It comes after `end`.
    polling: Mutex<Polling>,
}

struct End {
    /// Of our journal, or, until we have one, of the journal that was found.
    log_end: Option<LogEnd>,
    settled: Lsn,
    /// Whether the last record holds changes, and no record says yet that it is settled.
    unconfirmed: bool,
    /// Whether this writer has yet to settle a record.
    opening: bool,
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
        let still_stands =
            |said: &HighWaterMark| now.iter().any(|it| it.node == said.node && it.includes(said));
        let is_said =
            |it: &HighWaterMark| it.first_lacking.is_some() || self.high_water_marks.contains(it);
        !self.high_water_marks.iter().all(still_stands) || !now.iter().all(is_said)
    }

    fn is_carried_by(&self, members: &Members, holders: MemberSet) -> bool {
        if self.opening { members.can_elect(holders) } else { members.is_quorum(holders) }
    }
}

#[derive(Default)]
struct Facts {
    history: History,
    /// The last point that is known to be settled, until the rollback anchor has it.
    unanchored: Option<Lsn>,
    /// A reader's last record, if that holds a commit that is not known to be settled, and when it was read.
    in_doubt: Option<(LogEnd, Duration)>,
    /// The members whose copy a reader has found damaged.
    damaged: MemberSet,
    last_repair: Option<RepairRecord>,
    last_scrub: Option<ScrubRecord>,
    jobs: JobsRecord,
}

impl Journal {
    /// Goes on from `log`, or begins a new volume's history.
    pub fn new(
        cluster: Arc<Cluster>,
        catalog: Arc<Catalog>,
        log: Option<&Log>,
        passed_over: Vec<ObjectId>,
    ) -> Journal {
        let settled = log.map(Log::settled).unwrap_or_default();
        let end = End {
            log_end: log.map(|log| log.log_end),
            settled,
            unconfirmed: false,
            opening: true,
            sets: 0,
            high_water_marks: Vec::new(),
            jobs: JobsRecord::default(),
            jobs_at: Duration::ZERO,
            overhead: 0,
        };
        let is_reader = cluster.writer().is_none();
        let facts = log.map(|log| Facts {
            history: log.history(),
            unanchored: is_reader.then_some(settled),
            in_doubt: (is_reader && log.records.unconfirmed)
                .then(|| (log.log_end, cluster.io().now())),
            damaged: MemberSet::EMPTY,
            last_repair: log.checkpoint.description.last_repair.clone(),
            last_scrub: log.checkpoint.description.last_scrub.clone(),
            jobs: log.records.jobs.clone().unwrap_or_default(),
        });
        Journal {
            cluster,
            catalog,
            end: Mutex::new(end),
            facts: Mutex::new(facts.unwrap_or_default()),
            checkpoint_wanted: AtomicBool::new(false),
            damage_records_in_flight: AtomicBool::new(false),
            telling: Mutex::default(),
            passed_over,
            polling: Mutex::default(),
        }
    }

    pub fn history(&self) -> History {
        self.facts.lock().history.clone()
    }

    /// Waits for any record in flight.
    pub fn log_end(&self) -> Option<LogEnd> {
        self.end.lock().log_end
    }

    pub fn settled(&self) -> Lsn {
        self.end.lock().settled
    }

    /// Tells an encrypted volume's rollback anchor how far the history has come.
    pub fn update_rollback_anchor(&self) -> Result<()> {
        let _alone = self.telling.lock();
        let Some(rollback_anchor) = self.cluster.rollback_anchor() else { return Ok(()) };
        let now = self.cluster.io().now();
        let aged = self.facts.lock().in_doubt.take_if(|(_, read)| *read + SYNCED_AFTER <= now);
        if let Some((log_end, _)) = aged
            && follow::is_on_a_majority(&self.cluster, &log_end, &self.passed_over)
        {
            let facts = &mut *self.facts.lock();
            facts.unanchored = facts.unanchored.max(Some(log_end.lsn()));
        }
        let Some(lsn) = self.facts.lock().unanchored else { return Ok(()) };
        rollback_anchor
            .advance(lsn)
            .map_err(|error| Refusal::NoRollbackAnchor { why: error.to_string() })?;
        self.facts.lock().unanchored.take_if(|latest| *latest == lsn);
        Ok(())
    }

    /// For a reader that has served files and is about to end: waits until the rollback anchor can be told of all of them.
    pub fn await_last_commit(&self) {
        let Some(rollback_anchor) = self.cluster.rollback_anchor() else { return };
        let in_doubt = self.facts.lock().in_doubt;
        if let Some((_, read)) =
            in_doubt.filter(|(log_end, _)| !rollback_anchor.has_seen(log_end.lsn()))
        {
            let io = self.cluster.io();
            io.runtime().sleep((read + SYNCED_AFTER).saturating_sub(io.now()));
        }
    }

    pub fn last_repair(&self) -> Option<RepairRecord> {
        self.facts.lock().last_repair.clone()
    }

    pub fn last_scrub(&self) -> Option<ScrubRecord> {
        self.facts.lock().last_scrub.clone()
    }

    pub fn note_repair(&self, record: RepairRecord) {
        self.facts.lock().last_repair = Some(record);
        self.want_checkpoint();
    }

    pub fn note_scrub(&self, record: ScrubRecord) {
        self.facts.lock().last_scrub = Some(record);
        self.want_checkpoint();
    }

    pub fn jobs(&self) -> JobsRecord {
        self.facts.lock().jobs.clone()
    }

    /// What `edit` changes goes into the next record.
    pub fn edit_jobs<T>(&self, edit: impl FnOnce(&mut JobsRecord) -> T) -> T {
        edit(&mut self.facts.lock().jobs)
    }

    /// Returns once the jobs are on the nodes as they are now.
    pub fn record_jobs(&self) -> Result<()> {
        let mut end = self.end.lock();
        if end.jobs != self.jobs() || !self.cluster.members().journal_is_open() {
            self.record(&mut end, &[])?;
        }
        Ok(())
    }

    /// A bad copy of a journal is repaired by the next checkpoint, which starts a new one on every
    /// node. Says whether it was of the present journal, and was thought whole.
    pub fn note_damaged_copy(&self, target: &Target, id: ObjectId, error: &node::Error) -> bool {
        let members = self.cluster.members();
        let is_news = members.settled_journal().is_none_or(|present| present == id)
            && members.current(target).is_some_and(|member| member.has_journal());
        drop(members);
        if is_news {
            let name = Name { kind: Kind::Journal, id };
            if *error == node::Error::NotFound {
                self.catalog.note_missing_journal(target);
            } else {
                self.catalog.count_bad_blocks(target, 1, format_args!("{name}: {error}"));
            }
            self.cluster.note_journal(target, false);
            self.want_checkpoint();
        }
        is_news
    }

    /// Tells a reader whose copies are long enough, and not whole.
    pub fn note_damaged_at_open(&self, damaged: MemberSet) {
        self.facts.lock().damaged = damaged;
    }

    /// The length at which a checkpoint is due.
    pub fn limit(&self) -> u64 {
        self.catalog.sizes().journal
    }

    /// For how long too few nodes have been online to write, if that is so now.
    pub fn outage(&self) -> Option<Duration> {
        self.cluster.outage()
    }

    /// Whether a commit of `len` bytes can be appended. If not, it takes a checkpoint.
    pub fn can_append(&self, len: usize) -> bool {
        let used = self.end.lock().used();
        self.cluster.members().journal_is_open()
            && used + len as u64 <= 2 * self.catalog.sizes().journal
    }

    /// Returns once every online node holds `payload`. After an error, only a checkpoint can commit.
    pub fn commit(&self, payload: &[u8]) -> Result<()> {
        self.record(&mut self.end.lock(), payload)
    }

    fn record(&self, end: &mut End, payload: &[u8]) -> Result<()> {
        let holders = self.append(end, payload)?;
        self.acknowledge(end, holders)
    }

    fn has_news(&self) -> bool {
        if !self.cluster.members().sets().is_settled() {
            return true;
        }
        // A record in flight has taken the news, and a journal that has ended takes none.
        let end = self.end.try_lock().filter(|_| self.cluster.members().journal_is_open());
        end.is_some_and(|end| {
            let has_waited = end.jobs_at + PROGRESS_EVERY <= self.cluster.io().now();
            has_waited && end.jobs != self.jobs()
                || end.is_outdated_by(&self.catalog.high_water_marks())
        })
    }

    /// Puts any change to the stripe sets, the jobs or what members hold in the journal, or asks for
    /// the checkpoint that will.
    pub fn record_news(&self) -> Result<()> {
        if !self.has_news() {
            return Ok(());
        }
        if self.can_append(0) && self.outage().is_none() {
            return self.commit(&[]);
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
        if self.catalog.damage_is_recorded()
            && !self.damage_records_in_flight.load(Ordering::SeqCst)
        {
            return Ok(());
        }
        let mut end = self.end.lock();
        while !self.catalog.damage_is_recorded() {
            self.record(&mut end, &[])?;
        }
        if self.cluster.members().journal_is_open() { Ok(()) } else { Err(Error::NoQuorum) }
    }

    /// Makes all that is known of damage outlast this process: in the journal, or else in notes.
    pub fn save_damage(&self) {
        if self.cluster.writer().is_some() && self.record_damage().is_ok() {
            self.catalog.remove_spent_notes();
        } else {
            self.catalog.leave_notes();
        }
    }

    /// A record that some member lacks could be lost by a mount that waives the majority. The
    /// others must then be able to tell it from a torn tail, so they are told before the user is.
    fn acknowledge(&self, end: &mut End, mut holders: MemberSet) -> Result<()> {
        let everyone = self.cluster.members().all();
        while end.unconfirmed && holders != everyone {
            holders = self.append(end, &[])?;
        }
        self.cluster.sets_settled(end.sets);
        self.facts.lock().unanchored = Some(end.settled);
        Ok(())
    }

    fn append(&self, end: &mut End, payload: &[u8]) -> Result<MemberSet> {
        let members = self.cluster.members();
        let possible = members.journal_is_open() && members.is_quorum(members.voting());
        let targets = members.targets(members.voting());
        drop(members);
        let Some(mut log_end) = end.log_end.filter(|_| possible) else { return Err(self.fail()) };
        let name = Name { kind: Kind::Journal, id: log_end.journal };
        let offset = log_end.len;
        self.expect_damage_records();
        let (damage_records, losses) = self.catalog.take_new_damage_records();
        // They are taken after the caller's cut, so they take in each segment in `payload`.
        let (sets, version) = self.cluster.sets_since(end.sets).unzip();
        let high_water_marks =
            Some(self.catalog.high_water_marks()).filter(|now| end.is_outdated_by(now));
        let jobs = Some(self.jobs()).filter(|now| *now != end.jobs);
        let body = Body {
            settled: end.settled,
            damage_records,
            losses,
            sets,
            high_water_marks,
            jobs,
            payload,
        };
        let record = log_end.encode(None, &body, self.cluster.key_to_seal());
        self.note_said(end, body);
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
        self.conclude(end, &self.cluster.finish_writes(calls))
    }

    /// Starts a new journal with `payload`, on every online node that holds all of `packs`.
    pub fn checkpoint(&self, payload: &[u8], packs: &[Pin]) -> Result<()> {
        let writer = self.cluster.writer().ok_or(Error::NoQuorum)?;
        let end = &mut *self.end.lock();
        self.checkpoint_wanted.store(false, Ordering::SeqCst);
        self.catalog.remember_rooms();
        let (mut description, versions) = self.cluster.describe();
        let members = self.cluster.members();
        let ready = packs
            .iter()
            .fold(members.writable(), |ready, pack| ready & self.catalog.holding(pack).have);
        let targets = end.is_carried_by(&members, ready).then(|| members.targets(ready));
        drop(members);
        let Some(targets) = targets else { return Err(self.fail()) };

        let mut facts = self.facts.lock();
        let sequence = facts.history.end.saturating_add(1);
        if facts.history.lineage.last().is_none_or(|start| start.writer != writer) {
            facts.history.lineage.push(Lsn { writer, sequence });
        }
        description.last_repair = facts.last_repair.clone();
        description.last_scrub = facts.last_scrub.clone();
        let lineage = facts.history.lineage.clone();
        let listed = packs.iter().map(|pack| *pack.info()).collect();
        drop(facts);
        if let Some(old) = end.log_end.filter(|old| old.format < FORMAT) {
            log::info!(
                "the volume moves from format {} to {FORMAT}, which earlier releases refuse",
                old.format
            );
        }
        self.expect_damage_records();
        let (damage_records, losses) = self.catalog.take_all_damage_records();
        let body = Body {
            settled: end.settled,
            damage_records,
            losses,
            sets: None,
            high_water_marks: Some(self.catalog.high_water_marks()),
            jobs: Some(self.jobs()),
            payload,
        };
        let mut log_end = LogEnd::start(ObjectId { writer, serial: sequence });
        let record = log_end.encode(
            Some(&Checkpoint { description, lineage, packs: listed }),
            &body,
            self.cluster.key_to_seal(),
        );
        self.note_said(end, body);
        self.advance(end, log_end, record.len(), &targets);
        end.overhead = (record.len() - payload.len()) as u64;
        end.sets = versions.sets;
        end.unconfirmed = !end.opening;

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
        let holders = self.conclude(end, &done)?;
        self.catalog.note_checkpoint(packs);
        self.cluster.journal_started(log_end.journal, &done, versions.membership);
        self.acknowledge(end, holders)
    }

    fn note_said(&self, end: &mut End, Body { high_water_marks, jobs, .. }: Body) {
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
        if !self.catalog.damage_is_recorded() {
            self.damage_records_in_flight.store(true, Ordering::SeqCst);
        }
    }

    /// From here on the record may be on a node, so its sequence number is spent.
    fn advance(&self, end: &mut End, log_end: LogEnd, len: usize, targets: &[Target]) {
        let history = &mut self.facts.lock().history;
        assert!(log_end.lsn().sequence >= history.end, "no sequence number is used twice");
        history.end = log_end.lsn().sequence;
        end.log_end = Some(log_end);
        for target in targets {
            target.link.add_written(len as u64);
        }
    }

    /// Settles the last record if `done` carries it, and otherwise ends the journal.
    fn conclude(&self, end: &mut End, done: &[Target]) -> Result<MemberSet> {
        let holders = done.iter().map(|target| target.index).collect();
        let carried = end.is_carried_by(&self.cluster.members(), holders);
        let Some(log_end) = end.log_end.filter(|_| carried) else { return Err(self.fail()) };
        end.settled = log_end.lsn();
        end.opening = false;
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
        let packs = self.catalog.holdings(|holding| holding.is_stored() && holding.is_pack());
        // A lost pack is written anew from memory, so no node needs to have it.
        let kept = packs.iter().filter(|holding| !holding.lost);
        let ready = kept.fold(members.writable(), |ready, holding| ready & holding.have);
        let called_for = self.checkpoint_wanted.load(Ordering::SeqCst)
            || members.needs_checkpoint()
            || !members.voting().includes(ready)
            || packs.iter().any(|holding| holding.lost);
        called_for && members.is_quorum(ready)
    }

    /// Whether a reader should ask for the news now. Where requests cost money, it hears of them late.
    pub fn may_have_news(&self) -> bool {
        self.end.lock().log_end.as_ref().is_none_or(|log_end| {
            follow::is_worth_reading(
                &self.cluster,
                log_end,
                &self.passed_over,
                &mut self.polling.lock(),
            )
        })
    }

    /// What the writer has committed since a reader last asked.
    pub fn news(&self) -> News {
        let mut end = self.end.lock();
        let Some(log_end) = &mut end.log_end else { return News::NewJournal };
        let damaged = self.facts.lock().damaged;
        let Some(records) = follow::read_on(&self.cluster, log_end, &self.passed_over, damaged)
        else {
            return News::NewJournal;
        };
        if records.sets.is_some() {
            // These commits are skipped, so no later one may be applied.
            end.log_end = None;
            return News::NewJournal;
        }
        let mut facts = self.facts.lock();
        facts.history.end = log_end.lsn().sequence;
        if records.settled.is_some() {
            facts.unanchored = facts.unanchored.max(records.settled);
            facts.in_doubt = records.unconfirmed.then(|| (*log_end, self.cluster.io().now()));
        }
        drop(facts);
        self.catalog.follow(&records);
        if let Some(jobs) = records.jobs {
            self.facts.lock().jobs = jobs;
        }
        News::Commits(records.payloads)
    }
}
