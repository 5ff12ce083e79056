//! `gfrfs umount`.

use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs umount /mnt/pool")]
pub(crate) struct Args {
    /// Where the volume is mounted, or its directory
    mountpoint: PathBuf,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    crate::control::unmount(&args.mountpoint)?;
    Ok(ExitCode::SUCCESS)
}
