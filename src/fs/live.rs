//! A filesystem with its background threads. A reader's [`Fs`] is replaced whenever the writer
//! starts a new journal, so callers ask for it each time.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, RwLock};

use super::upkeep::MENDERS;
use super::{Error, Fs, Result};
use crate::node::Buffer;
use crate::store::{Setup, Site};
use crate::tree::Ino;

const TICK: Duration = Duration::from_millis(100);
const FOLLOW: Duration = Duration::from_secs(1);

pub struct Live {
    fs: RwLock<Arc<Fs>>,
    setup: Setup,
    /// The sites that a reader was opened with.
    following: Mutex<Vec<Site>>,
    stopping: Mutex<bool>,
    wake: Condvar,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Live {
    /// Opens the volume. Nothing happens in the background until [`Live::start`].
    pub fn open(setup: Setup) -> Result<Arc<Live>> {
        let fs = RwLock::new(Arc::new(Fs::open(&setup)?));
        let following = Mutex::new(setup.sites.clone());
        let (stopping, wake, threads) = Default::default();
        Ok(Arc::new(Live { fs, setup, following, stopping, wake, threads }))
    }

    pub fn fs(&self) -> Arc<Fs> {
        self.fs.read().clone()
    }

    pub fn start(self: &Arc<Self>) -> std::io::Result<()> {
        self.repeat("watch", TICK, |live| {
            live.fs().store.watch();
            Ok(false)
        })?;
        self.repeat("notes", FOLLOW, |live| {
            live.fs().store.read_notes();
            Ok(false)
        })?;
        if self.setup.settings.read_only {
            return self.repeat("follow", FOLLOW, |live| live.refresh().map(|()| false));
        }
        self.repeat("commit", TICK, |live| live.fs().commit_if_due().map(|()| false))?;
        self.repeat("upkeep", TICK, |live| live.fs().upkeep())?;
        self.repeat("clean", TICK, |live| live.fs().clean_if_due())?;
        (0..MENDERS)
            .try_for_each(|index| self.repeat("mend", TICK, move |live| Ok(live.mend(index == 0))))
    }

    /// While users are busy, only one thread mends, and it rests for as long as it works.
    fn mend(&self, first: bool) -> bool {
        let store = self.fs().store.clone();
        let began = store.runtime().now();
        let mended = (first || !store.is_in_use()) && store.mend_next();
        if mended && store.is_in_use() {
            self.rest((store.runtime().now() - began).min(FOLLOW));
        }
        mended
    }

    /// Waits, and says whether it is time to stop.
    fn rest(&self, time: Duration) -> bool {
        let mut stopping = self.stopping.lock();
        self.wake.wait_while_for(&mut stopping, |stopping| !*stopping, time);
        *stopping
    }

    /// Runs `step` on a thread: again at once if it returns true, and otherwise after `pause`.
    fn repeat(
        self: &Arc<Self>,
        name: &'static str,
        pause: Duration,
        step: impl Fn(&Live) -> Result<bool> + Send + 'static,
    ) -> std::io::Result<()> {
        let live = self.clone();
        let thread =
            std::thread::Builder::new().name(format!("gfrfs-{name}")).spawn(move || {
                let mut result = Ok(false);
                while !live.rest(if result == Ok(true) { Duration::ZERO } else { pause }) {
                    let before = std::mem::replace(&mut result, step(&live));
                    if let Err(error) = &result
                        && result != before
                    {
                        log::error!(
                            "background work ({name}) is held up, and will be tried again: {error}"
                        );
                    }
                }
            })?;
        self.threads.lock().push(thread);
        Ok(())
    }

    /// Brings a reader up to date.
    pub fn refresh(&self) -> Result<()> {
        if !self.setup.settings.read_only {
            return Ok(());
        }
        let mut known = self.following.lock();
        let saved = (self.setup.reload)();
        // Nodes that the writer has released never hear of a later journal.
        if saved.as_ref().is_some_and(|sites| *sites != *known) || !self.fs().follow()? {
            let sites = saved.unwrap_or_else(|| self.fs().store.sites());
            let newer = Arc::new(Fs::open(&Setup { sites: sites.clone(), ..self.setup.clone() })?);
            *known = sites;
            let older = std::mem::replace(&mut *self.fs.write(), newer);
            drop(older);
        }
        Ok(())
    }

    /// [`Fs::read`], also when the writer has cleaned away the segment that a reader knew of.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Buffer> {
        match self.fs().read(ino, offset, len) {
            Err(Error::UNREADABLE) if self.setup.settings.read_only => {
                self.refresh()?;
                self.fs().read(ino, offset, len)
            }
            result => result,
        }
    }

    /// Puts everything on the nodes and stops. After an error it is still running, so that it can
    /// take in nodes that return, and this can be called again.
    pub fn close(&self) -> Result<()> {
        let fs = self.fs();
        if !fs.is_read_only() {
            fs.flush()?;
        }
        *self.stopping.lock() = true;
        self.wake.notify_all();
        for thread in self.threads.lock().drain(..) {
            if thread.join().is_err() {
                log::error!("a background thread had panicked");
            }
        }
        fs.close()
    }
}
