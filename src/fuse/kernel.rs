//! What the daemon keeps about its kernel connection.
//!
//! The daemon makes no call that its own mount has to answer. The kernel ends a dead daemon's
//! requests when its descriptors close, so a thread that waited for one would outlive `kill -9`.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fuser::{FileHandle, INodeNo, Notifier};
use parking_lot::Mutex;

use super::invalidation::Invalidation;
use super::mapped::MappedPages;
use super::mounts::{self, Mount};
use super::open_by_handle::OpenByHandle;
use super::reads::{ReadRequest, Reads};
use super::refused::{BLOCKED, RefusedWrites};
use super::threads::Threads;
use super::waiters::{Waiter, Waiters};
use super::watchdog::header;
use crate::fs::{Fs, Read, Stale};
use crate::jobs::OpenVolume;
use crate::tree::Ino;

/// A directory that is open for listing.
pub(super) struct Listing {
    /// Entries made after the listing began are left out, so that renaming each one cannot go on for ever.
    pub below: u64,
    /// The thread that opened it.
    pub opener: u32,
    pub shows_snapshots: bool,
}

struct Connection {
    notifier: Notifier,
    /// Of `/dev/fuse`. The notifier keeps it open.
    descriptor: RawFd,
    mount: Mount,
}

pub struct Kernel {
    pub(super) volume: Arc<OpenVolume>,
    pub(super) read_only: bool,
    pub(super) dirsync: bool,
    mountpoint: PathBuf,
    connection: OnceLock<Connection>,
    pub(super) listings: Mutex<HashMap<u64, Listing>>,
    pub(super) open_by_handle: OpenByHandle,
    pub(super) mapped: MappedPages,
    pub(super) refused: RefusedWrites,
    opened_listings: AtomicU64,
    pub(super) threads: Threads,
    pub(super) reads: Reads,
    pub(super) waiters: Arc<Waiters>,
}

impl Kernel {
    pub(super) fn new(volume: Arc<OpenVolume>, mountpoint: &Path, dirsync: bool) -> Kernel {
        let (connection, listings, open_by_handle, reads) = Default::default();
        let read_only = volume.fs().is_read_only();
        Kernel {
            volume,
            read_only,
            dirsync,
            mountpoint: mountpoint.into(),
            connection,
            listings,
            opened_listings: AtomicU64::new(0),
            mapped: MappedPages::new(),
            refused: RefusedWrites::default(),
            open_by_handle,
            threads: Threads::new(),
            reads,
            waiters: Arc::default(),
        }
    }

    pub(super) fn fs(&self) -> Arc<Fs> {
        self.volume.fs()
    }

    /// Runs `work` on a thread that is not one of the session's.
    pub(super) fn spawn(&self, work: impl FnOnce() + Send + 'static) {
        self.fs().store().runtime().spawn(Box::new(work));
    }

    pub(super) fn connect(&self, notifier: Notifier, descriptor: RawFd) -> io::Result<Mount> {
        let mount = mounts::at(&self.mountpoint)?
            .ok_or_else(|| io::Error::other("it is not in /proc/self/mountinfo"))?;
        Ok(self.connection.get_or_init(|| Connection { notifier, descriptor, mount }).mount.clone())
    }

    /// Gives up the connection, so that programs that still use the mount get `ENOTCONN` once the
    /// daemon exits. Exiting is not enough: a thread that is stuck on a disk keeps every descriptor.
    pub fn disconnect(&self) -> io::Result<()> {
        let Some(connection) = self.connection.get() else { return Ok(()) };
        // A pipe without a reader fails every call, and polls as an ended connection does.
        let (_, broken) = io::pipe()?;
        // SAFETY: both descriptors are open, and the second stays so for its owner to close.
        match unsafe { libc::dup3(broken.as_raw_fd(), connection.descriptor, libc::O_CLOEXEC) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }

    fn device(&self) -> Option<&str> {
        self.connection.get().map(|connection| &*connection.mount.device)
    }

    /// Whether the mount is still at its mount point. After a lazy unmount, another may be there.
    pub fn is_attached(&self) -> bool {
        mounts::at(&self.mountpoint)
            .is_ok_and(|mount| mount.as_ref().map(|mount| &*mount.device) == self.device())
    }

    pub fn mountpoint(&self) -> &Path {
        &self.mountpoint
    }

    pub(super) fn open_listing(&self, dir: Ino, opener: u32) -> FileHandle {
        let shows_snapshots = self.open_by_handle.shows_snapshots(opener, dir);
        let handle = self.opened_listings.fetch_add(1, Ordering::Relaxed);
        self.listings.lock().insert(handle, Listing { below: u64::MAX, opener, shows_snapshots });
        FileHandle(handle)
    }

    pub(super) fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: the connection's notifier keeps it open.
        self.connection.get().map(|it| unsafe { BorrowedFd::borrow_raw(it.descriptor) })
    }

