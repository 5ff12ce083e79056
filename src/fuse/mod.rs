//! Kernel requests to `fs` calls, and errors to errno. It holds no filesystem logic.
//!
//! Writes go through the kernel's cache, so each one is answered here before it returns. The only
//! writer lets the kernel keep what it has read for as long as it likes; a reader, for a second.

mod call;
mod caller;
mod convert;
mod dispatch;
mod handler;
mod invalidation;
mod ioctl;
mod kernel;
mod mapped;
pub mod mounts;
mod open_by_handle;
mod ops;
mod options;
mod process;
mod ranges;
mod reads;
mod refused;
mod replies;
mod threads;
pub mod utab;
mod waiters;
mod watchdog;

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::Builder;

use fuser::{Config, MountOption, Session};

use self::mounts::SUBTYPE;
use self::threads::THREADS;
use crate::jobs::OpenVolume;

pub use kernel::Kernel;
pub use options::Options;

/// Fails, and says what to do, if this process cannot mount anything.
pub fn check_device() -> io::Result<()> {
    let message = match std::fs::File::options().read(true).write(true).open("/dev/fuse") {
        Err(error)
            if error.kind() == io::ErrorKind::PermissionDenied
                && !rustix::process::geteuid().is_root() =>
        {
            format!(
                "cannot open /dev/fuse: {error}. Install fuse3, which opens it to all users, or run as root"
            )
        }
        Err(error) => format!(
            "cannot open /dev/fuse: {error}. Load the driver with `modprobe fuse`; a container needs `--device /dev/fuse`"
        ),
        Ok(_) if rustix::process::geteuid().is_root() || mounts::has_fusermount() => return Ok(()),
        Ok(_) => {
            "mounting without root needs fusermount3. Install the package fuse3, or run as root"
                .into()
        }
    };
    Err(io::Error::other(message))
}

/// Whether fuser is only reporting that the kernel no longer awaits a reply. That is normal once a killed
/// caller's request has been answered with `EINTR`. fuser gives the error only as text.
pub fn is_needless_reply(record: &log::Record) -> bool {
    let gone = io::Error::from_raw_os_error(libc::ENOENT).to_string();
    record.target() == "fuser::reply" && record.args().to_string().ends_with(&gone)
}

/// Mounts `volume`, and serves it on threads of its own. `ended` is called once it is unmounted.
pub fn mount(
    volume: Arc<OpenVolume>,
    source: &Path,
    mountpoint: &Path,
    options: &Options,
    ended: impl FnOnce(io::Result<()>) + Send + 'static,
) -> io::Result<(Arc<Kernel>, mounts::Mount)> {
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName(source.to_string_lossy().into_owned()),
        MountOption::CUSTOM(format!("subtype={SUBTYPE}")),
        MountOption::DefaultPermissions,
    ];
    config.mount_options.extend(options.flags());
    config.acl = options.acl;
    config.n_threads = Some(THREADS);
    let kernel = Arc::new(Kernel::new(volume, mountpoint, options.syncs_directories()));
    let session = Session::new(dispatch::Dispatcher(kernel.clone()), mountpoint, &config)?;
    let mount = kernel.connect(session.notifier(), session.as_fd().as_raw_fd())?;
    let (sender, outcome) = mpsc::channel();
    let serving = kernel.clone();
    Builder::new().name("gfrfs-fuse".into()).spawn(move || {
        // Nobody is left to tell, if a hung disk has held a thread past the unmount.
        sender.send(session.run()).ok();
        serving.reads.end();
    })?;
    let watching = kernel.clone();
    Builder::new().name("gfrfs-reads".into()).spawn(move || {
        watching.watch_reads();
        watching.waiters.end();
        ended(outcome.try_recv().unwrap_or(Ok(())));
    })?;
    let watching = kernel.clone();
    Builder::new().name("gfrfs-waiters".into()).spawn(move || watching.watch_waiters())?;
    kernel.tune();
    utab::update(mountpoint);
    Ok((kernel, mount))
}
