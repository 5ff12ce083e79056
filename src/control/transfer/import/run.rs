//! The steps of an import: what the pool has already, whether the rest fits, and the rounds of copying.

use std::collections::HashSet;
use std::sync::atomic::Ordering;

use anyhow::{Result, bail, ensure};
use indicatif::HumanBytes;
use rustix::fs::AtFlags;
use serde::Serialize;

use super::copy::{CLASH, Copier, Job, Tally, reason};
use super::forecast;
use super::parallel::in_parallel;
use super::queues::Queues;
use super::scan::{Entry, Found, Name, is_within};
use super::shift::shift;
use super::source::Stamp;
use crate::control::api::import::{ImportOp, Outcome, Room};
use crate::control::api::{dataset_for_json, path_for_json};
use crate::control::transfer::held::{Held, Session};
use crate::fs::Facts;
use crate::jobs::Report;

const AT_ONCE: usize = 1024;

#[derive(Serialize)]
pub struct Skipped {
    pub path: String,
    pub reason: String,
}

#[derive(Default, Serialize)]
pub struct Imported {
    pub files: u64,
    pub bytes: u64,
    pub skipped: Vec<Skipped>,
    pub fits: bool,
    pub lacking_bytes: u64,
    /// The dataset whose quota lacks them, if it is not the pool that does.
    pub over_quota: Option<String>,
}

pub struct Run<'a> {
    held: &'a Held<'a>,
    job: &'a Job<'a>,
    session: Session,
    directories: Vec<(Name, Stamp, Facts)>,
    queues: Queues,
    /// Those that wait for the rest: another source has one of their paths, or they have found no room.
    late: Vec<Entry>,
    /// Those that will clash, as far as sizes and times show.
    clashing: Vec<Name>,
    /// The files and bytes that the pool lacks.
    wanted: (u64, u64),
    result: Imported,
}

