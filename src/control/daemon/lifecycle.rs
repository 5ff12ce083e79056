//! The life of a mount: lock the volume, open it, mount it, serve, flush, and unlock.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::system::notify;
use crate::control::ipc::{
    HANDOVER, HIDDEN_MOUNT, POLL, abort_dead_mounts, is_dead, locate_mount, socket, writer_status,
};
use crate::control::monitor::{Hook, Monitoring, Notifier, metrics};
use crate::control::service::{Executor, Server};
use crate::control::volume::{Volume, VolumeLock, real_node_paths, real_path, try_lock};
use crate::fuse::{self, mounts, utab};
use crate::jobs::OpenVolume;
use crate::store::Settings;

/// How long open files may keep the daemon after it is told to stop.
const EXIT_GRACE: Duration = Duration::from_secs(2);

enum Event {
    Unmounted(io::Result<()>),
    Signal,
}

pub struct Daemon {
    executor: Arc<Executor>,
    server: Option<Server>,
    events: mpsc::Receiver<Event>,
    metrics: Option<metrics::MetricsServer>,
    hook: Option<Hook>,
    notifier: Option<Notifier>,
    lock: Option<VolumeLock>,
}

/// Refuses a mount point that would hide the volume in `dir` from its own daemon.
pub fn check_mountpoint(dir: &Path, mountpoint: &Path) -> Result<PathBuf> {
    let mountpoint = mounts::at(mountpoint)?
        .map_or_else(|| real_path(mountpoint), |mount| Ok(mount.mountpoint))?;
    ensure!(
        !real_path(dir)?.starts_with(&mountpoint),
        "the volume {dir:?} is inside the mount point {mountpoint:?}; mount it elsewhere"
    );
    Ok(mountpoint)
}

/// Says where the daemon `pid`, which mounted the volume at `mountpoint`, has it now.
fn mounted_already(dir: &Path, mountpoint: &str, pid: u32) -> Result<String> {
    let is_its = |mount: &mounts::Mount| {
        mount.source == dir && (!mount.read_only || mount.mountpoint == Path::new(mountpoint))
    };
    if let Some(mounts::Mount { mountpoint, .. }) = mounts::all()?.into_iter().find(is_its) {
        return Ok(format!(
            "{dir:?} is mounted already, at {mountpoint:?} (pid {pid}). Use that, or mount with -o ro beside it"
        ));
    }
    let place = locate_mount(is_its, Some(pid))?.unwrap_or(HIDDEN_MOUNT.into());
    Ok(format!("{dir:?} is not mounted here, but still mounted elsewhere (pid {pid}): {place}"))
}

/// Locks the volume. A plain `umount` returns before its daemon is done, so that is waited for.
fn wait_for_lock(dir: &Path) -> Result<VolumeLock> {
    let began = Instant::now();
    let mut said = false;
    loop {
        if let Some(lock) = try_lock(dir)? {
            abort_dead_mounts(dir)?;
            return Ok(lock);
        }
        let is_mounted = !mounts::writable(dir)?.is_empty();
        if is_mounted || began.elapsed() > Duration::from_secs(3) {
            // A writer that does not answer may be dying, and is waited for like one that is closing.
            if let Some(status) = writer_status(dir)
                && let Some((mountpoint, pid)) = status.mountpoint.zip(status.pid)
            {
                bail!(mounted_already(dir, &mountpoint, pid)?);
            }
            ensure!(
                began.elapsed() < HANDOVER,
                "another process still holds {dir:?}; see `gfrfs status`"
            );
            if !is_mounted && !said {
                said = true;
                log::info!("waiting for another gfrfs process to finish with {dir:?}");
            }
            std::thread::sleep(20 * POLL);
        }
        std::thread::sleep(POLL);
    }
}

fn prepare(volume: &Volume, mountpoint: &Path) -> Result<()> {
    while let Some(mount) = mounts::at(mountpoint)? {
        ensure!(
            is_dead(&mount),
            "{:?} is mounted at {mountpoint:?} already; unmount it, or choose another place",
            mount.source
        );
        mounts::unmount(mountpoint, true)
            .with_context(|| format!("cannot clear the dead mount at {mountpoint:?}"))?;
    }
    ensure!(
        mountpoint.is_dir(),
        "the mount point {mountpoint:?} is not a directory; make it, or add --create"
    );
    for node in real_node_paths(volume.node_paths())? {
        ensure!(
            !node.starts_with(mountpoint),
            "the node {node:?} is inside the mount point {mountpoint:?}; mount it elsewhere"
        );
        ensure!(
            !mountpoint.starts_with(&node),
            "the mount point {mountpoint:?} is inside the node {node:?}; mount it elsewhere"
        );
    }
    Ok(())
}

/// Another process asks the kernel to send the pages, since the daemon must not wait on its own mount.
fn flush_mapped_pages(kernel: &fuse::Kernel) -> io::Result<()> {
    if !kernel.may_have_mapped_pages() {
        return Ok(());
    }
    let mut flusher = Command::new("sync").arg("-f").arg(kernel.mountpoint()).spawn()?;
    let status = flusher.wait()?;
    kernel.await_mapped_pages(flusher.id())?;
    if status.success() { Ok(()) } else { Err(io::Error::other("some mapped pages were refused")) }
}

fn check_mapped_pages(lost: u64) -> Result<()> {
    ensure!(
        lost == 0,
        "it is unmounted, but up to {lost} bytes that programs changed through mmap are lost, since the \
         volume could not take them at the time, or their dataset was made or restored. Everything else is on the nodes; the daemon's log has the cause"
    );
    Ok(())
}

