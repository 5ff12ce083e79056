//! `gfrfs repair`.

use anyhow::{Result, bail};

use crate::cli::args::VolumeArgs;
use crate::cli::jobs::{WaitArgs, conclude, remaining_problems};
use crate::control::api::{JobKind, Request, VolumeState};

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs repair /srv/vol")]
pub struct Args {
    #[command(flatten)]
    volume: VolumeArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    waiting: WaitArgs,
}

pub fn run(args: Args) -> Result<()> {
    let client = args.volume.client()?;
    let repaired = args.waiting.run(&client, JobKind::Repair, Request::Repair, args.json)?;
    let Some(repaired) = repaired else { return Ok(()) };
    let status = conclude(repaired, args.json, Some("nothing was missing"))?;
    if !status.is_protected() {
        bail!("the volume is not whole yet:{}", remaining_problems(&status));
    } else if status.state != VolumeState::Healthy {
        let problems = remaining_problems(&status);
        log::warn!("all data is protected again, and nodes are still missing:{problems}");
    }
    Ok(())
}
