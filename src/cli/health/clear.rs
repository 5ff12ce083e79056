//! `gfrfs clear`.

use anyhow::Result;

use crate::cli::args::{VolumeArgs, find_all_nodes};
use crate::cli::jobs::run_request;
use crate::cli::term::{nodes, print};
use crate::control::api::Request;

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs clear /srv/vol 3")]
pub struct Args {
    #[command(flatten)]
    volume: VolumeArgs,
    /// Nodes whose disks are sound, by their numbers or their paths
    #[arg(value_name = "NUMBER", required = true)]
    nodes: Vec<String>,
}

pub fn run(args: Args) -> Result<()> {
    let client = args.volume.client()?;
    let numbers = find_all_nodes(&client.volume, &args.nodes)?;
    run_request::<()>(&client, "clearing", Request::ClearBadBlocks(numbers.clone()))?;
    print(format!("the bad blocks of {} are counted from 0 again", nodes(&numbers)))
}
