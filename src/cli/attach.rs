//! `gfrfs attach`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use super::output::print;
use super::shared::SecretArgs;
use crate::control::{self, Client};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The directory for volume.json
    volume: PathBuf,
    #[command(flatten)]
    secrets: SecretArgs,
    /// All the nodes to use. No other is looked for
    #[arg(value_name = "NODE", required = true)]
    nodes: Vec<String>,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    let volume = control::attach(&args.volume, &args.nodes, args.secrets.into())?;
    print(super::status::text(&Client { volume, settings: Default::default() }.status()?))?;
    Ok(ExitCode::SUCCESS)
}
