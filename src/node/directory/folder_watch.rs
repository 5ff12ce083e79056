//! Notices when something else changes the folders that hold a directory node's segments.
//!
//! A folder's time moves whenever a name comes or goes. It is compared before each of this process's own
//! changes and noted after it, so only a change that falls during one of those is taken for our own.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::files::absent_as_none;
use crate::node::Result;

/// `segments/` itself, among the names of its subfolders.
pub const TOP: &str = "";
/// One probe checks this many subfolders, round-robin, since there are up to 4096.
const AT_ONCE: usize = 128;

/// A folder's inode number and time, if it exists.
type Version = Option<(u64, SystemTime)>;

pub struct FolderWatch {
    segments: PathBuf,
    state: Mutex<WatchState>,
}

#[derive(Default)]
struct WatchState {
    folders: BTreeMap<String, Folder>,
    last_polled: String,
    changes: Changes,
}

struct Folder {
    version: Version,
    /// Our own changes that are running in it.
    running: usize,
}

/// Counts that only rise.
#[derive(Debug, Clone, Copy, Default)]
pub struct Changes {
    pub own: u64,
    pub foreign: u64,
}

impl FolderWatch {
    pub fn new(segments: PathBuf) -> FolderWatch {
        FolderWatch { segments, state: Mutex::default() }
    }

    fn version(&self, name: &str) -> io::Result<Version> {
        let found = absent_as_none(self.segments.join(name).metadata())?;
        found.map(|found| Ok((found.ino(), found.modified()?))).transpose()
    }

    /// Compares a folder with what it was, and watches it from now on.
    fn compare<'a>(&self, state: &'a mut WatchState, name: &str) -> io::Result<&'a mut Folder> {
        let version = self.version(name)?;
        let folder = state.folders.entry(name.into()).or_insert(Folder { version, running: 0 });
        if folder.running == 0 && folder.version != version {
            folder.version = version;
            state.changes.foreign += 1;
        }
        Ok(folder)
    }

    /// Begins to watch the subfolders that a listing has read since `began`.
    pub fn add(&self, names: &[String], began: SystemTime) -> io::Result<()> {
        for name in names {
            let state = &mut *self.state.lock();
            if !state.folders.contains_key(name) {
                let version = self.compare(state, name)?.version;
                state.changes.foreign += u64::from(version.is_none_or(|(_, time)| time >= began));
            }
        }
        Ok(())
    }

    pub fn contains(&self, name: &str) -> bool {
        self.state.lock().folders.contains_key(name)
    }

    /// Makes a change of our own in the folder `name`.
    pub fn own_change<T>(&self, name: &str, change: impl FnOnce() -> Result<T>) -> Result<T> {
        self.compare(&mut self.state.lock(), name)?.running += 1;
        let result = change();
        let state = &mut *self.state.lock();
        state.changes.own += 1;
        let folder = state.folders.get_mut(name).expect("no folder is forgotten");
        folder.running -= 1;
        let noted = self.version(name).map(|version| folder.version = version);
        result.and_then(|value| Ok(noted.map(|()| value)?))
    }

    /// Checks `segments/` and the next subfolders.
    pub fn poll(&self) -> io::Result<Changes> {
        let mut state = self.state.lock();
        let after = (Bound::Excluded(state.last_polled.as_str()), Bound::Unbounded);
        let due = state.folders.range::<str, _>(after).take(AT_ONCE);
        let due: Vec<String> = due.map(|(name, _)| name.clone()).collect();
        state.last_polled = due.get(AT_ONCE - 1).cloned().unwrap_or_default();
        drop(state);
        for name in due.iter().map(String::as_str).chain([TOP]) {
            self.compare(&mut self.state.lock(), name)?;
        }
        Ok(self.state.lock().changes)
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};

    use super::*;

    #[test]
    fn a_change_in_any_subfolder_is_noticed_unless_it_is_our_own() {
        let scratch = tempfile::tempdir().unwrap();
        let path = |name: &str| scratch.path().join(name);
        let names: Vec<String> = (0..300).map(|number| format!("{number:03x}")).collect();
        for name in &names {
            fs::create_dir(path(name)).unwrap();
            fs::write(path(name).join("file"), "").unwrap();
            File::open(path(name)).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        }
        let watch = FolderWatch::new(scratch.path().into());
        watch.add(&names, SystemTime::now()).unwrap();
        let after_a_round = || [(); 3].map(|()| watch.poll().unwrap().foreign)[2];
        let delete = |name| Ok(fs::remove_file(path(name).join("file"))?);

        watch.own_change("005", || delete("005").map(|()| assert_eq!(after_a_round(), 0))).unwrap();
        assert_eq!(after_a_round(), 0);
        delete("12b").unwrap();
        assert_eq!(after_a_round(), 1);
        delete("080").unwrap();
        watch.own_change("080", || Ok(fs::write(path("080/new"), "")?)).unwrap();
        assert_eq!(after_a_round(), 2);
    }
}
