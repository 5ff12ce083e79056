//! The objects under one prefix, as blocking calls. Keys here are relative to the prefix.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3;
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, PutMode, PutPayload};

use super::credentials::Credentials;
use super::cursor::Cursor;
use super::transport::{CALL, Call, IsTruncated, PastEnd};
use crate::node::{Error, MAX_OBJECT, Progress, Result, net};

const PARALLEL_READS: usize = 16;
/// An upload that is slower than this many bytes a second may be taken for a stall.
const SLOWEST_LINK: usize = 8 << 10;
/// The most keys in one listing, which bounds its memory.
const MAX_KEYS: usize = 1 << 23;

#[derive(Clone)]
pub struct Objects {
    store: Arc<AmazonS3>,
    credentials: Arc<Credentials>,
    /// Empty, or ending in a slash.
    root: Arc<str>,
    patience: Duration,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub key: String,
    pub len: u64,
    pub etag: Option<String>,
}

fn convert(error: object_store::Error) -> Error {
    if let Some(cause) = net::causes(&error).find_map(|cause| cause.downcast_ref::<Error>()) {
        return cause.clone();
    }
    match error {
        object_store::Error::NotFound { .. } => Error::NotFound,
        other => Error::Io(net::printable(&other.to_string())),
    }
}

impl Objects {
    pub fn new(store: AmazonS3, credentials: Credentials, prefix: &str) -> Objects {
        let root = if prefix.is_empty() { String::new() } else { format!("{prefix}/") };
        Objects {
            store: Arc::new(store),
            credentials: Arc::new(credentials),
            root: root.into(),
            patience: net::throttle::PATIENCE,
        }
    }

    /// The same objects, for calls that wait out throttling only for `patience`.
    pub fn within(&self, patience: Duration) -> Objects {
        Objects { patience, ..self.clone() }
    }

    fn path(&self, key: &str) -> Result<Path> {
        Path::parse(format!("{}{key}", self.root))
            .map_err(|error| Error::Refused(error.to_string()))
    }

