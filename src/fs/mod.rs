//! The filesystem's operations, with no knowledge of FUSE.
//!
//! Each folder is a part whose state one type owns, and imports only from those before it: `log`,
//! `state`, `cache`, `commit`, `gc`, `space`, `ops`. [`Fs`] wires them together, and to the store. It starts no
//! loop: `jobs` drives it.
//!
//! Locks are taken in this order: the cleaner, the committer, the state, and then the store's.

mod cache;
mod commit;
mod error;
mod gc;
mod log;
mod ops;
mod space;
mod state;

use std::sync::Arc;
use std::time::Duration;

pub use error::{DatasetFault, Error, Held, ReplicaFault, Result};
#[cfg(test)]
pub use gc::Effort;
pub use gc::Shares;
pub use ops::{
    Allocate, Change, Changes, DatasetInfo, DatasetSetting, Difference, Keep, Listed, MAX_NAME,
    Naming, NewFile, Period, Quota, Read, RenameRule, Rotation, SetTime, ShortWrite, SnapshotInfo,
    Stale, Whiteout, WriteOptions, XattrRule,
};
pub use ops::{Facts, News, Offer, Outgoing, Published, Receiver, Version, join, path_names};
#[cfg(any(test, fuzzing))]
pub use ops::{Header, try_items};
pub use space::CancelToken;
pub use state::{Attr, SNAPSHOTS, is_snapshots, is_top, snapshots_of};

use self::cache::ReadCache;
use self::commit::{Committer, Loaded, Packs, Recovered, recover};
use self::gc::{Cleaner, Flusher, UsageCounter};
use self::log::{DataLog, Tail};
use self::ops::{
    Attributes, DamagedFiles, Datasets, Imports, Names, Reader, Snapshots, Targets, Writer,
};
use self::space::Admission;
use self::state::{FsState, SharedState};
use crate::format::PolicyRecord;
use crate::store::{self, NewJournal, Opened, Opening, Reach, Refusal, Setup, Store};
use crate::tree::{Inode, Time, Tree};

/// An open can lose a race with a live writer, which is over in a moment.
const ATTEMPTS: usize = 4;
/// What an unmount has not deleted by then, the next mount finds.
const LAST_DELETES: Duration = Duration::from_secs(10);

/// What a reader hands on to the one that opens the writer's next journal.
#[derive(Default)]
pub struct ReaderCache {
    /// The last to be opened with it.
    fs: Option<Arc<Fs>>,
    loaded: Loaded,
}

pub struct Fs {
    store: Arc<Store>,
    committer: Arc<Committer>,
    cleaner: Arc<Cleaner>,
    cache: Arc<ReadCache>,
    admission: Admission,
    usage: UsageCounter,
    reader: Reader,
    damaged: DamagedFiles,
}

impl Fs {
    fn wire(store: Arc<Store>, tree: (Tree, u64), tail: Tail, packs: Packs) -> Fs {
        let state = Arc::new(SharedState::new(FsState::new(
            store.runtime().clone(),
            tree,
            DataLog::new(store.clone(), tail),
        )));
        let committer = Arc::new(Committer::new(store.clone(), state.clone(), packs));
        let cache = Arc::new(ReadCache::new(store.clone(), state.clone()));
        let cleaner =
            Arc::new(Cleaner::new(store.clone(), state.clone(), committer.clone(), cache.clone()));
        let admission = Admission::new(
            store.clone(),
            state.clone(),
            committer.clone(),
            cleaner.clone(),
            cache.clone(),
        );
        let usage = UsageCounter::new(store.runtime().clone(), state.clone());
        let reader = Reader::new(store.clone(), state, cache.clone());
        Fs {
            store,
            committer,
            cleaner,
            cache,
            admission,
            usage,
            reader,
            damaged: DamagedFiles::default(),
        }
    }

    /// Makes a volume on empty sites, with a root directory that belongs to `uid` and `gid`.
    pub fn create(setup: Setup, policy: PolicyRecord, uid: u32, gid: u32) -> Result<Fs> {
        let root = Inode::new(libc::S_IFDIR | 0o755, uid, gid, setup.runtime.wall_clock().into());
        let store = Store::create(&setup, policy)?;
        let packs = Packs::new(store.clone(), 1);
        let fs = Fs::wire(store, (Tree::new(&root), 0), Tail::default(), packs);
        fs.committer.checkpoint().inspect_err(|_| fs.store.release())?;
        fs.store.prober().refresh_space();
        Ok(fs)
    }

    pub fn open(setup: &Setup) -> Result<Fs> {
        Fs::open_after(setup, &mut ReaderCache::default())
    }

