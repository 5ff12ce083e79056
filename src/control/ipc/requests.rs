//! Sending a request to a volume's daemon, and waiting for its answer.

use std::io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};

use super::credentials::offer_key;
use super::socket::{self, Connection, Reply};
use crate::control::api::{Answer, FromAnswer, IoStats, Request, Status};
use crate::control::volume::Volume;
use crate::fuse::mounts;
use crate::jobs::Report;

/// How long to wait for a process that is opening or closing the volume.
pub const HANDOVER: Duration = Duration::from_secs(120);
pub const POLL: Duration = Duration::from_millis(5);

/// The answer of whoever listens on `socket`; `None` if nobody does, or it is closing.
pub fn ask_with_progress(
    dir: &Path,
    socket: &str,
    request: &Request,
    report: Report,
) -> Result<Option<Answer>> {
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
            Err(error) if !begun && matches!(error.kind(), ConnectionReset | BrokenPipe) => {
                return Ok(None);
            }
            Err(error) if error.kind() == UnexpectedEof && request.only_reads() => {
                return Ok(None);
            }
            Err(error) if !begun && error.kind() == UnexpectedEof => bail!(
                "the volume's daemon did not finish; see `gfrfs status`. If it is of an earlier release, \
                 it may not know this command: mount the volume again"
            ),
            Err(error) => {
                return Err(error)
                    .context("the volume's daemon did not finish; see `gfrfs status`");
            }
        }
        begun = true;
        reply = connection.receive();
    }
}

/// The same, for a request whose progress is of no interest.
pub fn ask(dir: &Path, socket: &str, request: &Request) -> Result<Option<Answer>> {
    ask_with_progress(dir, socket, request, &mut |_, _| true)
}

/// The status that the volume's writer gives, if there is one that answers.
pub fn writer_status(dir: &Path) -> Option<Status> {
    Status::from_answer(ask(dir, socket::WRITER, &Request::Status).ok()??).ok()
}

/// The counts of the volume's writer, or else of a read-only mount.
pub fn io_stats(dir: &Path) -> Result<Option<IoStats>> {
    for name in [socket::WRITER.into()].into_iter().chain(socket::reader_names(dir)?) {
        if let Some(answer) = ask(dir, &name, &Request::IoStats)? {
            return IoStats::from_answer(answer).map(Some);
        }
    }
    Ok(None)
}

/// Makes the kernel send the pages that programs have dirtied through `mmap`. The daemon waits for
/// them before it does this process's next `Flush`.
fn send_mapped_pages(dir: &Path) -> Result<()> {
    for mount in mounts::writable(dir)? {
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
    match Volume::load(dir) {
        Ok(volume) => offer_key(&volume),
        Err(error) => log::debug!("cannot tell whether the volume has buckets: {error:#}"),
    }
    // A daemon that does not answer would keep `syncfs` waiting for ever.
    if ask(dir, socket::WRITER, &Request::Flush)?.is_some() {
        send_mapped_pages(dir)?;
        ask(dir, socket::WRITER, &Request::Flush)?;
    }
    Ok(())
}
