//! Telling whether the daemon behind a mount has died, and what keeps a mount alive.

use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::socket::{self, Connection};
use crate::fuse::mounts::{self, Mount};

/// How long a live daemon may take over `statfs`, which waits for no node.
const STATFS: Duration = Duration::from_secs(5);
/// What keeps a mount that is in no process's table.
pub const HIDDEN_MOUNT: &str = "it was unmounted lazily and a program still uses it, or a mount \
                                namespace that is out of sight has it. End that program";

fn has_dying_daemon(mount: &Mount) -> bool {
    let names = [socket::name_for_reader(mount), socket::WRITER.into()];
    let daemon = names.iter().find_map(|name| Connection::open(&mount.source, name).ok()?);
    daemon.is_some_and(|daemon| daemon.is_dying())
}

/// Whether the mount's daemon is gone.
///
/// A killed daemon with a thread that is stuck on a disk keeps its connection to the kernel, so
/// programs wait on the mount for ever. Looking at such a mount cuts that connection, and frees them.
pub fn is_dead(mount: &Mount) -> bool {
    let (sender, answer) = mpsc::channel();
    let asked = mount.clone();
    let began = Instant::now();
    let Ok(asker) = std::thread::Builder::new().spawn(move || sender.send(asked.is_disconnected()))
    else {
        return mount.is_disconnected();
    };
    while began.elapsed() < STATFS {
        if let Ok(disconnected) = answer.recv_timeout(STATFS / 10) {
            drop(asker.join());
            return disconnected;
        }
        if has_dying_daemon(mount)
            && let Err(error) = mount.abort()
        {
            let at = &mount.mountpoint;
            log::warn!("programs may hang on {at:?} until root runs `umount -f` on it: {error}");
            return true;
        }
    }
    false
}

/// Frees programs that hang on a dead writer's mount. A new writer calls this before it replaces the
/// socket, which is how the dead one is recognised.
pub fn abort_dead_mounts(dir: &Path) -> Result<()> {
    for mount in &mounts::writable(dir)? {
        if is_dead(mount) {
            log::debug!("the last writer has left a dead mount at {:?}", mount.mountpoint);
        }
    }
    Ok(())
}

/// Says where a `wanted` mount is, in this mount namespace or another, and how to be rid of it.
pub fn locate_mount(
    wanted: impl Fn(&Mount) -> bool,
    daemon: Option<u32>,
) -> Result<Option<String>> {
    if let Some(Mount { mountpoint, .. }) = mounts::all()?.into_iter().find(&wanted) {
        return Ok(Some(format!("at {mountpoint:?}. Unmount that too")));
    }
    let found = mounts::everywhere(wanted)?;
    let Some((pid, mount)) = found.iter().min_by_key(|(pid, _)| Some(*pid) == daemon) else {
        return Ok(None);
    };
    let name = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
    Ok(Some(format!(
        "at {:?} in the mount namespace of process {pid} ({:?}). End that process, or unmount it \
         there with `nsenter -m -t {pid} umount`",
        mount.mountpoint,
        String::from_utf8_lossy(name.trim_ascii_end())
    )))
}
