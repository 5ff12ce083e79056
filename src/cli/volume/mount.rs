//! `gfrfs mount`: making the volume, and leaving the terminal.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, WaitOptions};
use sd_notify::NotifyState;

use super::mount_options::{self, Options};
use crate::cli::args::{LayoutArgs, Usage, policy};
use crate::cli::term::logging;
use crate::control::daemon::{Daemon, check_mountpoint, notify, raise_open_file_limit};
use crate::control::ipc::is_dead;
use crate::control::monitor::{HookProgram, Monitoring};
use crate::control::volume::{NewVolume, Nodes, Volume, check_writable, keyring, real_path};
use crate::crypto::Keyring;
use crate::fuse;
use crate::store::{self, Refusal};

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs mount -o allow_other /srv/vol /mnt/pool")]
pub struct Args {
    /// Make the volume and the mount point if they are absent
    #[arg(long)]
    create: bool,
    /// With --create, encrypt all that goes to the nodes. A lost key is lost data
    #[arg(long, requires = "create")]
    encrypt: bool,
    /// The key of an encrypted volume [default: $GFRFS_KEY_FILE, or ask]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    #[command(flatten)]
    layout: LayoutArgs,
    /// If the fast nodes are gone for good, go back to the last flush, and give up all that is later
    #[arg(long)]
    accept_loss: bool,
    /// Stay in the foreground
    #[arg(short, long)]
    foreground: bool,
    #[arg(short, value_name = "OPTIONS", help = mount_options::HELP, long_help = mount_options::LONG_HELP)]
    options: Vec<String>,
    /// The volume's directory
    volume: PathBuf,
    /// Where its files appear
    mountpoint: PathBuf,
}

impl Args {
    /// As the mount helper has them.
    pub fn plain(volume: PathBuf, mountpoint: PathBuf) -> Args {
        let (create, encrypt, key_file, layout, accept_loss, foreground, options) =
            Default::default();
        Args {
            create,
            encrypt,
            key_file,
            layout,
            accept_loss,
            foreground,
            options,
            volume,
            mountpoint,
        }
    }
}

enum Role {
    Parent(ExitCode),
    /// Writes to this once the mount works.
    Daemon(PipeWriter),
}

/// Forks. The parent waits for the mount to work, or for the child to say why not and exit.
fn fork() -> Result<Role> {
    // SAFETY: nothing in this process uses a descriptor above 2 yet. An inherited one, such as a
    // script's pipe or lock, would otherwise stay open for as long as the mount.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
    let (mut ready, signal) = io::pipe()?;
    // SAFETY: the process has no other thread yet.
    let child = match unsafe { libc::fork() } {
        -1 => return Err(io::Error::last_os_error()).context("cannot start the daemon"),
        0 => return Ok(Role::Daemon(signal)),
        child => Pid::from_raw(child),
    };
    drop(signal);
    if ready.read(&mut [0])? == 1 {
        return Ok(Role::Parent(ExitCode::SUCCESS));
    }
    match rustix::process::waitpid(child, WaitOptions::empty())?
        .and_then(|(_, status)| status.exit_status())
    {
        Some(code @ 1..) => Ok(Role::Parent(ExitCode::from(code as u8))),
        _ => bail!("the daemon was killed before the mount worked"),
    }
}

fn leave_terminal(volume: &Path, mut ready: PipeWriter) -> io::Result<()> {
    logging::detach(volume);
    rustix::process::setsid()?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    rustix::stdio::dup2_stderr(&null)?;
    ready.write_all(&[0])
}

/// Gets any key before the fork, which closes a pipe that it may come from.
fn get_key(args: &Args, options: &Options) -> Result<Arc<Keyring>> {
    let file = args.key_file.clone().or(options.key_file.clone());
    let is_new = args.create && !Volume::exists(&args.volume);
    let is_given = file.is_some();
    let is_encrypted =
        if is_new { args.encrypt } else { Volume::load(&args.volume)?.is_encrypted() };
    let keyring = keyring(file, is_new);
    if is_encrypted {
        keyring.secret().map_err(|why| store::Error::from(Refusal::NoKey { why }))?;
    } else if is_given && is_new {
        bail!(Usage("a key for a new volume goes with --encrypt".into()));
    } else if is_given || args.encrypt {
        bail!(
            "{:?} is not encrypted, and takes no key. Only a new volume can be encrypted",
            args.volume
        );
    }
    Ok(keyring)
}

