//! A bucket's identity, fences and exit markers. Their keys begin alike, so one listing shows them
//! all, and a label is read only when the listing shows that it has changed.

use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;

use super::journal;
use super::objects::{Entry, Objects};
use crate::node::label::{self, IDENTITY, MAX_LABEL};
use crate::node::{Contents, Error, Kind, ObjectId, Progress, Result, WriterId};

const COMMON: &str = "gfrfs-";
pub const FENCE: &str = "gfrfs-fence-";
pub const EXIT: &str = "gfrfs-exit-";

/// Named by the epoch alone, so that of two writers with one epoch only one can create its fence.
pub fn key(kind: &str, epoch: u64) -> String {
    format!("{kind}{epoch:016x}")
}

fn epoch(kind: &str, text: &str) -> Option<u64> {
    let epoch = u64::from_str_radix(text.strip_prefix(kind)?, 16).ok()?;
    (key(kind, epoch) == text).then_some(epoch)
}

/// What one listing showed.
#[derive(Clone)]
pub struct Labels {
    pub asked_at: Instant,
    /// `None` if the identity is missing or damaged.
    pub contents: Option<Contents>,
    /// The fence with the highest epoch.
    pub fence: Option<WriterId>,
    entries: Vec<Entry>,
}

impl Labels {
    pub fn has(&self, key: &str) -> bool {
        self.entries.iter().any(|entry| entry.key == key)
    }

    /// The fences and exit markers of earlier epochs.
    pub fn before(&self, limit: u64) -> impl Iterator<Item = String> {
        let earlier = move |key: &String| {
            epoch(FENCE, key).or(epoch(EXIT, key)).is_some_and(|epoch| epoch < limit)
        };
        self.entries.iter().map(|entry| entry.key.clone()).filter(earlier)
    }
}

/// The labels that were read last, as they were listed.
#[derive(Default)]
pub struct Cache(Mutex<Vec<(Entry, Bytes)>>);

impl Cache {
    fn read(&self, objects: &Objects, entry: &Entry) -> Result<Bytes> {
        let known = |(seen, _): &&(Entry, Bytes)| seen == entry && entry.etag.is_some();
        if let Some((_, bytes)) = self.0.lock().iter().find(known) {
            return Ok(bytes.clone());
        }
        let bytes = match objects.read(entry.key.clone(), 0..MAX_LABEL, &Progress::default()) {
            Err(Error::NotFound) => return Ok(Bytes::new()),
            other => other?,
        };
        let mut kept = self.0.lock();
        kept.retain(|(seen, _)| (seen.key == IDENTITY) != (entry.key == IDENTITY));
        kept.push((entry.clone(), bytes.clone()));
        Ok(bytes)
    }

    /// Whether the label at `key` has the bytes that it had when it was last listed.
    pub fn is_unchanged(
        &self,
        objects: &Objects,
        key: String,
        progress: &Progress,
    ) -> Result<bool> {
        let known = self.0.lock().iter().find(|(seen, _)| seen.key == key).cloned();
        let Some((_, known)) = known else { return Ok(false) };
        match objects.read(key, 0..MAX_LABEL, progress) {
            Err(Error::NotFound) => Ok(false),
            bytes => Ok(bytes? == known),
        }
    }

    /// A damaged fence still names its epoch, and is taken for `own` if that has the same.
    pub fn read_labels(
        &self,
        objects: &Objects,
        own: Option<WriterId>,
        progress: &Progress,
    ) -> Result<Labels> {
        let asked_at = Instant::now();
        let entries = objects.list(COMMON, progress)?;
        let identity = entries.iter().find(|entry| entry.key == IDENTITY);
        let identity = identity.map(|entry| self.read(objects, entry)).transpose()?;
        let contents = identity.and_then(|bytes| label::contents(&bytes));
        let latest =
            entries.iter().rev().find_map(|entry| Some((epoch(FENCE, &entry.key)?, entry)));
        let fence = latest.map(|(epoch, entry)| {
            let stored = label::fence(&self.read(objects, entry)?)?;
            let writer = stored.into_iter().chain(own).find(|writer| writer.epoch == epoch);
            Ok::<_, Error>(writer.unwrap_or(WriterId { epoch, nonce: 0 }))
        });
        Ok(Labels { asked_at, contents, fence: fence.transpose()?, entries })
    }
}

/// The id in the key of a segment or a pack.
pub fn object_id(kind: Kind, key: &str) -> Option<ObjectId> {
    key.strip_prefix(kind.folder())?.strip_prefix('/')?.parse().ok()
}

/// What a prefix without a readable identity holds.
pub fn unnamed(objects: &Objects) -> Result<Contents> {
    let mut contents = Contents::Empty;
    for Entry { key, len, .. } in objects.sample()? {
        let ours = key == IDENTITY
            || epoch(FENCE, &key).or(epoch(EXIT, &key)).is_some()
            || object_id(Kind::Segment, &key).or(object_id(Kind::Pack, &key)).is_some()
            || journal::parse(&key).is_some();
        if ours {
            contents = Contents::Unnamed;
        } else if len > 0 || Kind::of_folder(&key).is_none() {
            return Ok(Contents::Foreign(format!("a prefix with other objects, such as {key:?}")));
        }
    }
    Ok(contents)
}
