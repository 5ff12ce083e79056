//! The state's owner. It knows by itself when it has changed, and how much data has died.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::view::{Attr, View, handle, numbers_of, stored};
use crate::format::ObjectInfo;
use crate::fs::error::{Error, Result};
use crate::fs::log::{DataLog, Sealed, Tail};
use crate::store::Runtime;
use crate::tree::{
    Changes, Compression, Forest, Guid, Ino, Inode, RecoveryPoint, SegmentDiff, Span, Table, Time,
    Tree, TreeId,
};

pub struct FsState {
    runtime: Arc<dyn Runtime>,
    tree: Tree,
    /// A snapshot that a reader shows in place of the live files.
    shown: Option<(Guid, Forest)>,
    log: DataLog,
    /// How often each inode has been handed to the caller and not forgotten. While that is above
    /// zero it may be open, so it outlives its last name.
    references: BTreeMap<Ino, u64>,
    /// Counts operations, so that an fsync can tell whether another's commit covered it.
    operations: u64,
    /// The tree's uncommitted bytes when the last operation was counted.
    counted: usize,
    /// When the first operation that no commit has taken came in.
    dirty_since: Option<Duration>,
    cuts: u64,
    /// [`Tree::dirtied`] as of the last checkpoint.
    checkpointed: u64,
    /// The stored bytes of the segments in the table.
    tabled: u64,
    /// Bytes that have died since the cleaner's last scan.
    garbage: u64,
    /// The end of the log at that scan, which saw only what was in the table.
    scanned_to: u64,
}

impl FsState {
    /// `tabled` is the stored bytes of the tree's segments.
    pub fn new(runtime: Arc<dyn Runtime>, (tree, tabled): (Tree, u64), log: DataLog) -> FsState {
        FsState {
            runtime,
            tabled,
            counted: tree.pending(),
            tree,
            shown: None,
            log,
            references: BTreeMap::new(),
            operations: 0,
            dirty_since: None,
            cuts: 0,
            checkpointed: 0,
            // What the last writer left dead is not recorded.
            garbage: 1,
            scanned_to: 0,
        }
    }

    pub fn now(&self) -> Time {
        self.runtime.wall_clock().into()
    }

    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    /// Any change counts as an operation when the lock is let go.
    pub fn tree_mut(&mut self) -> &mut Tree {
        &mut self.tree
    }

    /// The files that users see.
    pub fn forest(&self) -> &Forest {
        self.shown.as_ref().map_or(&self.tree.forest, |(_, forest)| forest)
    }

    /// Has a reader show only the frozen tree `guid`, for as long as that is there.
    pub fn show(&mut self, guid: Guid) -> Result<()> {
        let top = self.tree.forest.catalog().records().find(|(_, it)| it.guid() == guid);
        self.shown = Some((guid, self.tree.forest.thawed(top.map(|(id, _)| id))?));
        Ok(())
    }

    pub fn new_guid(&self) -> Guid {
        Guid(self.runtime.random_id().to_be_bytes())
    }

    /// Fails unless [`FsState::new_tree_id`] can be called so often.
    pub fn check_tree_ids(&self, count: usize) -> Result<()> {
        let taken = self.forest().catalog().ids_in_use() + count;
        if taken < TreeId::COUNT as usize / 2 { Ok(()) } else { Err(Error::TooManyTrees) }
    }

    /// They are handed out in turn, so one comes again only long after the kernel has forgotten it.
    pub fn new_tree_id(&mut self) -> TreeId {
        loop {
            let id = TreeId(self.tree.counters.tree % TreeId::COUNT);
            self.tree.counters.tree = id.0 + 1;
            let catalog = self.tree.forest.catalog();
            let is_known = self.referred(id).next().is_some();
            if catalog.get(id).is_none() && catalog.in_slot(id).is_none() && !is_known {
                return id;
            }
        }
    }

    // The data log.

    pub fn log(&self) -> &DataLog {
        &self.log
    }

    /// Returns the address of the first byte.
    pub fn append(&mut self, bytes: &[u8], compression: Option<Compression>) -> u64 {
        self.log.append(bytes, compression)
    }

    /// Closes the open segment, so that the next commit puts it in the table.
    pub fn seal(&mut self) {
        if self.log.open_len() > 0 {
            self.log.seal();
            self.count_operation();
        }
    }

