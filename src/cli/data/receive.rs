//! `gfrfs receive`.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use anyhow::{Result, ensure};

use crate::cli::args::{Usage, VolumeArgs, keep};
use crate::cli::term::print;
use crate::control::api::{ReplicaRequest, escape_text};
use crate::control::stream::Receiving;
use crate::control::transfer::{Held, serve};
use crate::fs::Keep;

#[derive(clap::Args)]
#[command(
    after_help = "It reads a stream of `gfrfs send` from standard input. Nothing shows until all of it has arrived.\n\n\
    Example: gfrfs receive /srv/copy backups/home\n\
    Example: gfrfs receive /srv/copy --serve --under backups --keep daily=30,monthly=12"
)]
pub struct Args {
    #[command(flatten)]
    volume: VolumeArgs,
    /// The replica's path from the volume's root. A first copy needs a new or empty place
    #[arg(required_unless_present = "serve")]
    path: Option<OsString>,
    /// Be the far end of `gfrfs replicate`. This is safe as the forced command of an ssh key
    #[arg(long, conflicts_with = "path")]
    serve: bool,
    /// Refuse a sender whose --into is not this path or below it
    #[arg(long, value_name = "PATH", conflicts_with = "path")]
    under: Option<OsString>,
    /// For how many periods to keep the first snapshot that arrived in each. The newest always stays [default: keep all]
    #[arg(long, value_name = "PERIOD=COUNT,...", value_parser = keep)]
    keep: Option<Keep>,
    /// Read nothing, and free what an unfinished transfer to PATH holds
    #[arg(long, conflicts_with_all = ["serve", "keep"])]
    discard: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    if !args.discard && std::io::stdin().is_terminal() {
        return Err(Usage("this reads a stream; give it a pipe or a file".into()).into());
    }
    let Some(path) = &args.path else {
        let under = args.under.unwrap_or_default();
        let is_well = serve(args.volume.client(), under.as_bytes(), args.keep)?;
        return Ok(ExitCode::from(u8::from(!is_well)));
    };
    let client = args.volume.client()?;
    if args.discard {
        let was_there: bool =
            Held::for_writing(&client, |held| held.ask(path.as_bytes(), ReplicaRequest::Discard))?;
        ensure!(was_there, "no transfer to {path:?} is unfinished");
    } else {
        let how = Receiving { keep: args.keep, is_resumable: false };
        let input = &mut std::io::stdin().lock();
        let received =
            Held::for_writing(&client, |held| held.receive(path.as_bytes(), &how, input))?;
        print(format!("received {}", escape_text(&received.snapshot)))?;
        received
            .thinned
            .iter()
            .try_for_each(|name| print(format!("deleted {}", escape_text(name))))?;
    }
    Ok(ExitCode::SUCCESS)
}
