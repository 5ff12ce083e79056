//! Room that a directory node holds back, in files that contain nothing of use.
//!
//! They are many, so that the room can be given up a little at a time, and with it an inode. Where the
//! filesystem can, their blocks lie beyond their end, so that a copy of the node takes none along.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{Dir, FallocateFlags, OFlags};
use rustix::io::Errno;

use super::files::{self, Owner, absent_as_none, lacks_room, open_at, sync_folder};
use crate::node::block::BLOCK;
use crate::node::disk::open_directory;
use crate::node::{Error, Progress, Result};

pub const FOLDER: &str = "gfrfs-reserve";
/// A reserve is cut into this many files, unless those would be too large, or the inodes too few.
const FILES: u64 = 16;
const LARGEST_FILE: u64 = 8 << 20;
const RANDOM_STEP: u64 = 1 << 20;
/// The files are counted again this often, since truncating one does not move the folder's time.
const RECOUNT: Duration = Duration::from_secs(10);

/// The folder's inode and time, which move whenever a file comes or goes.
type FolderVersion = (u64, i64, i64);

#[derive(Default)]
pub struct Reserve {
    /// What it held when it was last counted. It is locked while it changes.
    counted: Mutex<Option<(FolderVersion, Instant, u64)>>,
}

/// The files are named by numbers.
struct ReserveFile {
    number: u32,
    bytes: u64,
}

fn total(held: &[ReserveFile]) -> u64 {
    held.iter().fold(0, |sum, part| sum.saturating_add(part.bytes))
}

fn held_by(blocks: u64, size: u64) -> u64 {
    blocks.saturating_mul(512).max(size)
}

/// Lists the files in order of number.
fn list(folder: &File) -> Result<Vec<ReserveFile>> {
    let mut held = Vec::new();
    for entry in Dir::read_from(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy();
        let Some(number) = name.parse().ok().filter(|it: &u32| it.to_string() == name) else {
            continue;
        };
        if let Some(found) = files::stat_at(folder, &name)?
            && found.st_mode & libc::S_IFMT == libc::S_IFREG
        {
            let bytes = held_by(found.st_blocks as u64, found.st_size as u64);
            held.push(ReserveFile { number, bytes });
        }
    }
    held.sort_unstable_by_key(|part| part.number);
    Ok(held)
}

/// Whether something else has the folder's name, which is not ours to remove.
fn is_blocked(dir: &File) -> Result<bool> {
    let found = files::stat_at(dir, FOLDER)?;
    Ok(found.is_some_and(|found| found.st_mode & libc::S_IFMT != libc::S_IFDIR))
}

fn measure(file: &File) -> io::Result<u64> {
    file.metadata().map(|found| held_by(found.blocks(), found.len()))
}

/// Makes `file` take `bytes`. ZFS accepts `fallocate` and sets nothing aside, and random bytes cannot be compressed.
fn allocate(file: &File, bytes: u64, progress: &Progress) -> io::Result<()> {
    match rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, 0, bytes) {
        Ok(()) if measure(file)? >= bytes => return Ok(()),
        Ok(()) | Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => {}
        Err(errno) => return Err(errno.into()),
    }
    let mut at = file.metadata()?.len();
    while at < bytes {
        let mut random = vec![0; (bytes - at).min(RANDOM_STEP) as usize];
        fastrand::fill(&mut random);
        file.write_all_at(&random, at)?;
        at += random.len() as u64;
        progress.tick();
    }
    file.sync_data()
}

/// Grows `part` to `bytes`, or as far as there is room.
fn grow(
    folder: &File,
    part: &mut ReserveFile,
    bytes: u64,
    owner: Option<Owner>,
    progress: &Progress,
) -> Result<()> {
    let name = part.number.to_string();
    let file = open_at(folder, &name, OFlags::WRONLY | OFlags::CREATE)?;
    if let Some(owner) = owner {
        owner.inherit(&file, folder)?;
    }
    let mut step = bytes - part.bytes;
    while step > 0 && part.bytes < bytes {
        let goal = (part.bytes + step).min(bytes).next_multiple_of(BLOCK as u64);
        match allocate(&file, goal, progress) {
            Err(error) if lacks_room(&error) => step = step / 2 / BLOCK as u64 * BLOCK as u64,
            result => result?,
        }
        part.bytes = measure(&file)?;
    }
    if part.bytes == 0 {
        files::unlink(folder, &name)?;
    }
    Ok(())
}