    /// Makes a writer of what a reader would be.
    pub fn resume(&mut self) -> Result<()> {
        self.log.resume();
        if self.log.sealed().next().is_some() {
            self.count_operation();
        }
        self.drop_orphans()
    }

    // Open inodes.

    /// Counts a reference to a file that the caller is about to get.
    pub fn hand_out(&mut self, attr: Attr) -> Attr {
        if !attr.is_frozen {
            self.refer(attr.ino);
        }
        attr
    }

    /// The same, for a live file.
    pub fn refer(&mut self, ino: Ino) {
        *self.references.entry(ino).or_default() += 1;
    }

    /// Whether the caller may have anything of this file in its caches.
    pub fn is_known(&self, ino: Ino) -> bool {
        ino == Ino::ROOT || self.references.contains_key(&ino)
    }

    /// The files in `slot` that the caller may still know.
    pub fn referred(&self, slot: TreeId) -> impl Iterator<Item = Ino> {
        self.references.range(numbers_of(slot)).map(|(&ino, _)| ino)
    }

    pub fn forget(&mut self, ino: Ino, count: u64) -> Result<()> {
        let Some(references) = self.references.get_mut(&ino) else { return Ok(()) };
        *references = references.saturating_sub(count);
        if *references > 0 {
            return Ok(());
        }
        self.references.remove(&ino);
        // Its dataset may have been restored or deleted.
        let Ok(View { tree, files, ino, .. }) = View::of(&self.tree.forest, ino) else {
            return Ok(());
        };
        match files.inode(ino)?.filter(|inode| inode.links == 0) {
            Some(inode) => self.destroy(tree, ino, &inode),
            None => Ok(()),
        }
    }

    /// Notes that an inode of `dataset` has lost a name.
    pub(super) fn unname(
        &mut self,
        dataset: TreeId,
        ino: Ino,
        mut inode: Inode,
        now: Time,
    ) -> Result<()> {
        inode.links = if inode.is_dir() { 0 } else { inode.links.saturating_sub(1) };
        inode.ctime = now;
        let handle = handle(dataset, self.tree.forest.record(dataset)?, ino);
        if inode.links == 0 && !self.references.contains_key(&handle) {
            return self.destroy(dataset, ino, &inode);
        }
        let files = self.tree.forest.edit(dataset)?;
        files.set_inode(ino, &inode);
        if inode.links == 0 {
            files.set_orphan(ino, true);
        }
        Ok(())
    }

    fn destroy(&mut self, dataset: TreeId, ino: Ino, inode: &Inode) -> Result<()> {
        self.add_garbage(inode.allocated);
        self.tree.forest.edit(dataset)?.remove_inode(ino);
        Ok(())
    }

    /// Removes the files of `dataset` that were open without a name, when nothing can have them open.
    pub fn drop_orphans_of(&mut self, dataset: TreeId) -> Result<()> {
        for ino in self.tree.forest.files(dataset)?.orphans()? {
            self.destroy(dataset, ino, &stored(self.tree.forest.files(dataset)?, ino)?)?;
        }
        Ok(())
    }

    pub fn drop_orphans(&mut self) -> Result<()> {
        let datasets = Vec::from_iter(self.tree.forest.catalog().datasets());
        datasets.into_iter().try_for_each(|dataset| self.drop_orphans_of(dataset))
    }

    pub fn forget_all(&mut self) -> Result<()> {
        self.references.clear();
        self.drop_orphans()
    }

    // Commits.

    fn count_operation(&mut self) {
        self.operations += 1;
        self.counted = self.tree.pending();
        self.dirty_since.get_or_insert_with(|| self.runtime.now());
    }

    /// Ends one holder's turn, and returns the segments that it has sealed.
    pub(super) fn finish(&mut self) -> Vec<Arc<Sealed>> {
        self.tree.forest.gather();
        if self.tree.pending() != self.counted {
            self.count_operation();
        }
        self.log.take_unsent()
    }

    /// The operations of earlier holders of the lock.
    pub fn operations(&self) -> u64 {
        self.operations
    }

    pub fn dirty_since(&self) -> Option<Duration> {
        self.dirty_since
    }

    /// How many commits have begun, or have been followed.
    pub fn cuts(&self) -> u64 {
        self.cuts
    }

    /// The most that the next checkpoint has to write, in bytes of pages.
    pub fn dirty_pages(&self) -> u64 {
        self.tree.dirtied() - self.checkpointed
    }

