//! Storing objects in a locked directory, for the writer that its fence names.
//!
//! On a share, a lock may hold on one machine only. So a journal record counts as stored only if the
//! fence is still its writer's afterwards, and a new writer lists the journals after its promise.
//! One of the two must see the other.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::fs::OFlags;

use super::batch::Batcher;
use super::files::{self, Owner, SyncedFile, TempFile, UNFINISHED, open_at, sync_folder};
use super::flock::file_id;
use super::folder_watch::{FolderWatch, TOP};
use super::labels::{self, current_fence};
use super::queue::{DiskQueue, Position};
use super::{journal, segments};
use crate::node::label::{self, FENCE, IDENTITY, Parsed};
use crate::node::{Error, Kind, Name, Progress, Result, WriterId};

pub struct Writer {
    id: WriterId,
    dir: Arc<File>,
    path: PathBuf,
    owner: Option<Owner>,
    folders: Mutex<SegmentFolders>,
    batcher: Batcher,
}

/// What the writer has learned of `segments/` since its promise.
#[derive(Default)]
struct SegmentFolders {
    /// How many more names it takes before they are counted again.
    room: usize,
    /// Whether the identity says that there are subfolders.
    is_nested: bool,
    /// The subfolders whose own names are durable, and those in which all names are.
    made: BTreeSet<String>,
    synced: BTreeSet<String>,
}

/// Removes what a crash left half written. For segments, which are many, their listing does that.
fn delete_unfinished(dir: &File, path: &Path, progress: &Progress) -> Result<()> {
    for folder in [Kind::Pack.folder(), Kind::Journal.folder(), "."] {
        for name in files::names(&path.join(folder))? {
            let name = name?;
            if name.ends_with(UNFINISHED) {
                files::unlink(dir, &format!("{folder}/{name}"))?;
            }
            progress.tick();
        }
    }
    Ok(())
}

impl Writer {
    /// Stores the fence of `id` in `dir`, which is the locked directory at `path`.
    pub fn begin(
        id: WriterId,
        dir: Arc<File>,
        path: PathBuf,
        owner: Option<Owner>,
        progress: &Progress,
    ) -> Result<Writer> {
        delete_unfinished(&dir, &path, progress)?;
        let make = |kind: Kind| files::make_folder(&dir, kind.folder().as_ref(), owner);
        let folders = Kind::ALL.into_iter().map(make).collect::<Result<Vec<_>>>()?;
        let fence = [label::encode(id).into()];
        let file = TempFile::write((&dir, &dir), FENCE, &fence, owner, progress)?.sync()?;
        progress.tick();
        match current_fence(&dir)? {
            // The temporary file has shown that the disk takes writes. On a share, a needless rename
            // could land on top of a later writer's fence.
            Some(fence) if fence == id => sync_folder(&dir)?,
            fence if id.passes(fence) => file.persist()?,
            _ => return Err(Error::Fenced),
        }
        // The last writer may have died between a rename and its sync, and what is listed from
        // now on is counted as stored.
        for folder in &folders {
            progress.tick();
            sync_folder(folder)?;
        }
        let (folders, batcher) = Default::default();
        Ok(Writer { id, dir: dir.clone(), path, owner, folders, batcher })
    }

    fn check_fence(&self) -> Result<()> {
        match current_fence(&self.dir)? {
            Some(fence) if fence == self.id => Ok(()),
            fence if self.id.passes(fence) => {
                Err(Error::Io("its fence is missing or damaged".into()))
            }
            _ => Err(Error::Fenced),
        }
    }

    /// Takes room for a new name in `segments/` itself, and says whether there was any.
    fn take_flat_room(&self, progress: &Progress) -> Result<bool> {
        let mut folders = self.folders.lock();
        if folders.is_nested || folders.room > 0 {
            folders.room = folders.room.saturating_sub(1);
            return Ok(!folders.is_nested);
        }
        drop(folders);
        if let Some(room) = segments::room(&self.path.join(Kind::Segment.folder()), progress)? {
            self.folders.lock().room = room;
            return Ok(true);
        }
        let stored = labels::read(&open_at(&self.dir, IDENTITY, OFlags::RDONLY)?)?;
        let Parsed::Valid(identity) = label::decode(&stored) else {
            return Err(Error::Io("its identity is damaged".into()));
        };
        let nested = label::encode_nested(identity);
        if stored != nested {
            files::replace(&self.dir, IDENTITY, nested, self.owner)?;
        }
        self.folders.lock().is_nested = true;
        Ok(false)
    }