/// Adds to `held` until they take `bytes`, or the disk has no more room.
fn fill(
    folder: &File,
    held: &mut Vec<ReserveFile>,
    bytes: u64,
    owner: Option<Owner>,
    progress: &Progress,
) -> Result<()> {
    let inodes = rustix::fs::fstatvfs(folder)?.f_files;
    let most_files = if inodes == 0 { u64::MAX } else { (inodes / 8).max(1) };
    let size = bytes.div_ceil(FILES).min(LARGEST_FILE).max(bytes.div_ceil(most_files));
    while total(held) < bytes {
        let missing = bytes - total(held);
        if held.last().is_none_or(|last| last.bytes >= size) {
            let mut number = held.len() as u32;
            while files::exists(folder, &number.to_string())? {
                number += 1;
            }
            held.push(ReserveFile { number, bytes: 0 });
        }
        let Some(last) = held.last_mut() else { break };
        let goal = size.min(last.bytes + missing);
        grow(folder, last, goal, owner, progress)?;
        if last.bytes < goal {
            break;
        }
        progress.tick();
    }
    Ok(())
}

impl Reserve {
    /// What the node at `path` holds back.
    pub fn held(&self, path: &Path) -> Result<u64> {
        let path = path.join(FOLDER);
        let found = absent_as_none(path.symlink_metadata())?;
        let Some(found) = found.filter(|found| found.is_dir()) else { return Ok(0) };
        let version = (found.ino(), found.mtime(), found.mtime_nsec());
        // A probe does not wait for a change, which may be writing much.
        let mut counted = self.counted.try_lock();
        if let Some(Some((known, at, bytes))) = counted.as_deref()
            && *known == version
            && at.elapsed() < RECOUNT
        {
            return Ok(*bytes);
        }
        let Some(folder) = absent_as_none(open_directory(&path))? else { return Ok(0) };
        let bytes = total(&list(&folder)?);
        if let Some(counted) = &mut counted {
            **counted = Some((version, Instant::now(), bytes));
        }
        Ok(bytes)
    }

    /// Makes the node in `dir` hold back at least `bytes`, as far as there is room. Returns what it held
    /// before, and what it holds now.
    pub fn hold(
        &self,
        dir: &File,
        bytes: u64,
        owner: Option<Owner>,
        progress: &Progress,
    ) -> Result<(u64, u64)> {
        // A filesystem that reports no size, as ramfs does, needs no reserve.
        if rustix::fs::fstatvfs(dir)?.f_blocks == 0 || is_blocked(dir)? {
            return Err(Error::Unsupported);
        }
        let mut counted = self.counted.lock();
        *counted = None;
        let folder = match files::make_folder(dir, FOLDER.as_ref(), owner) {
            Err(Error::NoSpace) => return Ok((0, 0)),
            folder => folder?,
        };
        let mut held = list(&folder)?;
        let before = total(&held);
        match fill(&folder, &mut held, bytes, owner, progress) {
            Ok(()) | Err(Error::NoSpace) => {}
            Err(error) => return Err(error),
        }
        if total(&held) > before {
            sync_folder(&folder)?;
        }
        Ok((before, total(&held)))
    }

    /// Gives up at least `bytes`, as long as more than `keep` are held, and returns how many it gave up.
    pub fn release(&self, dir: &File, bytes: u64, keep: u64) -> Result<u64> {
        let mut counted = self.counted.lock();
        *counted = None;
        if is_blocked(dir)? {
            return Ok(0);
        }
        let folder = match open_at(dir, FOLDER, OFlags::DIRECTORY) {
            Err(Error::NotFound) => return Ok(0),
            folder => folder?,
        };
        let mut held = list(&folder)?;
        let mut released = 0;
        while released < bytes
            && total(&held) > keep
            && let Some(last) = held.pop()
        {
            files::unlink(&folder, &last.number.to_string())?;
            // Even an empty file has freed an inode.
            released += last.bytes.max(1);
        }
        // Some filesystems hand blocks out again only once their delete is durable.
        match sync_folder(&folder) {
            Ok(()) | Err(Error::NoSpace) => Ok(released),
            Err(error) => Err(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn room_is_held_given_up_in_parts_and_taken_back() {
        const MIB: u64 = 1 << 20;
        let node = tempfile::tempdir().unwrap();
        let dir = File::open(node.path()).unwrap();
        let reserve = Reserve::default();
        let hold = |bytes| reserve.hold(&dir, bytes, None, &Progress::default()).unwrap().1;
        let held = || reserve.held(node.path()).unwrap();
        assert_eq!((held(), reserve.release(&dir, MIB, 0)), (0, Ok(0)));
        assert_eq!([hold(16 * MIB), held(), hold(MIB)], [16 * MIB; 3]);

        std::fs::write(node.path().join(FOLDER).join("theirs"), "kept").unwrap();
        assert_eq!((reserve.release(&dir, 1, 0), held()), (Ok(MIB), 15 * MIB));
        assert_eq!((reserve.release(&dir, u64::MAX, 10 * MIB), held()), (Ok(5 * MIB), 10 * MIB));
        assert_eq!(hold(16 * MIB), 16 * MIB);
        assert_eq!(reserve.release(&dir, u64::MAX, 0), Ok(16 * MIB));
        assert_eq!(std::fs::read_dir(node.path().join(FOLDER)).unwrap().count(), 1);
    }
}