    /// A checkpoint has stored the tree as it was at this count of [`Tree::dirtied`], with this `recovery`
    /// point. Returns the one before, for the caller to free.
    pub fn note_checkpoint(
        &mut self,
        dirtied: u64,
        recovery: Option<Arc<RecoveryPoint>>,
    ) -> Option<Arc<RecoveryPoint>> {
        self.checkpointed = dirtied;
        if recovery.is_none() && self.tree.recovery.is_some() {
            self.add_unknown_garbage();
        }
        std::mem::replace(&mut self.tree.recovery, recovery)
    }

    /// Takes what no commit has yet. The arguments are those of [`DataLog::cut`].
    pub fn cut(&mut self, new_journal: bool, inline_limit: usize) -> (Changes, Tail) {
        assert_eq!(self.tree.pending(), self.counted, "a commit cuts between operations");
        assert!(new_journal || !self.tree.needs_checkpoint(), "a commit has every change");
        self.counted = 0;
        self.dirty_since = None;
        self.cuts += 1;
        (self.tree.take_changes(), self.log.cut(new_journal, inline_limit))
    }

    /// Moves the log's oldest segments to the table, and returns that change for the commit that has
    /// stored them. Those that are `short` are for the cleaner to merge.
    pub fn enter(&mut self, stored: &[(Arc<Sealed>, Vec<ObjectInfo>)], short: u64) -> Vec<u8> {
        for (sealed, segments) in stored {
            let mut start = sealed.addresses().start;
            // The last scan could not count what died before it got here.
            self.add_garbage(u64::from(start < self.scanned_to));
            for segment in segments {
                let addresses = start..start + segment.len;
                start = addresses.end;
                self.add_garbage(if segment.len < short { segment.len.div_ceil(16) } else { 0 });
                self.add_segment(segment);
                self.tree.table.add_span(&Span { addresses, segment: segment.id, offset: 0 });
            }
            assert_eq!(start, sealed.addresses().end, "its segments hold all of it");
            self.log.pop(sealed);
        }
        let changes = self.tree.table.take_log();
        self.counted = self.tree.pending();
        changes
    }

    /// Applies a commit that another process has made.
    pub fn follow(&mut self, changes: &Changes, tail: Tail) -> Result<()> {
        self.cuts += 1;
        self.tree.replay(changes)?;
        if let Some((guid, _)) = self.shown {
            self.show(guid)?;
        }
        Ok(self.log.follow(tail)?)
    }

    /// What [`FsState::follow`] has done to the table since it was `before`.
    pub fn segment_diff(&mut self, before: &Table) -> Result<SegmentDiff> {
        let diff = before.segment_diff(&self.tree.table)?;
        self.tabled = diff.apply(self.tabled);
        Ok(diff)
    }

    /// The table, and the stored bytes of its segments.
    pub fn table(&self) -> (Table, u64) {
        (self.tree.table.clone(), self.tabled)
    }

    // The table, and dead data.

    pub fn add_segment(&mut self, segment: &ObjectInfo) {
        self.tree.table.add_segment(segment);
        self.tabled += segment.stored_len();
    }

    pub fn remove_segment(&mut self, segment: &ObjectInfo, spans: &[Span]) {
        for span in spans {
            self.tree.table.remove_span(span);
        }
        self.tree.table.remove_segment(segment.id);
        self.tabled = self.tabled.saturating_sub(segment.stored_len());
    }

    /// All bytes of data, alive or dead.
    pub fn data_bytes(&self) -> u64 {
        self.tabled + self.log.len()
    }

    pub fn garbage(&self) -> u64 {
        self.garbage
    }

    /// The count comes from stored sizes, so it is capped well short of overflow.
    pub fn add_garbage(&mut self, bytes: u64) {
        self.garbage = self.garbage.saturating_add(bytes).min(1 << 62);
    }

    /// For a change that may have freed any amount.
    pub fn add_unknown_garbage(&mut self) {
        self.add_garbage(1 + self.tabled / 64);
    }

    /// A frozen tree for the cleaner, and the bytes that have died since it got the last.
    pub fn begin_scan(&mut self) -> (Tree, u64) {
        self.scanned_to = self.log.end();
        (self.tree.clone(), std::mem::take(&mut self.garbage))
    }
}
