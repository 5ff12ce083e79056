//! Telling the kernel to drop pages and names from its cache.
//!
//! That waits for the lock of each page or directory, which a request may hold until it is answered. If the daemon were
//! killed meanwhile, the waiting thread would keep its descriptors open, and the request would never
//! end. So that thread has a descriptor table of its own with a clone of the connection, which lets the
//! kernel end the requests that the daemon has taken. A [`watchdog`] ends those that come later.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use super::process::Process;
use super::watchdog::{self, header, with_watchdog};
use crate::fs::Stale;
use crate::tree::Ino;

const CLONE_CONNECTION: libc::Ioctl = libc::_IOR::<u32>(229, 0);
const NOTIFY_INVAL_INODE: i32 = 2;
const NOTIFY_INVAL_ENTRY: i32 = 3;

/// An invalidation that is under way. It takes the pages in order, and goes on if this is dropped.
pub(super) struct Invalidation {
    thread: Process,
    outcome: Receiver<io::Result<()>>,
}

/// Closes descriptors for this thread alone.
fn close_own(first: u32, last: u32) -> io::Result<()> {
    // SAFETY: the thread gets a table of its own first, and uses no descriptor that it has not opened since.
    match unsafe { libc::syscall(libc::SYS_close_range, first, last, libc::CLOSE_RANGE_UNSHARE) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// Leaves this thread with the standard streams, the `exit_pipe` and a clone of `connection`.
fn isolate(connection: RawFd, exit_pipe: BorrowedFd) -> io::Result<File> {
    let (connection, exit_pipe) = (connection as u32, exit_pipe.as_raw_fd() as u32);
    let mut first = 3;
    for kept in [connection.min(exit_pipe), connection.max(exit_pipe), u32::MAX] {
        if first < kept {
            close_own(first, kept - 1)?;
        }
        first = kept.saturating_add(1);
    }
    let clone = File::options().read(true).write(true).open("/dev/fuse")?;
    // SAFETY: the request reads one `u32`.
    if unsafe { libc::ioctl(clone.as_raw_fd(), CLONE_CONNECTION, &connection) } == -1 {
        return Err(io::Error::last_os_error());
    }
    close_own(connection, connection)?;
    Ok(clone)
}

/// An empty range stands for all pages from its start on.
fn inode_message(ino: Ino, bytes: Range<u64>) -> Vec<u8> {
    let fields = [ino.0, bytes.start, bytes.end - bytes.start].map(u64::to_ne_bytes);
    [&header(40, NOTIFY_INVAL_INODE, 0), fields.as_flattened()].concat()
}

fn entry_message(dir: Ino, name: &[u8]) -> Vec<u8> {
    let len = name.len() as u32;
    let header = header(16 + 16 + len + 1, NOTIFY_INVAL_ENTRY, 0);
    [&header[..], &dir.0.to_ne_bytes(), &len.to_ne_bytes(), &[0; 4], name, &[0]].concat()
}

fn send(mut connection: &File, message: &[u8]) -> io::Result<()> {
    match connection.write_all(message) {
        // The kernel has forgotten it already.
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        sent => sent,
    }
}

impl Invalidation {
    /// The kernel first writes back those of the pages that are dirty.
    pub fn begin(connection: RawFd, ino: Ino, bytes: Range<u64>) -> io::Result<Invalidation> {
        Invalidation::start(connection, vec![inode_message(ino, bytes)])
    }

    /// Returns once the kernel has forgotten all that is `stale`.
    pub fn forget(connection: RawFd, stale: &Stale) -> io::Result<()> {
        let names = stale.names.iter().map(|(dir, name)| entry_message(*dir, name));
        let messages = names.chain(stale.inodes.iter().map(|&ino| inode_message(ino, 0..0)));
        Invalidation::start(connection, messages.collect())?
            .outcome
            .recv()
            .map_err(io::Error::other)?
    }

    fn start(connection: RawFd, messages: Vec<Vec<u8>>) -> io::Result<Invalidation> {
        let exit_pipe = watchdog::exit_pipe()?;
        let (thread_sender, thread) = mpsc::channel();
        let (outcome_sender, outcome) = mpsc::channel();
        std::thread::Builder::new().name("gfrfs-notify".into()).spawn(move || {
            thread_sender.send(Process(rustix::thread::gettid().as_raw_pid() as u32)).ok();
            let send_all = |clone: File| {
                let each = || messages.iter().try_for_each(|message| send(&clone, message));
                with_watchdog(exit_pipe, clone.as_fd(), each)?
            };
            outcome_sender.send(isolate(connection, exit_pipe).and_then(send_all)).ok();
        })?;
        Ok(Invalidation { thread: thread.recv().map_err(io::Error::other)?, outcome })
    }

    /// Waits until it has ended, or has been blocked for `millis` in which `progress` stood still.
    pub fn wait(self, millis: u32, progress: impl Fn() -> u64) -> io::Result<()> {
        let (mut blocked, mut seen) = (0, progress());
        while blocked < millis {
            match self.outcome.recv_timeout(Duration::from_millis(1)) {
                Err(RecvTimeoutError::Timeout) => {}
                outcome => return outcome.map_err(io::Error::other)?,
            }
            let before = std::mem::replace(&mut seen, progress());
            blocked = if seen != before || self.thread.is_running() { 0 } else { blocked + 1 };
        }
        Ok(())
    }
}