    /// `call` is made again if the server refuses the key, and there is another.
    fn run<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        progress: &Progress,
        call: impl FnOnce(Objects) -> F + Clone,
    ) -> Result<T> {
        self.credentials.sign(progress, |key, advice| {
            let key = Some(key.clone());
            let context = Call { progress: progress.clone(), patience: self.patience, key, advice };
            net::wait(progress, CALL.scope(context, call.clone()(self.clone())))
        })
    }

    /// One page of the keys that begin with `start`, and where the next begins.
    pub fn page(
        &self,
        start: &str,
        cursor: &Cursor,
        delimiter: Option<&'static str>,
        progress: &Progress,
    ) -> Result<(Vec<Entry>, Option<Cursor>)> {
        let start = format!("{}{start}", self.root);
        let options = PaginatedListOptions {
            page_token: cursor.token().map(Into::into),
            offset: cursor.start_after().map(|key| format!("{}{key}", self.root)),
            delimiter: delimiter.map(Into::into),
            ..Default::default()
        };
        let page = self.run(progress, async move |own| {
            own.store.list_paginated(Some(&start), options).await.map_err(convert)
        })?;
        let is_truncated = page.result.extensions.get::<IsTruncated>().map(|it| it.0);
        let folders = page.result.common_prefixes.into_iter().map(|path| (path, 0, None));
        let objects =
            page.result.objects.into_iter().map(|meta| (meta.location, meta.size, meta.e_tag));
        // A console's marker for the prefix itself has lost its slash, and so drops out here.
        let entry = |(path, len, etag): (Path, u64, Option<String>)| {
            Some(Entry { key: path.as_ref().strip_prefix(&*self.root)?.into(), len, etag })
        };
        let entries: Vec<Entry> = objects.chain(folders).filter_map(entry).collect();
        let last_key = entries.iter().map(|entry| entry.key.as_str()).max();
        let next = cursor.next(last_key, page.page_token, is_truncated)?;
        Ok((entries, next))
    }

    /// Every key that begins with `start`, in order, and each once.
    pub fn list(&self, start: &str, progress: &Progress) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        let mut next = Some(Cursor::default());
        while let Some(cursor) = next {
            if entries.len() > MAX_KEYS {
                return Err(Error::Io("its listing does not end".into()));
            }
            let (page, after) = self.page(start, &cursor, None, progress)?;
            entries.extend(page);
            next = after;
        }
        entries.sort_unstable_by(|a: &Entry, b| a.key.cmp(&b.key));
        entries.dedup_by(|a, b| a.key == b.key);
        Ok(entries)
    }

    /// The first page of keys, and if there are more, the names at the top level too.
    pub fn sample(&self) -> Result<Vec<Entry>> {
        let (first, progress) = (Cursor::default(), Progress::default());
        let (mut entries, more) = self.page("", &first, None, &progress)?;
        if more.is_some() {
            entries.extend(self.page("", &first, Some("/"), &progress)?.0);
        }
        Ok(entries)
    }

    async fn fetch(&self, key: &str, range: Range<u64>) -> Result<Bytes> {
        let most = range.end.saturating_sub(range.start).min(MAX_OBJECT + 1);
        if most == 0 {
            return Ok(Bytes::new());
        }
        let options = GetOptions::new().with_range(Some(range.start..range.start + most));
        let found = match self.store.get_opts(&self.path(key)?, options).await {
            Err(error) if net::causes(&error).any(|cause| cause.is::<PastEnd>()) => {
                return Ok(Bytes::new());
            }
            other => other.map_err(convert)?,
        };
        let len = found.range.end.saturating_sub(found.range.start).min(most);
        net::fill(len, found.into_stream().map_err(convert), &Progress::default()).await
    }

    /// What the object has of `range`.
    pub fn read(&self, key: String, range: Range<u64>, progress: &Progress) -> Result<Bytes> {
        self.run(progress, async move |own| own.fetch(&key, range).await)
    }

    pub fn read_all(
        &self,
        reads: Vec<(String, Range<u64>)>,
        progress: &Progress,
    ) -> Result<Vec<Bytes>> {
        self.run(progress, |own| {
            let read = move |(key, range): (String, Range<u64>)| {
                let own = own.clone();
                // A copy, since thousands of small records would each keep a page or two.
                async move { own.fetch(&key, range).await.map(|bytes| Bytes::copy_from_slice(&bytes)) }
            };
            stream::iter(reads).map(read).buffered(PARALLEL_READS).try_collect()
        })
    }

    /// S3 says nothing until an upload has arrived, which on a slow link is long after the socket
    /// took it. So for a while that fits `len`, an answer to another request counts as progress.
    async fn tick_during_upload(&self, path: &Path, len: usize, progress: &Progress) {
        const STEP: Duration = Duration::from_millis(250);
        let allowance = Duration::from_secs((len / SLOWEST_LINK) as u64).min(net::SILENCE);
        let mut moved = tokio::time::Instant::now();
        loop {
            let seen = progress.ticks();
            tokio::time::sleep(STEP).await;
            if progress.ticks() != seen {
                moved = tokio::time::Instant::now();
            } else if moved.elapsed() < allowance
                && matches!(
                    self.store.head(path).await.map_err(convert),
                    Ok(_) | Err(Error::NotFound)
                )
            {
                progress.tick();
            }
        }
    }

    /// Says whether the object was written, which in `PutMode::Create` it may not be.
    pub fn write(
        &self,
        key: &str,
        parts: &[Bytes],
        mode: PutMode,
        progress: &Progress,
    ) -> Result<bool> {
        let path = self.path(key)?;
        let ticks = progress.clone();
        let payload: PutPayload = parts.iter().cloned().collect();
        self.run(progress, async move |own| {
            let len = payload.content_length();
            let written = tokio::select! {
                written = own.store.put_opts(&path, payload, mode.into()) => written,
                () = own.tick_during_upload(&path, len, &ticks) => unreachable!("it never ends"),
            };
            match written {
                Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
                other => other.map(|_| true).map_err(convert),
            }
        })
    }

    /// Makes an object unless it exists, and says whether it now holds `data`. An earlier try may
    /// have made it and lost the answer.
    pub fn create(&self, key: &str, data: &Bytes, progress: &Progress) -> Result<bool> {
        Ok(self.write(key, std::slice::from_ref(data), PutMode::Create, progress)?
            || self.read(key.into(), 0..data.len() as u64 + 1, progress)? == data)
    }

    pub fn delete(&self, keys: impl IntoIterator<Item = String>) -> Result<()> {
        let paths: Vec<Path> =
            keys.into_iter().map(|key| self.path(&key)).collect::<Result<_>>()?;
        self.run(&Progress::default(), async move |own| {
            let mut results = own.store.delete_stream(stream::iter(paths).map(Ok).boxed());
            while let Some(result) = results.next().await {
                match result.map_err(convert) {
                    Ok(_) | Err(Error::NotFound) => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(())
        })
    }
}
