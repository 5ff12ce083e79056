//! `gfrfs attach`.

use std::path::PathBuf;

use anyhow::Result;

use crate::cli::args::SecretArgs;
use crate::cli::health::status;
use crate::cli::term::print;
use crate::control::client::Client;
use crate::control::volume::attach;

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs attach /srv/vol /disk1 /disk2 /disk3 /disk4 /ssd1 /ssd2")]
pub struct Args {
    /// The directory for volume.json
    volume: PathBuf,
    #[command(flatten)]
    secrets: SecretArgs,
    /// The key, if the volume is encrypted [default: $GFRFS_KEY_FILE, or ask]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Refuse nodes that say that they are not encrypted, as a key file also does
    #[arg(long)]
    encrypted: bool,
    /// All the nodes to use, the fast ones too, or the mount points of their disks
    #[arg(value_name = "NODE", required = true)]
    nodes: Vec<String>,
}

pub fn run(args: Args) -> Result<()> {
    let volume =
        attach(&args.volume, &args.nodes, args.secrets.into(), args.key_file, args.encrypted)?;
    print(status::text(&Client { volume, settings: Default::default() }.status()?))?;
    log::info!(
        "`gfrfs scrub` checks the nodes. Damage that only a read-only mount or an export has met is not noted on them"
    );
    Ok(())
}