fn open_or_create(args: &Args, mountpoint: &Path, keyring: Arc<Keyring>) -> Result<Volume> {
    if args.create && !Volume::exists(&args.volume) {
        let nodes = args.layout.nodes();
        let policy = policy::choose(nodes, None, &args.layout, None)?;
        ensure!(
            mountpoint.is_dir() || !mountpoint.exists(),
            "the mount point {mountpoint:?} is not a directory"
        );
        ensure!(
            fuse::mounts::at(mountpoint)?.is_none_or(|mount| is_dead(&mount)),
            "a volume is mounted at {mountpoint:?} already"
        );
        if fuse::mounts::at(mountpoint)?.is_none() && !mountpoint.exists() {
            check_writable(mountpoint)?;
        }
        let dir = real_path(&args.volume)?;
        ensure!(
            !(1..=nodes).any(|number| mountpoint.starts_with(dir.join(format!("node{number}")))),
            "the mount point {mountpoint:?} is where a node will be; mount it elsewhere"
        );
        let domains = Default::default();
        let secrets = Default::default();
        let keyring = args.encrypt.then(|| keyring.clone());
        let new_volume =
            NewVolume { nodes: Nodes::Inside(nodes), fast: &[], policy, domains, secrets, keyring };
        log::info!("{}", super::init::create(&args.volume, new_volume)?);
    }
    let mut volume = Volume::load(&args.volume)?;
    volume.keyring = keyring;
    if !args.layout.is_empty()
        && let Some(layout) = volume.layout()
        && args.layout.complete(None, Some(layout))? != *layout
    {
        bail!(
            "{:?} exists, as {layout}. Mount it without a layout, or change that with `gfrfs reshape`",
            args.volume
        );
    }
    if args.create && fuse::mounts::at(mountpoint)?.is_none() {
        std::fs::create_dir_all(mountpoint)
            .with_context(|| format!("cannot make the mount point {mountpoint:?}"))?;
    }
    Ok(volume)
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mut options = Options::parse(&args.options, false)?;
    options.settings.accept_fast_loss = args.accept_loss;
    start(args, options)
}

pub fn start(args: Args, options: Options) -> Result<ExitCode> {
    if !args.create && !args.layout.is_empty() {
        bail!(Usage(
            "a layout goes with --create; `gfrfs reshape` changes that of a volume that exists"
                .into()
        ));
    }
    fuse::check_device()?;
    let mountpoint = check_mountpoint(&args.volume, &args.mountpoint)?;
    let program = options.on_change.as_ref();
    let program =
        program.map(|path| HookProgram::new(path, options.on_change_timeout, &mountpoint));
    let program = program.transpose()?;
    let keyring = get_key(&args, &options)?;
    let ready = match (!args.foreground).then(fork).transpose()? {
        Some(Role::Parent(code)) => return Ok(code),
        Some(Role::Daemon(ready)) => Some(ready),
        None => None,
    };
    raise_open_file_limit();
    let monitoring = Monitoring::prepare(options.metrics, program)?;
    let mut volume = open_or_create(&args, &mountpoint, keyring)?;
    volume.takeover = options.takeover;
    let dir = volume.dir.clone();
    // The daemon must not keep busy the filesystem that it was started from.
    std::env::set_current_dir("/")?;
    let dataset = options.dataset.as_deref().unwrap_or_default();
    let snapshot = options.snapshot.as_deref().map(|name| (dataset, name));
    let daemon = Daemon::start(
        volume,
        &mountpoint,
        options.settings,
        &options.kernel,
        snapshot,
        monitoring,
    )?;
    if let Some(Err(error)) = ready.map(|ready| leave_terminal(&dir, ready)) {
        log::warn!("cannot leave the terminal: {error}");
    }
    log::info!("mounted at {mountpoint:?}");
    notify(NotifyState::Ready);
    daemon.run()?;
    log::info!("unmounted");
    Ok(ExitCode::SUCCESS)
}
