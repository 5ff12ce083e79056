//! The helpers that mount(8) and umount(8) run. They are this program under other names.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};
use clap::Parser;

use super::mount;
use super::mount_options::{self, Options};
use crate::cli::args::Usage;
use crate::control::daemon::{StillMounted, flush_mount, remount, unmount};
use crate::control::ipc::is_dead;
use crate::control::messages::explain;
use crate::control::volume::Volume;
use crate::fuse::{self, mounts};

/// Mount a gfrfs volume for mount(8) and /etc/fstab
#[derive(Parser)]
#[command(
    name = "mount.gfrfs",
    version,
    after_help = "\
A line in /etc/fstab: /var/lib/gfrfs/pool /mnt/pool gfrfs allow_other,nofail 0 0

Exit status: 0 when mounted, 1 for wrong usage, 32 when the mount failed."
)]
pub struct MountArgs {
    /// The volume's directory
    volume: PathBuf,
    /// Where its files appear
    mountpoint: PathBuf,
    #[arg(short, value_name = "OPTIONS", help = mount_options::HELP, long_help = mount_options::LONG_HELP)]
    options: Vec<String>,
    /// Pass over options that are unknown
    #[arg(short)]
    sloppy: bool,
    /// Check the options and the volume's directory, and mount nothing
    #[arg(short)]
    fake: bool,
    #[command(flatten)]
    _unused: Unused,
}

/// Unmount a gfrfs volume for umount(8), and return once everything is on the nodes
#[derive(Parser)]
#[command(name = "umount.fuse.gfrfs", version)]
pub struct UmountArgs {
    /// Where the volume is mounted
    mountpoint: PathBuf,
    /// Detach it even if it is in use, or what was written cannot be stored yet
    #[arg(short)]
    lazy: bool,
    /// Cut the daemon off, which fails the calls that programs are waiting in
    #[arg(short)]
    force: bool,
    /// Has no effect
    #[arg(short)]
    read_only: bool,
    #[command(flatten)]
    _unused: Unused,
}

#[derive(clap::Args)]
struct Unused {
    /// Has no effect
    #[arg(short)]
    no_mtab: bool,
    /// Has no effect
    #[arg(short)]
    verbose: bool,
    /// Has no effect
    #[arg(short, value_name = "TYPE")]
    type_name: Option<String>,
}

/// Only the kernel's flags change. mount(8) passes the mount's other options along with them.
fn change_flags(args: &MountArgs, given: &[&str]) -> Result<ExitCode> {
    let is_shown_only = |option: &str| {
        option == "remount" || option.starts_with("user_id=") || option.starts_with("group_id=")
    };
    let kept = given.iter().filter(|option| !is_shown_only(option)).map(ToString::to_string);
    let kept: Vec<String> = kept.collect();
    let options = Options::parse(&kept, args.sloppy)?;
    for option in kept.iter().filter(|option| !fuse::Options::default().take(option)) {
        log::warn!("passing over {option:?}, which only a new mount can change");
    }
    if !args.fake {
        remount(&args.mountpoint, &options.kernel)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn mount(mut args: MountArgs) -> Result<ExitCode> {
    // These are mount(8)'s defaults, so it passes on only their opposites.
    if rustix::process::geteuid().is_root() {
        args.options.insert(0, "dev,suid".into());
    }
    let given: Vec<&str> = args.options.iter().flat_map(|list| list.split(',')).collect();
    if given.contains(&"remount") {
        return change_flags(&args, &given);
    }
    let options = Options::parse(&args.options, args.sloppy)?;
    let volume = Volume::load(&args.volume)?;
    // `mount -a` does not always see that a line of fstab is mounted.
    let there = mounts::at(&args.mountpoint)?.is_some_and(|mount| {
        mount.source == volume.dir
            && mount.read_only == options.settings.read_only
            && !is_dead(&mount)
    });
    if args.fake || there {
        return Ok(ExitCode::SUCCESS);
    }
    mount::start(mount::Args::plain(args.volume, args.mountpoint), options)
}

fn umount(args: UmountArgs) -> Result<ExitCode> {
    let all = mounts::all()?;
    let this = mounts::at(&args.mountpoint)?;
    let bound_elsewhere = this
        .as_ref()
        .is_some_and(|this| all.iter().filter(|other| other.device == this.device).count() > 1);
    if args.lazy || args.force || bound_elsewhere {
        // The daemon may be stuck, or has to stay, so the unmount goes ahead whatever it says.
        if let Some(Err(error)) = this.as_ref().map(flush_mount) {
            log::warn!("not everything is on the nodes yet: {error:#}");
        }
        let flags = [("-l", args.lazy), ("-f", args.force)];
        let error = Command::new("/bin/umount")
            .args(["--internal-only", "--no-canonicalize"])
            .args(flags.into_iter().filter_map(|(flag, given)| given.then_some(flag)))
            .arg("--")
            .arg(&args.mountpoint)
            .exec();
        return Err(error).context("cannot run umount");
    }
    match unmount(&args.mountpoint) {
        Err(error) if error.is::<StillMounted>() => log::warn!("{error}"),
        result => result?,
    }
    Ok(ExitCode::SUCCESS)
}

fn run<A: Parser>(helper: fn(A) -> Result<ExitCode>) -> ExitCode {
    const USAGE: u8 = 1;
    const FAILED: u8 = 32;
    ExitCode::from(match A::try_parse().map(helper) {
        Ok(Ok(ExitCode::SUCCESS)) => 0,
        Ok(Ok(_)) => FAILED,
        Ok(Err(error)) => {
            log::error!("{}", explain(&error));
            if error.is::<Usage>() { USAGE } else { FAILED }
        }
        Err(message) if message.print().is_ok() && !message.use_stderr() => 0,
        Err(_) => USAGE,
    })
}

/// Does a helper's job, with the exit statuses of mount(8), if the program has a helper's name.
pub fn run_if_named() -> Option<ExitCode> {
    match Path::new(&std::env::args_os().next()?).file_name()?.to_str()? {
        "mount.gfrfs" | "mount.fuse.gfrfs" => Some(run(mount)),
        "umount.fuse.gfrfs" => Some(run(umount)),
        _ => None,
    }
}
