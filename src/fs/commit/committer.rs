//! The committer. Its locks are taken in this order: `packs`, `progress`, the state.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::packs::Packs;
use super::payload::{Commit, Start, encode, take};
use crate::format::ObjectInfo;
use crate::fs::error::{Error, Result};
use crate::fs::state::{Locked, SharedState};
use crate::store::{self, Cause, NewJournal, News, Pin, Reach, Store, WriteClass};
use crate::tree::{RecoveryPoint, Span, Table, Tree};

/// How long an operation waits for company when nobody calls fsync.
const COMMIT_AFTER: Duration = Duration::from_secs(2);
const CONFIRM_AFTER: Duration = Duration::from_millis(500);
/// With fewer bytes of pages than this left to write, it is quick enough to hold commits up.
const LAST_ROUND: usize = 512 << 10;
const RETRY: Duration = Duration::from_millis(20);

pub struct Committer {
    store: Arc<Store>,
    state: Arc<SharedState>,
    /// Held for the whole of a checkpoint.
    packs: Mutex<Packs>,
    /// Held while a record is made. Only its holder changes the table.
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The operations up to this count are durable.
    durable: u64,
    /// The same, as of the last checkpoint.
    checkpointed: u64,
    /// Whether a cut's changes are in no record, so that only a checkpoint can go on.
    gap: bool,
    /// Segments that have left the table, and can go once that is durable. For those on bulk nodes, it
    /// must be durable there.
    dropped: Vec<Pin>,
    dropped_from_bulk: Vec<Pin>,
    /// When the last commit was settled, until it is confirmed.
    settled_at: Option<Duration>,
}

/// One moment between operations, with every segment before it on the nodes and in the table.
struct Cut {
    commit: Commit,
    table: Table,
    operations: u64,
}

/// A change to the table that leaves every live address its bytes.
#[derive(Default)]
pub struct Swap {
    /// Each with all the spans that lead to it.
    pub old: Vec<(Pin, Vec<Span>)>,
    /// On the nodes already.
    pub new: Vec<ObjectInfo>,
    pub spans: Vec<Span>,
}

impl Committer {
    pub fn new(store: Arc<Store>, state: Arc<SharedState>, packs: Packs) -> Committer {
        Committer { store, state, packs: Mutex::new(packs), progress: Mutex::default() }
    }

    fn now(&self) -> Duration {
        self.store.runtime().now()
    }

    pub fn inline_limit(&self) -> usize {
        self.store.settings().inline_bytes.min(self.store.journal().limit() as usize / 4)
    }

    /// The most of the open segment that a new journal takes over. Every node has had that data, so
    /// it stays out of a segment that some would lack.
    fn carried_limit(&self) -> usize {
        if self.store.protection().new_are_whole() {
            self.inline_limit()
        } else {
            self.store.journal().limit() as usize / 2
        }
    }

    /// The length below which a segment is worth merging with others, where there is room for that: on
    /// bulk nodes, and on fast ones.
    pub fn short_segments(&self) -> [u64; 2] {
        [WriteClass::New, WriteClass::Fast]
            .map(|class| self.store.writer().segment_capacity(class) / 4)
    }

