//! Getting a request done: by the process that has locked the volume, or else by this one.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};

use crate::control::api::{Answer, FromAnswer, NOT_MOUNTED, Request, Status};
use crate::control::ipc::{
    Connection, HANDOVER, POLL, abort_dead_mounts, ask, ask_with_progress, flush, is_dead,
    offer_key, socket,
};
use crate::control::messages::explain;
use crate::control::service::{Executor, Server};
use crate::control::volume::{
    Volume, check_nodes_writable, guard_memory, named_key_file, new_locations, try_lock,
};
use crate::crypto::{self, Secret, SlotKey};
use crate::format::Slot;
use crate::fs;
use crate::fuse::mounts;
use crate::jobs::{OpenVolume, Report};
use crate::node::Location;
use crate::store::{self, Refusal, Settings};

/// How long a `status` with no daemon looks at the nodes' files, before it goes by the journal.
const VERIFY: Duration = Duration::from_secs(10);
/// Such an error says nothing of the volume's health.
fn is_about_the_key(error: &fs::Error) -> bool {
    matches!(error, fs::Error::Store(store::Error::Refused(refusal))
        if matches!(**refusal, Refusal::NoKey { .. } | Refusal::WrongKey | Refusal::NoRollbackAnchor { .. }))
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
        let locations = new_locations(&self.volume.dir, texts, &others)?;
        check_nodes_writable(&self.volume.dir, &locations).map(|()| locations)
    }

    /// Whether a job would outlive this process.
    pub fn is_mounted(&self) -> bool {
        mounts::writable(&self.volume.dir).is_ok_and(|mounts| !mounts.is_empty())
    }

    pub fn status(&self) -> Result<Status> {
        Status::from_answer(self.run(&Request::Status, &mut |_, _| true)?)
    }

    pub fn run(&self, request: &Request, report: Report) -> Result<Answer> {
        let dir = &self.volume.dir;
        let began = Instant::now();
        offer_key(&self.volume);
        if request.needs_mapped_pages() {
            flush(dir)?;
        }
        loop {
            if self.volume.is_key_given {
                self.check_key()?;
            }
            if request.only_reads() {
                return self.read(request, report);
            } else if let Some(answer) = ask_with_progress(dir, socket::WRITER, request, report)? {
                return Ok(answer);
            } else if let Some(_lock) = try_lock(dir)? {
                ensure!(!matches!(request, Request::Begin(_)), NOT_MOUNTED);
                self.borrow_key()?;
                return self.run_as_writer(request, report);
            }
            await_handover(dir, began)?;
        }
    }

    /// Where a daemon may answer. A read-only mount is asked only if it has a key, which this process
    /// would have to ask for.
    fn sockets(&self) -> Result<Vec<String>> {
        let mut names = vec![socket::WRITER.into()];
        if self.volume.is_encrypted() {
            names.extend(socket::reader_names(&self.volume.dir)?);
        }
        Ok(names)
    }

    /// Gets the answer to a request that only reads. If no daemon knows the request, this process does it.
    fn read(&self, request: &Request, report: Report) -> Result<Answer> {
        for name in self.sockets()? {
            if let Some(answer) = ask_with_progress(&self.volume.dir, &name, request, report)? {
                return Ok(answer);
            }
        }
        self.run_as_reader(request, report)
    }

    fn has_daemon(&self) -> Result<bool> {
        let listens =
            |name: &String| matches!(Connection::open(&self.volume.dir, name), Ok(Some(_)));
        Ok(self.sockets()?.iter().any(listens))
    }

    pub fn slots(&self) -> Result<Vec<Slot>> {
        Vec::from_answer(self.read(&Request::ReadSlots, &mut |_, _| true)?)
    }

    /// The user's key. `None` if no key file is named and a daemon has the volume, so that none is asked for.
    pub fn secret(&self) -> Result<Option<Arc<Secret>>> {
        if !self.volume.is_key_given && named_key_file().is_none() && self.has_daemon()? {
            return Ok(None);
        }
        let secret = self.volume.keyring.secret();
        Ok(Some(secret.map_err(|why| store::Error::from(Refusal::NoKey { why }))?))
    }

    /// Fails if a key file is named that fits no slot. Opening the volume shows that, and a daemon would not.
    pub fn check_key(&self) -> Result<()> {
        let keyring = &self.volume.keyring;
        if !self.volume.is_encrypted() || keyring.master().is_some() || !self.has_daemon()? {
            return Ok(());
        }
        let Some(secret) = self.secret()? else { return Ok(()) };
        let slots: Vec<_> = self.slots()?.iter().map(|slot| slot.wrapped).collect();
        // Without a daemon that tells them, the key has just opened the nodes.
        if keyring.master().is_none() {
            let opened = crypto::open_any(&slots, &secret);
            keyring.keep(opened.ok_or(store::Error::from(Refusal::WrongKey))?.1.into());
        }
        Ok(())
    }

    /// Gets the master key from a mount that will give it, so that this process need not ask for a key.
    pub fn borrow_key(&self) -> Result<()> {
        let Volume { dir, keyring, is_key_given, .. } = &self.volume;
        if !self.volume.is_encrypted() || *is_key_given || keyring.master().is_some() {
            return Ok(());
        }
        guard_memory().map_err(|why| anyhow!(why))?;
        let key = SlotKey::random().map_err(|error| anyhow!("cannot make a key: {error}"))?;
        for name in self.sockets()? {
            match ask(dir, &name, &Request::WrapMasterKey(key.clone())) {
                Ok(Some(Answer::MasterKey(wrapped))) => {
                    keyring.keep(key.open(&wrapped).context("the daemon gave a bad key")?.into());
                    break;
                }
                Ok(_) => {}
                // It is of an earlier release, or another user's.
                Err(error) => log::debug!("the daemon gives no key: {error:#}"),
            }
        }
        Ok(())
    }

    fn run_as_reader(&self, request: &Request, report: Report) -> Result<Answer> {
        let setup = self.volume.setup(Settings { read_only: true, ..self.settings.clone() });
        let mut answer = match OpenVolume::open(setup) {
            Ok(open) => {
                if matches!(request, Request::Status | Request::ListJobs) {
                    open.fs().store().prober().await_verified(VERIFY);
                }
                Executor::new(self.volume.clone(), open).execute(request.clone(), report)?
            }
            Err(error) if matches!(request, Request::Status) && !is_about_the_key(&error) => {
                Answer::Status(Status::unreadable(&self.volume, explain(&error.into())).into())
            }
            Err(error) => return Err(error.into()),
        };
        if let Answer::Status(status) = &mut answer {
            self.add_mounts(status)?;
        }
        Ok(answer)
    }

    /// Adds what this machine has mounted to a status that no daemon has given.
    fn add_mounts(&self, status: &mut Status) -> Result<()> {
        for mount in mounts::of_volume(&self.volume.dir)? {
            let at = &mount.mountpoint;
            if let Ok(Some(connection)) = Connection::open(&mount.source, &socket::name_for(&mount))
                && !connection.is_dying()
            {
                status.mountpoint = Some(at.to_string_lossy().into_owned());
                status.pid = Some(connection.peer().1);
            } else if is_dead(&mount) {
                status.warnings.push(format!("the daemon behind {at:?} has died; mount it again"));
            }
        }
        Ok(())
    }

    /// Opens the volume, which this process has locked.
    fn open_for_writing(&self) -> Result<fs::Result<Arc<Executor>>> {
        abort_dead_mounts(&self.volume.dir)?;
        // The last writer may have changed the file.
        let volume = self.volume.reloaded()?;
        let open = OpenVolume::open(volume.setup(self.settings.clone()));
        Ok(open.map(|open| Executor::new(volume, open)))
    }

    fn run_as_writer(&self, request: &Request, report: Report) -> Result<Answer> {
        let executor = match self.open_for_writing()? {
            Err(error) if matches!(request, Request::Scrub) && !is_about_the_key(&error) => {
                let why = explain(&error.into());
                log::warn!("nothing can be repaired, so this scrub only checks: {why}");
                return self.run_as_reader(request, report);
            }
            open => open?,
        };
        // No workers start for a pause, resume or cancel, which must not race its job, nor for a dry run.
        let is_quiet = matches!(
            request,
            Request::Steer(..)
                | Request::Change { dry_run: true, .. }
                | Request::Reshape { dry_run: true, .. }
        );
        serve_during(&executor, !is_quiet, || executor.execute(request.clone(), report))
    }

    /// Whether a writer answers.
    fn has_writer(&self) -> Result<bool> {
        offer_key(&self.volume);
        if self.volume.is_key_given {
            self.check_key()?;
        }
        Ok(ask(&self.volume.dir, socket::WRITER, &Request::Get)?.is_some())
    }

    /// Runs `work` while the volume is open for writing. It gets the executor if this process has opened it.
    pub fn hold<T>(&self, work: impl FnOnce(Option<Arc<Executor>>) -> Result<T>) -> Result<T> {
        let (dir, began) = (&self.volume.dir, Instant::now());
        while !self.has_writer()? {
            if let Some(_lock) = try_lock(dir)? {
                self.borrow_key()?;
                let executor = self.open_for_writing()??;
                return serve_during(&executor, true, || work(Some(executor.clone())));
            }
            await_handover(dir, began)?;
        }
        work(None)
    }

    /// Opens the volume for reading, unless a writer has it.
    pub fn reader_unless_mounted(&self) -> Result<Option<Arc<Executor>>> {
        if self.has_writer()? {
            return Ok(None);
        }
        self.borrow_key()?;
        let open = OpenVolume::open(
            self.volume.setup(Settings { read_only: true, ..self.settings.clone() }),
        )?;
        Ok(Some(Executor::new(self.volume.clone(), open)))
    }
}

/// Waits a little for a process that is opening or closing the volume.
fn await_handover(dir: &Path, began: Instant) -> Result<()> {
    ensure!(
        began.elapsed() <= HANDOVER,
        "another process holds {dir:?} and does not answer; see `gfrfs status`"
    );
    std::thread::sleep(POLL);
    Ok(())
}

/// Answers other commands during `work`, and then closes the volume.
fn serve_during<T>(
    executor: &Arc<Executor>,
    with_workers: bool,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let server = Server::start(executor.clone(), socket::WRITER);
    let server =
        server.inspect_err(|error| log::debug!("other commands cannot reach this one: {error}"));
    let started = if with_workers { executor.open.start() } else { Ok(()) };
    let result = started.map_err(Into::into).and_then(|()| work());
    if let Ok(server) = &server {
        server.drain();
    }
    let closed = executor.open.close().map_err(Into::into);
    if let Ok(server) = server {
        server.finish(&closed);
    }
    result.and_then(|result| closed.map(|()| result))
}
