//! The gfrfs mounts that this process can see, and unmounting them.

use std::ffi::OsStr;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::options::Options;
use crate::fs::SNAPSHOTS;
use crate::node::{self, mount_table};

/// What `findmnt` shows after `fuse.`.
pub(super) const SUBTYPE: &str = "gfrfs";

const FUSERMOUNT: &str = "fusermount3";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Mount {
    pub mountpoint: PathBuf,
    /// The volume's directory.
    pub source: PathBuf,
    /// The directory of the volume that it shows, which is `/` unless it is a bind mount.
    pub root: PathBuf,
    /// As `major:minor`.
    pub device: String,
    pub read_only: bool,
}

fn seen_by(process: &str) -> io::Result<Vec<Mount>> {
    let ours = mount_table(process)?
        .into_iter()
        .filter(|it| it.kind.strip_prefix("fuse.") == Some(SUBTYPE));
    let mounts = ours.map(|it| Mount {
        mountpoint: it.point,
        source: it.source,
        root: it.root,
        device: it.device,
        read_only: it.options.starts_with("ro"),
    });
    Ok(mounts.collect())
}

pub fn all() -> io::Result<Vec<Mount>> {
    seen_by("self")
}

/// The mounts of the volume whose directory is `dir`.
pub fn of_volume(dir: &Path) -> io::Result<Vec<Mount>> {
    Ok(all()?.into_iter().filter(|mount| mount.source == dir).collect())
}

/// Those of them that can be written to.
pub fn writable(dir: &Path) -> io::Result<Vec<Mount>> {
    Ok(of_volume(dir)?.into_iter().filter(|mount| !mount.read_only).collect())
}

/// Each process that sees a `wanted` mount, in whichever mount namespace, and that mount.
pub fn everywhere(wanted: impl Fn(&Mount) -> bool) -> io::Result<Vec<(u32, Mount)>> {
    let names = std::fs::read_dir("/proc")?.flatten().map(|entry| entry.file_name());
    // A process may end at any moment, or be hidden.
    let see =
        |name: &str| Some((name.parse().ok()?, seen_by(name).ok()?.into_iter().find(&wanted)?));
    Ok(names.filter_map(|name| see(name.to_str()?)).collect())
}

/// The topmost gfrfs mount at `path`. It avoids asking the daemon, which may be dead or stopped.
pub fn at(path: &Path) -> io::Result<Option<Mount>> {
    let mounts = all()?;
    let path = std::path::absolute(path)?;
    let find = |path: PathBuf| mounts.iter().rfind(|mount| mount.mountpoint == path).cloned();
    let beside = path.parent().and_then(|parent| parent.canonicalize().ok()).zip(path.file_name());
    Ok(beside
        .and_then(|(parent, name)| find(parent.join(name)))
        .or_else(|| find(path.canonicalize().ok()?)))
}

/// The gfrfs mount that `path` is in, and the path from the volume's root.
pub fn holding(path: &Path) -> io::Result<Option<(Mount, PathBuf)>> {
    if let Some(mount) = at(path)? {
        return Ok(Some((mount.clone(), mount.root)));
    }
    let Ok(path) = path.canonicalize() else { return Ok(None) };
    let Some(mount) = node::mount_holding(&path).map(|it| at(&it.point)).transpose()?.flatten()
    else {
        return Ok(None);
    };
    let inside = path.strip_prefix(&mount.mountpoint).map(|inner| mount.root.join(inner));
    Ok(inside.ok().map(|inside| (mount, inside)))
}

impl Mount {
    /// Whether it shows one snapshot by itself, which has no `.snapshots`.
    pub fn is_of_a_snapshot(&self) -> bool {
        let snapshots = || self.mountpoint.join(OsStr::from_bytes(SNAPSHOTS)).metadata();
        self.read_only
            && self.is_whole()
            && snapshots().is_err_and(|it| it.kind() == io::ErrorKind::NotFound)
    }

    pub fn is_whole(&self) -> bool {
        self.root == Path::new("/")
    }

    /// Fails every request that is waiting for the daemon, and all later ones.
    pub fn abort(&self) -> io::Result<()> {
        let minor = self.device.rsplit(':').next().unwrap_or_default();
        if std::fs::write(format!("/sys/fs/fuse/connections/{minor}/abort"), "1").is_ok() {
            return Ok(());
        }
        // A forced unmount does the same. This keeps the mount busy, so that it does no more.
        let root =
            rustix::fs::open(&self.mountpoint, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let found = rustix::fs::statx(&root, "", flags, StatxFlags::empty())?;
        if format!("{}:{}", found.stx_dev_major, found.stx_dev_minor) != self.device {
            return Err(io::Error::other("something else is mounted there"));
        }
        let path = format!("/proc/self/fd/{}", root.as_raw_fd());
        match rustix::mount::unmount(path, UnmountFlags::FORCE) {
            Ok(()) | Err(Errno::BUSY) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Whether its connection has ended. It asks the daemon, so it waits if that is stuck.
    pub fn is_disconnected(&self) -> bool {
        matches!(rustix::fs::statfs(&self.mountpoint), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }
}

pub(super) fn has_fusermount() -> bool {
    Command::new(FUSERMOUNT).arg("-V").output().is_ok()
}

pub fn remount(mountpoint: &Path, options: &Options) -> io::Result<()> {
    Ok(rustix::mount::mount_remount(mountpoint, options.bits(), "")?)
}

/// With `lazy`, the mount leaves the tree even if it is in use, and ends when that use does.
pub fn unmount(mountpoint: &Path, lazy: bool) -> io::Result<()> {
    let flags = if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    match rustix::mount::unmount(mountpoint, flags) {
        Err(Errno::PERM) => {}
        result => return Ok(result?),
    }
    let flags = if lazy { "-uz" } else { "-u" };
    let output = Command::new(FUSERMOUNT).args([flags, "--"]).arg(mountpoint).output()?;
    let said = String::from_utf8_lossy(&output.stderr).trim().to_owned();
    let kind =
        if said.contains("busy") { io::ErrorKind::ResourceBusy } else { io::ErrorKind::Other };
    if output.status.success() { Ok(()) } else { Err(io::Error::new(kind, said)) }
}
