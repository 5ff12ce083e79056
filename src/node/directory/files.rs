//! Reading and writing the files of a directory node: around the page cache, and all or nothing.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::fs::{AtFlags, FallocateFlags, Mode, OFlags, StatxFlags};
use rustix::io::Errno;

use crate::node::buffer::ALIGN;
use crate::node::pages::GRAIN;
use crate::node::{Buffer, MAX_OBJECT, Progress, Result};

/// The most that is moved between two signs of progress. The kernel would split more, and may reorder it.
const STEP: usize = 1 << 20;
/// A file is written under its name, a number and this ending, then renamed.
pub const UNFINISHED: &str = ".gfrfs-tmp";

/// The temporary names that this process is writing to.
static WRITING: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

/// Whether a file is unfinished, and this process is not going to finish it.
pub fn is_abandoned(name: &str) -> bool {
    name.ends_with(UNFINISHED) && !WRITING.lock().contains(name)
}

/// The user whose volume root is working on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

impl Owner {
    /// Gives the owner a new entry of `parent`, but only if `parent` is theirs. Otherwise the paths in
    /// their `volume.json` could get them files in places where they may not write.
    pub fn inherit(self, entry: &File, parent: &File) -> io::Result<()> {
        if parent.metadata()?.uid() == self.uid && entry.metadata()?.uid() != self.uid {
            std::os::unix::fs::fchown(entry, Some(self.uid), Some(self.gid))?;
        }
        Ok(())
    }
}

pub fn absent_as_none<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub fn lacks_room(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// The names in a folder, as they are read. A missing folder has none.
pub fn names(folder: &Path) -> io::Result<impl Iterator<Item = io::Result<String>> + use<>> {
    let entries = absent_as_none(std::fs::read_dir(folder))?.into_iter().flatten();
    Ok(entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())))
}

pub fn open_to_read(path: &Path, flags: i32) -> io::Result<File> {
    // Without O_NONBLOCK a FIFO in an object's place would hang the open.
    File::options().read(true).custom_flags(flags | libc::O_NONBLOCK).open(path)
}

pub fn open_at(dir: &File, name: &str, flags: OFlags) -> Result<File> {
    let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
    Ok(rustix::fs::openat(dir, name, flags, Mode::RUSR | Mode::WUSR)?.into())
}