    /// Repeats `attempt` while too few nodes are online, up to the limit that writers wait.
    pub fn patiently<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let mut began = None;
        loop {
            let result = attempt();
            if !matches!(result, Err(Error::NO_QUORUM)) {
                return result;
            }
            let began = *began.get_or_insert_with(|| self.now());
            let waited =
                (self.now() - began).max(self.store.cluster().outage().unwrap_or_default());
            if waited >= self.store.settings().patience {
                return result;
            }
            self.store.runtime().sleep(RETRY);
        }
    }

    /// Returns once every operation so far is on every online node.
    pub fn sync(&self) -> Result<()> {
        let state = self.state.lock();
        let wanted = state.operations();
        let is_bulk = state.log().unstored().count() > 1;
        drop(state);
        let commit = || self.patiently(|| self.commit_up_to(wanted));
        // Users' reads go before a stream's last segments, but not before a small write.
        if is_bulk { commit() } else { self.store.cluster().io().small_reads().suspended(commit) }
    }

    /// One attempt at that.
    pub fn commit(&self) -> Result<()> {
        let wanted = self.state.lock().operations();
        self.commit_up_to(wanted)
    }

    fn can_append(&self, progress: &Progress) -> bool {
        let pending = self.state.lock().tree().pending();
        !progress.gap && self.store.journal().can_append(pending + self.inline_limit())
    }

    /// Those who wait together share one record.
    fn commit_up_to(&self, wanted: u64) -> Result<()> {
        let mut progress = self.progress.lock();
        if progress.durable >= wanted {
            return Ok(());
        }
        let state = self.can_append(&progress).then(|| self.state.lock());
        let Some(state) = state.filter(|state| !state.tree().needs_checkpoint()) else {
            drop(progress);
            let hopeless = self.store.cluster().outage().is_some()
                && !self.store.journal().checkpoint_is_due()
                && !self.store.journal().can_append(0);
            return if hopeless { Err(Error::NO_QUORUM) } else { self.checkpoint() };
        };
        let cut = self.cut(&mut progress, state, false)?;
        let reach = self.store.journal().commit(&encode(&cut.commit))?;
        self.settle(&mut progress, &cut, reach);
        Ok(())
    }

    fn cut(&self, progress: &mut Progress, mut state: Locked, new_journal: bool) -> Result<Cut> {
        progress.gap = true;
        let limit = if new_journal { self.carried_limit() } else { self.inline_limit() };
        let (mut changes, tail) = state.cut(new_journal, limit);
        let operations = state.operations();
        let sealed = Vec::from_iter(state.log().sealed().cloned());
        drop(state);
        let mut stored = Vec::new();
        for sealed in sealed {
            let segments = sealed.send()?;
            stored.push((sealed, segments));
        }
        let [short, _] = self.short_segments();
        let mut state = self.state.lock();
        changes.table.extend(state.enter(&stored, short));
        Ok(Cut { commit: Commit { changes, tail }, table: state.tree().table.clone(), operations })
    }

    /// Notes that `cut` is durable.
    fn settle(&self, progress: &mut Progress, cut: &Cut, reach: Reach) {
        assert!(progress.durable <= cut.operations, "commits follow each other");
        progress.durable = cut.operations;
        progress.gap = false;
        progress.settled_at = Some(self.now());
        self.store.catalog().retire(progress.dropped.drain(..));
        #[cfg(test)]
        let reach = if store::Bug::BulkIsDeletedEarly.is_planted() { Reach::All } else { reach };
        if reach == Reach::All {
            self.store.catalog().retire(progress.dropped_from_bulk.drain(..));
        }
    }

    /// Commits what has waited long enough, or confirms the last commit once all is quiet.
    pub fn commit_if_due(&self) -> Result<()> {
        let now = self.now();
        let Some(mut progress) = self.progress.try_lock() else { return Ok(()) };
        let state = self.state.lock();
        let operations = state.operations();
        let dirty_since = state.dirty_since();
        let backlog = state.tree().pending() as u64 > self.store.journal().limit() / 4;
        drop(state);
        let has_waited = dirty_since.is_none_or(|since| since + COMMIT_AFTER <= now);
        if progress.durable < operations && (progress.gap || backlog || has_waited) {
            drop(progress);
            return self.commit_up_to(operations);
        }
        if dirty_since.is_none() && progress.settled_at.is_some_and(|at| at + CONFIRM_AFTER <= now)
        {
            progress.settled_at = None;
            self.store.journal().confirm()?;
        }
        Ok(())
    }

    /// One attempt to commit everything so far as a checkpoint. The bulk is written from a frozen tree
    /// while operations and commits go on. Only what changed meanwhile holds commits up.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_if(|| true)
    }

    /// The same, if it `is_needed` once any other thread's checkpoint has ended.
    pub fn checkpoint_if(&self, is_needed: impl FnOnce() -> bool) -> Result<()> {
        let mut packs = self.packs.lock();
        if !is_needed() {
            return Ok(());
        }
        let obstacle = self.store.journal().obstacle_to_commit_set();
        obstacle.inspect(|&obstacle| self.store.wakes().note(obstacle.into()));
        let reach =
            if obstacle.is_some() { Reach::All } else { self.store.cluster().members().reach() };
        match self.write_checkpoint(&mut packs, reach, None) {
            Err(Error::Store(store::Error::Full)) if reach == Reach::CommitSet => {
                self.store.wakes().note(Cause::FastNode);
                self.write_checkpoint(&mut packs, Reach::All, None)
            }
            result => result,
        }
    }

    /// One attempt at a checkpoint that goes to the bulk nodes too. It makes any `point` the recovery point.
    pub fn checkpoint_on_all(&self, cause: Cause, point: Option<Arc<RecoveryPoint>>) -> Result<()> {
        self.store.wakes().keep_awake(cause);
        self.write_checkpoint(&mut self.packs.lock(), Reach::All, point)
    }

    /// The recovery point that a checkpoint keeps. The first is the volume as it is, all on bulk nodes.
    fn recovery_point(&self, state: &mut Locked) -> Option<Arc<RecoveryPoint>> {
        if !self.store.has_fast_nodes() {
            return None;
        } else if state.tree().recovery.is_none() {
            state.seal();
            let (forest, time) = (state.tree().forest.clone(), self.store.cluster().wall_clock());
            state.tree_mut().recovery = Some(RecoveryPoint { forest, time }.into());
        }
        state.tree().recovery.clone()
    }

    fn write_checkpoint(
        &self,
        packs: &mut Packs,
        reach: Reach,
        point: Option<Arc<RecoveryPoint>>,
    ) -> Result<()> {
        let mut state = self.state.lock();
        let recovery = self.recovery_point(&mut state).map(|kept| point.unwrap_or(kept));
        let freeze = |state: &Locked| Tree { recovery: recovery.clone(), ..state.tree().clone() };
        if state.log().open_len() > self.carried_limit() {
            state.seal();
        }
        let frozen = freeze(&state);
        let sealed = Vec::from_iter(state.log().sealed().cloned());
        drop(state);
        packs.begin(reach);
        let mut written = packs.repack(&frozen)?;
        drop(frozen);
        for sealed in sealed {
            sealed.send()?;
        }
        for _ in 0..3 {
            if written > LAST_ROUND {
                let frozen = freeze(&self.state.lock());
                written = packs.catch_up(&frozen)?.1;
            }
        }

        let mut progress = self.progress.lock();
        let state = self.state.lock();
        let mut frozen = freeze(&state);
        let dirtied = state.tree().dirtied();
        let mut cut = self.cut(&mut progress, state, true)?;
        frozen.table = cut.table.clone();
        let (roots, _) = packs.catch_up(&frozen)?;
        let start =
            Start { next_page: packs.next_page(), tail: std::mem::take(&mut cut.commit.tail) };
        let (payload, flushed) = (&encode(&(roots, start)), recovery.as_ref().map(|it| it.time));
        let journal = self.store.journal();
        journal.checkpoint(NewJournal { payload, packs: &packs.objects(), flushed, reach })?;
        self.settle(&mut progress, &cut, reach);
        progress.checkpointed = progress.durable;
        let former = self.state.lock().note_checkpoint(dirtied, recovery);
        packs.retire_dropped();
        // The checkpoint stands even if this fails. The journal then asks for another.
        if let Err(error) = journal.begin_commit_set() {
            log::debug!("the fast nodes cannot take the commits yet: {error}");
        }
        drop((progress, former));
        Ok(())
    }

    /// The same, waiting for nodes as a write does.
    pub fn checkpoint_patiently(&self) -> Result<()> {
        self.patiently(|| self.checkpoint())
    }

    /// Returns once the jobs are on the nodes as they are now.
    pub fn record_jobs(&self) -> Result<()> {
        self.patiently(|| {
            if self.store.journal().can_append(0) {
                Ok(self.store.journal().record_jobs()?)
            } else {
                self.checkpoint()
            }
        })
    }

    /// Whether any commit follows the last checkpoint.
    pub fn is_past_checkpoint(&self) -> bool {
        let progress = self.progress.lock();
        progress.checkpointed != progress.durable
    }

    /// Makes `swap` durable, and then deletes its old segments. A reader never sees half of it.
    pub fn swap(&self, Swap { old, new, spans }: Swap) -> Result<()> {
        if old.is_empty() && new.is_empty() {
            return Ok(());
        }
        let mut progress = self.progress.lock();
        let mut state = self.state.lock();
        for (segment, spans) in old {
            state.remove_segment(segment.info(), &spans);
            let is_fast = self.store.is_fast(segment.info());
            if is_fast { &mut progress.dropped } else { &mut progress.dropped_from_bulk }
                .push(segment);
        }
        for segment in &new {
            state.add_segment(segment);
        }
        for span in &spans {
            state.tree_mut().table.add_span(span);
        }
        drop((state, progress));
        self.commit()?;
        if !self.progress.lock().dropped_from_bulk.is_empty() && self.store.has_fast_nodes() {
            self.checkpoint_on_all(Cause::Cleaning, None)?;
        }
        self.store.prober().delete_unused();
        Ok(())
    }

    /// Brings a reader up to the writer's last commit. False means that it must be opened anew.
    pub fn follow(&self) -> Result<bool> {
        let _alone = self.progress.lock();
        let News::Commits(payloads) = self.store.journal().news() else { return Ok(false) };
        let commits = payloads.concat();
        let mut state = self.state.lock();
        let before = state.tree().table.clone();
        let mut rest = &commits[..];
        while !rest.is_empty() {
            let Commit { changes, tail } = take(&mut rest)?;
            state.follow(&changes, tail)?;
        }
        let diff = state.segment_diff(&before)?;
        self.store.catalog().learn(&diff.added, &diff.removed_ids()).map_err(store::Error::from)?;
        Ok(true)
    }

    /// Whether a commit could be made now without waiting for another thread.
    #[cfg(test)]
    pub fn is_free_to_commit(&self) -> bool {
        let can_append = || self.can_append(&self.progress.lock());
        self.is_free_to_checkpoint() || !self.progress.is_locked() && can_append()
    }

    #[cfg(test)]
    pub fn is_free_to_checkpoint(&self) -> bool {
        !self.progress.is_locked() && !self.packs.is_locked()
    }
}
