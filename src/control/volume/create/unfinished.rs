//! What lets an `init` that failed or was killed be run again.
//!
//! Before it touches a node, `init` notes the volume's id in the volume's directory, and before it
//! fences one, its own id as a writer. Every mount fences the nodes anew. So a node that has the
//! noted volume's identity, no other writer's fence and no segment has never held data, and the
//! next `init` may take it for empty.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::control::volume::volume_file::Volume;
use crate::node::{
    Contents, Error, Identity, Kind, Name, Node, ObjectId, Page, Probe, Progress, Result, VolumeId,
    WriterId,
};
use crate::store::Setup;

const FILE: &str = "unfinished-init.json";

#[derive(Serialize, Deserialize)]
struct Record {
    volume: VolumeId,
    writers: Vec<WriterId>,
}

/// The attempts to make one volume.
pub struct UnfinishedInit {
    volume: Volume,
    record: Mutex<Record>,
}

impl UnfinishedInit {
    /// Goes on from an earlier attempt in the directory of `volume`, or else begins that volume.
    pub fn load(volume: &Volume) -> anyhow::Result<Arc<UnfinishedInit>> {
        let file = volume.dir.join(FILE);
        let hint = || format!("cannot use {file:?}, which an earlier init left; delete it");
        let record = match std::fs::read(&file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Record { volume: volume.contents.volume, writers: Vec::new() }
            }
            bytes => serde_json::from_slice(&bytes.with_context(hint)?).with_context(hint)?,
        };
        Ok(Arc::new(UnfinishedInit { volume: volume.clone(), record: Mutex::new(record) }))
    }

    pub fn volume(&self) -> VolumeId {
        self.record.lock().volume
    }

    fn store(&self, record: &Record) -> io::Result<()> {
        self.volume.write_file(FILE, &serde_json::to_string(record)?)
    }

    pub fn begin(&self) -> io::Result<()> {
        let record = self.record.lock();
        // A new volume's writer takes its epoch from the clock, and must pass the earlier fences.
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        if record.writers.iter().any(|writer| writer.epoch >= now) {
            std::thread::sleep(Duration::from_secs(1));
        }
        self.store(&record)
    }

    pub fn end(&self) -> io::Result<()> {
        std::fs::remove_file(self.volume.dir.join(FILE))
    }

    fn add_writer(&self, writer: WriterId) -> io::Result<()> {
        let mut record = self.record.lock();
        if !record.writers.contains(&writer) {
            let writers = [&record.writers[..], &[writer]].concat();
            let longer = Record { volume: record.volume, writers };
            self.store(&longer)?;
            *record = longer;
        }
        Ok(())
    }

    /// `setup`, with nodes that look empty where they hold only what an earlier attempt left.
    pub fn reusing_orphans(self: &Arc<Self>, setup: Setup) -> Setup {
        let unfinished = self.clone();
        let connect = setup.connect.clone();
        Setup {
            // `init` writes volume.json itself, as its last step.
            save: Arc::new(|_, _| Ok(())),
            connect: Arc::new(move |location| {
                Ok(Arc::new(NewNode { node: connect(location)?, unfinished: unfinished.clone() }))
            }),
            ..setup
        }
    }
}

/// A node as `init` sees it.
struct NewNode {
    node: Arc<dyn Node>,
    unfinished: Arc<UnfinishedInit>,
}

impl NewNode {
    fn is_unused(&self, probe: &Probe, progress: &Progress) -> Result<bool> {
        let record = self.unfinished.record.lock();
        let ours = matches!(probe.contents, Contents::Named(found) if found.volume == record.volume)
            && probe.fence.is_none_or(|writer| record.writers.contains(&writer));
        drop(record);
        Ok(ours && self.node.list_segments("", progress)? == Page::default())
    }
}

impl Node for NewNode {
    fn probe(&self) -> Result<Probe> {
        let probe = self.node.probe()?;
        if probe.locked || !self.is_unused(&probe, &Progress::default())? {
            return Ok(probe);
        }
        Ok(Probe { contents: Contents::Empty, fence: None, ..probe })
    }

    /// `promise` takes the lock, since it can show progress while a killed attempt's lease runs out.
    fn lock(&self) -> Result<()> {
        Ok(())
    }

    fn promise(&self, writer: WriterId, progress: &Progress) -> Result<()> {
        match self.node.await_lock(progress) {
            Err(Error::Busy) => self.node.force_lock()?,
            locked => locked?,
        }
        if !self.is_unused(&self.node.probe()?, progress)? {
            return Err(Error::Refused("it has been put to use meanwhile".into()));
        }
        self.unfinished
            .add_writer(writer)
            .map_err(|error| Error::Io(format!("cannot write {FILE}: {error}")))?;
        self.node.promise(writer, progress)?;
        for kind in [Kind::Journal, Kind::Pack] {
            for (id, _) in self.node.list(kind, progress)? {
                self.node.delete(Name { kind, id })?;
            }
        }
        Ok(())
    }

    fn create(&self, identity: Identity) -> Result<()> {
        self.node.create(identity)
    }

    fn unlock(&self) {
        self.node.unlock();
    }

    fn let_go(&self) {
        self.node.let_go();
    }

    fn list(&self, kind: Kind, progress: &Progress) -> Result<Vec<(ObjectId, u64)>> {
        self.node.list(kind, progress)
    }

    fn list_segments(&self, from: &str, progress: &Progress) -> Result<Page> {
        self.node.list_segments(from, progress)
    }

    fn read(&self, name: Name, offset: u64, len: u64, progress: &Progress) -> Result<Bytes> {
        self.node.read(name, offset, len, progress)
    }

    fn put(&self, name: Name, parts: &[Bytes], progress: &Progress) -> Result<()> {
        self.node.put(name, parts, progress)
    }

    fn append(&self, name: Name, offset: u64, data: Bytes, progress: &Progress) -> Result<()> {
        self.node.append(name, offset, data, progress)
    }

    fn delete(&self, name: Name) -> Result<()> {
        self.node.delete(name)
    }

    fn journal_records(&self) -> u64 {
        self.node.journal_records()
    }

    fn hold_reserve(&self, bytes: u64, progress: &Progress) -> Result<u64> {
        self.node.hold_reserve(bytes, progress)
    }

    fn release_reserve(&self, bytes: u64, keep: u64) -> Result<u64> {
        self.node.release_reserve(bytes, keep)
    }
}
