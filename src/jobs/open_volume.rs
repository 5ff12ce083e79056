//! A filesystem with its background work.

use std::sync::Arc;
use std::time::Duration;

use super::current_fs::CurrentFs;
use super::scheduler::Scheduler;
use super::workers;
use crate::fs::{Error, Fs, Result};
use crate::node::Buffer;
use crate::store::Setup;
use crate::tree::Ino;

/// How often a reader tries a read again while the writer keeps changing the volume.
const REREADS: usize = 20;

pub struct OpenVolume {
    latest: Arc<CurrentFs>,
    scheduler: Scheduler,
}

impl OpenVolume {
    /// Opens the volume. Nothing happens in the background until [`OpenVolume::start`].
    pub fn open(setup: Setup) -> Result<Arc<OpenVolume>> {
        Ok(Arc::new(OpenVolume {
            latest: Arc::new(CurrentFs::open(setup)?),
            scheduler: Scheduler::default(),
        }))
    }

    /// A reader's may be another one each time.
    pub fn fs(&self) -> Arc<Fs> {
        self.latest.fs()
    }

    /// As [`CurrentFs::show`].
    pub fn show(&self, dataset: &[u8], name: &str) -> Result<()> {
        self.latest.show(dataset, name)
    }

    pub fn start(&self) -> std::io::Result<()> {
        for worker in workers::all(&self.latest) {
            self.scheduler.start(worker, self.latest.clone())?;
        }
        Ok(())
    }

    /// Brings a reader up to date.
    pub fn refresh(&self) -> Result<()> {
        self.latest.refresh()
    }

    /// When a reader last took in something new, by the runtime's clock.
    pub fn news_at(&self) -> Option<Duration> {
        self.latest.news_at()
    }

    /// Whether a reader has lately seen a writer at work.
    pub fn sees_a_writer(&self) -> bool {
        self.latest.sees_a_writer()
    }

    /// Reads a file, also when the writer has cleaned away the segment that a reader knew of.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Buffer> {
        self.fs()
            .reader()
            .read(ino, offset, len)
            .or_else(|error| self.reread(error, ino, offset, len))
    }

    /// What follows a read that has failed with `error`.
    pub fn reread(&self, error: Error, ino: Ino, offset: u64, len: usize) -> Result<Buffer> {
        if error != Error::UNREADABLE || !self.fs().is_read_only() {
            return Err(error);
        }
        // A busy writer may move the data again before it is read.
        self.refresh()?;
        for _ in 0..REREADS {
            let known = self.news_at();
            match self.fs().reader().read(ino, offset, len) {
                Err(Error::UNREADABLE) => self.refresh()?,
                result => return result,
            }
            if self.news_at() == known {
                break;
            }
        }
        Err(error)
    }

    /// Puts everything on the nodes and stops. After an error it is still running, so that it can
    /// take in nodes that return, and this can be called again.
    pub fn close(&self) -> Result<()> {
        let fs = self.fs();
        if !fs.is_read_only() {
            fs.drain()?;
        }
        self.scheduler.stop();
        fs.store().journal().anchor().await_last_commit();
        fs.update_rollback_anchor();
        fs.close()
    }
}
