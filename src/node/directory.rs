//! A node that is a directory.
//!
//! Reads go by path. Changes go through the descriptor that holds the lock, so they can never land
//! in the empty mount point of a disk that has left, nor in whatever has taken the node's place.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::fs::{AtFlags, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::buffer::ALIGN;
use super::label::{self, FENCE, IDENTITY, MAX_LABEL, Parsed};
use super::{
    Buffer, Contents, Error, Identity, Kind, MAX_OBJECT, Name, Node, ObjectId, Probe, Progress,
    Result, WriterId, disk, journal,
};

/// The most that is moved between two signs of progress.
const STEP: usize = 2 << 20;
/// A file is written under its name, a number and this ending, then renamed.
const UNFINISHED: &str = ".gfrfs-tmp";

pub struct Directory {
    path: PathBuf,
    lock: Mutex<Option<Lock>>,
}

struct Lock {
    dir: Arc<File>,
    promised: bool,
}

impl Directory {
    pub fn new(path: PathBuf) -> Directory {
        Directory { path, lock: Mutex::new(None) }
    }

    fn open_dir(&self) -> io::Result<File> {
        File::options().read(true).custom_flags(libc::O_DIRECTORY).open(&self.path)
    }

    fn open_object(&self, relative: &str, flags: i32) -> io::Result<File> {
        // Without O_NONBLOCK a FIFO in an object's place would hang the open.
        File::options()
            .read(true)
            .custom_flags(flags | libc::O_NONBLOCK)
            .open(self.path.join(relative))
    }

    fn writable(&self) -> Result<Arc<File>> {
        let lock = self.lock.lock();
        lock.as_ref()
            .filter(|lock| lock.promised)
            .map(|lock| lock.dir.clone())
            .ok_or(Error::NotLocked)
    }

    /// The locked directory, if it is still the one at the path.
    fn locked(&self) -> Result<Option<Arc<File>>> {
        let Some(dir) = self.lock.lock().as_ref().map(|lock| lock.dir.clone()) else {
            return Ok(None);
        };
        let (held, there) = (dir.metadata()?, absent_as_none(self.path.metadata())?);
        Ok(there
            .is_some_and(|there| (there.dev(), there.ino()) == (held.dev(), held.ino()))
            .then_some(dir))
    }

