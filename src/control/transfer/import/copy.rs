//! Copying the files of one disk, and deleting them there once they are safe.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use rustix::fs::AtFlags;
use serde_bytes::ByteBuf;

use super::scan::Entry;
use super::source::{Opened, Source};
use crate::control::api::import::{BLOCK, ImportOp, Outcome, digest, is_zeros};
use crate::control::transfer::held::Session;
use crate::fs::{Facts, join};

/// The operations go to the volume once they have so many bytes, or are so many.
const BATCH: (usize, usize) = (4 << 20, 2048);
pub const CLASH: &str = "another source, or the pool, has a different file at its path";

/// A file that is whole in the pool.
pub struct Copied {
    pub entry: Entry,
    facts: Facts,
    /// That of the source's data, if it has been read.
    digest: u64,
    pub is_new: bool,
}

/// What has become of some files.
#[derive(Default)]
pub struct Tally {
    pub copied: Vec<Copied>,
    pub without_room: Vec<Entry>,
    pub skipped: Vec<(Entry, String)>,
}

impl Tally {
    fn add(&mut self, copied: Copied, outcome: Outcome) {
        match outcome {
            Outcome::Done => self.copied.push(copied),
            Outcome::Full => self.without_room.push(copied.entry),
            other => self.skipped.push((copied.entry, reason(other))),
        }
    }
}

pub fn reason(outcome: Outcome) -> String {
    match outcome {
        Outcome::Failed(why) => why,
        Outcome::Full => "the pool has no room for it".into(),
        _ => CLASH.into(),
    }
}

/// The runs of blocks in a piece that are not all zeros.
fn writes(offset: u64, bytes: Vec<u8>) -> Vec<ImportOp> {
    let zeros = Vec::from_iter(bytes.chunks(BLOCK).map(is_zeros));
    if !zeros.contains(&true) {
        return vec![ImportOp::Write(offset, bytes.into())];
    }
    let (mut at, mut ops) = (0, Vec::new());
    for run in zeros.chunk_by(PartialEq::eq) {
        let end = bytes.len().min(at + run.len() * BLOCK);
        ops.extend(
            (!run[0]).then(|| ImportOp::Write(offset + at as u64, ByteBuf::from(&bytes[at..end]))),
        );
        at = end;
    }
    ops
}

/// The outer error is the volume's, and the inner one that of a file.
type ForFile<T> = Result<io::Result<T>>;

macro_rules! for_file {
    ($result:expr) => {
        match $result {
            Ok(value) => value,
            Err(error) => return Ok(Err(error)),
        }
    };
}

pub struct Copier<'a> {
    session: Session,
    job: &'a Job<'a>,
    ops: Vec<ImportOp>,
    bytes: usize,
    /// Those whose last operation is among `ops`.
    finishing: Vec<Copied>,
    tally: Tally,
}

/// What all threads share.
pub struct Job<'a> {
    pub sources: &'a [Source],
    pub into: &'a [u8],
    pub moves: bool,
    pub done: AtomicU64,
}

impl Job<'_> {
    pub fn path(&self, path: &[u8]) -> ByteBuf {
        join(self.into, path).into()
    }

    pub fn paths(&self, entry: &Entry) -> Vec<ByteBuf> {
        entry.names.iter().map(|(_, path)| self.path(path)).collect()
    }

    fn open(&self, entry: &Entry) -> io::Result<Opened> {
        let (source, path) = &entry.names[0];
        self.sources[*source].file(path, entry.stamp)
    }

    /// Deletes all its names, unless it has changed. A failure says whether it may have.
    fn delete(&self, Copied { entry, digest, .. }: &Copied) -> Result<(), (io::Error, bool)> {
        let checked = self.open(entry).and_then(|opened| {
            opened.exclude_writers().and_then(|()| opened.check_unchanged())?;
            if self.sources[entry.names[0].0].hides_writes {
                opened.check_data(*digest)?;
            }
            Ok(opened)
        });
        let _lease = checked.map_err(|error| (error, true))?;
        let remove = |(source, path): &(usize, Vec<u8>)| {
            self.sources[*source].remove(path, entry.stamp.id, AtFlags::empty())
        };
        entry.names.iter().try_for_each(remove).map_err(|error| (error, false))
    }
}

