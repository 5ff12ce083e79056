//! Getting a request done: by the process that holds the volume, or else by this one.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};

use super::places;
use super::request::{Answer, Holder, Report, Request};
use super::server::Server;
use super::socket::{self, Connection, Reply};
use super::status::Status;
use super::volume::{Volume, try_hold};
use crate::fs::Live;
use crate::fuse::mounts::{self, Mount};
use crate::node::Location;
use crate::store::Settings;

/// How long to wait for a process that is opening or closing the volume.
pub const HANDOVER: Duration = Duration::from_secs(120);
pub const POLL: Duration = Duration::from_millis(5);

/// The answer of whoever listens on `socket`; `None` if nobody does, or it is closing.
pub fn ask(dir: &Path, socket: &str, request: &Request, report: Report) -> Result<Option<Answer>> {
    let denied =
        || format!("cannot reach the daemon of {dir:?}; run this as the user who mounted it");
    let Some(mut connection) = Connection::open(dir, socket).with_context(denied)? else {
        return Ok(None);
    };
    let mut reply = connection.send(request).and_then(|()| connection.receive());
    let mut begun = false;
    loop {
        match reply {
            Ok(Reply::Working { done, total }) => drop(report(done, total)),
            Ok(Reply::Closing) => return Ok(None),
            Ok(Reply::Finished(result)) => return result.map(Some).map_err(|why| anyhow!(why)),
            // A connection that was never taken up ends like this when its listener exits.
            Err(error)
                if !begun
                    && matches!(
                        error.kind(),
                        io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe
                    ) =>
            {
                return Ok(None);
            }
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof && request.only_reads() => {
                return Ok(None);
            }
            Err(error) => {
                return Err(error)
                    .context("the volume's daemon did not finish; see `gfrfs status`");
            }
        }
        (begun, reply) = (true, connection.receive());
    }
}

/// Makes the kernel send the pages that programs have dirtied through `mmap`. The daemon waits for
/// them before it does this process's next `Flush`.
fn send_mapped_pages(dir: &Path) -> Result<()> {
    let writable = mounts::all()?.into_iter().filter(|m| m.source == dir && !m.read_only);
    for mount in writable {
        match std::fs::File::open(&mount.mountpoint).map(rustix::fs::syncfs) {
            // The error may be an old one, so it must not hold up what follows.
            Ok(Err(error)) => log::warn!(
                "some pages that a program wrote through mmap could not be stored: {error}"
            ),
            Ok(Ok(())) => break,
            Err(error) => log::debug!("cannot flush {:?}: {error}", mount.mountpoint),
        }
    }
    Ok(())
}

/// Puts on the nodes all that programs have written to the volume in `dir`, if it is mounted for
/// writing on this machine.
pub fn flush(dir: &Path) -> Result<()> {
    // A daemon that does not answer would keep `syncfs` waiting for ever.
    if ask(dir, socket::WRITER, &Request::Flush, &mut |_, _| true)?.is_some() {
        send_mapped_pages(dir)?;
        ask(dir, socket::WRITER, &Request::Flush, &mut |_, _| true)?;
    }
    Ok(())
}

pub struct Client {
    pub volume: Volume,
    /// Applies only if this process has to open the volume itself.
    pub settings: Settings,
}

impl Client {
    /// Reads the locations of new nodes. `instead_of` is a node whose place one of them may take.
    pub fn locations(&self, texts: &[String], instead_of: Option<u32>) -> Result<Vec<Location>> {
        let mut others = self.volume.clone();
        others.contents.nodes.retain(|site| Some(site.number.0) != instead_of);
        let others: Vec<PathBuf> = others.node_paths().collect();
        let locations = places::new_locations(&self.volume.dir, texts, &others)?;
        places::check_nodes_writable(&self.volume.dir, &locations).map(|()| locations)
    }

    pub fn status(&self) -> Result<Status> {
        match self.run(&Request::Status, &mut |_, _| true)? {
            Answer::Status(status) => Ok(*status),
            other => bail!("the daemon gave an unexpected answer: {other:?}"),
        }
    }

    pub fn run(&self, request: &Request, report: Report) -> Result<Answer> {
        let (dir, began) = (&self.volume.dir, Instant::now());
        if matches!(request, Request::CreateSnapshot(_)) {
            flush(dir)?;
        }
        loop {
            if let Some(answer) = ask(dir, socket::WRITER, request, report)? {
                return Ok(answer);
            } else if request.only_reads() {
                return self.run_as_reader(request, report);
            } else if let Some(_held) = try_hold(dir)? {
                return self.run_as_writer(request, report);
            } else if began.elapsed() > HANDOVER {
                bail!("another process holds {dir:?} and does not answer; see `gfrfs status`");
            }
            std::thread::sleep(POLL);
        }
    }