impl<'a> Run<'a> {
    pub fn new(
        held: &'a Held<'a>,
        job: &'a Job<'a>,
        queues: Queues,
        found: Found,
    ) -> Result<Run<'a>> {
        forecast::warn(job, &found);
        let Found { directories, mut entries, skipped } = found;
        let (late, clashing, wanted, result) = Default::default();
        let mut run = Run {
            held,
            job,
            session: held.session()?,
            directories,
            queues,
            late,
            clashing,
            wanted,
            result,
        };
        skipped.into_iter().for_each(|(name, why)| run.skip(&name, why));
        // Most filesystems keep data in about the order of its inodes.
        entries.sort_by_key(|entry| entry.stamp.id);
        entries.chunks_mut(AT_ONCE).try_for_each(|some| run.look_for(some))?;
        let over_quota = match run.session.ask(ImportOp::Quotas)? {
            Outcome::Quotas(quotas) => forecast::over_quota(job, &entries, quotas),
            other => bail!("the quotas are not known: {}", reason(other)),
        };
        for entry in entries {
            if !entry.is_shadowed && (job.moves || !entry.is_in_pool) {
                run.wanted =
                    (run.wanted.0 + entry.names.len() as u64, run.wanted.1 + entry.bytes());
            }
            run.enqueue(entry);
        }
        let room = run.room(false)?;
        run.result.lacking_bytes = run.queues.outlook().bytes.saturating_sub(room.eventually);
        if let Some((dataset, bytes)) = over_quota.filter(|it| it.1 > run.result.lacking_bytes) {
            (run.result.over_quota, run.result.lacking_bytes) =
                (Some(dataset_for_json(dataset)), bytes);
        }
        run.result.fits = run.result.lacking_bytes == 0;
        run.warn_if_tight().map(|()| run)
    }

    fn warn_if_tight(&mut self) -> Result<()> {
        let cautious = self.queues.cautious_outlook();
        let wanted = cautious.bytes + cautious.bytes / 32;
        let is_tight = matches!(self.session.ask(ImportOp::Room(cautious, false))?, Outcome::Room(it) if it.eventually < wanted);
        if self.result.fits && is_tight {
            log::warn!(
                "the fit is tight, and a file needs its room in the pool before its source goes: some may have to stay"
            );
        }
        Ok(())
    }

    fn enqueue(&mut self, entry: Entry) {
        match entry.is_shadowed {
            true => self.late.push(entry),
            false => self
                .queues
                .0
                .entry(self.job.sources[entry.names[0].0].disk.clone())
                .or_default()
                .push(entry),
        }
    }

    fn skip(&mut self, (source, path): &Name, reason: String) {
        self.result
            .skipped
            .push(Skipped { path: path_for_json(self.job.sources[*source].show(path)), reason });
    }

    fn look_for(&mut self, entries: &mut [Entry]) -> Result<()> {
        let looks = entries.iter().flat_map(|entry| self.job.paths(entry)).map(ImportOp::Look);
        let mut outcomes = self.session.call(looks.collect())?.into_iter();
        for entry in entries {
            for (name, outcome) in entry.names.iter().zip(&mut outcomes) {
                entry.is_in_pool |= !matches!(outcome, Outcome::Found(None));
                let clashes = match outcome {
                    Outcome::Found(found) => {
                        found.map_or(entry.is_shadowed, |it| !entry.stamp.resembles(&it))
                    }
                    _ => true,
                };
                self.clashing.extend(clashes.then(|| name.clone()));
            }
        }
        Ok(())
    }

    fn room(&mut self, steers: bool) -> Result<Room> {
        match self.session.ask(ImportOp::Room(self.queues.outlook(), steers))? {
            Outcome::Room(room) => Ok(room),
            other => bail!("the pool's room is not known: {}", reason(other)),
        }
    }

    pub fn forecast(mut self) -> Imported {
        std::mem::take(&mut self.clashing).iter().for_each(|name| self.skip(name, CLASH.into()));
        Imported { files: self.wanted.0, bytes: self.wanted.1, ..self.result }
    }

    /// Moves files off each disk whose node has no room at all, to the source that has most.
    fn clear_reserves(&mut self) -> Result<Vec<(Name, Stamp)>> {
        let (sources, room, mut made) = (self.job.sources, self.room(false)?, Vec::new());
        let rooms = Vec::from_iter(sources.iter().map(|it| self.queues.0[&it.disk].room(&room)));
        let mut spare = Vec::new();
        for (source, room) in sources.iter().zip(&rooms) {
            spare.push(room.map_or(source.free()?, |it| it.0) / 2);
        }
        for (disk, queue) in &mut self.queues.0 {
            // A little more than it lacks gives the first round a start.
            let mut wanted = queue
                .room(&room)
                .filter(|it| it.0 == 0)
                .map_or(0, |(_, lacking)| lacking + lacking / 4 + (1 << 20));
            let mut shifted = Vec::new();
            for _ in 0..if wanted > 0 { queue.len() } else { 0 } {
                let Some(mut entry) = queue.pop() else { break };
                let others = (0..sources.len()).filter(|&at| sources[at].disk != *disk);
                let to =
                    others.max_by_key(|&at| spare[at]).filter(|&at| spare[at] >= entry.allocated);
                let can_go = wanted > 0
                    && entry.stamp.is(libc::S_IFREG)
                    && entry.stamp.links == 1
                    && entry.frees() > 0;
                let mut dirs = Vec::new();
                let result = to.filter(|_| can_go).map(|to| {
                    (to, shift(&entry, &sources[entry.names[0].0], &sources[to], &mut dirs))
                });
                made.extend(to.into_iter().flat_map(|to| {
                    dirs.iter().map(move |(path, stamp)| ((to, path.clone()), *stamp))
                }));
                match result {
                    Some((to, Ok(stamp))) => {
                        (spare[to], wanted) =
                            (spare[to] - entry.allocated, wanted.saturating_sub(entry.allocated));
                        (entry.names[0].0, entry.stamp) = (to, stamp);
                        shifted.push(entry);
                    }
                    result => {
                        if let Some((_, Err(error))) = result {
                            log::debug!("a file stays on its full disk for now: {error}");
                        }
                        queue.push(entry);
                    }
                }
            }
            self.late.extend(shifted);
        }
        std::mem::take(&mut self.late).into_iter().for_each(|entry| self.enqueue(entry));
        Ok(made)
    }

    /// Returns those that could not be made.
    fn make_directories(&mut self) -> Result<HashSet<Vec<u8>>> {
        let into = self.job.into;
        let uid = rustix::process::geteuid().as_raw();
        let (gid, mtime) =
            (rustix::process::getegid().as_raw(), std::time::SystemTime::now().into());
        for (end, _) in into.iter().enumerate().filter(|(_, byte)| **byte == b'/') {
            let facts = Facts { mode: libc::S_IFDIR | 0o755, uid, gid, mtime, ..Facts::default() };
            self.session.ask(ImportOp::Directory(into[..end].to_vec().into(), facts, false))?;
        }
        let (directories, mut seen, mut failed) =
            (std::mem::take(&mut self.directories), HashSet::new(), HashSet::new());
        for some in directories.chunks(AT_ONCE) {
            let make = |((_, path), _, facts): &(Name, _, Facts)| {
                ImportOp::Directory(self.job.path(path), facts.clone(), seen.insert(path.clone()))
            };
            let outcomes = self.session.call(some.iter().map(make).collect())?;
            for ((name, ..), outcome) in
                some.iter().zip(outcomes).filter(|it| !matches!(it.1, Outcome::Done))
            {
                ensure!(
                    !matches!(outcome, Outcome::Full),
                    "the pool has no room to begin; free a little on its fullest disk"
                );
                ensure!(!name.1.is_empty(), "cannot import into that place: {}", reason(outcome));
                if !is_within(&name.1, &failed) {
                    self.skip(name, reason(outcome));
                }
                failed.insert(name.1.clone());
            }
        }
        self.directories = directories;
        Ok(failed)
    }

    fn count(&mut self, tally: Tally, is_last_try: bool) {
        for copied in tally.copied.iter().filter(|it| it.is_new || self.job.moves) {
            self.result.files += copied.entry.names.len() as u64;
            self.result.bytes += copied.entry.bytes();
        }
        let mut skipped = tally.skipped;
        match is_last_try {
            true => skipped
                .extend(tally.without_room.into_iter().map(|entry| (entry, reason(Outcome::Full)))),
            false => self.late.extend(tally.without_room),
        }
        skipped.iter().for_each(|(entry, why)| {
            entry.names.iter().for_each(|name| self.skip(name, why.clone()))
        });
    }

    /// Copies each list on a thread of its own, and then, in a move, deletes what is safe.
    fn round(&mut self, lists: Vec<Vec<Entry>>, is_last_try: bool, report: Report) -> Result<()> {
        let (held, job, total) = (self.held, self.job, self.wanted.1);
        let tick = &mut || {
            report(job.done.load(Ordering::Relaxed), total);
        };
        let mut tallies =
            in_parallel(lists, tick, |list| Copier::new(held.session()?, job).copy(list))?;
        if job.moves && tallies.iter().any(|tally| !tally.copied.is_empty()) {
            self.session.ask(ImportOp::Secure)?;
            let lists = tallies.iter_mut().map(|tally| std::mem::take(&mut tally.copied)).collect();
            tallies.extend(in_parallel(lists, tick, |list| {
                Copier::new(held.session()?, job).release(list)
            })?);
        }
        tick();
        tallies.into_iter().for_each(|tally| self.count(tally, is_last_try));
        Ok(())
    }

    /// Removes the directories that a move has emptied, but for the tops.
    fn remove_directories(&self, made: Vec<(Name, Stamp)>, failed: &HashSet<Vec<u8>>) {
        let mut all = Vec::from_iter(
            self.directories.iter().map(|(name, stamp, _)| (name.clone(), *stamp)).chain(made),
        );
        all.retain(|((_, path), _)| {
            !path.is_empty() && path != b"lost+found" && !failed.contains(path)
        });
        all.sort_by_key(|((_, path), _)| std::cmp::Reverse(path.len()));
        for ((source, path), stamp) in all {
            if let Err(error) = self.job.sources[source].remove(&path, stamp.id, AtFlags::REMOVEDIR)
            {
                log::debug!("the directory \"{}\" stays: {error}", path.escape_ascii());
            }
        }
    }

    pub fn carry_out(mut self, report: Report) -> Result<Imported> {
        let lacking = HumanBytes(self.result.lacking_bytes);
        if !self.result.fits && self.job.moves {
            return Ok(self.result);
        } else if !self.result.fits {
            log::warn!(
                "this may not fit: {lacking} of room is lacking, unless it compresses or is zeros"
            );
        }
        let made = if self.job.moves { self.clear_reserves()? } else { Vec::new() };
        self.room(true)?;
        let failed = self.make_directories()?;
        let is_wanted =
            |entry: &Entry| !entry.names.iter().all(|(_, path)| is_within(path, &failed));
        let all = self.queues.all().into_iter().flatten().chain(std::mem::take(&mut self.late));
        Vec::from_iter(all.filter(is_wanted)).into_iter().for_each(|entry| self.enqueue(entry));
        while !self.queues.is_empty() {
            let room = self.room(true)?;
            let lists = if self.job.moves { self.queues.round(&room) } else { self.queues.all() };
            self.round(lists, false, report)?;
        }
        // Each that has found no room may make some for the next.
        let (shadowed, large): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.late).into_iter().partition(|it| it.is_shadowed);
        for entry in large {
            if self.job.moves && entry.bytes() <= self.room(true)?.now {
                self.round(vec![vec![entry]], true, report)?;
            } else {
                self.count(Tally { without_room: vec![entry], ..Tally::default() }, true);
            }
        }
        self.round(vec![shadowed], true, report)?;
        if self.job.moves {
            self.session.ask(ImportOp::Secure)?;
            self.remove_directories(made, &failed);
        }
        self.session.ask(ImportOp::Sync)?;
        Ok(self.result)
    }
}
