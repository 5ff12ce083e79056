//! Copying what a file holds, and comparing it with what is in the destination.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Result, bail};
use rustix::fs::{self, FileType, OFlags, SeekFrom, Stat};
use rustix::io::Errno;

use super::entry::Entry;
use super::source::Source;
use crate::fs::Attr;
use crate::tree::FileKind;

const STEP: u64 = 1 << 20;
const BLOCK: u64 = 4096;

/// Is told of each further number of bytes that are done.
pub type Advance<'a> = &'a mut dyn FnMut(u64);

fn steps(range: Range<u64>, step: u64) -> impl Iterator<Item = (u64, u64)> {
    range.clone().step_by(step as usize).map(move |offset| (offset, step.min(range.end - offset)))
}

/// Returns the bytes that were unreadable, which become zeros.
pub fn copy(source: &mut Source, attr: &Attr, file: &File, advance: Advance) -> Result<u64> {
    let mut at = 0;
    let mut lost = 0;
    while let Some(data) = source.next_data(attr.ino, at)? {
        at = data.end;
        lost += copy_range(source, attr, file, data, STEP, advance)?;
    }
    // Last, since a filesystem without holes would write the whole file twice.
    file.set_len(attr.inode.size)?;
    Ok(lost)
}

/// Takes smaller steps where there is damage.
fn copy_range(
    source: &mut Source,
    attr: &Attr,
    file: &File,
    range: Range<u64>,
    step: u64,
    advance: Advance,
) -> Result<u64> {
    let mut lost = 0;
    for (offset, len) in steps(range, step) {
        match source.read(attr, offset, len)? {
            Some(bytes) => {
                file.write_all_at(&bytes, offset)?;
                advance(len);
            }
            None if step > BLOCK => {
                lost += copy_range(source, attr, file, offset..offset + len, step / 16, advance)?;
            }
            None => lost += len,
        }
    }
    Ok(lost)
}

/// Whether `entry`, of which `found` tells, is the same kind of file with the same contents.
pub fn are_same(source: &mut Source, attr: &Attr, entry: &Entry, found: &Stat) -> Result<bool> {
    let inode = &attr.inode;
    if FileType::from_raw_mode(found.st_mode) != FileType::from_raw_mode(inode.mode) {
        return Ok(false);
    }
    Ok(match inode.kind() {
        FileKind::File if found.st_size as u64 != inode.size => false,
        FileKind::File => has_same_bytes(source, attr, &entry.open(OFlags::RDONLY)?)?,
        FileKind::Symlink => {
            let target = fs::readlinkat(&entry.dir, &entry.name, Vec::new())?;
            target.as_bytes() == source.fs.attributes().read_link(attr.ino)?
        }
        _ => found.st_rdev == u64::from(inode.device),
    })
}

fn has_same_bytes(source: &mut Source, attr: &Attr, file: &File) -> Result<bool> {
    let mut at = 0;
    let size = attr.inode.size;
    loop {
        // Only what is a hole on both sides is passed over.
        let ours = source.next_data(attr.ino, at)?.map_or(size, |data| data.start);
        let theirs = match fs::seek(file, SeekFrom::Data(at)) {
            Err(Errno::NXIO) => size,
            start => start?,
        };
        let start = ours.min(theirs);
        if start >= size {
            return Ok(true);
        }
        at = size.min(start + STEP);
        let Some(bytes) = source.read(attr, start, at - start)? else {
            bail!(
                "it is there already, and cannot be compared with the volume's, which is damaged"
            );
        };
        let mut found = vec![0; bytes.len()];
        file.read_exact_at(&mut found, start)?;
        if *found != *bytes {
            return Ok(false);
        }
    }
}
