//! A directory node that keeps its segments in two files, so that it holds millions at little cost and
//! none in this process's memory. It syncs nothing of them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::node::{
    Directory, Error, Identity, Kind, Name, Node, ObjectId, Page, Probe, Progress, Result, WriterId,
};

/// A writer's index has an entry for each serial: an offset into the data, and a length.
const ENTRY: usize = 16;
const PAGE: u64 = 4096;

pub struct Dense {
    directory: Directory,
    place: PathBuf,
    data: File,
    end: AtomicU64,
    indexes: Mutex<BTreeMap<WriterId, Arc<File>>>,
    /// How many pages of segments it has listed.
    pub listings: AtomicU64,
}

fn open(path: PathBuf) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

fn entry(bytes: &[u8]) -> Option<(u64, u64)> {
    let [offset, len] = [0, 8].map(|at| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap()));
    (len > 0).then_some((offset, len))
}

impl Dense {
    pub fn new(place: &Path) -> Dense {
        fs::create_dir_all(place).unwrap();
        let names = fs::read_dir(place).unwrap().map(|found| found.unwrap().file_name());
        let ids = names.filter_map(|name| name.to_str()?.parse::<ObjectId>().ok());
        let indexes = ids.map(|id| (id.writer, Arc::new(open(place.join(id.to_string())))));
        let indexes = Mutex::new(indexes.collect());
        let data = open(place.join("data"));
        Dense {
            directory: Directory::new(place.join("node")),
            place: place.into(),
            end: data.metadata().unwrap().len().into(),
            data,
            indexes,
            listings: 0.into(),
        }
    }

    fn index(&self, writer: WriterId) -> Arc<File> {
        let make = || open(self.place.join(ObjectId { writer, serial: 0 }.to_string())).into();
        self.indexes.lock().entry(writer).or_insert_with(make).clone()
    }

    fn set(&self, id: ObjectId, offset: u64, len: u64) {
        let entry = [offset, len].map(u64::to_le_bytes).concat();
        self.index(id.writer).write_all_at(&entry, id.serial * ENTRY as u64).unwrap();
    }

    pub fn lose_all_segments(&self) {
        self.indexes.lock().values().for_each(|index| index.set_len(0).unwrap());
    }
}

impl Node for Dense {
    fn probe(&self) -> Result<Probe> {
        self.directory.probe()
    }

    fn create(&self, identity: Identity) -> Result<()> {
        self.directory.create(identity)
    }

    fn lock(&self) -> Result<()> {
        self.directory.lock()
    }

    fn unlock(&self) {
        self.directory.unlock();
    }

    fn promise(&self, writer: WriterId, progress: &Progress) -> Result<()> {
        self.directory.promise(writer, progress)
    }

    fn list(&self, kind: Kind, progress: &Progress) -> Result<Vec<(ObjectId, u64)>> {
        assert_ne!(kind, Kind::Segment, "segments are listed in pages");
        self.directory.list(kind, progress)
    }

    fn list_segments(&self, from: &str, _: &Progress) -> Result<Page> {
        self.listings.fetch_add(1, Ordering::Relaxed);
        let writers: Vec<WriterId> = self.indexes.lock().keys().copied().collect();
        let start = |&writer| ObjectId { writer, serial: 0 };
        let Some(from) = from.parse().ok().or(writers.first().map(start)) else {
            return Ok(Page::default());
        };
        let mut bytes = vec![0; ENTRY * PAGE as usize];
        let read = self.index(from.writer).read_at(&mut bytes, from.serial * ENTRY as u64).unwrap();
        let entries = (from.serial..).zip(bytes[..read].chunks_exact(ENTRY));
        let objects =
            entries.filter_map(|(serial, it)| Some((ObjectId { serial, ..from }, entry(it)?.1)));
        let next = if read == bytes.len() {
            Some(ObjectId { serial: from.serial + PAGE, ..from })
        } else {
            writers.iter().find(|&&writer| writer > from.writer).map(start)
        };
        Ok(Page { objects: objects.collect(), next: next.map(|id| id.to_string()) })
    }

    fn read(&self, name: Name, offset: u64, len: u64, progress: &Progress) -> Result<Bytes> {
        if name.kind != Kind::Segment {
            return self.directory.read(name, offset, len, progress);
        }
        let mut found = [0; ENTRY];
        let read = self.index(name.id.writer).read_at(&mut found, name.id.serial * ENTRY as u64);
        let found = entry(&found).filter(|_| read.unwrap() == ENTRY);
        let (start, stored) = found.ok_or(Error::NotFound)?;
        let mut bytes = vec![0; len.min(stored.saturating_sub(offset)) as usize];
        self.data.read_exact_at(&mut bytes, start + offset).unwrap();
        Ok(bytes.into())
    }

    fn put(&self, name: Name, parts: &[Bytes], progress: &Progress) -> Result<()> {
        if name.kind != Kind::Segment {
            return self.directory.put(name, parts, progress);
        }
        let bytes = parts.concat();
        let offset = self.end.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        self.data.write_all_at(&bytes, offset).unwrap();
        self.set(name.id, offset, bytes.len() as u64);
        Ok(())
    }

    fn append(&self, name: Name, offset: u64, data: Bytes, progress: &Progress) -> Result<()> {
        self.directory.append(name, offset, data, progress)
    }

    fn delete(&self, name: Name) -> Result<()> {
        if name.kind != Kind::Segment {
            return self.directory.delete(name);
        }
        self.set(name.id, 0, 0);
        Ok(())
    }
}
