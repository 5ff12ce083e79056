//! Carrying out the operations of one thread of an import.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde_bytes::ByteBuf;

use super::executor::Executor;
use crate::control::api::import::{BLOCK, ImportOp, Outcome, Outlook, Room, digest};
use crate::control::messages::explain;
use crate::fs::{self, Error, Fs, Stale, WriteOptions};
use crate::jobs;
use crate::store::Arrival;
use crate::tree::Ino;

/// About what a file takes in the metadata, which every node has.
const FILE_COST: u64 = 300;
const READ_BACK: usize = 16 << 20;

pub struct Importer {
    executor: Arc<Executor>,
    fs: Arc<Fs>,
    /// The file that is being written, and what has gone wrong with it.
    open: Option<Ino>,
    failure: Option<Error>,
    /// The names of that file, if it is only being held.
    held: Vec<ByteBuf>,
    steers_placement: bool,
}

impl Importer {
    pub fn new(executor: Arc<Executor>) -> Importer {
        Importer {
            fs: executor.open.fs(),
            executor,
            open: None,
            failure: None,
            held: Vec::new(),
            steers_placement: false,
        }
    }

    fn close(&mut self) -> fs::Result<()> {
        self.failure = None;
        self.open.take().map_or(Ok(()), |ino| self.fs.names().forget(ino, 1))
    }

    /// Says whether the held file has kept its names.
    fn release(&mut self, stale: &mut Stale) -> fs::Result<bool> {
        let mut gone = std::mem::take(&mut self.held);
        gone.retain(|path| self.fs.imports().look(path) == Ok(None));
        if let Some(ino) = self.open.filter(|_| !gone.is_empty()) {
            self.fs.imports().name(ino, &gone, stale).and_then(|()| self.fs.sync())?;
        }
        self.close().map(|()| gone.is_empty())
    }

    fn number(&self, path: &[u8]) -> fs::Result<Ino> {
        Ok(self.fs.imports().look(path)?.ok_or(Error::NotFound)?.0)
    }

    fn digest(&self, path: &[u8], from_bulk: bool) -> fs::Result<u64> {
        let (ino, reader) = (self.number(path)?, self.fs.reader());
        let (mut at, mut sum) = (0, 0u64);
        loop {
            at = match reader.seek(ino, at, false) {
                Err(Error::PastEnd) => return Ok(sum),
                found => found? / BLOCK as u64 * BLOCK as u64,
            };
            let bytes = if from_bulk {
                reader.read_back(ino, at, READ_BACK)
            } else {
                reader.read(ino, at, READ_BACK)
            }?;
            sum = sum.wrapping_add(digest(at, &bytes));
            at += READ_BACK as u64;
        }
    }

    fn room(&mut self, Outlook { files, bytes, freed }: Outlook, steers: bool) -> Room {
        let store = self.fs.store();
        store.prober().refresh_space();
        let (eventually, nodes) = store.space().once_freed(&freed, files.saturating_mul(FILE_COST));
        let now = self.fs.admission().space().free;
        // Cleaning and recoding will give the same room then as now.
        let gain = eventually as i128 - store.space().once_freed(&Default::default(), 0).0 as i128;
        if steers {
            self.steers_placement = true;
            store.cluster().expect(Some(Arrival { bytes, freed }));
        }
        Room { now, eventually: (i128::from(now) + gain).clamp(0, u64::MAX.into()) as u64, nodes }
    }

