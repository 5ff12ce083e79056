//! Unmounting and remounting, from a command's process.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::control::api::Request;
use crate::control::ipc::{
    Connection, HANDOVER, HIDDEN_MOUNT, Reply, flush, is_dead, locate_mount, process, socket,
    writer_status,
};
use crate::fuse::mounts::{self, Mount};
use crate::fuse::{self, utab};

/// How long a daemon may take to notice that its last mount has gone.
const NOTICE: Duration = Duration::from_secs(10);
/// How long another namespace may keep a copy of the mount in passing, as a service that starts does.
const BRIEF_COPY: Duration = Duration::from_secs(2);
/// How long a daemon may take to exit before one of its threads is taken to be stuck on a disk.
const EXIT: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
#[error(
    "everything is on the nodes, but the daemon (pid {pid}) stays, because the volume is still \
     mounted elsewhere: {location}"
)]
pub struct StillMounted {
    pid: u32,
    location: String,
}

/// The mount at `path`, or the one mount of the volume whose directory that is.
fn find(path: &Path) -> Result<Mount> {
    if let Some(mount) = mounts::at(path)? {
        return Ok(mount);
    }
    let real = path.canonicalize().unwrap_or_else(|_| path.into());
    let mut here = mounts::of_volume(&real)?;
    ensure!(here.len() < 2, "{path:?} is mounted in several places; give the mount point");
    if let Some(mount) = here.pop() {
        return Ok(mount);
    }
    match locate_mount(|mount| mount.mountpoint == real || mount.source == real, None)? {
        Some(place) => bail!("{path:?} is not mounted here, but still mounted elsewhere: {place}"),
        None => bail!("no gfrfs volume is mounted at {path:?}; see `findmnt -t fuse.gfrfs`"),
    }
}

/// Whether the volume's writer is behind the mount. A remount can have made it read-only.
fn is_writers(mount: &Mount) -> Result<bool> {
    let reader = Connection::open(&mount.source, &socket::name_for_reader(mount))?;
    if reader.is_some_and(|reader| !reader.is_dying()) {
        return Ok(false);
    }
    if !mount.read_only {
        return Ok(true);
    }
    let Some(status) = writer_status(&mount.source) else { return Ok(false) };
    Ok(mounts::all()?.iter().any(|other| {
        other.device == mount.device
            && status.mountpoint.as_deref() == Some(&other.mountpoint.to_string_lossy())
    }))
}

/// Puts on the nodes all that was written at `mount`, or says why not.
pub fn flush_mount(mount: &Mount) -> Result<()> {
    if !is_dead(mount) && is_writers(mount)? { flush(&mount.source) } else { Ok(()) }
}

/// Changes the flags of the mount at `path`. Read-only, it has everything on the nodes.
pub fn remount(path: &Path, options: &fuse::Options) -> Result<()> {
    let mount = find(path)?;
    ensure!(!is_dead(&mount), "the daemon behind {path:?} has died; mount it again");
    let writers = is_writers(&mount)?;
    ensure!(
        writers || options.is_read_only(),
        "{path:?} was mounted read-only; to write, unmount it, and mount it again"
    );
    match mounts::remount(&mount.mountpoint, options) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
            bail!("{path:?} has files that are open for writing; `fuser -vm` on it shows by whom")
        }
        result => result.with_context(|| format!("cannot remount {path:?}"))?,
    }
    if writers && options.is_read_only() {
        flush(&mount.source).context("it is read-only, but not everything is on the nodes")?;
    }
    Ok(())
}

fn detach(mountpoint: &Path, lazy: bool) -> Result<()> {
    match mounts::unmount(mountpoint, lazy) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => bail!(
            "{mountpoint:?} is in use. Close its files and leave its directories; `fuser -vm` on it shows by whom"
        ),
        result => result.with_context(|| format!("cannot unmount {mountpoint:?}"))?,
    }
    utab::update(mountpoint);
    Ok(())
}

/// Says what to do when the daemon of the volume in `dir` could not flush.
fn flush_failure(dir: &Path) -> String {
    let nodes = writer_status(dir).map_or(Vec::new(), |status| status.nodes);
    let denial = nodes.into_iter().find(|node| node.credentials_refused);
    let hint = denial.map_or("Bring nodes back".into(), |node| {
        let problem = node.problem.unwrap_or_default();
        format!("Node {} is offline: {problem}. Correct the credentials", node.number)
    });
    format!(
        "it stays mounted, because not everything is on the nodes. {hint} and try again, or end the daemon \
         with `kill -9` to give up what was written since the last commit"
    )
}

/// Unmounts, and returns once everything is on the nodes and the daemon is gone.
pub fn unmount(path: &Path) -> Result<()> {
    let mount = find(path)?;
    if is_dead(&mount) {
        detach(&mount.mountpoint, true)?;
        if !mount.read_only {
            log::warn!("the daemon had died; the volume is as of its last commit");
        }
        return Ok(());
    }
    let writers = is_writers(&mount)?;
    if writers {
        flush(&mount.source).with_context(|| flush_failure(&mount.source))?;
    }
    let socket = if writers { socket::WRITER.into() } else { socket::name_for_reader(&mount) };
    let Some(mut connection) = Connection::open(&mount.source, &socket)? else {
        return detach(&mount.mountpoint, false);
    };
    connection.send(&Request::AwaitExit)?;
    connection.receive::<Reply>()?;
    detach(&mount.mountpoint, false)?;
    let stays = await_close(&mut connection, &mount)?;
    let (_, pid) = connection.peer();
    if let Some(location) = stays {
        if writers {
            flush(&mount.source)
                .context("it is unmounted here, but not everything is on the nodes")?;
        }
        bail!(StillMounted { pid, location });
    }
    await_exit(pid);
    Ok(())
}

/// Returns what keeps the daemon, if it does not close the volume.
fn await_close(connection: &mut Connection, mount: &Mount) -> Result<Option<String>> {
    let began = Instant::now();
    let (_, pid) = connection.peer();
    loop {
        let reply = connection.receive();
        match reply.context("the daemon ended without saying that all is on the nodes")? {
            Reply::Finished(outcome) => return outcome.map(|_| None).map_err(|why| anyhow!(why)),
            Reply::Working { .. } if began.elapsed() > BRIEF_COPY => {
                let place = locate_mount(|other| other.device == mount.device, Some(pid))?;
                if place.is_some() {
                    return Ok(place);
                }
                if began.elapsed() > NOTICE {
                    return Ok(Some(HIDDEN_MOUNT.into()));
                }
            }
            Reply::Closing if began.elapsed() > HANDOVER => {
                bail!("the daemon (pid {pid}) is still waiting for nodes; see `gfrfs status`")
            }
            _ => {}
        }
    }
}

fn await_exit(pid: u32) {
    let mut until = Instant::now() + HANDOVER;
    while !process::has_ended(pid) {
        if process::is_dying(pid) {
            until = until.min(Instant::now() + EXIT);
        }
        if Instant::now() > until {
            return log::warn!(
                "everything is on the nodes, but the daemon (pid {pid}) cannot end yet; a disk may be hung"
            );
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}