impl<'a> Copier<'a> {
    pub fn new(session: Session, job: &'a Job<'a>) -> Copier<'a> {
        Copier {
            session,
            job,
            ops: Vec::new(),
            bytes: 0,
            finishing: Vec::new(),
            tally: Tally::default(),
        }
    }

    fn flush(&mut self) -> Result<()> {
        self.bytes = 0;
        let outcomes = self.session.call(std::mem::take(&mut self.ops))?;
        self.finishing
            .drain(..)
            .zip(outcomes)
            .for_each(|(copied, outcome)| self.tally.add(copied, outcome));
        Ok(())
    }

    fn flush_if_full(&mut self) -> Result<()> {
        if self.bytes >= BATCH.0 || self.ops.len() >= BATCH.1 { self.flush() } else { Ok(()) }
    }

    /// Returns the digest of its data. With `sends`, that goes to the file that has been begun.
    fn read(&mut self, opened: &Opened, sends: bool) -> ForFile<u64> {
        let (mut at, mut sum) = (0, 0u64);
        while let Some((offset, bytes)) = for_file!(opened.piece(at)) {
            at = offset + bytes.len() as u64;
            if self.job.moves || !sends {
                sum = sum.wrapping_add(digest(offset, &bytes));
            }
            if sends {
                self.job.done.fetch_add(bytes.len() as u64, Ordering::Relaxed);
                self.bytes += bytes.len();
                self.ops.extend(writes(offset, bytes));
                self.flush_if_full()?;
            }
        }
        Ok(opened.check_unchanged().map(|()| sum))
    }

    /// Leaves the operation that names the file last among those that wait.
    fn write(&mut self, entry: &Entry, opened: &Opened, facts: &Facts) -> ForFile<u64> {
        self.ops.push(ImportOp::Begin(self.job.path(&entry.names[0].1), facts.clone()));
        let sum = for_file!(self.read(opened, true)?);
        self.ops.push(ImportOp::Finish(self.job.paths(entry)));
        Ok(Ok(sum))
    }

    /// Takes what the pool has at its paths for its copy, if that is one, and adds any names that are missing.
    /// `None` if the pool has nothing there.
    fn adopt(&mut self, entry: &Entry, opened: &Opened, facts: &Facts) -> ForFile<Option<u64>> {
        self.flush()?;
        let paths = self.job.paths(entry);
        let (mut there, mut missing) = (Vec::new(), Vec::new());
        let looks = paths.iter().cloned().map(ImportOp::Look).collect();
        for (path, found) in paths.into_iter().zip(self.session.call(looks)?) {
            match found {
                Outcome::Found(None) => missing.push(path),
                Outcome::Found(Some(found)) if found == *facts => there.push(path),
                other => return Ok(Err(io::Error::other(reason(other)))),
            }
        }
        let Some(first) = there.first().cloned() else { return Ok(Ok(None)) };
        // As rsync does, a plain copy that is run again goes by the size and the time.
        let is_trusted = !self.job.moves && !entry.is_shadowed && missing.is_empty();
        let sum = if is_trusted { 0 } else { for_file!(self.read(opened, false)?) };
        let digests =
            there.into_iter().filter(|_| !is_trusted).map(|path| ImportOp::Digest(path, false));
        let link = (!missing.is_empty()).then_some(ImportOp::Link(first, missing));
        for op in digests.chain(link) {
            match self.session.ask(op)? {
                Outcome::Done => {}
                Outcome::Digest(found) if found == sum => {}
                other => return Ok(Err(io::Error::other(reason(other)))),
            }
        }
        Ok(Ok(Some(sum)))
    }

    /// Its facts, its digest, and whether the pool lacked it.
    fn copy_one(&mut self, entry: &Entry) -> ForFile<(Facts, u64, bool)> {
        let opened = for_file!(self.job.open(entry));
        // A page that is mapped and dirty already changes no time when it is written to again.
        if self.job.moves {
            for_file!(opened.check_no_writers());
        }
        let facts = for_file!(opened.facts());
        if (entry.is_in_pool || entry.is_shadowed)
            && let Some(sum) = for_file!(self.adopt(entry, &opened, &facts)?)
        {
            return Ok(Ok((facts, sum, false)));
        }
        Ok(self.write(entry, &opened, &facts)?.map(|sum| (facts, sum, true)))
    }

    pub fn copy(mut self, entries: Vec<Entry>) -> Result<Tally> {
        for entry in entries {
            match self.copy_one(&entry)? {
                Ok((facts, digest, is_new)) => {
                    let list = if is_new { &mut self.finishing } else { &mut self.tally.copied };
                    list.push(Copied { entry, facts, digest, is_new });
                }
                Err(error) => self.tally.skipped.push((entry, error.to_string())),
            }
            self.flush_if_full()?;
        }
        self.flush().map(|()| self.tally)
    }

    /// Deletes the sources of those whose copies the bulk nodes give back whole.
    pub fn release(mut self, all: Vec<Copied>) -> Result<Tally> {
        for copied in all {
            let paths = self.job.paths(&copied.entry);
            let looks = paths.iter().cloned().map(ImportOp::Look);
            let checks = [ImportOp::Hold(paths.clone())]
                .into_iter()
                .chain(looks)
                .chain([ImportOp::Digest(paths[0].clone(), true)]);
            let is_right = |outcome: &Outcome| match outcome {
                Outcome::Done => true,
                Outcome::Found(found) => found.as_ref() == Some(&copied.facts),
                outcome => matches!(outcome, Outcome::Digest(sum) if *sum == copied.digest),
            };
            let failure =
                match self.session.call(checks.collect())?.into_iter().find(|it| !is_right(it)) {
                    Some(Outcome::Failed(why)) => {
                        Some((format!("its copy cannot be read back: {why}"), true))
                    }
                    Some(_) => Some(("its copy in the pool has changed meanwhile".into(), false)),
                    None => self
                        .job
                        .delete(&copied)
                        .err()
                        .map(|(error, is_stale)| (error.to_string(), is_stale)),
                };
            self.session.ask(ImportOp::Release)?;
            let Some((why, is_stale)) = failure else {
                self.tally.copied.push(copied);
                continue;
            };
            // The next run would take a stale copy for another file. It stays if the source has lost its own.
            if is_stale
                && copied.is_new
                && self.job.sources[copied.entry.names[0].0].has(&copied.entry.names[0].1)
            {
                self.session.call(
                    paths
                        .into_iter()
                        .map(|path| ImportOp::Withdraw(path, copied.facts.clone()))
                        .collect(),
                )?;
            }
            self.tally.skipped.push((copied.entry, why));
        }
        Ok(self.tally)
    }
}
