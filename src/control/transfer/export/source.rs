//! The volume that is exported, as of one commit, also while a writer goes on.
//!
//! The tree is read once and never follows the writer. Cleaning may move its data, so a file that
//! has not changed since is also looked for in the volume as it is now. One that has changed is not.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, bail};

use crate::fs::{Attr, Error, Fs};
use crate::jobs::OpenVolume;
use crate::node::Buffer;
use crate::store::Setup;
use crate::tree::Ino;

pub struct Source {
    pub fs: Fs,
    /// The top of the dataset that paths start from.
    top: Ino,
    setup: Setup,
    /// Opened once a read has failed.
    current: Option<Arc<OpenVolume>>,
}

impl Source {
    pub fn open(setup: Setup, dataset: &[u8]) -> Result<Source> {
        let fs = Fs::open(&setup)?;
        Ok(Source { top: fs.datasets().top(dataset)?, fs, setup, current: None })
    }

    pub fn find(&self, names: &[&[u8]]) -> crate::fs::Result<Attr> {
        names.iter().try_fold(self.fs.attributes().attr(self.top)?, |dir, name| {
            self.fs.names().lookup(dir.ino, name)
        })
    }

    pub fn entries(&self, dir: Ino) -> Result<Vec<(Vec<u8>, Attr)>> {
        let mut entries = Vec::new();
        // The first two cookies are `.` and `..`.
        self.fs.names().list(dir, 2, false, |entry| {
            entries.push((entry.name.to_vec(), entry.attr));
            true
        })?;
        Ok(entries)
    }

    /// The first run of a file's data from `offset` on.
    pub fn next_data(&self, ino: Ino, offset: u64) -> Result<Option<Range<u64>>> {
        let start = match self.fs.reader().seek(ino, offset, false) {
            Err(Error::PastEnd) => return Ok(None),
            start => start?,
        };
        Ok(Some(start..self.fs.reader().seek(ino, start, true)?))
    }

    fn current(&mut self) -> Result<Arc<OpenVolume>> {
        if let Some(current) = &self.current {
            return Ok(current.clone());
        }
        let sites = (self.setup.reload)().unwrap_or_else(|| self.setup.sites.clone());
        Ok(self.current.insert(OpenVolume::open(Setup { sites, ..self.setup.clone() })?).clone())
    }

    /// Reports the files that were missed on the nodes, but for those that a writer has deleted.
    pub fn report_missing(&mut self) -> Result<()> {
        let misses = self.fs.store().catalog().damage().take_misses();
        if !misses.is_empty() || self.current.is_some() {
            let current = self.current()?;
            current.refresh()?;
            current.fs().store().catalog().damage().confirm_misses(misses);
        }
        Ok(())
    }

    /// The bytes that `file` had at that commit, or `None` if they are damaged.
    pub fn read(&mut self, file: &Attr, offset: u64, len: u64) -> Result<Option<Buffer>> {
        // Every change to a file moves its ctime.
        let is_unchanged =
            |current: &OpenVolume| current.fs().attributes().attr(file.ino).as_ref() == Ok(file);
        if !self.current.as_deref().is_some_and(is_unchanged) {
            match self.fs.reader().read(file.ino, offset, len as usize) {
                Err(Error::UNREADABLE) => {}
                bytes => return Ok(Some(bytes?)),
            }
        }
        let current = &self.current()?;
        // A read that fails catches up with the writer, so the file is looked at afterwards.
        let bytes = current.read(file.ino, offset, len as usize);
        if !is_unchanged(current) {
            // The cleaner may have spared this part.
            return match self.fs.reader().read(file.ino, offset, len as usize) {
                Err(Error::UNREADABLE) => bail!(
                    "it was changed or deleted during the export, and its earlier data is gone; \
                     export a snapshot, or unmount first"
                ),
                bytes => Ok(Some(bytes?)),
            };
        }
        match bytes {
            Err(Error::UNREADABLE) => Ok(None),
            bytes => Ok(Some(bytes?)),
        }
    }
}
