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

/// How long a listing of the labels is cached while all is well, since requests cost money.
const LABELS_TTL: Duration = Duration::from_secs(5);
/// How often a probe lists the labels. In between it reads one, which costs a twelfth as much.
const LIST_INTERVAL: Duration = Duration::from_secs(300);
/// How long a probe waits while it is throttled. That is well within the store's deadline.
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
    label_cache: labels::Cache,
    state: Mutex<BucketState>,
}

#[derive(Default)]
struct BucketState {
    locked: bool,
    /// Whether `writer`'s promise has been made under the present lock.
    promised: bool,
    /// The writer whose fence this handle has tried to create. It outlasts an unlock.
    writer: Option<WriterId>,
    /// The journal that was last written, and its length.
    tail: Option<(ObjectId, u64)>,
    cached: Option<Labels>,
    /// When a probe last found that `cached` still holds, without a listing.
    confirmed_at: Option<Instant>,
    /// Whether the next probe has to ask the server, however fresh `cached` is.
    must_confirm: bool,
    /// When a probe was last throttled.
    throttled_at: Option<Instant>,
}

impl Bucket {
    pub fn new(bucket: &str, prefix: &str, access: &Access) -> Result<Bucket> {
        let (store, credentials, server) = config::client(bucket, access)?;
        let id = format!("{server} {bucket}");
        let mount = format!("s3://{bucket}/{prefix}");
        Ok(Bucket {
            objects: Objects::new(store, credentials, prefix),
            disk: Disk { id, mount, total: CAPACITY, free: CAPACITY, ..Disk::default() },
            takeover: access.takeover,
            label_cache: labels::Cache::default(),
            state: Mutex::default(),
        })
    }

    fn read_labels(&self, progress: &Progress) -> Result<Labels> {
        let own = self.state.lock().writer;
        self.cache_labels(self.label_cache.read_labels(&self.objects, own, progress))
    }

    fn cache_labels(&self, labels: Result<Labels>) -> Result<Labels> {
        let mut state = self.state.lock();
        let needs_no_action = |labels: &Labels| {
            matches!(labels.contents, Some(Contents::Named(_)))
                && (state.writer.is_none() && !state.locked || labels.fence == state.writer)
        };
        state.cached = labels.clone().ok().filter(needs_no_action);
        labels
    }

    fn cached_labels(&self, progress: &Progress) -> Result<Labels> {
        let cached = self.state.lock().cached.clone();
        cached
            .filter(|labels| labels.asked_at.elapsed() < LABELS_TTL)
            .map_or_else(|| self.read_labels(progress), Ok)
    }

    /// While all is well, a probe only reads a writer's own fence, which any later writer deletes, or for
    /// a reader the identity. No write relies on that.
    ///
    /// A probe cannot show progress. So while the server is throttling it, the cached labels are
    /// used, for a minute at most.
    fn labels_for_probe(&self) -> Result<Labels> {
        let progress = Progress::default();
        let mut state = self.state.lock();
        let must_confirm = std::mem::take(&mut state.must_confirm);
        let own = state.writer;
        let cached = state.cached.clone();
        let confirmed_at = state.confirmed_at;
        let is_backing_off = state.throttled_at.is_some_and(|time| time.elapsed() < LABELS_TTL);
        drop(state);
        let Some(cached) = cached else { return self.read_labels(&progress) };
        let age = confirmed_at.map_or(cached.asked_at, |at| at.max(cached.asked_at)).elapsed();
        if age >= net::SILENCE {
            return self.read_labels(&progress);
        } else if is_backing_off || age < LABELS_TTL && !must_confirm {
            return Ok(cached);
        }
        let objects = self.objects.within(PROBE_PATIENCE);
        let key = own.map_or(IDENTITY.into(), |writer| labels::key(FENCE, writer.epoch));
        let asked_at = Instant::now();
        let is_unchanged = match cached.asked_at.elapsed() < LIST_INTERVAL {
            true => self.label_cache.is_unchanged(&objects, key, &progress),
            false => Ok(false),
        };
        let labels = match is_unchanged {
            Ok(true) => {
                self.state.lock().confirmed_at = Some(asked_at);
                return Ok(cached);
            }
            Ok(false) => self.label_cache.read_labels(&objects, own, &progress),
            Err(error) => Err(error),
        };
        match labels {
            Err(Error::Unreachable(_)) if progress.ticks() > 0 => {
                self.state.lock().throttled_at = Some(Instant::now());
                Ok(cached)
            }
            labels => self.cache_labels(labels),
        }
    }

    /// After any failure, the next probe has to read the labels afresh.
    fn invalidate_on_error<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|_| self.state.lock().cached = None)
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
        // Only the check after the write is needed for safety. This one keeps a deposed writer from leaving files.
        check_fence(&self.cached_labels(progress)?, writer)?;
        self.state.lock().tail = None;
        if !self.objects.create(&journal::key(id, offset), data, progress)? {
            return Err(Error::Io(format!("its journal already has another record at {offset}")));
        }
        check_fence(&self.read_labels(progress)?, writer)?;
        self.state.lock().tail = Some((id, offset + data.len() as u64));
        Ok(())
    }

    /// Writes a label again with the bytes that it has, which a usable server refuses.
    fn honours_create_only(&self, key: &str, bytes: Bytes) -> Result<bool> {
        Ok(!self.objects.write(key, &[bytes], PutMode::Create, &Progress::default())?)
    }
}

fn check_fence(labels: &Labels, writer: WriterId) -> Result<()> {
    match labels.fence {
        fence if fence == Some(writer) => Ok(()),
        // The prefix has been emptied or rolled back.
        fence if writer.passes(fence) => Err(Error::NotLocked),
        _ => Err(Error::Fenced),
    }
}

