//! `gfrfs scrub`.

use std::process::ExitCode;

use anyhow::{Result, ensure};

use crate::cli::args::{VolumeArgs, unexpected};
use crate::cli::jobs::WaitArgs;
use crate::cli::term::{bytes, count, nodes, numbers, print, print_json};
use crate::control::api::{Answer, JobKind, Request, escape_text};

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 1 if any file is damaged, or a node could not be checked or repaired.\n\n\
    Example: gfrfs scrub /srv/vol"
)]
pub struct Args {
    #[command(flatten)]
    volume: VolumeArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    waiting: WaitArgs,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let answer =
        args.waiting.run(&args.volume.client()?, JobKind::Scrub, Request::Scrub, args.json)?;
    let Some(answer) = answer else { return Ok(ExitCode::SUCCESS) };
    let Answer::Scrubbed(scrub) = answer else { return Err(unexpected(&answer)) };
    let damaged = count(scrub.damaged_files.len(), "file");
    if args.json {
        print_json(&scrub)?;
    } else {
        let repaired = count(scrub.blocks_repaired as usize, "block");
        print(format!(
            "{} checked, {repaired} repaired, {damaged} damaged",
            bytes(scrub.bytes_checked)
        ))?;
        scrub
            .damaged_files
            .iter()
            .try_for_each(|path| print(format!("  {}", escape_text(path))))?;
        if !scrub.faulty_nodes.is_empty() {
            log::warn!("it found bad blocks on {}", nodes(&scrub.faulty_nodes));
        }
    }
    let mut shortfalls = Vec::new();
    if !scrub.damaged_files.is_empty() {
        shortfalls.push(format!(
            "{damaged} cannot be read whole. Bring offline nodes back, or save what is left with `gfrfs export` and delete them"
        ));
    } else if !scrub.unrepaired_nodes.is_empty() {
        let nodes = numbers(scrub.unrepaired_nodes.iter().copied());
        shortfalls.push(format!("node {nodes} could not be repaired; see `gfrfs status`"));
    }
    for node in &scrub.unchecked_nodes {
        shortfalls.push(format!("node {node} could not be checked, since it was offline"));
    }
    ensure!(shortfalls.is_empty(), "{}", shortfalls.join("\n  "));
    Ok(ExitCode::SUCCESS)
}
