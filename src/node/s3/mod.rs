//! A node that is a prefix in an S3 bucket. `docs/internals/node-api.md` gives the objects' layout.
//!
//! A bucket has no lock, so fencing is by order. A new writer creates its fence and then lists the
//! journals. An old writer creates a record and then lists the fences. One of the two must see the
//! other, so every record that is acknowledged is one that the next writer reads.

mod access_key;
mod config;
mod credentials;
mod cursor;
mod journal;
mod labels;
mod objects;
mod offers;
mod transport;

use std::ffi::OsString;
use std::time::{Duration, Instant};

use bytes::Bytes;
use object_store::PutMode;
use parking_lot::Mutex;

use super::label::{self, IDENTITY};
use super::{
    Access, Buffer, Contents, Disk, Error, Identity, Kind, Name, Node, ObjectId, Page, Probe,
    Progress, Result, WriterId, net,
};
pub use config::key_offer;
use cursor::Cursor;
use labels::{EXIT, FENCE, Labels};
use objects::Objects;
pub use offers::KeyOffer;

/// How long a listing of the labels stands in for another while all is well. Requests cost money.
const FRESH: Duration = Duration::from_secs(5);
/// How long a probe may make do with reading one label, which costs a twelfth of a listing.
const RELIST: Duration = Duration::from_secs(300);
/// How long a probe bears being throttled, which is well within the store's deadline.
const PROBE_PATIENCE: Duration = Duration::from_secs(1);
/// A bucket has no size, so it is given one that never limits a volume.
const CAPACITY: u64 = 1 << 50;
/// Each record is an object, and this many keep a listing of the journals to one page.
const JOURNAL_RECORDS: u64 = 400;

fn objects_among(kind: Kind, entries: &[objects::Entry]) -> Vec<(ObjectId, u64)> {
    let object = |entry: &objects::Entry| Some((labels::object_id(kind, &entry.key)?, entry.len));
    entries.iter().filter_map(object).collect()
}

pub struct Bucket {
    objects: Objects,
    disk: Disk,
    takeover: bool,
    reader: labels::Reader,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    locked: bool,
    /// Whether `writer`'s promise has been made under the present lock.
    promised: bool,
    /// The writer whose fence this handle has tried to create. It outlasts an unlock.
    writer: Option<WriterId>,
    /// The journal that was last written, and its length.
    tail: Option<(ObjectId, u64)>,
    recent: Option<Labels>,
    /// When a probe last found that `recent` still holds, without a listing.
    confirmed_at: Option<Instant>,
    /// Whether the next probe has to ask the server, however fresh `recent` is.
    is_doubted: bool,
    /// When a probe was last throttled.
    throttled_at: Option<Instant>,
}

impl Bucket {
    pub fn new(
        bucket: &str,
        prefix: &str,
        access: &Access,
        environment: impl Iterator<Item = (OsString, OsString)>,
    ) -> Result<Bucket> {
        let (store, credentials, server) = config::client(bucket, access, environment)?;
        let id = format!("{server} {bucket}");
        let mount = format!("s3://{bucket}/{prefix}");
        Ok(Bucket {
            objects: Objects::new(store, credentials, prefix),
            disk: Disk { id, mount, total: CAPACITY, free: CAPACITY, ..Disk::default() },
            takeover: access.takeover,
            reader: labels::Reader::default(),
            state: Mutex::default(),
        })
    }

    fn read_labels(&self, progress: &Progress) -> Result<Labels> {
        let own = self.state.lock().writer;
        self.remember(self.reader.read_labels(&self.objects, own, progress))
    }

    fn remember(&self, labels: Result<Labels>) -> Result<Labels> {
        let mut state = self.state.lock();
        // Only a state that calls for no action is remembered.
        let settled = |labels: &Labels| {
            matches!(labels.contents, Some(Contents::Named(_)))
                && (state.writer.is_none() && !state.locked || labels.fence == state.writer)
        };
        state.recent = labels.clone().ok().filter(settled);
        labels
    }

    fn glance(&self, progress: &Progress) -> Result<Labels> {
        let recent = self.state.lock().recent.clone();
        recent
            .filter(|labels| labels.asked_at.elapsed() < FRESH)
            .map_or_else(|| self.read_labels(progress), Ok)
    }