    /// `None` for one that has no outcome.
    fn step(&mut self, op: ImportOp, stale: &mut Stale) -> Result<Option<fs::Result<Outcome>>> {
        let fs = self.fs.clone();
        let (imports, done) = (fs.imports(), |()| Outcome::Done);
        Ok(Some(match op {
            ImportOp::Begin(path, facts) => {
                self.close()?;
                (self.open, self.failure) = imports
                    .begin(&path, &facts)
                    .map_or_else(|why| (None, Some(why)), |ino| (Some(ino), None));
                return Ok(None);
            }
            ImportOp::Write(offset, bytes) => {
                if let (Some(ino), None) = (self.open, &self.failure) {
                    // As through a mapping, it leaves the attributes alone.
                    let options = WriteOptions { mapped: true, ..WriteOptions::default() };
                    self.failure =
                        fs.writer().write(ino, offset, &bytes, options).err().map(|it| it.error);
                }
                return Ok(None);
            }
            ImportOp::Finish(paths) => {
                let file = self.failure.take().map_or(self.open.ok_or(Error::Invalid), Err);
                file.and_then(|ino| imports.name(ino, &paths, stale)).and(self.close()).map(done)
            }
            ImportOp::Directory(path, facts, adopts) => {
                imports.directory(&path, &facts, adopts, stale).map(done)
            }
            ImportOp::Link(path, more) => {
                self.number(&path).and_then(|ino| imports.name(ino, &more, stale)).map(done)
            }
            ImportOp::Withdraw(path, facts) => imports.withdraw(&path, &facts, stale).map(done),
            ImportOp::Look(path) => {
                imports.look(&path).map(|found| Outcome::Found(found.map(|it| it.1)))
            }
            ImportOp::Digest(path, from_bulk) => self.digest(&path, from_bulk).map(Outcome::Digest),
            ImportOp::Hold(paths) => {
                self.release(stale)?;
                let file = paths.first().map_or(Err(Error::Invalid), |path| imports.hold(path));
                file.map(|ino| (self.open, self.held) = (Some(ino), paths)).map(done)
            }
            ImportOp::Release => {
                ensure!(
                    self.release(stale)?,
                    "deleting a file in a source has deleted it in the pool too, and it has been put back. \
                     Give the disks themselves as sources, and no union or share that shows the pool"
                );
                Ok(Outcome::Done)
            }
            ImportOp::Sync => Ok(fs.sync().map(done)?),
            ImportOp::Secure => {
                ensure!(
                    jobs::secure(&fs)?,
                    "a node is offline or behind, so nothing more is deleted. Run the same command again once `gfrfs status` says healthy"
                );
                Ok(Outcome::Done)
            }
            ImportOp::Room(outlook, steers) => Ok(Outcome::Room(self.room(outlook, steers))),
        }))
    }

    fn steps(&mut self, ops: Vec<ImportOp>, stale: &mut Stale) -> Result<Vec<Outcome>> {
        let mut outcomes = Vec::new();
        for op in ops {
            outcomes.push(match self.step(op, stale)? {
                None => continue,
                Some(Ok(outcome)) => outcome,
                Some(Err(Error::NoSpace)) => Outcome::Full,
                Some(Err(error @ Error::NO_QUORUM)) => return Err(error.into()),
                Some(Err(Error::Exists)) => {
                    Outcome::Failed("the pool has something else at its path".into())
                }
                Some(Err(error)) => Outcome::Failed(explain(&error.into())),
            });
        }
        Ok(outcomes)
    }

    pub fn run(&mut self, ops: Vec<ImportOp>) -> Result<Vec<Outcome>> {
        let mut stale = Stale::default();
        let outcomes = self.steps(ops, &mut stale);
        let kernel = self
            .executor
            .kernel
            .lock()
            .clone()
            .filter(|_| !stale.inodes.is_empty() || !stale.names.is_empty());
        kernel
            .map_or(Ok(()), |kernel| kernel.forget(&stale))
            .context("programs may not see the new files until the volume is mounted again")?;
        outcomes
    }
}

impl Drop for Importer {
    fn drop(&mut self) {
        if self.steers_placement {
            self.fs.store().cluster().expect(None);
        }
        if let Err(error) = self.release(&mut Stale::default()) {
            log::warn!("cannot let go of a file that was being imported: {error}");
        }
    }
}
