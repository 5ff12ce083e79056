//! `gfrfs send`.

use std::io::{IsTerminal, Write};
use std::os::fd::AsFd;

use anyhow::{Context, Result};

use crate::cli::args::{DatasetArgs, Usage};
use crate::cli::term::{shows_progress, with_progress};
use crate::control::api::ReplicaRequest;
use crate::control::transfer::Held;

#[derive(clap::Args)]
#[command(after_help = "The stream goes to standard output, and is not encrypted.\n\n\
    Example: gfrfs send /srv/vol tuesday --since monday")]
pub struct Args {
    #[command(flatten)]
    volume: DatasetArgs,
    /// The snapshot to send, with the datasets below
    snapshot: String,
    /// Send only what has changed since this snapshot, which the receiver must have
    #[arg(long, value_name = "OLD")]
    since: Option<String>,
}

pub fn run(Args { volume, snapshot, since }: Args) -> Result<()> {
    if std::io::stdout().is_terminal() {
        return Err(
            Usage("a stream is not for a terminal; send it to a pipe or a file".into()).into()
        );
    }
    let target = volume.target()?;
    // Standard output would be flushed at each byte that looks like the end of a line.
    let mut out = std::fs::File::from(std::io::stdout().as_fd().try_clone_to_owned()?);
    Held::for_reading(&target.client, |held| {
        let start = held.ask(target.path(), ReplicaRequest::Find { snapshot, since })?;
        let total = if shows_progress() {
            held.ask(target.path(), ReplicaRequest::Measure(start))?
        } else {
            0
        };
        let mut done = 0;
        with_progress("sending", |report| {
            held.send(target.path(), start, &mut |frame| {
                done += frame.plain_len();
                report(done, total);
                out.write_all(frame.bytes()).context("cannot write the stream")
            })
        })
    })
}