    pub(super) fn serve_read(&self, request: ReadRequest, read: Read) {
        self.reads.serve(&self.volume, (&self.threads, self.descriptor()), request, read);
    }

    /// Returns once the session has ended, or would have but for a hung disk.
    pub(super) fn watch_reads(&self) {
        if let Some(device) = self.descriptor() {
            self.reads.watch(&self.volume, &self.threads, device);
        }
    }

    /// Ends the requests of killed programs, until the session has ended.
    pub(super) fn watch_waiters(&self) {
        let Some(device) = self.descriptor() else { return };
        self.waiters.watch(|Waiter { request, cached, .. }| {
            if let Some((ino, bytes)) = cached {
                self.drop_refused_pages(ino, bytes);
            }
            if let Err(error) = rustix::io::write(device, &header(16, -libc::EINTR, request)) {
                log::debug!("the request of a killed program has ended otherwise: {error}");
            }
        });
    }

    /// The offset of -1 leaves the file's pages alone, so this waits for no request.
    pub(super) fn expire_attributes(&self, ino: Ino) {
        if let Some(connection) = self.connection.get()
            && let Err(error) = connection.notifier.inval_inode(INodeNo(ino.0), -1, 0)
        {
            log::debug!("cannot expire the attributes of inode {}: {error}", ino.0);
        }
    }

    /// Drops the cached pages of a write that is about to fail. It waits, so another thread must listen.
    pub(super) fn drop_refused_pages(&self, ino: Ino, bytes: Range<u64>) {
        self.drop_pages(ino, |it| self.refused.drop_pages(it, ino, bytes, self.mapped.has(ino)));
    }

    /// Drops cached pages that differ from the file. One that is being written back goes as that ends.
    pub(super) fn drop_stale_pages(&self, ino: Ino, bytes: Range<u64>) {
        self.drop_pages(ino, |it| Invalidation::begin(it, ino, bytes)?.wait(BLOCKED, || 0));
    }

    fn drop_pages(&self, ino: Ino, invalidate: impl FnOnce(RawFd) -> io::Result<()>) {
        match self.connection.get().map(|connection| invalidate(connection.descriptor)) {
            // Kernels before 5.9 lack the means, and drop the pages of a failed write by themselves.
            Some(Err(error)) if error.kind() != io::ErrorKind::Unsupported => log::warn!(
                "programs may read bytes of inode {} that are not stored, since its cached pages cannot be dropped: {error}",
                ino.0
            ),
            _ => {}
        }
    }

    /// Makes the kernel forget what a change to datasets has made untrue.
    pub fn forget(&self, stale: &Stale) -> io::Result<()> {
        self.connection.get().map_or(Ok(()), |it| Invalidation::forget(it.descriptor, stale))
    }

    /// The bytes of mapped pages that could not be stored since the mount began.
    pub fn lost_mapped_bytes(&self) -> u64 {
        self.mapped.lost()
    }

    pub fn may_have_mapped_pages(&self) -> bool {
        !self.mapped.is_empty()
    }

    /// Waits for the mapped pages that the process `flusher` has made the kernel send.
    ///
    /// On FUSE, `syncfs` queues them and does not wait. Closing the directory that it was called on
    /// queues a request behind them, so they have all been read by the time that this one has.
    pub fn await_mapped_pages(&self, flusher: u32) -> io::Result<()> {
        if !self.may_have_mapped_pages() {
            return Ok(());
        }
        let until = Instant::now() + 2 * self.fs().store().settings().patience;
        // Every process outside the daemon's pid namespace has the number 0.
        let is_open = || flusher != 0 && self.listings.lock().values().any(|l| l.opener == flusher);
        while is_open() && Instant::now() < until {
            std::thread::sleep(Duration::from_millis(1));
        }
        // Time for a thread that has read a write to begin it.
        std::thread::sleep(Duration::from_millis(20));
        if Instant::now() < until && self.mapped.await_writes(until) {
            Ok(())
        } else {
            Err(io::Error::new(io::ErrorKind::TimedOut, "mapped pages are still being written"))
        }
    }

    /// Lets the kernel read ahead and hold mapped pages as it does for a disk. FUSE's defaults are
    /// for daemons that it cannot trust, and only root can lift them.
    pub(super) fn tune(&self) {
        let Some(device) = self.device() else { return };
        for (knob, value) in [("read_ahead_kb", "2048"), ("max_ratio", "10"), ("strict_limit", "0")]
        {
            if let Err(error) = std::fs::write(format!("/sys/class/bdi/{device}/{knob}"), value) {
                log::debug!("cannot set {knob}: {error}");
            }
        }
    }
}