fn ignores_create_only() -> Error {
    Error::Refused(
        "its server ignores create-only writes (If-None-Match), without which it cannot keep two writers apart".into(),
    )
}

impl Node for Bucket {
    fn probe(&self) -> Result<Probe> {
        let Labels { contents, fence, .. } = self.labels_for_probe()?;
        let contents = contents.map_or_else(|| labels::unnamed(&self.objects), Ok)?;
        let (locked, disk) = (self.state.lock().locked, Some(self.disk.clone()));
        Ok(Probe { contents, fence, locked, disk, stamp: None, foreign_changes: None })
    }

    fn create(&self, identity: Identity) -> Result<()> {
        let progress = Progress::default();
        let bytes = Bytes::from(label::encode(identity));
        let labels = self.read_labels(&progress)?;
        let contents =
            labels.contents.clone().map_or_else(|| labels::unnamed(&self.objects), Ok)?;
        if contents.is_already(identity)? {
            return Ok(());
        }
        if labels.has(IDENTITY) {
            return self.objects.write(IDENTITY, &[bytes], PutMode::Overwrite, &progress).map(drop);
        }
        if !self.objects.create(IDENTITY, &bytes, &progress)? {
            return Err(Error::Refused("it is another node already".into()));
        }
        if !self.honours_create_only(IDENTITY, bytes)? {
            self.objects.delete([IDENTITY.into()])?;
            return Err(ignores_create_only());
        }
        Ok(())
    }

    fn lock(&self) -> Result<()> {
        let labels = self.read_labels(&Progress::default())?;
        let own = self.state.lock().writer;
        let gone = |last: WriterId| Some(last) == own || labels.has(&labels::key(EXIT, last.epoch));
        if self.takeover || labels.fence.is_none_or(gone) {
            self.force_lock()
        } else {
            Err(Error::Busy)
        }
    }

    fn force_lock(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.locked = true;
        state.cached = None;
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
            // What has been emptied or already_named over is no longer ours to write to.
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
        if !self.state.lock().locked {
            return Err(Error::NotLocked);
        }
        let before = self.read_labels(progress)?.fence;
        if !writer.passes(before) {
            return Err(Error::Fenced);
        }
        let mut state = self.state.lock();
        state.writer = Some(writer);
        state.promised = false;
        state.cached = None;
        drop(state);
        let key = labels::key(FENCE, writer.epoch);
        let fence = Bytes::from(label::encode(writer));
        if before != Some(writer) && !self.objects.create(&key, &fence, progress)? {
            return Err(Error::Fenced);
        }
        if !self.honours_create_only(&key, fence)? {
            return Err(ignores_create_only());
        }
        let labels = self.read_labels(progress)?;
        check_fence(&labels, writer)?;
        // This writer may have unlocked the node earlier, and is back.
        let own_exit = Some(labels::key(EXIT, writer.epoch)).filter(|key| labels.has(key));
        self.objects.delete(labels.before(writer.epoch).chain(own_exit))?;
        let mut state = self.state.lock();
        state.promised = state.locked;
        if state.promised { Ok(()) } else { Err(Error::NotLocked) }
    }

    fn list(&self, kind: Kind, progress: &Progress) -> Result<Vec<(ObjectId, u64)>> {
        if kind == Kind::Journal {
            return self.invalidate_on_error(journal::list(&self.objects, progress));
        }
        // The next probe must not describe an earlier moment than this listing does.
        let mut state = self.state.lock();
        state.must_confirm = true;
        if state.locked || state.writer.is_some() {
            state.cached = None;
        }
        drop(state);
        let entries = self.objects.list(&format!("{}/", kind.folder()), progress)?;
        Ok(objects_among(kind, &entries))
    }

    fn list_segments(&self, from: &str, progress: &Progress) -> Result<Page> {
        let folder = format!("{}/", Kind::Segment.folder());
        let (entries, next) = self.objects.page(&folder, &Cursor::decode(from)?, None, progress)?;
        let next = next.as_ref().map(Cursor::encode);
        Ok(Page { objects: objects_among(Kind::Segment, &entries), next })
    }

    fn read(&self, name: Name, offset: u64, len: u64, progress: &Progress) -> Result<Bytes> {
        self.invalidate_on_error(match name.kind {
            Kind::Journal => journal::read(&self.objects, name.id, offset, len, progress),
            _ => self.objects.read(name.to_string(), offset..offset.saturating_add(len), progress),
        })
    }

    fn put(&self, name: Name, parts: &[Bytes], progress: &Progress) -> Result<()> {
        if name.kind == Kind::Journal {
            let record = Buffer::concat(parts).freeze();
            return self.invalidate_on_error(self.add_record(name.id, 0, &record, progress));
        }
        let writer = self.writer()?;
        check_fence(&self.cached_labels(progress)?, writer)?;
        let written = self.objects.write(&name.to_string(), parts, PutMode::Overwrite, progress);
        self.invalidate_on_error(written).map(drop)
    }

    fn append(&self, name: Name, offset: u64, data: Bytes, progress: &Progress) -> Result<()> {
        if self.state.lock().tail != Some((name.id, offset)) {
            let len = self.invalidate_on_error(journal::len(&self.objects, name.id, progress))?;
            if len != offset {
                return Err(Error::Io(format!("its journal is {len} bytes long, not {offset}")));
            }
        }
        self.invalidate_on_error(self.add_record(name.id, offset, &data, progress))
    }

    fn delete(&self, name: Name) -> Result<()> {
        let writer = self.writer()?;
        check_fence(&self.read_labels(&Progress::default())?, writer)?;
        self.invalidate_on_error(match name.kind {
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