    fn open_subfolder(&self, segments: &File, name: &str) -> Result<File> {
        let is_made = self.folders.lock().made.contains(name);
        if is_made {
            return open_at(segments, name, OFlags::DIRECTORY);
        }
        let subfolder = files::make_folder(segments, name.as_ref(), self.owner)?;
        sync_folder(segments)?;
        self.folders.lock().made.insert(name.into());
        Ok(subfolder)
    }

    /// Syncs the files, checks the fence, renames them and syncs their folders. Each step is done for
    /// all before the next, so that a filesystem with a journal commits twice in all.
    fn persist(&self, files: Vec<TempFile>, progress: &Progress) -> Vec<Result<()>> {
        let sync = |file: TempFile| file.sync().inspect(|_| progress.tick());
        let mut files: Vec<_> = files.into_iter().map(sync).collect();
        let fence = self.check_fence();
        let rename = |file| SyncedFile::rename(fence.clone().and(file)?);
        let folders: Vec<_> =
            files.iter_mut().map(|file| rename(file.as_mut().map_err(|it| it.clone()))).collect();
        let mut synced = BTreeMap::new();
        let mut sync_once = |folder: &File| {
            let id = file_id(&folder.metadata()?);
            synced.entry(id).or_insert_with(|| sync_folder(folder)).clone()
        };
        folders.into_iter().map(|folder| sync_once(folder?)).collect()
    }

    /// With a `queue`, the file is written in its place there, and a segment is synced together with others.
    pub fn put(
        &self,
        name: Name,
        parts: &[Bytes],
        watch: &FolderWatch,
        queue: Option<&DiskQueue>,
        progress: &Progress,
    ) -> Result<()> {
        let folder = Arc::new(open_at(&self.dir, name.kind.folder(), OFlags::DIRECTORY)?);
        let file_name = name.id.to_string();
        let store_in = |target: &Arc<File>| {
            let write =
                || TempFile::write((&folder, target), &file_name, parts, self.owner, progress);
            let persist = |files| self.persist(files, progress);
            match queue {
                Some(queue) if name.kind == Kind::Segment => {
                    self.batcher.store((queue, Position::In(name.id, 0)), write, persist, progress)
                }
                _ => {
                    let _transfer = queue.map(|queue| queue.begin(Position::Front, progress));
                    persist(vec![write()?]).remove(0)
                }
            }
        };
        match name.kind {
            Kind::Pack => store_in(&folder),
            Kind::Journal => store_in(&folder).and_then(|()| self.check_fence()),
            Kind::Segment => watch.own_change(TOP, || {
                if files::exists(&folder, &file_name)? || self.take_flat_room(progress)? {
                    return store_in(&folder);
                }
                let subfolder = segments::subfolder_of(name.id);
                let open = || self.open_subfolder(&folder, &subfolder).map(Arc::new);
                watch.own_change(&subfolder, || store_in(&open()?))
            }),
        }
    }

    pub fn append(
        &self,
        name: Name,
        offset: u64,
        data: &[u8],
        on_written: impl Fn(),
        progress: &Progress,
    ) -> Result<()> {
        let file = open_at(&self.dir, &name.to_string(), OFlags::RDWR)?;
        journal::append(&file, offset, data)?;
        progress.tick();
        file.sync_data()?;
        on_written();
        self.check_fence()
    }

    /// Does for a page of segments what [`Writer::begin`] does for the other kinds.
    pub fn recover_page(&self, listed: &segments::Listed) -> Result<()> {
        let path = |name| format!("{}/{name}", Kind::Segment.folder());
        for name in listed.unfinished.iter().filter(|name| files::is_abandoned(name)) {
            if current_fence(&self.dir)? == Some(self.id) {
                files::unlink(&self.dir, &path(name))?;
            }
        }
        for name in &listed.subfolders {
            let is_synced = self.folders.lock().synced.contains(name);
            if !is_synced {
                sync_folder(&open_at(&self.dir, &path(name), OFlags::DIRECTORY)?)?;
                self.folders.lock().synced.insert(name.clone());
            }
        }
        Ok(())
    }
}
