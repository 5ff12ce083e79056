//! Changing a file's bytes. A write only appends to the open segment and lays an extent over the
//! file, so it never reads, and never rewrites what it does not cover.

use std::ops::Range;

use super::limits::MAX_FILE_SIZE;
use crate::fs::error::{Error, Result};
use crate::fs::space::Admission;
use crate::fs::state::State;
use crate::tree::{Extent, FileKind, Ino, Inode};

/// What an extent is taken to cost in metadata.
const EXTENT_COST: u64 = 128;

/// What a change of bytes does to the attributes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Stamp {
    /// Whether the times of modification and of change move.
    pub times: bool,
    pub drop_privileges: bool,
    /// Whether the caller is outside the file's group, and so drops set-group-id whatever it means.
    pub outsider: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Allocate {
    /// Makes the range read as zeros, by making it a hole.
    pub zero: bool,
    pub keep_size: bool,
}

/// Clears set-user-id, and set-group-id where it means that rather than mandatory locking.
pub fn drop_privileges(inode: &mut Inode, outsider: bool) {
    inode.mode &= !libc::S_ISUID;
    if inode.mode & libc::S_IXGRP != 0 || outsider {
        inode.mode &= !libc::S_ISGID;
    }
}

impl Stamp {
    fn apply(self, inode: &mut Inode, state: &State) {
        if self.times {
            inode.touch(state.now());
        }
        if self.drop_privileges {
            drop_privileges(inode, self.outsider);
        }
    }
}

fn regular_file(state: &State, ino: Ino) -> Result<Inode> {
    let inode = state.inode(ino)?;
    match inode.kind() {
        FileKind::File => Ok(inode),
        FileKind::Directory => Err(Error::IsDirectory),
        _ => Err(Error::Invalid),
    }
}

pub fn punch(state: &mut State, ino: Ino, inode: &mut Inode, range: Range<u64>) -> Result<()> {
    let freed = state.files_mut().punch(ino, range)?;
    inode.allocated = inode.allocated.saturating_sub(freed);
    state.add_garbage(freed);
    Ok(())
}

fn end_of(offset: u64, len: u64) -> Result<u64> {
    offset.checked_add(len).filter(|&end| end <= MAX_FILE_SIZE).ok_or(Error::TooLarge)
}

pub struct Writer<'a>(pub(in crate::fs) &'a Admission);

impl Writer<'_> {
    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], stamp: Stamp) -> Result<()> {
        let len = bytes.len() as u64;
        let end = end_of(offset, len)?;
        let mut state = self.0.begin(len + EXTENT_COST)?;
        let before = regular_file(&state, ino)?;
        if len == 0 {
            return Ok(());
        }
        let address = state.append(bytes);
        let replaced = state.files_mut().write_extent(ino, Extent { offset, len, address })?;
        state.add_garbage(replaced);
        let allocated = before.allocated.saturating_add(len).saturating_sub(replaced);
        let mut inode = Inode { size: before.size.max(end), allocated, ..before };
        stamp.apply(&mut inode, &state);
        if inode != before {
            state.files_mut().set_inode(ino, &inode);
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
        let free = self.0.space().free;
        let mut state = self.0.begin_on_reserve()?;
        let mut inode = regular_file(&state, ino)?;
        if how.zero {
            punch(&mut state, ino, &mut inode, offset..end)?;
        } else if len.saturating_sub(inode.allocated) > free {
            return Err(Error::NoSpace);
        }
        if !how.keep_size {
            inode.size = inode.size.max(end);
        }
        stamp.apply(&mut inode, &state);
        state.files_mut().set_inode(ino, &inode);
        Ok(())
    }
}