    /// A reader reads only what has changed since the last open with this `cache`.
    pub fn open_with(setup: &Setup, cache: &mut ReaderCache) -> Result<Arc<Fs>> {
        let fs = Arc::new(Fs::open_after(setup, cache)?);
        cache.fs = fs.is_read_only().then(|| fs.clone());
        Ok(fs)
    }

    fn open_after(setup: &Setup, cache: &mut ReaderCache) -> Result<Fs> {
        let mut open = |recovers| {
            let (store, opened) = Store::open(setup, recovers)?;
            Fs::load(store.clone(), opened, recovers, cache).inspect_err(|_| store.release())
        };
        let is_accepted = |error: &store::Error| {
            setup.settings.accept_fast_loss
                && matches!(error.refusal(), Some(Refusal::FastNodesGone { .. }))
        };
        let mut attempt = || match open(false) {
            Err(Error::Store(error)) if is_accepted(&error) => open(true),
            result => result,
        };
        let mut result = attempt();
        for _ in 1..ATTEMPTS {
            if matches!(result, Err(Error::Store(store::Error::Changed | store::Error::Unreadable)))
            {
                result = attempt();
            }
        }
        // The latest checkpoint may be on the fast nodes alone.
        let has_fast_nodes = setup.sites.iter().any(|site| !site.tier.is_bulk());
        if matches!(result, Err(Error::UNREADABLE)) && has_fast_nodes {
            if !setup.settings.accept_fast_loss {
                return Err(Error::NoCheckpointOnFastNodes);
            }
            result = open(true);
        }
        result.map_err(|error| if error == Error::UNREADABLE { Error::NoCheckpoint } else { error })
    }

    /// Tells `opening` of the segments of `tree`, and returns their stored bytes.
    fn adopt(opening: &mut Opening, tree: &Tree, older: Option<&Fs>) -> Result<u64> {
        if let Some(older) = older {
            let (table, tabled) = older.admission.lock().table();
            let diff = table.segment_diff(&tree.table)?;
            if older.store.pass_segments_on(opening, &diff.removed_ids())? {
                diff.added.iter().try_for_each(|&segment| opening.adopt(segment))?;
                return Ok(diff.apply(tabled));
            }
        }
        tree.table.segments().try_fold(0, |tabled, segment| {
            let segment = segment?;
            opening.adopt(segment)?;
            Ok(tabled + segment.stored_len())
        })
    }

    /// With `recovers`, the store has no fast nodes, and the volume goes back to its recovery point.
    fn load(
        store: Arc<Store>,
        opened: Opened,
        recovers: bool,
        cache: &mut ReaderCache,
    ) -> Result<Fs> {
        let Opened { packs: objects, payloads, mut opening, writer, .. } = opened;
        let journal = payloads.concat();
        drop(payloads);
        let mut loaded = std::mem::take(&mut cache.loaded).of_writer(writer);
        let older = cache.fs.as_deref().filter(|_| !loaded.is_empty());
        let Recovered { mut tree, mut tail, packs, replayed } =
            recover(&store, objects.clone(), &journal, &mut loaded)?;
        let flushed = tree.recovery.as_ref().map(|point| point.time);
        if recovers {
            tree.recover(|segment| store.cluster().members().sets().of(segment).is_none())?;
            tail = Tail { base: tail.base + tail.bytes.len() as u64, ..Tail::default() };
        }
        let tabled = Fs::adopt(&mut opening, &tree, older)?;
        store.start(opening)?;
        cache.loaded = loaded;
        let can_restate = !recovers && packs.are_on_all_members();
        let fs = Fs::wire(store, (tree, tabled), tail, packs);
        if fs.is_read_only() {
            return Ok(fs);
        } else if can_restate {
            // The new journal says what the old one did. That needs no new pack, so it fits on
            // nodes that a crash has filled with orphans, which can go only once it is settled.
            let new = NewJournal { payload: &journal, packs: &objects, flushed, reach: Reach::All };
            fs.store.journal().checkpoint(new)?;
            if replayed {
                fs.store.journal().want_checkpoint();
            }
            // Nothing is accepted before the nodes hold their reserves.
            fs.store.prober().refresh_space();
            fs.admission.lock().resume()?;
            fs.store.journal().begin_commit_set()?;
        } else {
            fs.admission.lock().resume()?;
            fs.committer.checkpoint()?;
            fs.store.prober().refresh_space();
        }
        fs.update_rollback_anchor();
        fs.cache.trim();
        if recovers {
            ::log::warn!(
                "the fast nodes are expelled, and the volume is back at its recovery point"
            );
        } else if fs.store.settings().accept_fast_loss {
            ::log::info!("nothing is missing on the fast nodes, so --accept-loss has done nothing");
        }
        Ok(fs)
    }

