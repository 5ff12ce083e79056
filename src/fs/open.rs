//! Making, opening, following and closing a filesystem.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::checkpoint::{Packs, Start};
use super::clean::Effort;
use super::commit::Commit;
use super::data::{Data, Tail};
use super::{Error, Fs, Result, State};
use crate::code::Code;
use crate::node::{Buffer, Kind};
use crate::store::{self, News, Object, Reach, Recovered, Setup, Store, parallel};
use crate::tree::{Inode, Loader, Malformed, Tree};

/// An open can lose a race with a live writer, which is over in a moment.
const ATTEMPTS: usize = 4;

fn take<'a, T: serde::Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T> {
    let value;
    (value, *bytes) = postcard::take_from_bytes(bytes).map_err(|_| Malformed("journal record"))?;
    Ok(value)
}

/// Applies commits that lie end to end, and says whether any of them changed the table.
fn replay(tree: &mut Tree, tail: &mut Tail, mut commits: &[u8]) -> Result<bool> {
    let mut changed = false;
    while !commits.is_empty() {
        let commit: Commit = take(&mut commits)?;
        tree.replay(&commit.changes)?;
        tail.extend(commit.tail)?;
        changed |= !commit.changes.table.is_empty();
    }
    Ok(changed)
}

/// For a tree whose segments the store has checked.
fn tabled(tree: &Tree) -> u64 {
    tree.table.segments().flatten().map(|segment| segment.len).sum()
}

fn load_pages(store: &Arc<Store>, objects: Vec<Arc<Object>>) -> Result<(Loader, Packs)> {
    let reader = store.clone();
    let loaded = parallel(&**store.runtime(), 4, objects, move |pack| -> Result<_> {
        let (mut bytes, mut loader) = (Buffer::new(pack.info.len as usize), Loader::default());
        reader.read(&pack, 0, &mut bytes, Reach::Exact)?;
        Ok((loader.add(&bytes)?, loader, pack))
    });
    let (mut loader, mut packs) = (Loader::default(), Packs::default());
    for result in loaded {
        let (pages, part, pack) = result?;
        loader.absorb(part);
        packs.add(pack, &pages);
    }
    Ok((loader, packs))
}

impl Fs {
    fn new(store: Arc<Store>, tree: Tree, tail: Tail, packs: Packs) -> Fs {
        let state = State {
            tabled: tabled(&tree),
            tree,
            data: Data::new(tail),
            references: HashMap::new(),
            closing: false,
            operations: 0,
            dirty_since: None,
            budget: 0,
            // What the last writer left dead is not recorded.
            garbage: 1,
            reclaimable: 0,
            revisit_below: 0,
        };
        Fs {
            store,
            state: Mutex::new(state),
            committer: Mutex::default(),
            packs: Mutex::new(packs),
            cleaner: Mutex::default(),
            streams: Mutex::default(),
        }
    }

    /// Makes a volume on empty sites, with a root directory that belongs to `uid` and `gid`.
    pub fn create(setup: Setup, code: Code, uid: u32, gid: u32) -> Result<Fs> {
        let root = Inode::new(libc::S_IFDIR | 0o755, uid, gid, setup.runtime.wall_clock().into());
        let mut packs = Packs::default();
        packs.next_page = 1;
        let fs = Fs::new(Store::create(setup, code)?, Tree::new(&root), Tail::default(), packs);
        fs.checkpoint().inspect_err(|_| fs.store.release())?;
        Ok(fs)
    }

    pub fn open(setup: &Setup) -> Result<Fs> {
        let attempt = || {
            let (store, recovered) = Store::open(setup.clone())?;
            Fs::recover(store.clone(), recovered).inspect_err(|_| store.release())
        };
        let mut result = attempt();
        for _ in 1..ATTEMPTS {
            if matches!(result, Err(Error::Store(store::Error::Changed | store::Error::Unreadable)))
            {
                result = attempt();
            }
        }
        result.map_err(|error| match error {
            Error::UNREADABLE => Error::refused(
                "no node at hand has the latest checkpoint intact; bring more nodes back",
            ),
            other => other,
        })
    }

