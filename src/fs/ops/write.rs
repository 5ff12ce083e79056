//! Changing a file's bytes. A write only appends to the open segment and lays an extent over the
//! file, so it never reads, and never rewrites what it does not cover.

use std::ops::Range;

use super::flags::{check_write, refuse};
use super::limits::MAX_FILE_SIZE;
use crate::fs::error::{Error, Result};
use crate::fs::space::Admission;
use crate::fs::state::{Edit, FsState, View, stored};
use crate::tree::{ByteCount, Extent, FileKind, Flags, Ino, Inode};

/// What an extent is taken to cost in metadata.
pub const EXTENT_COST: u64 = 128;
/// The most that one copy shares or replaces, since it holds the state meanwhile.
pub const MOST_EXTENTS: usize = 8192;

pub const CAPABILITY: &[u8] = b"security.capability";

/// What a change of bytes does to the attributes.
#[derive(Debug, Clone, Copy, Default)]
pub struct WriteOptions {
    /// Whether the times of modification and of change move.
    pub times: bool,
    pub drop_privileges: bool,
    /// Whether the caller is outside the file's group, and so drops set-group-id whatever it means.
    pub outsider: bool,
    /// Whether the bytes were stored through a mapping, which may have been before the file got its flags.
    pub mapped: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Allocate {
    /// Makes the range read as zeros, by making it a hole.
    pub zero: bool,
    pub keep_size: bool,
}

/// The mode without set-user-id, and without set-group-id where it means that rather than mandatory
/// locking. An append-only file must keep its mode, so as on ext4, what would clear a bit is refused.
pub fn unprivileged_mode(inode: &Inode, outsider: bool) -> Result<u32> {
    let clears_group = inode.mode & libc::S_IXGRP != 0 || outsider;
    let mode = inode.mode & !libc::S_ISUID & !(if clears_group { libc::S_ISGID } else { 0 });
    if mode != inode.mode {
        refuse(inode, Flags::PROTECTED)?;
    }
    Ok(mode)
}

impl WriteOptions {
    /// Checks a change of the bytes from `offset` on, and gives `inode` the mode that it then has.
    fn permit(self, inode: &mut Inode, offset: u64) -> Result<()> {
        if !self.mapped {
            check_write(inode, offset)?;
        }
        if self.drop_privileges {
            inode.mode = unprivileged_mode(inode, self.outsider)?;
        }
        Ok(())
    }

    fn apply(self, edit: &mut Edit, ino: Ino, inode: &mut Inode) {
        // As on ext4, a file loses its capabilities whoever changes it, unless through a mapping.
        if !self.mapped {
            edit.files_mut().remove_xattr(ino, CAPABILITY);
        }
        if self.times {
            inode.touch(edit.state.now());
        }
    }
}

pub fn regular_file(inode: Inode) -> Result<Inode> {
    match inode.kind() {
        FileKind::File => Ok(inode),
        FileKind::Directory => Err(Error::IsDirectory),
        _ => Err(Error::Invalid),
    }
}

/// A range of a file that is about to become a hole.
pub struct Hole {
    /// The stored number.
    ino: Ino,
    range: Range<u64>,
    byte_count: Option<ByteCount>,
}

impl Hole {
    /// Does the part that takes as long as the range has extents, with the state unlocked.
    pub fn prepare(admission: &Admission, ino: Ino, range: Range<u64>) -> Result<Hole> {
        let state = admission.lock();
        let View { files, ino, .. } = View::of(state.forest(), ino)?;
        let frozen = files.is_fragmented(ino, &range).then(|| files.clone());
        drop(state);
        let byte_count =
            frozen.map(|frozen| ByteCount::new(frozen, ino, range.clone())).transpose()?;
        Ok(Hole { ino, range, byte_count })
    }

    /// The hole should outlive the lock, since it may be the last to hold the pages of those extents.
    pub fn punch(&self, edit: &mut Edit, inode: &mut Inode) -> Result<()> {
        let freed = match &self.byte_count {
            Some(byte_count) => edit.files_mut().punch_counted(byte_count)?,
            None => edit.files_mut().punch(self.ino, self.range.clone())?,
        };
        inode.allocated = inode.allocated.saturating_sub(freed);
        edit.state.add_garbage(freed);
        Ok(())
    }
}

fn end_of(offset: u64, len: u64) -> Result<u64> {
    offset.checked_add(len).filter(|&end| end <= MAX_FILE_SIZE).ok_or(Error::TooLarge)
}

/// The start of `range` of a file, as far as `most` extents and the file go, and those extents.
fn source(state: &FsState, ino: Ino, range: Range<u64>, most: usize) -> Result<(u64, Vec<Extent>)> {
    let view = View::of(state.forest(), ino)?;
    let mut end = range.end.min(regular_file(stored(view.files, view.ino)?)?.size);
    let mut extents = Vec::new();
    let mut at = range.start;
    for extent in view.files.extents(view.ino, range.start) {
        let extent = extent?;
        if extent.offset.max(at) >= end {
            break;
        } else if extents.len() == most {
            end = at;
            break;
        }
        extents.push(extent.clip(&(at..end)));
        at = extent.end();
    }
    Ok((end.saturating_sub(range.start), extents))
}

fn write(
    state: &mut FsState,
    ino: Ino,
    offset: u64,
    bytes: &[u8],
    stamp: WriteOptions,
) -> Result<()> {
    let len = bytes.len() as u64;
    let end = end_of(offset, len)?;
    let (mut edit, ino) = Edit::of(state, ino)?;
    let before = regular_file(edit.inode(ino)?)?;
    if len == 0 {
        return Ok(());
    }
    let mut inode = before.clone();
    stamp.permit(&mut inode, offset)?;
    edit.check_quota(ino, &inode, offset..end, len)?;
    let address = edit.append(bytes);
    let replaced = edit.files_mut().write_extent(ino, Extent { offset, len, address })?;
    edit.state.add_garbage(replaced);
    inode.allocated = inode.allocated.saturating_add(len).saturating_sub(replaced);
    inode.size = inode.size.max(end);
    stamp.apply(&mut edit, ino, &mut inode);
    if inode != before {
        edit.files_mut().set_inode(ino, &inode);
    }
    Ok(())
}

/// A write that has failed after its first `written` bytes, which are kept.
#[derive(Debug, PartialEq)]
pub struct ShortWrite {
    pub written: usize,
    pub error: Error,
}

pub struct Writer<'a>(pub(in crate::fs) &'a Admission);