    /// While all is well, a probe only reads a writer's own fence, which any later writer deletes, or for
    /// a reader the identity. No write relies on that.
    ///
    /// A probe cannot show progress. So while the server only asks for patience, the last labels stand,
    /// for a minute at most.
    fn labels_for_probe(&self) -> Result<Labels> {
        let progress = Progress::default();
        let mut state = self.state.lock();
        let is_doubted = std::mem::take(&mut state.is_doubted);
        let own = state.writer;
        let recent = state.recent.clone();
        let confirmed_at = state.confirmed_at;
        let resting = state.throttled_at.is_some_and(|time| time.elapsed() < FRESH);
        drop(state);
        let Some(recent) = recent else { return self.read_labels(&progress) };
        let age = confirmed_at.map_or(recent.asked_at, |at| at.max(recent.asked_at)).elapsed();
        if age >= net::SILENCE {
            return self.read_labels(&progress);
        } else if resting || age < FRESH && !is_doubted {
            return Ok(recent);
        }
        let objects = self.objects.within(PROBE_PATIENCE);
        let key = own.map_or(IDENTITY.into(), |writer| labels::key(FENCE, writer.epoch));
        let asked_at = Instant::now();
        let is_unchanged = match recent.asked_at.elapsed() < RELIST {
            true => self.reader.is_unchanged(&objects, key, &progress),
            false => Ok(false),
        };
        let labels = match is_unchanged {
            Ok(true) => {
                self.state.lock().confirmed_at = Some(asked_at);
                return Ok(recent);
            }
            Ok(false) => self.reader.read_labels(&objects, own, &progress),
            Err(error) => Err(error),
        };
        match labels {
            Err(Error::Unreachable(_)) if progress.ticks() > 0 => {
                self.state.lock().throttled_at = Some(Instant::now());
                Ok(recent)
            }
            labels => self.remember(labels),
        }
    }

    /// After any failure, the next probe has to read the labels afresh.
    fn noting<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|_| self.state.lock().recent = None)
    }

    fn writer(&self) -> Result<WriterId> {
        let state = self.state.lock();
        state.writer.filter(|_| state.promised).ok_or(Error::NotLocked)
    }

    fn add_record(
        &self,
        id: ObjectId,
        offset: u64,
        data: &Bytes,
        progress: &Progress,
    ) -> Result<()> {
        let writer = self.writer()?;
        // Safety needs only the reading that follows. This one keeps a deposed writer from leaving files.
        obeys(&self.glance(progress)?, writer)?;
        self.state.lock().tail = None;
        if !self.objects.create(&journal::key(id, offset), data, progress)? {
            return Err(Error::Io(format!("its journal already has another record at {offset}")));
        }
        obeys(&self.read_labels(progress)?, writer)?;
        self.state.lock().tail = Some((id, offset + data.len() as u64));
        Ok(())
    }

    /// Writes a label again with the bytes that it has, which a usable server refuses.
    fn honours_create_only(&self, key: &str, bytes: Bytes) -> Result<bool> {
        Ok(!self.objects.write(key, &[bytes], PutMode::Create, &Progress::default())?)
    }
}

fn obeys(labels: &Labels, writer: WriterId) -> Result<()> {
    match labels.fence {
        fence if fence == Some(writer) => Ok(()),
        // The prefix has been emptied or rolled back.
        fence if writer.passes(fence) => Err(Error::NotLocked),
        _ => Err(Error::Fenced),
    }
}

fn overwrites() -> Error {
    Error::Refused(
        "its server ignores create-only writes (If-None-Match), without which it cannot keep two writers apart".into(),
    )
}

impl Node for Bucket {
    fn probe(&self) -> Result<Probe> {
        let Labels { contents, fence, .. } = self.labels_for_probe()?;
        let contents = contents.map_or_else(|| labels::unnamed(&self.objects), Ok)?;
        Ok(Probe {
            stamp: None,
            foreign_changes: None,
            contents,
            fence,
            locked: self.state.lock().locked,
            disk: Some(self.disk.clone()),
        })
    }

    fn create(&self, identity: Identity) -> Result<()> {
        let progress = Progress::default();
        let bytes = Bytes::from(label::encode(identity));
        let taken = || Error::Refused("it is another node already".into());
        let labels = self.read_labels(&progress)?;
        match labels.contents.clone().map_or_else(|| labels::unnamed(&self.objects), Ok)? {
            Contents::Empty | Contents::Unnamed => {}
            Contents::Named(found) if found == identity => return Ok(()),
            Contents::Named(_) => return Err(taken()),
            Contents::Foreign(what) => return Err(Error::Refused(format!("it is {what}"))),
        }
        if labels.has(IDENTITY) {
            return self.objects.write(IDENTITY, &[bytes], PutMode::Overwrite, &progress).map(drop);
        }
        if !self.objects.create(IDENTITY, &bytes, &progress)? {
            return Err(taken());
        }
        if !self.honours_create_only(IDENTITY, bytes)? {
            self.objects.delete([IDENTITY.into()])?;
            return Err(overwrites());
        }
        Ok(())
    }

    fn lock(&self) -> Result<()> {
        let labels = self.read_labels(&Progress::default())?;
        let own = self.state.lock().writer;
        let gone = |last: WriterId| Some(last) == own || labels.has(&labels::key(EXIT, last.epoch));
        if self.takeover || labels.fence.is_none_or(gone) { self.seize() } else { Err(Error::Busy) }
    }

    fn seize(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.locked = true;
        state.recent = None;
        Ok(())
    }

