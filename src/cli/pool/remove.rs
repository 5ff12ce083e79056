//! `gfrfs remove`.

use anyhow::Result;

use super::change::MoveArgs;
use crate::cli::args::{VolumeArgs, find_all_nodes};
use crate::control::api::Change;

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs remove /srv/vol 3")]
pub struct Args {
    #[command(flatten)]
    volume: VolumeArgs,
    /// Working or lost nodes, by their numbers or their paths
    #[arg(value_name = "NUMBER", required = true)]
    nodes: Vec<String>,
    /// Go on although the other nodes cannot decode everything. Those files stay unreadable
    #[arg(long)]
    accept_loss: bool,
    #[command(flatten)]
    moving: MoveArgs,
}

pub fn run(args: Args) -> Result<()> {
    let mut client = args.volume.client()?;
    client.settings.accept_loss = args.accept_loss;
    let remove = find_all_nodes(&client.volume, &args.nodes)?;
    let change = Change { remove, accept_loss: args.accept_loss, ..Change::default() };
    args.moving.carry_out(&client, &client.status()?, change)
}