    /// Puts everything in coded segments, once no file can be open.
    pub fn drain(&self) -> Result<()> {
        let mut state = self.admission.close();
        state.drop_orphans()?;
        // While nodes are away, data that the journal holds already is safer there.
        if self.store.cluster().outage().is_none() && self.store.protection().new_are_whole() {
            state.seal();
        }
        drop(state);
        self.sync()
    }

    /// Drains, writes a checkpoint, and lets go of the nodes. After an error nothing is given up.
    pub fn close(&self) -> Result<()> {
        if self.is_read_only() {
            return Ok(());
        }
        self.store.journal().save_damage();
        self.drain()?;
        if let Err(error) = self.clean_up() {
            ::log::warn!("everything is on the nodes, but cleaning up failed: {error}");
        }
        self.update_rollback_anchor();
        self.store.release();
        Ok(())
    }

    /// A rollback anchor that lags only sees less, so this never fails a caller.
    pub fn update_rollback_anchor(&self) {
        if let Err(error) = self.store.journal().anchor().update() {
            ::log::warn!("the next mount {error}");
        }
    }

    /// Only makes the next open quicker, and frees space.
    fn clean_up(&self) -> Result<()> {
        let journal = self.store.journal();
        if self.store.cluster().outage().is_none() {
            self.cleaner.drop_dead()?;
            self.store.prober().verify_if_quick();
            self.store.repair().claim().report();
            self.store.repair().end_jobs();
            if self.committer.is_past_checkpoint() || journal.checkpoint_is_due() {
                self.committer.checkpoint()?;
            }
            journal.record_jobs()?;
            journal.confirm()?;
            let until = self.store.runtime().now() + LAST_DELETES;
            while self.store.prober().delete_unused() && self.store.runtime().now() < until {}
        }
        Ok(())
    }

    /// Returns once every operation so far is on every online node that takes commits.
    pub fn sync(&self) -> Result<()> {
        self.admission.sync()
    }

    pub fn is_read_only(&self) -> bool {
        self.store.settings().read_only
    }

    pub fn now(&self) -> Time {
        self.store.runtime().wall_clock().into()
    }

    /// The tree as it is now, frozen.
    pub fn tree(&self) -> Tree {
        self.admission.lock().tree().clone()
    }

    /// The bytes that files and snapshots hold.
    pub fn live_bytes(&self) -> Result<u64> {
        Ok(gc::live_bytes(&self.tree())?)
    }

    /// What `used` bytes are made of. On a large volume, or unless `eager`, that may lag.
    pub fn shares(&self, used: u64, eager: bool) -> Result<Shares> {
        self.usage.shares(used, eager)
    }

    /// Paths from the root, in order, of the files that could not be read whole when that was last tried.
    pub fn damaged_files(&self, naming: Naming) -> Result<Vec<Vec<u8>>> {
        let losses = self.store.catalog().damage().losses();
        self.damaged.paths(&self.tree(), losses, naming)
    }

    /// Frees the segments that have lost blocks, where all that is wanted in them can be read. Says whether any went.
    pub fn rewrite_lost(&self) -> Result<bool> {
        if self.store.catalog().lost_objects() == 0 || self.store.cluster().outage().is_some() {
            return Ok(false);
        }
        // The recovery point may be all that wants them.
        self.flusher().catch_up(store::Cause::Repair)?;
        self.cleaner.rewrite_lost()
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub fn committer(&self) -> &Committer {
        &self.committer
    }

    pub fn cleaner(&self) -> &Cleaner {
        &self.cleaner
    }

    pub fn flusher(&self) -> Flusher<'_> {
        Flusher(&self.cleaner)
    }

    pub fn cache(&self) -> &ReadCache {
        &self.cache
    }

    pub fn admission(&self) -> &Admission {
        &self.admission
    }

    pub fn names(&self) -> Names<'_> {
        Names(&self.admission)
    }

    pub fn attributes(&self) -> Attributes<'_> {
        Attributes(&self.admission)
    }

    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    pub fn writer(&self) -> Writer<'_> {
        Writer(&self.admission)
    }

    pub fn datasets(&self) -> Datasets<'_> {
        Datasets(&self.admission)
    }

    pub fn imports(&self) -> Imports<'_> {
        Imports(&self.admission)
    }

    pub fn targets(&self) -> Targets<'_> {
        Targets(&self.admission)
    }

    /// Those of the root dataset.
    #[cfg(test)]
    pub fn snapshots(&self) -> Snapshots<'_> {
        self.snapshots_of(b"")
    }

    pub fn snapshots_of<'a>(&'a self, dataset: &'a [u8]) -> Snapshots<'a> {
        Snapshots { admission: &self.admission, dataset }
    }
}