    fn unlock(&self) {
        let mut state = self.state.lock();
        let writer = state.writer.filter(|_| state.locked);
        state.locked = false;
        state.promised = false;
        drop(state);
        let (Some(writer), progress) = (writer, Progress::default()) else { return };
        let marked = self.read_labels(&progress).and_then(|labels| {
            // What has been emptied or taken over is no longer ours to write to.
            let key = labels::key(EXIT, writer.epoch);
            let marker = label::encode(writer).into();
            let ours = labels.fence == Some(writer);
            Ok(ours && self.objects.write(&key, &[marker], PutMode::Overwrite, &progress)?)
        });
        if let Err(error) = marked {
            log::warn!("cannot record a clean exit in {:?}: {error}", self.disk.mount);
        }
    }

    /// A bucket has no disk to unmount, and `unlock` would say that the writer has gone.
    fn let_go(&self) {}

    fn promise(&self, writer: WriterId, progress: &Progress) -> Result<()> {
        let progress = progress.clone();
        if !self.state.lock().locked {
            return Err(Error::NotLocked);
        }
        let before = self.read_labels(&progress)?.fence;
        if !writer.passes(before) {
            return Err(Error::Fenced);
        }
        let mut state = self.state.lock();
        state.writer = Some(writer);
        state.promised = false;
        state.recent = None;
        drop(state);
        let key = labels::key(FENCE, writer.epoch);
        let fence = Bytes::from(label::encode(writer));
        if before != Some(writer) && !self.objects.create(&key, &fence, &progress)? {
            return Err(Error::Fenced);
        }
        if !self.honours_create_only(&key, fence)? {
            return Err(overwrites());
        }
        let labels = self.read_labels(&progress)?;
        obeys(&labels, writer)?;
        // This writer may have unlocked the node earlier, and is back.
        let own_exit = Some(labels::key(EXIT, writer.epoch)).filter(|key| labels.has(key));
        self.objects.delete(labels.before(writer.epoch).chain(own_exit))?;
        let mut state = self.state.lock();
        state.promised = state.locked;
        if state.promised { Ok(()) } else { Err(Error::NotLocked) }
    }

    fn list(&self, kind: Kind, progress: &Progress) -> Result<Vec<(ObjectId, u64)>> {
        if kind == Kind::Journal {
            return self.noting(journal::list(&self.objects, progress));
        }
        // Whoever takes stock wants the next probe to be as fresh as the stock.
        let mut state = self.state.lock();
        state.is_doubted = true;
        if state.locked || state.writer.is_some() {
            state.recent = None;
        }
        drop(state);
        let entries = self.objects.list(&format!("{}/", kind.folder()), progress)?;
        Ok(objects_among(kind, &entries))
    }

    fn list_segments(&self, from: &str, progress: &Progress) -> Result<Page> {
        let folder = format!("{}/", Kind::Segment.folder());
        let (entries, next) = self.objects.page_at(&folder, &Cursor::decode(from)?, progress)?;
        let next = next.as_ref().map(Cursor::encode);
        Ok(Page { objects: objects_among(Kind::Segment, &entries), next })
    }

    fn read(&self, name: Name, offset: u64, len: u64, progress: &Progress) -> Result<Bytes> {
        self.noting(match name.kind {
            Kind::Journal => journal::read(&self.objects, name.id, offset, len, progress),
            _ => self.objects.read(name.to_string(), offset..offset.saturating_add(len), progress),
        })
    }

    fn put(&self, name: Name, parts: &[Bytes], progress: &Progress) -> Result<()> {
        if name.kind == Kind::Journal {
            return self.noting(self.add_record(
                name.id,
                0,
                &Buffer::concat(parts).freeze(),
                progress,
            ));
        }
        let writer = self.writer()?;
        obeys(&self.glance(progress)?, writer)?;
        self.noting(self.objects.write(&name.to_string(), parts, PutMode::Overwrite, progress))
            .map(drop)
    }

    fn append(&self, name: Name, offset: u64, data: Bytes, progress: &Progress) -> Result<()> {
        if self.state.lock().tail != Some((name.id, offset)) {
            let len = self.noting(journal::len(&self.objects, name.id, progress))?;
            if len != offset {
                return Err(Error::Io(format!("its journal is {len} bytes long, not {offset}")));
            }
        }
        self.noting(self.add_record(name.id, offset, &data, progress))
    }

    fn delete(&self, name: Name) -> Result<()> {
        let writer = self.writer()?;
        obeys(&self.read_labels(&Progress::default())?, writer)?;
        self.noting(match name.kind {
            Kind::Journal => journal::delete(&self.objects, name.id),
            _ => self.objects.delete([name.to_string()]),
        })
    }

    fn computes(&self) -> bool {
        false
    }

    fn journal_records(&self) -> u64 {
        JOURNAL_RECORDS
    }
}
