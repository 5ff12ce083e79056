//! A node that is a directory.
//!
//! Reads go by path. Changes go through a descriptor of the locked directory, so they can never land
//! in the empty mount point of a disk that has left, nor in whatever has taken the node's place.

mod batch;
mod files;
mod flock;
mod folder_watch;
mod journal;
mod labels;
mod queue;
mod reserve;
mod segments;
mod writer;

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use parking_lot::Mutex;

use super::disk::{self, UncountedWrites, open_directory};
use super::label::{self, FENCE, IDENTITY};
use super::{
    Contents, Disk, Error, Identity, Kind, Name, Node, ObjectId, Page, Probe, Progress, Result,
    Share, WriterId, block,
};
pub use files::Owner;
use files::{absent_as_none, sync_folder};
pub use flock::Flock;
use flock::file_id;
use folder_watch::{Changes, FolderWatch, TOP};
use labels::current_fence;
use queue::{BULK, DiskQueue, Position, Transfer};
use writer::Writer;

pub struct Directory {
    path: PathBuf,
    owner: Option<Owner>,
    lock: Mutex<Option<Lock>>,
    lengths: journal::Lengths,
    watch: FolderWatch,
    reserve: reserve::Reserve,
    queue: DiskQueue,
    /// These two belong to the filesystem that the last probe found.
    is_rotational: AtomicBool,
    uncounted: Mutex<Option<Arc<UncountedWrites>>>,
}

struct Lock {
    flock: Flock,
    dir: Arc<File>,
    /// It is set once the promise is stored.
    writer: Option<Arc<Writer>>,
    /// The last writer to ask for a promise. It may delete even if there was no room to store that.
    asked_by: Option<WriterId>,
}

impl Directory {
    pub fn new(path: PathBuf) -> Directory {
        Directory::for_owner(path, None)
    }

    /// What it makes in `owner`'s folders becomes theirs.
    pub fn for_owner(path: PathBuf, owner: Option<Owner>) -> Directory {
        Directory {
            watch: FolderWatch::new(path.join(Kind::Segment.folder())),
            path,
            owner,
            lock: Mutex::new(None),
            reserve: reserve::Reserve::default(),
            lengths: journal::Lengths::default(),
            queue: DiskQueue::default(),
            is_rotational: AtomicBool::new(false),
            uncounted: Mutex::new(None),
        }
    }

    fn writer(&self) -> Result<Arc<Writer>> {
        self.lock.lock().as_ref().and_then(|lock| lock.writer.clone()).ok_or(Error::NotLocked)
    }

    fn folder(&self, kind: Kind) -> PathBuf {
        self.path.join(kind.folder())
    }

    /// The locked directory, if it is still the one at the path.
    fn locked(&self) -> Result<Option<Arc<File>>> {
        let held = self.lock.lock().as_ref().map(|lock| (lock.dir.clone(), lock.flock.directory()));
        let Some((dir, id)) = held else { return Ok(None) };
        let there = absent_as_none(self.path.metadata())?;
        // On FUSE and NFS, the descriptor of a deleted directory only gives errors.
        let same = there.is_some_and(|there| file_id(&there) == id) && dir.metadata().is_ok();
        Ok(same.then_some(dir))
    }

    /// A hash of the folders' times, which move whenever a name comes or goes.
    fn version(&self, in_segments: Changes) -> Result<u64> {
        let mut version = in_segments.own + in_segments.foreign;
        for kind in Kind::ALL {
            let found = absent_as_none(self.folder(kind).metadata())?;
            let facts = found.map_or([0; 3], |at| [at.ino() as i64, at.mtime(), at.mtime_nsec()]);
            version = block::checksum(version, facts.map(i64::to_le_bytes).as_flattened());
        }
        Ok(version)
    }

    fn describe(&self) -> Result<Probe> {
        let contents = labels::contents(&self.path)?;
        let ours = matches!(contents, Contents::Named(_) | Contents::Unnamed);
        // This comes before the free space, so that room which is being taken is not counted twice.
        let reserved = if ours { self.reserve.held(&self.path)? } else { 0 };
        let mut places = self.path.ancestors().take(2).map(disk::describe);
        let (disk, uncounted) =
            places.find(|disk| !matches!(disk, Err(Error::NotFound))).transpose()?.unzip();
        let disk = disk.map(|disk| Disk { reserved, ..disk });
        *self.uncounted.lock() = uncounted.flatten();
        self.is_rotational.store(disk.as_ref().is_some_and(|it| it.rotational), Ordering::Relaxed);
        let fence =
            if ours { label::fence(&labels::read_path(&self.path.join(FENCE))?)? } else { None };
        let changes = ours.then(|| self.watch.poll()).transpose()?;
        let stamp = changes.map(|changes| self.version(changes)).transpose()?;
        let foreign_changes = changes.map(|changes| changes.foreign);
        let locked = self.locked()?.is_some();
        Ok(Probe { contents, fence, locked, disk, stamp, foreign_changes })
    }

