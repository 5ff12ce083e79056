//! `gfrfs node`: serves a directory to the machine that mounts the volume.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::control::daemon::{notify, raise_open_file_limit};
use crate::node::{Access, Location, Server, ServerOptions};

const STALL: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[command(
    after_help = "Example: gfrfs node /disk1/gfr --listen 127.0.0.1:7070 --token-file /etc/gfrfs/token"
)]
pub struct Args {
    /// The node's directory. It is written to only once a volume takes it as a node
    dir: PathBuf,
    /// Where to listen, such as 0.0.0.0:7070. Port 0 picks a free one
    #[arg(long, value_name = "ADDR")]
    listen: String,
    /// The file with the volume's token [default: $GFRFS_TOKEN_FILE]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The authority that signed the other nodes' certificates [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// How long a silent writer keeps others out
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=60))]
    lease: u64,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.dir.metadata().is_ok_and(|found| !found.is_dir()) {
        anyhow::bail!("{:?} is not a directory", args.dir);
    }
    let place = Location::Directory(args.dir.clone()).mount_info();
    if let Some(point) = place.and_then(|place| place.unmounted) {
        log::warn!(
            "{:?} is not on its disk: /etc/fstab has one at {point:?}, which is not mounted",
            args.dir
        );
    }
    raise_open_file_limit();
    let mut signals = Signals::new([SIGTERM, SIGINT]).context("cannot handle signals")?;
    let scheme = if args.tls_cert.is_some() { "https" } else { "http" };
    let server = Server::start(ServerOptions {
        directory: args.dir,
        listen: args.listen,
        access: Access { token_file: args.token_file, ca_file: args.ca_file, ..Access::default() },
        tls: args.tls_cert.zip(args.tls_key),
        lease: Duration::from_secs(args.lease),
        stall: STALL,
    })?;
    writeln!(std::io::stdout(), "{scheme}://{}", server.address)?;
    notify(NotifyState::Ready);
    signals.forever().next();
    notify(NotifyState::Stopping);
    drop(server);
    Ok(())
}
