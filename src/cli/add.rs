//! `gfrfs add`.

use std::process::ExitCode;

use anyhow::{Result, bail};

use super::moving::MoveArgs;
use super::shared::VolumeArgs;
use super::values::domain_name;
use crate::control::Change;

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs add /srv/vol /mnt/disk7/vol")]
pub(crate) struct Args {
    #[command(flatten)]
    volume: VolumeArgs,
    /// Empty directories, http(s):// URLs or s3://bucket/prefix, of any size
    #[arg(value_name = "NODE", required = true)]
    nodes: Vec<String>,
    /// The machine or enclosure that they are in
    #[arg(long, value_name = "NAME", value_parser = domain_name)]
    domain: Option<String>,
    #[command(flatten)]
    moving: MoveArgs,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    let client = args.volume.client()?;
    let before = client.status()?;
    let members: Vec<_> =
        args.nodes.iter().filter_map(|text| client.volume.node_at(text)).collect();
    if members.len() == args.nodes.len() && before.changing {
        // The same command again, after one that was cut short.
        args.moving.resume(&client, &before)?;
    } else if let Some(number) = members.first() {
        bail!("that is the place of node {number} already. `gfrfs replace` puts a new disk there");
    } else {
        let add = client.locations(&args.nodes, None)?;
        if before.can_lose_domains.is_some() && args.domain.is_none() {
            log::warn!("without --domain, each new node counts as a domain of its own");
        }
        let change = Change { add, add_to: args.domain, ..Change::default() };
        args.moving.carry_out(&client, &before, change)?;
    }
    Ok(ExitCode::SUCCESS)
}