    /// Makes the directory and those above it, durably, and opens it.
    fn make(&self) -> Result<File> {
        let missing: Vec<_> = self.path.ancestors().take_while(|dir| !dir.exists()).collect();
        let existing = self.path.ancestors().nth(missing.len()).ok_or(Error::NotFound)?;
        let mut dir = open_directory(existing)?;
        for name in missing.into_iter().rev().filter_map(|path| path.file_name()) {
            let inner = files::make_folder(&dir, name, self.owner)?;
            sync_folder(&dir)?;
            dir = inner;
        }
        Ok(dir)
    }

    /// Only a hard disk has one.
    fn queue(&self) -> Option<&DiskQueue> {
        self.is_rotational.load(Ordering::Relaxed).then_some(&self.queue)
    }

    fn note_write(&self, len: usize) {
        if let Some(uncounted) = &*self.uncounted.lock() {
            uncounted.note_write(len.next_multiple_of(block::BLOCK) as u64);
        }
    }

    fn note_delete(&self) {
        if let Some(uncounted) = &*self.uncounted.lock() {
            uncounted.note_delete();
        }
    }

    /// The locked directory, for a writer that has asked for a promise, stored or not, and is the latest.
    fn dir_for_deleting(&self) -> Result<Arc<File>> {
        let lock = self.lock.lock().as_ref().and_then(|it| Some((it.dir.clone(), it.asked_by?)));
        let (dir, writer) = lock.ok_or(Error::NotLocked)?;
        if writer.passes(current_fence(&dir)?) { Ok(dir) } else { Err(Error::Fenced) }
    }

    fn journal_len(&self, name: Name) -> io::Result<u64> {
        let file = files::open_to_read(&self.path.join(name.to_string()), 0)?;
        // Fencing rests on the lengths that a writer sees.
        let writing = self.lock.lock().is_some();
        self.lengths.of(name.id, &file, writing)
    }

    /// Waits for the disk, if a read of `len` bytes is a bulk transfer.
    fn begin_read(
        &self,
        name: Name,
        offset: u64,
        len: u64,
        progress: &Progress,
    ) -> Option<Transfer<'_>> {
        let queue = self.queue().filter(|_| name.kind == Kind::Segment && len >= BULK)?;
        Some(queue.begin(Position::In(name.id, offset), progress))
    }

    fn read_object(
        &self,
        name: Name,
        offset: u64,
        len: u64,
        progress: &Progress,
    ) -> io::Result<Bytes> {
        let read = |flags| {
            let open = |path| absent_as_none(files::open_to_read(&self.path.join(path), flags));
            let file = segments::paths(name).find_map(|path| open(path).transpose());
            let file = file.unwrap_or(Err(io::Error::from_raw_os_error(libc::ENOENT)))?;
            files::read(&file, offset, len, progress)
        };
        // Direct reads save a copy, and make a scrub check the disk instead of the page cache.
        match read(libc::O_DIRECT) {
            Err(error) if error.kind() == ErrorKind::InvalidInput => read(0),
            other => other,
        }
    }
}

impl Node for Directory {
    fn probe(&self) -> Result<Probe> {
        let probe = self.describe();
        // A disk that has failed must be free to be unmounted.
        if probe.is_err() {
            self.unlock();
        }
        probe
    }

    fn create(&self, identity: Identity) -> Result<()> {
        if labels::contents(&self.path)?.is_already(identity)? {
            return Ok(());
        }
        let is_flat = segments::room(&self.folder(Kind::Segment), &Progress::default())?.is_some();
        let label = if is_flat { label::encode(identity) } else { label::encode_nested(identity) };
        files::replace(&self.make()?, IDENTITY, label, self.owner)
    }

    fn lock(&self) -> Result<()> {
        if self.locked()?.is_some() {
            return Ok(());
        }
        self.unlock();
        // A writer that was killed a moment ago may not have closed all its files yet.
        let until = Instant::now() + Duration::from_millis(200);
        let flock = loop {
            match Flock::try_take(&self.path)? {
                Some(flock) => break flock,
                None if Instant::now() < until => std::thread::sleep(Duration::from_millis(10)),
                None => return Err(Error::Busy),
            }
        };
        let dir = open_directory(&self.path)?;
        if file_id(&dir.metadata()?) != flock.directory() {
            return Err(Error::Io("it changed while it was being locked".into()));
        }
        *self.lock.lock() = Some(Lock { flock, dir: Arc::new(dir), writer: None, asked_by: None });
        Ok(())
    }