    /// A label's bytes, or none if it is missing.
    fn label(&self, name: &str) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        if let Some(file) = absent_as_none(self.open_object(name, 0))? {
            file.take(MAX_LABEL).read_to_end(&mut bytes)?;
        }
        Ok(bytes)
    }

    fn fence(&self) -> Result<Option<WriterId>> {
        match label::decode(&self.label(FENCE)?) {
            Parsed::Valid(writer) => Ok(Some(writer)),
            // The journal names the last writer too, and the next promise mends the file.
            Parsed::Damaged => Ok(None),
            Parsed::UnknownFormat(format) => {
                Err(Error::Refused(format!("its fence is in unknown format {format}")))
            }
        }
    }

    /// The names in a folder of the node; none if the folder is missing.
    fn entries(&self, folder: &str) -> Result<Vec<(String, fs::DirEntry)>> {
        let entries = absent_as_none(fs::read_dir(self.path.join(folder)))?.into_iter().flatten();
        let named = entries.map(|entry| {
            entry.map(|entry| (entry.file_name().to_string_lossy().into_owned(), entry))
        });
        Ok(named.collect::<io::Result<_>>()?)
    }

    fn contents(&self) -> Result<Contents> {
        if absent_as_none(self.path.metadata())?.is_some_and(|found| !found.is_dir()) {
            return Ok(Contents::Foreign("a file, not a directory".into()));
        }
        if let Some(contents) = label::contents(&self.label(IDENTITY)?) {
            return Ok(contents);
        }
        let foreign = |name: String| {
            Contents::Foreign(format!("a directory of other files, such as {name:?}"))
        };
        let mut contents = Contents::Empty;
        for (name, entry) in self.entries("")? {
            if name == IDENTITY || name == FENCE {
                contents = Contents::Unnamed;
            } else if Kind::ALL.iter().any(|kind| kind.folder() == name) && entry.path().is_dir() {
                for (inner, _) in self.entries(&name)? {
                    if inner.parse::<ObjectId>().is_ok() {
                        contents = Contents::Unnamed;
                    } else if !inner.ends_with(UNFINISHED) {
                        return Ok(foreign(format!("{name}/{inner}")));
                    }
                }
            } else if name != "lost+found" && !name.ends_with(UNFINISHED) {
                return Ok(foreign(name));
            }
        }
        Ok(contents)
    }

    /// Makes the folders, and removes what a crash left half written.
    fn tidy(&self, dir: &File) -> Result<()> {
        for kind in Kind::ALL {
            match rustix::fs::mkdirat(dir, kind.folder(), Mode::RWXU) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        for folder in Kind::ALL.map(Kind::folder).into_iter().chain(["."]) {
            for (name, _) in self.entries(folder)? {
                if name.ends_with(UNFINISHED) {
                    unlink(dir, &format!("{folder}/{name}"))?;
                }
            }
        }
        Ok(())
    }

    /// The length of an object whose file has `size` bytes.
    fn len(&self, name: Name, size: u64) -> u64 {
        if name.kind != Kind::Journal {
            return size;
        }
        // One bad journal must not hide the others. Whoever reads it meets the error again.
        let len = self.open_object(&name.to_string(), 0).and_then(|file| journal::len(&file, size));
        len.inspect_err(|error| log::debug!("cannot find the end of {name}: {error}"))
            .unwrap_or(size)
    }

    fn read_from(file: &File, offset: u64, len: u64, progress: &Progress) -> io::Result<Bytes> {
        let len = len.min(MAX_OBJECT + 1) as usize;
        if len == 0 {
            return Ok(Bytes::new());
        }
        let skip = offset as usize % ALIGN;
        let mut buffer = Buffer::new((skip + len).next_multiple_of(ALIGN));
        let mut done = 0;
        while done < skip + len {
            let end = buffer.len().min(done + STEP);
            match file.read_at(&mut buffer[done..end], offset - skip as u64 + done as u64) {
                Ok(0) => break,
                Ok(read) => done += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
            progress.tick();
        }
        Ok(buffer.freeze().slice(skip.min(done)..done.min(skip + len)))
    }
}

fn absent_as_none<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn open_at(dir: &File, name: &str, flags: OFlags) -> Result<File> {
    let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
    Ok(rustix::fs::openat(dir, name, flags, Mode::RUSR | Mode::WUSR)?.into())
}

fn unlink(dir: &File, name: &str) -> Result<()> {
    match rustix::fs::unlinkat(dir, name, AtFlags::empty()) {
        Ok(()) | Err(Errno::NOENT) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

/// Writes aligned parts around the page cache: the kernel already caches the files themselves.
fn write_parts(file: &File, parts: &[Bytes], progress: &Progress) -> io::Result<()> {
    let aligned = parts.iter().all(|part| (part.as_ptr().addr() | part.len()) % ALIGN == 0);
    let mut direct = aligned && rustix::fs::fcntl_setfl(file, OFlags::DIRECT).is_ok();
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
    file.sync_data()
}

/// Puts a file in `folder`, durably and all or nothing.
fn install(folder: &File, name: &str, parts: &[Bytes], progress: &Progress) -> Result<()> {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let draft = format!(
        "{name}.{}-{}{UNFINISHED}",
        std::process::id(),
        COUNT.fetch_add(1, Ordering::Relaxed)
    );
    let file = open_at(folder, &draft, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?;
    let written = write_parts(&file, parts, progress)
        .and_then(|()| rustix::fs::renameat(folder, &draft, folder, name).map_err(io::Error::from));
    if let Err(error) = written {
        if let Err(cleanup) = unlink(folder, &draft) {
            log::debug!("cannot remove {draft}: {cleanup}");
        }
        return Err(error.into());
    }
    progress.tick();
    Ok(folder.sync_all()?)
}

impl Node for Directory {
    fn probe(&self) -> Result<Probe> {
        let contents = self.contents()?;
        let ours = matches!(contents, Contents::Named(_) | Contents::Unnamed);
        let mut places = self.path.ancestors().take(2).map(disk::describe);
        let disk = places.find(|disk| *disk != Err(Error::NotFound)).transpose()?;
        let fence = if ours { self.fence()? } else { None };
        Ok(Probe { contents, fence, locked: self.locked()?.is_some(), disk, stamp: None })
    }

    fn create(&self, identity: Identity) -> Result<()> {
        match self.contents()? {
            Contents::Empty | Contents::Unnamed => {}
            Contents::Named(found) if found == identity => return Ok(()),
            Contents::Named(_) => return Err(Error::Refused("it is another node already".into())),
            Contents::Foreign(what) => return Err(Error::Refused(format!("it is {what}"))),
        }
        let new = self.path.ancestors().take_while(|dir| !dir.exists()).count();
        DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
        for parent in self.path.ancestors().skip(1).take(new) {
            File::open(parent)?.sync_all()?;
        }
        install(
            &self.open_dir()?,
            IDENTITY,
            &[label::encode(identity).into()],
            &Progress::default(),
        )
    }

    fn lock(&self) -> Result<()> {
        if self.locked()?.is_some() {
            return Ok(());
        }
        self.unlock();
        let dir = self.open_dir()?;
        // A writer that was killed a moment ago may not have closed all its files yet.
        let until = Instant::now() + Duration::from_millis(200);
        while let Err(errno) = rustix::fs::flock(&dir, FlockOperation::NonBlockingLockExclusive) {
            match errno {
                Errno::WOULDBLOCK if Instant::now() < until => {
                    std::thread::sleep(Duration::from_millis(10))
                }
                Errno::WOULDBLOCK => return Err(Error::Busy),
                other => return Err(other.into()),
            }
        }
        *self.lock.lock() = Some(Lock { dir: Arc::new(dir), promised: false });
        Ok(())
    }

    fn unlock(&self) {
        // A call that is still running shares the descriptor, and keeps the lock until it ends.
        *self.lock.lock() = None;
    }

    fn promise(&self, writer: WriterId, progress: &Progress) -> Result<()> {
        let dir = self.locked()?.ok_or(Error::NotLocked)?;
        if !writer.passes(self.fence()?) {
            return Err(Error::Fenced);
        }
        self.tidy(&dir)?;
        install(&dir, FENCE, &[label::encode(writer).into()], progress)?;
        // The last writer may have died between a rename and its sync, and what is listed from
        // now on is counted as stored.
        for kind in Kind::ALL {
            open_at(&dir, kind.folder(), OFlags::DIRECTORY)?.sync_all()?;
        }
        let mut lock = self.lock.lock();
        lock.as_mut()
            .filter(|lock| Arc::ptr_eq(&lock.dir, &dir))
            .ok_or(Error::NotLocked)?
            .promised = true;
        Ok(())
    }

    fn list(&self, kind: Kind, progress: &Progress) -> Result<Vec<(ObjectId, u64)>> {
        let mut objects = Vec::new();
        for (name, entry) in self.entries(kind.folder())? {
            if let Ok(id) = name.parse()
                && let Some(found) = absent_as_none(entry.metadata())?.filter(fs::Metadata::is_file)
            {
                objects.push((id, self.len(Name { kind, id }, found.len())));
            }
            progress.tick();
        }
        Ok(objects)
    }

    fn read(&self, name: Name, offset: u64, len: u64, progress: &Progress) -> Result<Bytes> {
        let relative = name.to_string();
        let read = |flags| {
            let file = self.open_object(&relative, flags)?;
            let left = self.len(name, file.metadata()?.len()).saturating_sub(offset);
            Self::read_from(&file, offset, len.min(left), progress)
        };
        // Direct reads save a copy, and make a scrub check the disk instead of the page cache.
        match read(libc::O_DIRECT) {
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(read(0)?),
            other => Ok(other?),
        }
    }

    fn put(&self, name: Name, parts: &[Bytes], progress: &Progress) -> Result<()> {
        let folder = open_at(&*self.writable()?, name.kind.folder(), OFlags::DIRECTORY)?;
        install(&folder, &name.id.to_string(), parts, progress)
    }

    fn append(&self, name: Name, offset: u64, data: Bytes, progress: &Progress) -> Result<()> {
        let file = open_at(&*self.writable()?, &name.to_string(), OFlags::RDWR)?;
        journal::append(&file, offset, &data)?;
        progress.tick();
        Ok(file.sync_data()?)
    }

    fn delete(&self, name: Name) -> Result<()> {
        unlink(&*self.writable()?, &name.to_string())
    }
}