    fn recover(store: Arc<Store>, recovered: Recovered) -> Result<Fs> {
        let Recovered { packs: objects, payloads, arrivals } = recovered;
        let journal = payloads.concat();
        drop(payloads);
        let mut commits = &journal[..];
        let start: Start = take(&mut commits)?;
        let (loader, mut packs) = load_pages(&store, objects.clone())?;
        packs.next_page = loader.check_next(start.next_page)?;
        let (mut tree, mut tail) = (Tree::load(&start.roots, loader)?, Tail::default());
        tail.extend(start.tail)?;
        replay(&mut tree, &mut tail, commits)?;
        let segments: Vec<_> = tree.table.segments().collect::<std::result::Result<_, _>>()?;
        let segments = store.adopt(segments.into_iter(), &arrivals)?;
        let all_are = |kind, all: &[Arc<Object>]| all.iter().all(|one| one.name().kind == kind);
        if !all_are(Kind::Pack, &objects) || !all_are(Kind::Segment, &segments) {
            return Err(Malformed("layout of an object").into());
        }
        drop(segments);
        store.start(arrivals)?;
        let fs = Fs::new(store, tree, tail, packs);
        if !fs.is_read_only() {
            // The new journal says what the old one did. That needs no new pack, so it fits on
            // nodes that a crash has filled with leftovers, which can go only once it is settled.
            fs.store.checkpoint(&journal, &objects)?;
            if !commits.is_empty() {
                fs.store.want_checkpoint();
            }
            let mut state = fs.state.lock();
            state.data.resume(&fs.store);
            if !state.data.sealed.is_empty() {
                state.changed(&fs.store);
            }
            state.drop_orphans(&fs.store)?;
            fs.send_sealed(state);
        }
        Ok(fs)
    }

    /// Brings a reader up to the writer's last commit. False means that it must be opened anew.
    pub(super) fn follow(&self) -> Result<bool> {
        let _alone = self.committer.lock();
        let News::Commits(payloads) = self.store.news() else { return Ok(false) };
        let state = &mut *self.state.lock();
        if replay(&mut state.tree, &mut state.data.tail, &payloads.concat())? {
            self.store
                .learn(&state.tree.table.segments().collect::<std::result::Result<Vec<_>, _>>()?)?;
            state.tabled = tabled(&state.tree);
        }
        Ok(true)
    }

    /// Puts everything in coded segments, once no file can be open.
    pub(super) fn flush(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.closing = true;
        state.drop_orphans(&self.store)?;
        // In an outage, data that the journal holds already is better left there.
        if state.data.open_len() > 0 && self.store.outage().is_none() {
            state.data.seal();
            state.changed(&self.store);
        }
        self.send_sealed(state);
        self.sync()
    }

    /// Flushes, writes a checkpoint, and lets go of the nodes. After an error nothing is given up.
    pub fn close(&self) -> Result<()> {
        if self.is_read_only() {
            return Ok(());
        }
        self.store.save_damage();
        self.flush()?;
        // All is safe from here on; the rest only makes the next open quicker and frees space.
        if let Err(error) = self.leave_tidy() {
            log::warn!("everything is on the nodes, but tidying up failed: {error}");
        }
        self.store.release();
        Ok(())
    }

    fn leave_tidy(&self) -> Result<()> {
        if self.store.outage().is_none() {
            self.clean(Effort::DropDead)?;
            self.store.claim_report().report();
            let committer = self.committer.lock();
            let moved_on = committer.checkpointed != committer.durable;
            drop(committer);
            if moved_on || self.store.checkpoint_is_due() {
                self.checkpoint()?;
            }
            self.store.confirm()?;
            self.store.tidy();
        }
        Ok(())
    }
}