    fn run_as_reader(&self, request: &Request, report: Report) -> Result<Answer> {
        let mut answer = match Live::open(
            self.volume.setup(Settings { read_only: true, ..self.settings.clone() }),
        ) {
            Ok(live) => Holder::new(self.volume.clone(), live).execute(request.clone(), report)?,
            Err(error) if matches!(request, Request::Status) => {
                Answer::Status(Status::unreadable(&self.volume, error.to_string()).into())
            }
            Err(error) => return Err(error.into()),
        };
        if let Answer::Status(status) = &mut answer {
            for mount in mounts::all()?.into_iter().filter(|mount| mount.source == self.volume.dir)
            {
                if let Ok(Some(connection)) =
                    Connection::open(&mount.source, &socket::name_for(&mount))
                {
                    status.mountpoint = Some(mount.mountpoint.to_string_lossy().into_owned());
                    status.pid = Some(connection.peer()?.1);
                } else if mount.is_dead() {
                    let at = mount.mountpoint;
                    status
                        .warnings
                        .push(format!("the daemon behind {at:?} has died; mount it again"));
                }
            }
        }
        Ok(answer)
    }

    fn run_as_writer(&self, request: &Request, report: Report) -> Result<Answer> {
        // The last holder may have changed the file.
        let volume = self.volume.reloaded()?;
        let live = match Live::open(volume.setup(self.settings.clone())) {
            Err(error) if matches!(request, Request::Scrub) => {
                log::warn!("nothing can be mended, so this scrub only checks: {error}");
                return self.run_as_reader(request, report);
            }
            live => live?,
        };
        let holder = Holder::new(volume, live.clone());
        let server = Server::start(holder.clone(), socket::WRITER);
        let server = server
            .inspect_err(|error| log::debug!("other commands cannot reach this one: {error}"));
        let answer =
            live.start().map_err(Into::into).and_then(|()| holder.execute(request.clone(), report));
        server.iter().for_each(Server::drain);
        let closed = live.close().map_err(Into::into);
        server.into_iter().for_each(|server| server.finish(&closed));
        answer.and_then(|answer| closed.map(|()| answer))
    }
}

/// Whether the process's first thread has ended. Its entry stays until a parent reaps it.
fn has_ended(pid: u32) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.rsplit_once(") ").is_none_or(|(_, fields)| fields.starts_with(['Z', 'X']))
}

fn has_threads(pid: u32) -> bool {
    std::fs::read_dir(format!("/proc/{pid}/task")).is_ok_and(|threads| threads.count() > 1)
}

/// A daemon that is killed while it makes the kernel write pages back cannot finish dying: that
/// thread waits for the others. It keeps its locks and its mount until the connection is cut.
pub fn finish_off(mount: &Mount) -> Result<()> {
    let Some(connection) = Connection::open(&mount.source, &socket::name_for(mount))? else {
        return Ok(());
    };
    let (_, pid) = connection.peer()?;
    let is_stuck = || has_ended(pid) && has_threads(pid);
    for _ in 0..100 {
        if !is_stuck() {
            return Ok(());
        }
        std::thread::sleep(POLL);
    }
    mount.abort().with_context(|| {
        format!(
            "the killed daemon (pid {pid}) is stuck; as root, run `umount -f` on {:?}",
            mount.mountpoint
        )
    })
}

#[derive(Debug, thiserror::Error)]
#[error(
    "everything is on the nodes, but the daemon (pid {0}) stays, because the volume is still mounted \
     elsewhere: by a bind mount, or in another mount namespace"
)]
pub struct StillMounted(u32);

/// Unmounts, and returns once everything is on the nodes and the daemon is gone.
pub fn unmount(path: &Path) -> Result<()> {
    let mount = mounts::at(path)?.with_context(|| {
        format!("no gfrfs volume is mounted at {path:?}; see `findmnt -t fuse.gfrfs`")
    })?;
    finish_off(&mount)?;
    if mounts::at(path)?.is_none() {
        return Ok(());
    }
    let (mountpoint, socket) = (&mount.mountpoint, socket::name_for(&mount));
    let unmount = |lazy| match mounts::unmount(mountpoint, lazy) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
            bail!(
                "{mountpoint:?} is in use. Close its files and leave its directories; `fuser -vm` on it shows by whom"
            )
        }
        result => result.with_context(|| format!("cannot unmount {mountpoint:?}")),
    };
    if !mount.read_only {
        flush(&mount.source).context(
            "it stays mounted, because not everything is on the nodes. Bring nodes back and try again, or end the \
             daemon with `kill -9` to give up what was written since the last commit",
        )?;
    }
    let Some(mut connection) = Connection::open(&mount.source, &socket)? else {
        let dead = mount.is_dead();
        unmount(dead)?;
        if dead && !mount.read_only {
            log::warn!("the daemon had died; the volume is as of its last commit");
        }
        return Ok(());
    };
    let (_, pid) = connection.peer()?;
    connection.send(&Request::AwaitExit)?;
    let mut reply: Reply = connection.receive()?;
    unmount(false)?;
    let began = Instant::now();
    loop {
        match reply {
            Reply::Finished(outcome) => break drop(outcome.map_err(|why| anyhow!(why))?),
            Reply::Working { .. } if began.elapsed() > Duration::from_secs(10) => {
                bail!(StillMounted(pid))
            }
            Reply::Closing if began.elapsed() > HANDOVER => {
                bail!("the daemon (pid {pid}) is still waiting for nodes; see `gfrfs status`")
            }
            _ => {
                reply = connection
                    .receive()
                    .context("the daemon ended without saying that all is on the nodes")?
            }
        }
    }
    while (!has_ended(pid) || has_threads(pid)) && began.elapsed() < HANDOVER {
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}
