//! Two cases in which the kernel opens a file by its handle, and needs a special answer.
//!
//! Each case is a few requests in a row from one thread, and is recognised by the first of them.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::fs::{Fs, is_snapshots, is_top};
use crate::tree::Ino;

/// The next request comes at once, or not at all.
const EXPECTED_FOR: Duration = Duration::from_secs(5);
const MOST_EXPECTED: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    /// To give a directory under `.snapshots` its path, the kernel looks for that name in a listing
    /// of the dataset's top, which for once must have it.
    ListRoot,
    /// overlayfs opens the original of a file that it has copied up. A file that it finds in that way
    /// has no name, so Linux fails to revalidate it, and the copy gives `ESTALE` from then on. overlayfs
    /// works correctly if it cannot open the original.
    OpenOrigin(Ino),
}

/// What each thread is expected to ask next, and since when.
#[derive(Default)]
pub(super) struct OpenByHandle(Mutex<Vec<(u32, Next, Instant)>>);

/// The inode in overlayfs's origin attribute, which has five bytes, a UUID, and the number in two halves.
fn origin(value: &[u8]) -> Option<Ino> {
    let half = |at: usize| Some(u64::from(u32::from_ne_bytes(*value.get(at..)?.first_chunk()?)));
    Some(Ino(half(21)? << 32 | half(25)?))
}

/// With `index=on`, a copy may have no name but that attribute in hex. overlayfs deletes such a one if it
/// cannot open the original, so any doubt counts as yes.
fn is_only_in_the_index(fs: &Fs, file: Ino, value: &[u8]) -> bool {
    let hex = String::from_iter(value.iter().map(|byte| format!("{byte:02x}")));
    match fs.names().only_name(file) {
        Ok(Some(name)) => name == hex.as_bytes(),
        Ok(None) => false,
        Err(_) => true,
    }
}

impl OpenByHandle {
    fn expect(&self, thread: u32, next: Next) {
        let mut all = self.0.lock();
        all.retain(|&(other, _, since)| {
            (other != thread || thread == 0) && since.elapsed() < EXPECTED_FOR
        });
        all.truncate(MOST_EXPECTED - 1);
        all.insert(0, (thread, next, Instant::now()));
    }

    fn take(&self, thread: u32, next: Next) -> bool {
        let mut all = self.0.lock();
        let found = all.iter().position(|it| (it.0, it.1) == (thread, next));
        found.is_some_and(|at| all.remove(at).2.elapsed() < EXPECTED_FOR)
    }

    /// Notes that an attribute of `file` has been read.
    pub fn note_xattr(&self, thread: u32, (fs, file): (&Fs, Ino), name: &[u8], value: &[u8]) {
        if let Some(ino) = origin(value).filter(|_| name.ends_with(b".overlay.origin"))
            && !is_only_in_the_index(fs, file, value)
        {
            self.expect(thread, Next::OpenOrigin(ino));
        }
    }

    /// Notes a lookup, and says whether it is to be answered.
    pub fn admit_lookup(&self, thread: u32, dir: Ino, name: &[u8]) -> bool {
        if is_snapshots(dir) && name == b".." {
            self.expect(thread, Next::ListRoot);
        }
        name != b"." || !self.take(thread, Next::OpenOrigin(dir))
    }

    /// Notes that a directory is opened, and says whether that listing has `.snapshots`.
    pub fn shows_snapshots(&self, thread: u32, dir: Ino) -> bool {
        is_top(dir) && self.take(thread, Next::ListRoot)
    }
}