    fn unlock(&self) {
        // Closing may wait for the disk, so that happens outside the mutex.
        let lock = self.lock.lock().take();
        drop(lock);
    }

    fn promise(&self, writer: WriterId, progress: &Progress) -> Result<()> {
        let dir = self.locked()?.ok_or(Error::NotLocked)?;
        if !writer.passes(current_fence(&dir)?) {
            return Err(Error::Fenced);
        }
        if let Some(lock) = &mut *self.lock.lock() {
            lock.asked_by = Some(writer);
        }
        let writer = Writer::begin(writer, dir.clone(), self.path.clone(), self.owner, progress)?;
        let mut lock = self.lock.lock();
        let same = lock.as_mut().filter(|lock| Arc::ptr_eq(&lock.dir, &dir));
        same.ok_or(Error::NotLocked)?.writer = Some(Arc::new(writer));
        Ok(())
    }

    fn list(&self, kind: Kind, progress: &Progress) -> Result<Vec<(ObjectId, u64)>> {
        if kind == Kind::Segment {
            let mut all = self.list_segments("", progress)?;
            while let Some(from) = all.next {
                let page = self.list_segments(&from, progress)?;
                all.objects.extend(page.objects);
                all.next = page.next;
            }
            return Ok(all.objects);
        }
        let folder = self.folder(kind);
        let mut objects = segments::measure(&folder, segments::ids(&folder, progress)?, progress)?;
        for (id, len) in objects.iter_mut().filter(|_| kind == Kind::Journal) {
            // One bad journal must not hide the others. Whoever reads it meets the error again.
            *len = self.journal_len(Name { kind, id: *id }).unwrap_or(*len);
        }
        Ok(objects)
    }

    fn list_segments(&self, from: &str, progress: &Progress) -> Result<Page> {
        let began = SystemTime::now();
        let listed = segments::page(&self.folder(Kind::Segment), from, progress)?;
        self.watch.add(&listed.subfolders, began)?;
        if let Ok(writer) = self.writer() {
            writer.recover_page(&listed)?;
        }
        Ok(listed.page)
    }

    fn read(&self, name: Name, offset: u64, len: u64, progress: &Progress) -> Result<Bytes> {
        let _transfer = self.begin_read(name, offset, len, progress);
        let mut bytes = self.read_object(name, offset, len, progress)?;
        if name.kind == Kind::Journal && bytes.last() == Some(&0) {
            bytes.truncate(self.journal_len(name)?.saturating_sub(offset) as usize);
        }
        Ok(bytes)
    }

    /// Its ranges are one transfer, so that the disk does not leave the file between them.
    fn share(&self, name: Name, share: &Share, progress: &Progress) -> Result<(Vec<Bytes>, u64)> {
        let transfer = self.begin_read(name, 0, share.read_len(), progress);
        let parts = share.read(|offset, len| Ok(self.read_object(name, offset, len, progress)?))?;
        drop(transfer);
        Ok((share.combine(parts)?, share.sent_len()))
    }

    fn put(&self, name: Name, parts: &[Bytes], progress: &Progress) -> Result<()> {
        self.writer()?.put(name, parts, &self.watch, self.queue(), progress)?;
        self.note_write(parts.iter().map(Bytes::len).sum());
        Ok(())
    }

    fn append(&self, name: Name, offset: u64, data: Bytes, progress: &Progress) -> Result<()> {
        let _transfer = self.queue().map(|queue| queue.begin(Position::Front, progress));
        self.writer()?.append(name, offset, &data, || self.note_write(data.len()), progress)
    }

    fn delete(&self, name: Name) -> Result<()> {
        let dir = self.dir_for_deleting()?;
        let unlink = || segments::paths(name).try_for_each(|path| files::unlink(&dir, &path));
        let subfolder = segments::subfolder_of(name.id);
        match name.kind {
            Kind::Segment if self.watch.contains(&subfolder) => {
                self.watch.own_change(TOP, || self.watch.own_change(&subfolder, unlink))?
            }
            Kind::Segment => self.watch.own_change(TOP, unlink)?,
            Kind::Pack | Kind::Journal => unlink()?,
        }
        self.note_delete();
        Ok(())
    }

    fn hold_reserve(&self, bytes: u64, progress: &Progress) -> Result<u64> {
        let dir = self.dir_for_deleting()?;
        let (before, after) = self.reserve.hold(&dir, bytes, self.owner, progress)?;
        if after > before {
            self.note_write((after - before) as usize);
        }
        Ok(after)
    }

    fn release_reserve(&self, bytes: u64, keep: u64) -> Result<u64> {
        let released = self.reserve.release(&*self.dir_for_deleting()?, bytes, keep)?;
        self.note_delete();
        Ok(released)
    }
}
