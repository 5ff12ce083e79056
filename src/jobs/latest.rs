//! The open filesystem. A reader's is replaced whenever the writer starts a new journal.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use crate::fs::{Fs, Legacy, Result};
use crate::store::{Setup, Site};

pub struct Latest {
    fs: RwLock<Arc<Fs>>,
    setup: Setup,
    /// The sites that a reader was opened with, and what it hands on.
    last_open: Mutex<(Vec<Site>, Legacy)>,
}

impl Latest {
    pub fn open(setup: Setup) -> Result<Latest> {
        let mut legacy = Legacy::default();
        let fs = RwLock::new(Fs::open_with(&setup, &mut legacy)?);
        Ok(Latest { fs, last_open: Mutex::new((setup.sites.clone(), legacy)), setup })
    }

    pub fn fs(&self) -> Arc<Fs> {
        self.fs.read().clone()
    }

    /// Brings a reader up to date.
    pub fn refresh(&self) -> Result<()> {
        if !self.setup.settings.read_only {
            return Ok(());
        }
        let (known, legacy) = &mut *self.last_open.lock();
        let saved = (self.setup.reload)();
        // Nodes that the writer has released never hear of a later journal.
        let has_moved = saved.as_ref().is_some_and(|sites| *sites != *known);
        let is_current = if has_moved { false } else { self.fs().committer().follow()? };
        if !is_current {
            let sites = saved.unwrap_or_else(|| self.fs().store().sites());
            let newer =
                Fs::open_with(&Setup { sites: sites.clone(), ..self.setup.clone() }, legacy)?;
            *known = sites;
            // Freeing the older one takes a while, and must not hold the lock.
            let older = std::mem::replace(&mut *self.fs.write(), newer);
            drop(older);
        }
        Ok(())
    }
}
