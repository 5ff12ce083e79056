//! The open filesystem. A reader's is replaced whenever the writer starts a new journal.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use crate::fs::{Fs, ReaderCache, Result};
use crate::store::{Setup, Site};
use crate::tree::Guid;

/// A writer records the progress of a job several times within this.
const LONGEST_SILENCE: Duration = Duration::from_secs(15);

pub struct CurrentFs {
    fs: RwLock<Arc<Fs>>,
    setup: Setup,
    /// The sites that a reader was opened with, and what it hands on.
    last_open: Mutex<(Vec<Site>, ReaderCache)>,
    news_at: Mutex<Option<Duration>>,
    /// The snapshot that a reader shows in place of the live files.
    shown: OnceLock<Guid>,
}

impl CurrentFs {
    pub fn open(setup: Setup) -> Result<CurrentFs> {
        let mut cache = ReaderCache::default();
        let fs = RwLock::new(Fs::open_with(&setup, &mut cache)?);
        let last_open = Mutex::new((setup.sites.clone(), cache));
        Ok(CurrentFs { fs, last_open, setup, news_at: Mutex::default(), shown: OnceLock::new() })
    }

    pub fn fs(&self) -> Arc<Fs> {
        self.fs.read().clone()
    }

    /// Has a reader that is not in use yet show only what the snapshot `name` holds of `dataset`.
    pub fn show(&self, dataset: &[u8], name: &str) -> Result<()> {
        let fs = self.fs();
        let guid = fs.snapshots_of(dataset).guid(name)?;
        fs.admission().lock().show(*self.shown.get_or_init(|| guid))
    }

    /// Brings a reader up to date.
    pub fn refresh(&self) -> Result<()> {
        self.catch_up(|_| true)
    }

    /// The same for a reader that nobody waits for, which spares the nodes that charge for requests.
    pub fn poll(&self) -> Result<()> {
        self.catch_up(|fs| fs.store().journal().may_have_news())
    }

    fn catch_up(&self, may_have_news: impl FnOnce(&Fs) -> bool) -> Result<()> {
        // No commit follows a recovery point.
        if !self.setup.settings.read_only || self.setup.settings.accept_fast_loss {
            return Ok(());
        }
        let (known, cache) = &mut *self.last_open.lock();
        let before = self.fs();
        let misses = before.store().catalog().damage().take_misses();
        let end = before.store().journal().history().end;
        let saved = (self.setup.reload)();
        // Nodes that the writer has released never hear of a later journal.
        let has_moved = saved.as_ref().is_some_and(|sites| *sites != *known);
        if !has_moved && misses.is_empty() && !may_have_news(&before) {
            return Ok(());
        }
        let is_current = if has_moved { false } else { before.committer().follow()? };
        if !is_current {
            let sites = saved.unwrap_or_else(|| before.store().sites());
            let newer =
                Fs::open_with(&Setup { sites: sites.clone(), ..self.setup.clone() }, cache)?;
            if let Some(&guid) = self.shown.get() {
                newer.admission().lock().show(guid)?;
            }
            *known = sites;
            // Freeing the older one takes a while, and must not hold the lock.
            let older = std::mem::replace(&mut *self.fs.write(), newer);
            drop(older);
        }
        let fs = self.fs();
        fs.store().catalog().damage().confirm_misses(misses);
        if !is_current || fs.store().journal().history().end != end {
            *self.news_at.lock() = Some(self.setup.runtime.now());
        }
        Ok(())
    }

    /// When a reader last took in something new.
    pub fn news_at(&self) -> Option<Duration> {
        *self.news_at.lock()
    }

    /// Whether a reader has lately seen a writer at work.
    pub fn sees_a_writer(&self) -> bool {
        self.news_at().is_some_and(|at| self.setup.runtime.now() < at + LONGEST_SILENCE)
    }
}
