//! Writing the journal. One record is in flight at a time, and goes to all nodes at once.
//!
//! A node that misses a record never gets it: it rejoins at the next checkpoint, which starts a new
//! journal. A record that misses its quorum breaks the journal in the same way for everyone.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;

use super::object::Life;
use super::record::{Body, Checkpoint, FORMAT, Finding, Log, Point, Tip};
use super::roster::{Roster, Seats, State, Target};
use super::{Error, Object, Result, Store};
use crate::node::{Kind, Name, ObjectId};

pub struct Journal {
    /// The end of our journal, or, until we have one, of the journal that was found.
    pub tip: Option<Tip>,
    pub settled: Point,
    /// Whether the last record holds changes, and no record says yet that it is settled.
    unconfirmed: bool,
    /// Whether this writer has yet to settle a record.
    opening: bool,
    /// The journals that were seen at the open, among which the choice was made.
    pub passed_over: Vec<ObjectId>,
}

impl Journal {
    pub fn after(log: Option<&Log>) -> Journal {
        let settled = log.map(Log::settled).unwrap_or_default();
        Journal {
            tip: log.map(|log| log.tip),
            settled,
            unconfirmed: false,
            opening: true,
            passed_over: Vec::new(),
        }
    }

    fn is_carried_by(&self, roster: &Roster, seats: Seats) -> bool {
        roster.is_quorum(seats) && (!self.opening || roster.waived || roster.is_majority(seats))
    }
}

impl Store {
    /// Whether a commit of `len` bytes can be appended. If not, it takes a checkpoint.
    pub fn can_append(&self, len: usize) -> bool {
        let used = self.journal.lock().tip.map_or(0, |tip| tip.len);
        !self.roster.read().broken && used + len as u64 <= 2 * self.sizes.journal
    }

    /// Returns once every online node holds `payload`. After an error, only a checkpoint can commit.
    pub fn commit(&self, payload: &[u8]) -> Result<()> {
        let mut journal = self.journal.lock();
        let holders = self.append(&mut journal, payload)?;
        self.acknowledge(journal, holders)
    }

    /// Says on the nodes that the last commit is settled, if no record does yet. That makes it
    /// known as ours to any copy of the volume that a node strays into.
    pub fn confirm(&self) -> Result<()> {
        let mut journal = self.journal.lock();
        if journal.unconfirmed { self.append(&mut journal, &[]).map(drop) } else { Ok(()) }
    }

    /// Puts what has been learnt of damage in the journal.
    pub(super) fn record_damage(&self) -> Result<()> {
        if self.damage.lock().is_recorded() && self.damage_is_settled.load(Ordering::SeqCst) {
            return Ok(());
        }
        let mut journal = self.journal.lock();
        while !self.damage.lock().is_recorded() {
            self.append(&mut journal, &[])?;
        }
        if self.roster.read().broken { Err(Error::NoQuorum) } else { Ok(()) }
    }

    /// The findings for a record, which are in doubt until it is settled.
    fn take_findings(&self, all: bool) -> Vec<Finding> {
        let mut damage = self.damage.lock();
        if !damage.is_recorded() {
            self.damage_is_settled.store(false, Ordering::SeqCst);
        }
        if all { damage.take_all() } else { damage.take_changes() }
    }

    /// A record that some member lacks could be lost by a mount that waives the majority. The
    /// others must then be able to tell it from a torn tail, so they are told before the user is.
    fn acknowledge(&self, mut journal: MutexGuard<Journal>, holders: Seats) -> Result<()> {
        if journal.unconfirmed && holders != self.everyone() {
            self.append(&mut journal, &[])?;
        }
        Ok(())
    }

    fn append(&self, journal: &mut Journal, payload: &[u8]) -> Result<Seats> {
        let roster = self.roster.read();
        let seats = roster.select(|seat| seat.state == State::Online && seat.journal);
        let tip = journal.tip.filter(|_| !roster.broken && roster.is_quorum(seats));
        let targets = roster.targets(seats);
        drop(roster);
        let Some(mut tip) = tip else { return self.conclude(journal, &[]) };
        let (name, offset) = (Name { kind: Kind::Journal, id: tip.journal }, tip.len);
        let body = Body { settled: journal.settled, findings: self.take_findings(false), payload };
        let record = tip.encode(None, &body);
        self.advance_tip(journal, tip, record.len());
        journal.unconfirmed = !payload.is_empty();
        let records = tip.point().sequence.saturating_sub(tip.journal.serial);
        let many = targets.iter().any(|target| records >= target.link.node.journal_records());
        let done = self.change(targets, |_| {
            let record = record.clone();
            move |node, progress| node.append(name, offset, record, progress)
        });
        if many || tip.len > self.sizes.journal {
            self.want_checkpoint();
        }
        self.conclude(journal, &done)
    }

