//! `gfrfs add`.

use anyhow::{Result, bail};

use super::change::MoveArgs;
use crate::cli::args::{VolumeArgs, domain_name, domains};
use crate::control::api::{Change, NodeStatus, Status, shell_word};
use crate::control::client::Client;
use crate::format::Tier;

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs add /srv/vol /mnt/disk7/vol")]
pub struct Args {
    #[command(flatten)]
    volume: VolumeArgs,
    /// Empty directories, http(s):// URLs or s3://bucket/prefix, of any size
    #[arg(value_name = "NODE", required = true)]
    nodes: Vec<String>,
    /// They are SSDs that take the writes, so that the other disks can sleep. A volume has two or more
    #[arg(long)]
    fast: bool,
    /// The machine or enclosure that they are in
    #[arg(long, value_name = "NAME", value_parser = domain_name)]
    domain: Option<String>,
    #[command(flatten)]
    moving: MoveArgs,
}

/// Refuses the place of a node that is on its way out, which `add` would not keep.
fn check_stays(client: &Client, status: &Status, text: &str) -> Result<()> {
    let Some(number) = client.volume.node_at(text) else { return Ok(()) };
    let same: Vec<&NodeStatus> = status.nodes.iter().filter(|it| it.number == number).collect();
    let volume = shell_word(&status.volume);
    if same.iter().all(|node| node.leaving) && !same.is_empty() {
        bail!(
            "node {number} is there, and is leaving. If it is being removed, \
             `gfrfs job cancel {volume} rebalance` keeps it; nothing was changed"
        );
    } else if same.iter().any(|node| node.leaving) {
        bail!("that is a place of node {number}, which is being replaced; nothing was changed");
    }
    Ok(())
}

pub fn run(args: Args) -> Result<()> {
    let client = args.volume.client()?;
    let before = client.status()?;
    args.nodes.iter().try_for_each(|text| check_stays(&client, &before, text))?;
    let members: Vec<_> =
        args.nodes.iter().filter_map(|text| client.volume.node_at(text)).collect();
    if members.len() == args.nodes.len() && before.changing {
        // The same command again, after one that was cut short.
        let mut own = before.nodes.iter().filter(|node| members.contains(&node.number));
        if let Some(node) = own.find(|node| args.domain.is_some() && node.domain != args.domain) {
            bail!("node {} is there, and in another domain. See `gfrfs status`", node.number);
        }
        args.moving.resume(&client, &before)?;
    } else if let Some(number) = members.first() {
        bail!("that is the place of node {number} already. `gfrfs replace` puts a new disk there");
    } else {
        let add = client.locations(&args.nodes, None)?;
        let tier = if args.fast { Tier::Fast } else { Tier::Bulk };
        // It would take them for bulk nodes.
        if args.fast && before.version.is_none() {
            bail!(
                "the volume's daemon is of an earlier release, which has no fast nodes; remount the volume first"
            );
        }
        domains::check_for_new_nodes(&before, args.domain.as_deref())?;
        if !args.fast && add.len() >= before.nodes_of(Tier::Bulk).count() {
            log::warn!(
                "the old nodes will be no majority: if all new ones fail, writing needs -o degraded, \
                 also before any data has moved"
            );
        }
        let change = Change { add, tier, add_to: args.domain, ..Change::default() };
        args.moving.carry_out(&client, &before, change)?;
    }
    Ok(())
}
