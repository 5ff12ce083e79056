//! An exclusive lock on a directory, which ends with its process even if a disk hangs.
//!
//! A thread that is stuck in a call to a dead disk outlives `kill -9`, and keeps the process's
//! descriptors open, locks included. So each lock is held by an idle thread that shares no descriptor.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc;
use std::thread::JoinHandle;

use rustix::fs::FlockOperation;
use rustix::io::Errno;

use crate::node::disk::open_directory;

/// A file's device and inode numbers.
pub type FileId = (u64, u64);

pub fn file_id(found: &std::fs::Metadata) -> FileId {
    (found.dev(), found.ino())
}

pub struct Flock {
    directory: FileId,
    /// The thread releases the lock when the sender is dropped.
    holder: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

fn lock(path: &Path) -> io::Result<Option<(File, FileId)>> {
    let dir = open_directory(path)?;
    match rustix::fs::flock(&dir, FlockOperation::NonBlockingLockExclusive) {
        Err(Errno::WOULDBLOCK) => return Ok(None),
        // On a filesystem without locks, fencing alone keeps writers apart.
        Ok(()) | Err(Errno::NOLCK | Errno::OPNOTSUPP | Errno::NOSYS) => {}
        Err(errno) => return Err(errno.into()),
    }
    let id = file_id(&dir.metadata()?);
    Ok(Some((dir, id)))
}

impl Flock {
    /// `None` if another holds it.
    pub fn try_take(path: &Path) -> io::Result<Option<Flock>> {
        let path = path.to_owned();
        let (answer, answered) = mpsc::channel();
        let (release, released) = mpsc::channel::<()>();
        let thread = std::thread::Builder::new().name("gfrfs-lock".into()).spawn(move || {
            // SAFETY: this gives the thread an empty table of its own, and it uses no descriptor but
            // the one that it opens. Before Linux 5.9 the call fails, and changes nothing.
            unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
            let (dir, outcome) = match lock(&path) {
                Ok(Some((dir, id))) => (Some(dir), Ok(Some(id))),
                other => (None, other.map(|_| None)),
            };
            if answer.send(outcome).is_ok() {
                released.iter().for_each(drop);
            }
            drop(dir);
        })?;
        let taken = answered.recv().map_err(io::Error::other)??;
        Ok(taken.map(|directory| Flock { directory, holder: Some((release, thread)) }))
    }

    /// The directory that was at the path.
    pub fn directory(&self) -> FileId {
        self.directory
    }
}

impl Drop for Flock {
    fn drop(&mut self) {
        let Some((release, thread)) = self.holder.take() else { return };
        drop(release);
        if thread.join().is_err() {
            log::error!("the thread that held a lock had panicked");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_keeps_others_out_until_it_is_dropped_and_is_in_no_shared_table() {
        let scratch = tempfile::tempdir().unwrap();
        let path = scratch.path().canonicalize().unwrap();
        let held = Flock::try_take(&path).unwrap().unwrap();
        assert_eq!(held.directory(), file_id(&path.metadata().unwrap()));
        assert!(Flock::try_take(&path).unwrap().is_none());
        let mut open = std::fs::read_dir("/proc/thread-self/fd").unwrap().flatten();
        assert!(!open.any(|entry| std::fs::read_link(entry.path()).is_ok_and(|to| to == path)));
        drop(held);
        assert!(Flock::try_take(&path).unwrap().is_some());
    }
}