impl Writer<'_> {
    /// Writes the start of `bytes` as one operation, and says how many. That is all of them, unless
    /// they are more than a segment, which happens only on very small disks.
    pub fn write_some(
        &self,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
        stamp: WriteOptions,
    ) -> Result<usize> {
        end_of(offset, bytes.len() as u64)?;
        let (mut state, len) = self.0.begin_write(bytes.len(), EXTENT_COST)?;
        write(&mut state, ino, offset, &bytes[..len], stamp)?;
        Ok(len)
    }

    /// Writes all of `bytes`, in as many operations as that takes.
    pub fn write(
        &self,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
        stamp: WriteOptions,
    ) -> std::result::Result<(), ShortWrite> {
        let mut written = 0;
        loop {
            written += self
                .write_some(ino, offset + written as u64, &bytes[written..], stamp)
                .map_err(|error| ShortWrite { written, error })?;
            if written == bytes.len() {
                return Ok(());
            }
        }
    }

    /// Takes mapped bytes that the kernel will not send again, even without a quorum or room. They wait in
    /// memory and live on the reserve, so the caller must keep them few.
    pub fn salvage(&self, ino: Ino, offset: u64, bytes: &[u8], stamp: WriteOptions) -> Result<()> {
        write(&mut self.0.lock(), ino, offset, bytes, stamp)
    }

    /// As `copy_file_range`: makes up to `len` bytes of one file those of another, which may be in a
    /// snapshot, and returns how many. Both then have the same addresses. No address is ever written
    /// twice, and the cleaner keeps each that any file has, so neither can harm the other.
    pub fn copy(
        &self,
        from: (Ino, u64),
        to: (Ino, u64),
        len: u64,
        stamp: WriteOptions,
    ) -> Result<u64> {
        let state = self.0.lock();
        let target = View::of(state.forest(), to.0)?;
        let last = target.files.extents(target.ino, to.1).nth(MOST_EXTENTS).transpose()?;
        drop(state);
        let len = last.map_or(len, |extent| len.min(extent.end() - to.1));
        let range = from.1..from.1.saturating_add(len);
        let most = source(&self.0.lock(), from.0, range.clone(), MOST_EXTENTS)?.1.len() + 1;
        // The source is looked at again, since an address that has died meanwhile must stay dead.
        let mut state = self.0.begin(most as u64 * EXTENT_COST)?;
        let (len, extents) = source(&state, from.0, range, most)?;
        let ((mut edit, ino), offset) = (Edit::of(&mut state, to.0)?, to.1);
        let mut inode = regular_file(edit.inode(ino)?)?;
        let end = end_of(offset, len)?;
        stamp.permit(&mut inode, offset)?;
        if len == 0 {
            return Ok(0);
        }
        edit.check_quota(ino, &inode, offset..end, extents.iter().map(|it| it.len).sum())?;
        Hole { ino, range: offset..end, byte_count: None }.punch(&mut edit, &mut inode)?;
        for extent in extents {
            let shared = Extent { offset: offset + (extent.offset - from.1), ..extent };
            edit.files_mut().write_extent(ino, shared)?;
            inode.allocated = inode.allocated.saturating_add(extent.len);
        }
        inode.size = inode.size.max(end);
        stamp.apply(&mut edit, ino, &mut inode);
        edit.files_mut().set_inode(ino, &inode);
        Ok(len)
    }

    /// As `fallocate`. Nothing is overwritten in place, so no room can be set aside for a file; an
    /// allocation only fails if it would not fit now.
    pub fn allocate(
        &self,
        ino: Ino,
        offset: u64,
        len: u64,
        how: Allocate,
        stamp: WriteOptions,
    ) -> Result<()> {
        let end = end_of(offset, len)?;
        let free = self.0.space().free;
        let hole = how.zero.then(|| Hole::prepare(self.0, ino, offset..end)).transpose()?;
        let mut state = self.0.begin_on_reserve()?;
        let (mut edit, ino) = Edit::of(&mut state, ino)?;
        let mut inode = regular_file(edit.inode(ino)?)?;
        stamp.permit(&mut inode, if how.zero { offset } else { u64::MAX })?;
        if let Some(hole) = &hole {
            hole.punch(&mut edit, &mut inode)?;
        } else if len.saturating_sub(inode.allocated) > free {
            return Err(Error::NoSpace);
        } else {
            edit.check_quota(ino, &inode, offset..end, len)?;
        }
        if !how.keep_size {
            inode.size = inode.size.max(end);
        }
        stamp.apply(&mut edit, ino, &mut inode);
        edit.files_mut().set_inode(ino, &inode);
        Ok(())
    }
}