pub fn unlink(dir: &File, name: &str) -> Result<()> {
    match rustix::fs::unlinkat(dir, name, AtFlags::empty()) {
        Ok(()) | Err(Errno::NOENT) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

/// It does not follow a symbolic link.
pub fn stat_at(dir: &File, name: &str) -> io::Result<Option<rustix::fs::Stat>> {
    absent_as_none(rustix::fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW).map_err(Into::into))
}

pub fn exists(dir: &File, name: &str) -> Result<bool> {
    Ok(stat_at(dir, name)?.is_some())
}

/// Makes a folder in `parent`, unless it is there, and opens it.
pub fn make_folder(parent: &File, name: &std::ffi::OsStr, owner: Option<Owner>) -> Result<File> {
    let made = match rustix::fs::mkdirat(parent, name, Mode::RWXU) {
        Ok(()) => true,
        Err(Errno::EXIST) => false,
        Err(errno) => return Err(errno.into()),
    };
    let flags = OFlags::DIRECTORY | OFlags::CLOEXEC | OFlags::NOFOLLOW;
    let folder = File::from(rustix::fs::openat(parent, name, flags, Mode::empty())?);
    if let Some(owner) = owner.filter(|_| made) {
        owner.inherit(&folder, parent)?;
    }
    Ok(folder)
}

/// Makes a folder's names durable. A filesystem that has no such call keeps them as it goes.
pub fn sync_folder(folder: &File) -> Result<()> {
    match rustix::fs::fsync(folder) {
        Ok(()) | Err(Errno::INVAL | Errno::OPNOTSUPP) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FileStat {
    pub size: u64,
    pub links: u64,
    pub inode: u64,
    pub changed: (i64, i64),
}

/// Asks the filesystem itself, since another machine's writes do not update this one's cache.
pub fn stat_uncached(file: &File) -> io::Result<FileStat> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
    match rustix::fs::statx(file, "", flags, StatxFlags::BASIC_STATS) {
        // The plain call below then has the answer that this one fetched.
        Ok(_) | Err(Errno::NOSYS) => {}
        Err(errno) => return Err(errno.into()),
    }
    let found = file.metadata()?;
    let changed = (found.mtime(), found.mtime_nsec());
    Ok(FileStat { size: found.len(), links: found.nlink(), inode: found.ino(), changed })
}

/// Reads in whole pages, as direct I/O needs. It stops short only where the file ends.
pub fn read(file: &File, offset: u64, len: u64, progress: &Progress) -> io::Result<Bytes> {
    let left = || Ok::<_, io::Error>(file.metadata()?.len().saturating_sub(offset));
    // A short read needs no `stat`, unless it meets the end of the file.
    let is_short = (1..=STEP as u64).contains(&len) && offset <= MAX_OBJECT;
    let mut len = if is_short { len } else { len.min(left()?).min(MAX_OBJECT + 1) } as usize;
    if len == 0 {
        return Ok(Bytes::new());
    }
    let skip = offset as usize % ALIGN;
    let pages = (skip + len).next_multiple_of(ALIGN);
    // A disk fills a few pages sooner where they lie together, as in a pooled buffer.
    let is_borrowed = (2 * ALIGN..GRAIN / 2).contains(&pages);
    let mut buffer = Buffer::new(if is_borrowed { GRAIN } else { pages });
    let mut done = 0;
    while len > 0 && done < skip + len {
        let end = pages.min(done + STEP);
        match file.read_at(&mut buffer[done..end], offset - skip as u64 + done as u64) {
            Ok(0) => break,
            Ok(read) => done += read,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        if done < end.min(skip + len) {
            len = left()?.min(len as u64) as usize;
        }
        progress.tick();
    }
    let range = skip.min(done)..done.min(skip + len);
    Ok(if is_borrowed {
        Bytes::copy_from_slice(&buffer[range])
    } else {
        buffer.freeze().slice(range)
    })
}

/// Gets the file one extent. Each direct write would otherwise take whatever gap fits it.
fn preallocate(file: &File, len: u64) -> io::Result<()> {
    match rustix::fs::fallocate(file, FallocateFlags::empty(), 0, len) {
        Ok(()) | Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL | Errno::INTR) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

/// Writes aligned parts around the page cache: the kernel already caches the files themselves.
fn write_parts(file: &File, parts: &[Bytes], progress: &Progress) -> io::Result<()> {
    let aligned = parts.iter().all(|part| (part.as_ptr().addr() | part.len()) % ALIGN == 0);
    let mut direct = aligned && rustix::fs::fcntl_setfl(file, OFlags::DIRECT).is_ok();
    if direct {
        preallocate(file, parts.iter().map(|part| part.len() as u64).sum())?;
    }
    let mut at = 0;
    for step in parts.iter().flat_map(|part| part.chunks(STEP)) {
        match file.write_all_at(step, at) {
            // Some filesystems take the flag and then refuse the write.
            Err(error) if direct && error.kind() == ErrorKind::InvalidInput => {
                direct = false;
                rustix::fs::fcntl_setfl(file, OFlags::empty())?;
                file.write_all_at(step, at)?;
            }
            result => result?,
        }
        at += step.len() as u64;
        progress.tick();
    }
    Ok(())
}

/// Stores a small file durably, all or nothing.
pub fn replace(folder: &File, name: &str, bytes: Vec<u8>, owner: Option<Owner>) -> Result<()> {
    let progress = Progress::default();
    let folder = Arc::new(folder.try_clone()?);
    let file = TempFile::write((&folder, &folder), name, &[bytes.into()], owner, &progress)?;
    file.sync()?.persist()
}

/// A file that is written under a temporary name. Dropping it deletes it.
pub struct TempFile {
    /// Open from when it is written until it is synced.
    file: Option<File>,
    len: u64,
    folder: Arc<File>,
    temporary: String,
    /// Where it is to go.
    target: Arc<File>,
    name: String,
    is_renamed: bool,
}

/// Only a file whose bytes are durable can get its name.
pub struct SyncedFile(TempFile);

impl TempFile {
    /// Writes a file in `folder`, which is to become `name` in `target`.
    pub fn write(
        (folder, target): (&Arc<File>, &Arc<File>),
        name: &str,
        parts: &[Bytes],
        owner: Option<Owner>,
        progress: &Progress,
    ) -> Result<TempFile> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        // Two machines that share the folder may have equal process ids, but hardly equal clocks.
        let clock = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
        let count = COUNT.fetch_add(1, Ordering::Relaxed);
        let mut temp_file = TempFile {
            file: None,
            len: parts.iter().map(|part| part.len() as u64).sum(),
            folder: folder.clone(),
            target: target.clone(),
            temporary: format!("{name}.{clock:x}-{count}{UNFINISHED}"),
            name: name.into(),
            is_renamed: false,
        };
        WRITING.lock().insert(temp_file.temporary.clone());
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        let file = open_at(folder, &temp_file.temporary, flags)?;
        if let Some(owner) = owner {
            owner.inherit(&file, folder)?;
        }
        write_parts(&file, parts, progress)?;
        temp_file.file = Some(file);
        Ok(temp_file)
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn sync(mut self) -> Result<SyncedFile> {
        self.file.take().expect("a file is synced once").sync_data()?;
        Ok(SyncedFile(self))
    }
}

impl SyncedFile {
    /// Gives it its name, in place of any file of that name. Returns the folder, which has yet to be synced.
    pub fn rename(&mut self) -> Result<&File> {
        let file = &mut self.0;
        rustix::fs::renameat(&file.folder, &file.temporary, &file.target, &file.name)?;
        file.is_renamed = true;
        Ok(&file.target)
    }

    /// Gives it its name, durably.
    pub fn persist(mut self) -> Result<()> {
        sync_folder(self.rename()?)
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        if !self.is_renamed
            && let Err(error) = unlink(&self.folder, &self.temporary)
        {
            log::debug!("cannot remove {}: {error}", self.temporary);
        }
        WRITING.lock().remove(&self.temporary);
    }
}
