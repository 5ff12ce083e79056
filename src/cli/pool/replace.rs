//! `gfrfs replace`.

use anyhow::{Result, bail};

use super::change::{announce_size, say_released};
use crate::cli::args::{Usage, VolumeArgs, find_nodes};
use crate::cli::jobs::{WaitArgs, conclude, remaining_problems, run_request};
use crate::cli::term::{bytes, print, say};
use crate::control::api::{Forecast, JobKind, NodeState, Request, VolumeState};

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs replace /srv/vol 3 /disk7/gfr")]
pub struct Args {
    #[command(flatten)]
    volume: VolumeArgs,
    /// The node to replace: its number, or its path
    #[arg(value_name = "NUMBER")]
    old: String,
    /// An empty directory, URL or bucket; or the new path of that same node
    node: String,
    /// Go on although the other nodes cannot decode everything. Those files stay unreadable
    #[arg(long)]
    accept_loss: bool,
    /// Only say what would move, and what the volume would hold
    #[arg(long, conflicts_with = "json")]
    dry_run: bool,
    /// Print what was rebuilt as JSON, as repair does
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    waiting: WaitArgs,
}

pub fn run(args: Args) -> Result<()> {
    let mut client = args.volume.client()?;
    client.settings.accept_loss = args.accept_loss;
    let [number] = find_nodes(&client.volume, &args.old)?[..] else {
        bail!(Usage("replace one node at a time".into()));
    };
    let location = client.locations(&[args.node], Some(number.0))?.remove(0);
    let before = client.status()?;
    let old = before.nodes.iter().find(|node| node.number == number);
    if let Some(disk) = old
        .filter(|node| node.disk.as_ref().is_some_and(|it| it.serial.is_some()))
        .and_then(|node| node.disk_name())
    {
        say(args.json, format!("the old disk of node {number} is {disk}"))?;
    }
    if let Some(name) = old.and_then(|node| node.domain.as_ref()) {
        let line = format!(
            "node {number} stays in the domain {name:?}. If its new disk is elsewhere, tell `gfrfs reshape --domain`"
        );
        say(args.json, line)?;
    }
    let request = Request::ForecastReplace { number, location: location.clone() };
    let forecast = match run_request::<Forecast>(&client, "measuring", request) {
        Ok(forecast) => {
            let size = announce_size(before.size_bytes, &forecast);
            if args.dry_run {
                let needed = bytes(forecast.per_node_then);
                return print(format!("node {number} needs room for {needed}\n{size}"));
            }
            Some(forecast)
        }
        Err(error) if args.dry_run => return Err(error),
        // The replace itself says best what is wrong. A daemon of an earlier release has no forecast.
        Err(error) => {
            log::debug!("there is no forecast: {error:#}");
            None
        }
    };
    client.volume.give_to_owner(&location)?;
    let request = Request::Replace { number, location, accept_loss: args.accept_loss };
    let Some(repaired) = args.waiting.run(&client, JobKind::Repair, request, args.json)? else {
        return Ok(());
    };
    let status = conclude(repaired, args.json, Some(&format!("node {number} is whole")))?;
    if status.nodes.iter().any(|node| node.number == number && node.state != NodeState::Online)
        && !args.accept_loss
    {
        bail!("node {number} is not whole yet:{}", remaining_problems(&status));
    }
    say_released(&before, &status, forecast.as_ref(), args.json)?;
    if status.state != VolumeState::Healthy {
        log::warn!("the volume is not whole yet:{}", remaining_problems(&status));
    }
    Ok(())
}
