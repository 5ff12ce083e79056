//! One dataset, while an operation changes it. Inodes go by their stored numbers here.

use std::ops::Range;

use super::fs_state::FsState;
use super::view::{Attr, INODE_BITS, View, stored};
use crate::fs::error::{Error, Result};
use crate::tree::{Entry, Files, Ino, Inode, Time, TreeId};

pub struct Edit<'a> {
    pub state: &'a mut FsState,
    dataset: TreeId,
}

const THERE: &str = "a dataset outlives its edit";

impl FsState {
    /// The dataset and the stored number of a file that users may change.
    pub fn changeable(&self, ino: Ino) -> Result<(TreeId, Ino)> {
        let view = View::of(self.forest(), ino).map_err(Error::into_stale)?;
        if view.is_frozen() || self.forest().catalog().is_read_only(view.tree) {
            return Err(Error::ReadOnly);
        }
        Ok((view.tree, view.ino))
    }
}

impl<'a> Edit<'a> {
    /// For a user's change to `ino`. Also returns its stored number.
    pub fn of(state: &'a mut FsState, ino: Ino) -> Result<(Edit<'a>, Ino)> {
        let (dataset, ino) = state.changeable(ino)?;
        Ok((Edit { state, dataset }, ino))
    }

    /// For an administrator's change, which a dataset takes even if it is read-only.
    pub fn of_dataset(state: &'a mut FsState, dataset: TreeId) -> Result<Edit<'a>> {
        state.tree().forest.files(dataset)?;
        Ok(Edit { state, dataset })
    }

    pub fn dataset(&self) -> TreeId {
        self.dataset
    }

    pub fn files(&self) -> &Files {
        self.state.tree().forest.files(self.dataset).expect(THERE)
    }

    pub fn files_mut(&mut self) -> &mut Files {
        self.state.tree_mut().forest.edit(self.dataset).expect(THERE)
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        stored(self.files(), ino)
    }

    /// Of a file that is stored as `inode`.
    pub fn attr(&self, ino: Ino, inode: Inode) -> Result<Attr> {
        View::top(self.state.forest(), self.dataset)?.follow(ino)?.attr_of(inode)
    }

    /// Whether another dataset hangs at this directory.
    pub fn is_stub(&self, ino: Ino) -> bool {
        self.state.forest().catalog().child_at(self.dataset, ino).is_some()
    }

    pub fn new_ino(&mut self) -> Result<Ino> {
        let counter = &mut self.state.tree_mut().counters.inode;
        if *counter >> INODE_BITS != 0 {
            return Err(Error::NoSpace);
        }
        *counter += 1;
        Ok(Ino(*counter - 1))
    }

    pub fn add_entry(&mut self, dir: Ino, name: &[u8], ino: Ino) {
        let cookie = self.state.tree().counters.cookie;
        self.state.tree_mut().counters.cookie += 1;
        self.files_mut().add_entry(dir, Entry { name, ino, cookie });
    }

    /// Notes that a directory's entries changed, and that it gained or lost subdirectories.
    pub fn touch_dir(&mut self, dir: Ino, subdirectories: i32, now: Time) -> Result<()> {
        let mut inode = self.inode(dir)?;
        inode.links = inode.links.saturating_add_signed(subdirectories);
        inode.touch(now);
        self.files_mut().set_inode(dir, &inode);
        Ok(())
    }

    /// Notes that an inode has lost a name.
    pub fn unname(&mut self, ino: Ino, inode: Inode, now: Time) -> Result<()> {
        self.state.unname(self.dataset, ino, inode, now)
    }

    /// Appends to the data log, and returns the address of the first byte.
    pub fn append(&mut self, bytes: &[u8]) -> u64 {
        let compression = self.state.forest().catalog().inherited(self.dataset, |it| it.compress);
        self.state.append(bytes, compression)
    }

    /// Fails if a quota keeps a file from having `len` bytes of data in `range`, in place of what is there.
    pub fn check_quota(&self, ino: Ino, inode: &Inode, range: Range<u64>, len: u64) -> Result<()> {
        let Some(room) = self.state.forest().room(self.dataset) else { return Ok(()) };
        let fits = |replaced: u64| {
            let allocated = inode.allocated.saturating_add(len).saturating_sub(replaced);
            Inode { allocated, ..Inode::default() }.used().saturating_sub(inode.used()) <= room
        };
        if fits(0) {
            return Ok(());
        }
        let there = self.files().extents_in(ino, &range)?;
        let replaced = there.iter().map(|extent| extent.clip(&range).len).sum();
        if fits(replaced) { Ok(()) } else { Err(Error::OverQuota) }
    }
}
