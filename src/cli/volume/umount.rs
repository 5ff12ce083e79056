//! `gfrfs umount`.

use std::path::PathBuf;

use crate::control::daemon::unmount;

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs umount /mnt/pool")]
pub struct Args {
    /// Where the volume is mounted, or its directory
    mountpoint: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    unmount(&args.mountpoint)
}
