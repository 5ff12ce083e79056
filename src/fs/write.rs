//! Changing a file's bytes. A write only appends to the open segment and lays an extent over the
//! file, so it never reads, and never rewrites what it does not cover.

use std::ops::Range;

use super::attributes::drop_privileges;
use super::{Error, Fs, MAX_FILE_SIZE, Result, State};
use crate::tree::{Extent, FileKind, Ino, Inode};

/// What an extent is taken to cost in metadata.
const EXTENT_COST: u64 = 128;

/// What a change of bytes does to the attributes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Stamp {
    /// Whether the times of modification and of change move.
    pub times: bool,
    pub drop_privileges: bool,
    /// As in [`super::Changes`].
    pub outsider: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Allocate {
    /// Makes the range read as zeros, by making it a hole.
    pub zero: bool,
    pub keep_size: bool,
}

impl State {
    fn file(&self, ino: Ino) -> Result<Inode> {
        let inode = self.inode(ino)?;
        match inode.kind() {
            FileKind::File => Ok(inode),
            FileKind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    pub(super) fn punch(&mut self, ino: Ino, inode: &mut Inode, range: Range<u64>) -> Result<()> {
        let freed = self.tree.files.punch(ino, range)?;
        inode.allocated = inode.allocated.saturating_sub(freed);
        self.add_garbage(freed);
        Ok(())
    }
}

fn end_of(offset: u64, len: u64) -> Result<u64> {
    offset.checked_add(len).filter(|&end| end <= MAX_FILE_SIZE).ok_or(Error::TooLarge)
}

impl Fs {
    fn stamp(&self, inode: &mut Inode, stamp: Stamp) {
        if stamp.times {
            inode.touch(self.now());
        }
        if stamp.drop_privileges {
            drop_privileges(inode, stamp.outsider);
        }
    }

    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], stamp: Stamp) -> Result<()> {
        let len = bytes.len() as u64;
        let end = end_of(offset, len)?;
        let mut state = self.begin(len + EXTENT_COST)?;
        let before = state.file(ino)?;
        if len == 0 {
            return Ok(());
        }
        let address = state.data.append(&self.store, bytes);
        let replaced = state.tree.files.write_extent(ino, Extent { offset, len, address })?;
        state.add_garbage(replaced);
        let allocated = before.allocated.saturating_add(len).saturating_sub(replaced);
        let mut inode = Inode { size: before.size.max(end), allocated, ..before };
        self.stamp(&mut inode, stamp);
        if inode != before {
            state.tree.files.set_inode(ino, &inode);
        }
        Ok(())
    }

    /// As `fallocate`. Nothing is overwritten in place, so no room can be set aside for a file; an
    /// allocation only fails if it would not fit now.
    pub fn allocate(
        &self,
        ino: Ino,
        offset: u64,
        len: u64,
        how: Allocate,
        stamp: Stamp,
    ) -> Result<()> {
        let end = end_of(offset, len)?;
        let free = self.space().free;
        let mut state = self.begin_on_reserve()?;
        let mut inode = state.file(ino)?;
        if how.zero {
            state.punch(ino, &mut inode, offset..end)?;
        } else if len.saturating_sub(inode.allocated) > free {
            return Err(Error::NoSpace);
        }
        if !how.keep_size {
            inode.size = inode.size.max(end);
        }
        self.stamp(&mut inode, stamp);
        state.tree.files.set_inode(ino, &inode);
        Ok(())
    }
}