impl Daemon {
    /// Returns once the mount works. `mountpoint` comes from [`check_mountpoint`]. A reader may show
    /// only a `snapshot`, given by its dataset and its name.
    pub fn start(
        volume: Volume,
        mountpoint: &Path,
        settings: Settings,
        options: &fuse::Options,
        snapshot: Option<(&str, &str)>,
        monitoring: Monitoring,
    ) -> Result<Daemon> {
        let lock = (!settings.read_only).then(|| wait_for_lock(&volume.dir)).transpose()?;
        // The last writer may have changed the file.
        let volume = volume.reloaded()?;
        prepare(&volume, mountpoint)?;
        let (sender, events) = mpsc::channel();
        let open = OpenVolume::open(volume.setup(settings))?;
        if let Some((dataset, name)) = snapshot {
            open.show(dataset.as_bytes(), name)?;
        }
        let executor = Executor::new(volume, open);
        let mut daemon = Daemon {
            executor,
            server: None,
            events,
            metrics: None,
            hook: None,
            notifier: None,
            lock,
        };
        let served = daemon.serve(mountpoint, options, sender);
        match served.and_then(|()| monitoring.start(&daemon.executor)) {
            Ok((metrics, hook, notifier)) => Ok(Daemon { metrics, hook, notifier, ..daemon }),
            Err(error) => {
                daemon.detach();
                daemon.executor.open.close()?;
                Err(error)
            }
        }
    }

    fn serve(
        &mut self,
        mountpoint: &Path,
        options: &fuse::Options,
        sender: mpsc::Sender<Event>,
    ) -> Result<()> {
        let executor = &self.executor;
        let signalled = sender.clone();
        let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])?;
        std::thread::Builder::new()
            .spawn(move || signals.forever().try_for_each(|_| signalled.send(Event::Signal)))?;
        executor.open.start()?;
        let ended = move |result| drop(sender.send(Event::Unmounted(result)));
        let mounted =
            fuse::mount(executor.open.clone(), &executor.volume.dir, mountpoint, options, ended);
        let (kernel, mount) = mounted.with_context(|| format!("cannot mount at {mountpoint:?}"))?;
        *executor.kernel.lock() = Some(kernel);
        let name = socket::name_for(&mount);
        match Server::start(executor.clone(), &name) {
            // A reader has nothing to flush, and may be on a read-only medium.
            Err(error) if mount.read_only => {
                log::debug!("this mount has no control socket: {error}")
            }
            server => {
                let failed =
                    || format!("cannot make the control socket in {:?}", executor.volume.dir);
                self.server = Some(server.with_context(failed)?);
            }
        }
        Ok(())
    }

    /// Takes the mount out of the tree, even if it is in use.
    fn detach(&self) {
        let Some(kernel) = self.executor.kernel.lock().clone() else { return };
        if !kernel.is_attached() {
            return;
        }
        for result in [flush_mapped_pages(&kernel), mounts::unmount(kernel.mountpoint(), true)] {
            if let Err(error) = result {
                log::warn!("while unmounting {:?}: {error}", kernel.mountpoint());
            }
        }
        utab::update(kernel.mountpoint());
    }

    /// Serves until it is unmounted or told to stop, and returns once everything is on the nodes.
    pub fn run(mut self) -> Result<()> {
        let mut event = self.events.recv().ok();
        notify(NotifyState::Stopping);
        // The next mount may want the address at once.
        self.metrics = None;
        if matches!(event, Some(Event::Signal)) {
            self.detach();
            event = self.events.recv_timeout(EXIT_GRACE).ok();
        }
        if let Some(Event::Unmounted(Err(error))) = event {
            log::error!("the connection to the kernel failed: {error}");
        }
        let kernel = self.executor.kernel.lock().take();
        if let Some(kernel) = &kernel {
            utab::update(kernel.mountpoint());
        }
        if let Some(server) = &self.server {
            server.drain();
        }
        let closed = self.close();
        let lost = kernel.as_ref().map_or(0, |kernel| kernel.lost_mapped_bytes());
        if let Some(Err(error)) = kernel.map(|kernel| kernel.disconnect()) {
            log::warn!("cannot close the connection to the kernel: {error}");
        }
        if let Some(server) = self.server.take() {
            // The daemon's own status leaves the loss out, or systemd would mount the volume again.
            let kept = check_mapped_pages(lost);
            server.finish(if closed.is_ok() { &kept } else { &closed });
        }
        // The next mount need not wait for the alarms or the program.
        drop(self.lock);
        self.notifier.into_iter().for_each(Notifier::finish);
        self.hook.into_iter().for_each(Hook::finish);
        closed
    }

    /// What was accepted exists only here, so the daemon stays until nodes return or it is told again.
    fn close(&self) -> Result<()> {
        let mut said = false;
        while let Err(error) = self.executor.open.close() {
            if !said {
                said = true;
                notify(NotifyState::Status("waiting for nodes; SIGTERM makes it give up"));
                log::error!(
                    "not everything is on the nodes, so the daemon waits for them; SIGTERM makes it give up: {error}"
                );
            }
            if matches!(self.events.recv_timeout(Duration::from_secs(1)), Ok(Event::Signal)) {
                return Err(error).context("what was written since the last commit is lost");
            }
        }
        Ok(())
    }
}