    /// Starts a new journal with `payload`, on every online node that holds all of `packs`.
    pub fn checkpoint(&self, payload: &[u8], packs: &[Arc<Object>]) -> Result<()> {
        let writer = self.writer.ok_or(Error::NoQuorum)?;
        let mut journal = self.journal.lock();
        let mut roster = self.roster.write();
        self.remember_room(&mut roster);
        for seat in roster.seats.iter_mut().flatten() {
            seat.recorded_room = seat.member.room.map_or(0, |room| room.usable);
        }
        self.checkpoint_wanted.store(false, Ordering::SeqCst);
        drop(roster);
        let roster = self.roster.read();
        let seats = packs.iter().fold(roster.at_least(State::Online), |seats, pack| {
            seats.and(pack.holding.lock().have)
        });
        let (possible, version) = (journal.is_carried_by(&roster, seats), roster.version);
        let (targets, description) = (roster.targets(seats), roster.describe(self.setup.volume));
        drop(roster);
        if !possible {
            return self.conclude(&mut journal, &[]).map(drop);
        }
        let mut history = self.history.lock();
        let sequence = history.end.saturating_add(1);
        if history.lineage.last().is_none_or(|start| start.writer != writer) {
            history.lineage.push(Point { writer, sequence });
        }
        let lineage = history.lineage.clone();
        drop(history);
        let checkpoint = Checkpoint {
            description,
            lineage,
            packs: packs.iter().map(|pack| pack.info).collect(),
        };
        let mut tip = Tip::start(ObjectId { writer, serial: sequence });
        self.prune_damage();
        let body = Body { settled: journal.settled, findings: self.take_findings(true), payload };
        let record = tip.encode(Some(&checkpoint), &body);
        if let Some(old) = journal.tip.filter(|old| old.format < FORMAT) {
            log::info!(
                "the volume moves from format {} to {FORMAT}, which earlier releases refuse",
                old.format
            );
        }
        self.advance_tip(&mut journal, tip, record.len());
        journal.unconfirmed = !journal.opening;
        let done = self.change(targets, |_| {
            let record = record.clone();
            move |node, progress| {
                node.put(Name { kind: Kind::Journal, id: tip.journal }, &[record], progress)
            }
        });
        let holders = self.conclude(&mut journal, &done)?;

        let mut roster = self.roster.write();
        roster.seats.iter_mut().flatten().for_each(|seat| seat.journal = false);
        for target in &done {
            if let Some(seat) = roster.current(target) {
                (seat.journal, seat.old_journals) = (true, true);
            }
        }
        let reshaped = roster.committed_version != version;
        (roster.broken, roster.committed_version, roster.settled_journal) =
            (false, version, Some(tip.journal));
        // Once a majority is back, another could take over by right, and going on would fork.
        roster.waived &= !roster.is_majority(holders);
        roster.metadata_len = packs.iter().map(|pack| pack.node_len()).sum();
        drop(roster);
        self.recount();
        // Until now a crash could bring back the old members, whose votes a mount would need.
        if reshaped {
            self.save_sites();
        }
        self.acknowledge(journal, holders)
    }

    /// From here on the record may be on a node, so its sequence number is spent.
    fn advance_tip(&self, journal: &mut Journal, tip: Tip, len: usize) {
        journal.tip = Some(tip);
        self.history.lock().end = tip.point().sequence;
        self.written.fetch_add(len as u64, Ordering::Relaxed);
    }

    /// Settles the last record if `done` carries it, and otherwise breaks the journal.
    fn conclude(&self, journal: &mut Journal, done: &[Target]) -> Result<Seats> {
        let holders = done.iter().map(|target| target.seat).collect();
        if let Some(tip) =
            journal.tip.filter(|_| journal.is_carried_by(&self.roster.read(), holders))
        {
            (journal.settled, journal.opening) = (tip.point(), false);
            self.damage_is_settled.store(true, Ordering::SeqCst);
            return Ok(holders);
        }
        self.roster.write().broken = true;
        self.recount();
        Err(Error::NoQuorum)
    }

    pub fn want_checkpoint(&self) {
        self.checkpoint_wanted.store(true, Ordering::SeqCst);
    }

    pub(super) fn packs(&self) -> Vec<Arc<Object>> {
        let objects = self.objects.read();
        let packs = objects.values().rev().take_while(|object| object.placement.is_none());
        packs.filter(|pack| pack.holding.lock().life == Life::Stored).cloned().collect()
    }

    /// Whether a checkpoint is called for, and has a chance.
    pub fn checkpoint_is_due(&self) -> bool {
        let packs = self.packs();
        let roster = self.roster.read();
        // A lost pack is written anew from memory, so no node needs to have it.
        let kept = packs.iter().map(|pack| *pack.holding.lock()).filter(|holding| !holding.lost);
        let ready =
            kept.fold(roster.at_least(State::Online), |seats, holding| seats.and(holding.have));
        let called_for = self.checkpoint_wanted.load(Ordering::SeqCst)
            || roster.broken
            || roster.version != roster.committed_version
            || ready.and(roster.select(|seat| !seat.journal)).count() > 0
            || packs.iter().any(|pack| pack.is_lost());
        called_for && roster.is_quorum(ready)
    }
}
