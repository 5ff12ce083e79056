//! Carrying out the operations of one thread of an import.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde_bytes::ByteBuf;

use super::executor::Executor;
use crate::control::api::import::{BLOCK, ImportOp, Outcome, Outlook, Room, digest};
use crate::control::messages::explain;
use crate::fs::{self, DatasetInfo, Error, Fs, Stale, WriteOptions};
use crate::jobs;
use crate::store::{Arrival, MemberSet};
use crate::tree::Ino;

/// About what a file takes in the metadata, which every node has.
const FILE_COST: u64 = 300;
const NOT_WHOLE: &str = "a node is offline or behind, so nothing more is deleted. Run the same command again once `gfrfs status` says healthy";
const READ_BACK: usize = 16 << 20;

/// The file that an importer has a reference to.
#[derive(Default)]
enum Open {
    #[default]
    Nothing,
    Writing(Ino),
    /// Writing it has failed, which is told at its end.
    Failed(Error),
    /// It has these names, and its source is about to be deleted.
    Held(Ino, Vec<ByteBuf>),
}

pub struct Importer {
    executor: Arc<Executor>,
    fs: Arc<Fs>,
    open: Open,
    steers_placement: bool,
    /// The members that were in use when all were last found whole.
    whole_with: Option<MemberSet>,
}

impl Importer {
    pub fn new(executor: Arc<Executor>) -> Importer {
        Importer {
            fs: executor.open.fs(),
            executor,
            open: Open::Nothing,
            steers_placement: false,
            whole_with: None,
        }
    }

    /// Lets go of the open file. A held one gets back any names that it has lost, and then this says `false`.
    fn release(&mut self, stale: &mut Stale) -> fs::Result<bool> {
        let (ino, mut gone) = match std::mem::take(&mut self.open) {
            Open::Nothing | Open::Failed(_) => return Ok(true),
            Open::Writing(ino) => (ino, Vec::new()),
            Open::Held(ino, paths) => (ino, paths),
        };
        gone.retain(|path| self.fs.imports().number(path) == Err(Error::NotFound));
        if !gone.is_empty() {
            // If this fails, the reference stays, since it may be the file's last.
            self.fs.imports().name(ino, &gone, stale).and_then(|()| self.fs.sync())?;
        }
        self.fs.names().forget(ino, 1).map(|()| gone.is_empty())
    }

    /// It looks closely only when the members in use have changed.
    fn check_nodes(&mut self) -> Result<()> {
        let store = self.fs.store();
        let in_use = Some(store.cluster().members().writable());
        ensure!(in_use == self.whole_with || jobs::await_bulk_nodes(store), NOT_WHOLE);
        self.whole_with = in_use.filter(|&it| it == store.cluster().members().writable());
        Ok(())
    }

    fn digest(&self, path: &[u8], from_bulk: bool) -> fs::Result<u64> {
        let (ino, reader) = (self.fs.imports().number(path)?, self.fs.reader());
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
        let (gain, nodes) = store.space().once_freed(&freed, files.saturating_mul(FILE_COST));
        // Cleaning and recoding will give the same room then as now.
        let now = self.fs.admission().space().free;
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
                self.release(stale)?;
                self.open = imports.begin(&path, &facts).map_or_else(Open::Failed, Open::Writing);
                return Ok(None);
            }
            ImportOp::Write(offset, bytes) => {
                // As through a mapping, it leaves the attributes alone.
                let options = WriteOptions { mapped: true, ..WriteOptions::default() };
                if let Open::Writing(ino) = self.open
                    && let Err(short) = fs.writer().write(ino, offset, &bytes, options)
                {
                    self.release(stale)?;
                    self.open = Open::Failed(short.error);
                }
                return Ok(None);
            }
            ImportOp::Finish(paths) => {
                let named = match &self.open {
                    Open::Writing(ino) => imports.name(*ino, &paths, stale),
                    Open::Failed(why) => Err(why.clone()),
                    Open::Nothing | Open::Held(..) => Err(Error::Invalid),
                };
                named.and(self.release(stale)).map(|_| Outcome::Done)
            }
            ImportOp::Directory(path, facts, adopts) => {
                imports.directory(&path, &facts, adopts, stale).map(done)
            }
            ImportOp::Link(path, more) => {
                imports.number(&path).and_then(|ino| imports.name(ino, &more, stale)).map(done)
            }
            ImportOp::Withdraw(path, facts) => imports.withdraw(&path, &facts, stale).map(done),
            ImportOp::Look(path) => imports.look(&path).map(Outcome::Found),
            ImportOp::Digest(path, false) => self.digest(&path, false).map(Outcome::Digest),
            // Its source is deleted next, and a node may have gone since all was secured.
            ImportOp::Digest(path, true) => {
                let sum = self.digest(&path, true);
                self.check_nodes()?;
                sum.map(Outcome::Digest)
            }
            ImportOp::Hold(paths) => {
                self.release(stale)?;
                let file = paths.first().map_or(Err(Error::Invalid), |path| imports.hold(path));
                file.map(|ino| self.open = Open::Held(ino, paths)).map(done)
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
                ensure!(jobs::secure(&fs)?, NOT_WHOLE);
                Ok(Outcome::Done)
            }
            ImportOp::Quotas => {
                let left = |it: DatasetInfo| {
                    Some((it.path.into(), it.settings.quota?.saturating_sub(it.used)))
                };
                Ok(Outcome::Quotas(fs.datasets().list()?.into_iter().filter_map(left).collect()))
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
