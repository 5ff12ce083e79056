//! `gfrfs replicate`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use anyhow::Result;

use crate::cli::args::{DatasetArgs, Usage, duration, size};
use crate::cli::term::{bytes, count, print, print_json, shows_progress, with_progress};
use crate::control::api::escape_text;
use crate::control::transfer::{Address, Replicated, Replication};

#[derive(clap::Args)]
#[command(
    after_help = "It takes a snapshot, and sends that and any earlier ones that the target lacks. \
    A run that was cut short goes on when it is run again.\n\n\
    Example: gfrfs replicate /srv/vol backup@box:/srv/copy --into backups/home"
)]
pub struct Args {
    #[command(flatten)]
    volume: DatasetArgs,
    /// Another volume's directory, or [USER@]HOST:VOLUME
    #[arg(value_parser = Address::parse)]
    target: Address,
    /// The replica's path from the target's root
    #[arg(long, value_name = "PATH")]
    into: OsString,
    /// The command that reaches the host, with any options, quoted as for a shell
    #[arg(long, value_name = "COMMAND", default_value = "ssh")]
    rsh: String,
    /// The most bytes to send each second, such as 5M
    #[arg(long, value_name = "SIZE", value_parser = size)]
    rate: Option<u64>,
    /// Warn when the last success is older than this
    #[arg(long, value_name = "TIME", value_parser = time, default_value = "2d")]
    stale_after: Duration,
    /// Say which snapshots the target lacks, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Drop all that this volume keeps for that replica. The target is left alone
    #[arg(long, conflicts_with_all = ["dry_run", "json"])]
    forget: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn time(text: &str) -> Result<Duration, &'static str> {
    duration(text).ok_or("give a time, such as 36h or 8d")
}

fn describe(done: &Replicated, is_dry: bool) -> Result<()> {
    let (snapshots, sent) = (count(done.snapshots.len(), "snapshot"), bytes(done.bytes_sent));
    let resumed = if done.resumed { ", going on from an earlier run" } else { "" };
    print(match is_dry {
        true => {
            format!(
                "it would send {snapshots} with {sent} of data{resumed}, and then a new one with all that has changed since"
            )
        }
        false => format!("sent {snapshots}, {sent} in {:.1} s{resumed}", done.seconds),
    })?;
    done.snapshots.iter().try_for_each(|name| print(format!("  {}", escape_text(name))))
}

pub fn run(args: Args) -> Result<()> {
    let rsh = shlex::split(&args.rsh)
        .ok_or_else(|| Usage("--rsh has a quote that does not end".into()))?;
    let source = args.volume.target()?;
    let replication = Replication {
        client: &source.client,
        dataset: source.path(),
        target: &args.target,
        into: args.into.as_bytes(),
        rsh: &rsh,
        rate: args.rate.filter(|&rate| rate > 0),
        stale_after: args.stale_after,
        shows_progress: shows_progress(),
    };
    let done = match (args.forget, args.dry_run) {
        (true, _) => return replication.forget(),
        (_, true) => replication.forecast()?,
        _ => with_progress("replicating", |report| replication.run(report))?,
    };
    if args.json { print_json(&done) } else { describe(&done, args.dry_run) }
}
