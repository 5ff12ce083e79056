//! `gfrfs flush`.

use anyhow::Result;

use crate::cli::args::VolumeArgs;
use crate::cli::jobs::WaitArgs;
use crate::cli::term::{bytes, print, time};
use crate::control::api::{Flushed, JobKind, Request};

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs flush /srv/vol")]
pub struct Args {
    #[command(flatten)]
    volume: VolumeArgs,
    #[command(flatten)]
    waiting: WaitArgs,
}

pub fn run(args: Args) -> Result<()> {
    let client = args.volume.client()?;
    let flushed = args.waiting.run(&client, JobKind::Flush, Request::FlushFastNodes, false)?;
    match flushed {
        None => Ok(()),
        Some(Flushed { time: None, .. }) => {
            print("the volume has no fast nodes, so all that was written is on its other nodes")
        }
        Some(Flushed { bytes: moved, time: Some(point) }) => print(format!(
            "{} flushed. The bulk nodes hold the volume as it was at {}",
            bytes(moved),
            time(point as i64)
        )),
    }
}
