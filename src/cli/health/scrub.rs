//! `gfrfs scrub`.

use anyhow::{Result, ensure};

use crate::cli::args::VolumeArgs;
use crate::cli::jobs::WaitArgs;
use crate::cli::term::{bytes, count, nodes, numbers, print, print_json};
use crate::control::api::{JobKind, Request, ScrubReport, escape_text};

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

pub fn run(args: Args) -> Result<()> {
    let client = args.volume.client()?;
    let scrub: Option<ScrubReport> =
        args.waiting.run(&client, JobKind::Scrub, Request::Scrub, args.json)?;
    let Some(scrub) = scrub else { return Ok(()) };
    let damaged = count(scrub.damaged_files.len(), "file");
    if args.json {
        print_json(&scrub)?;
    } else {
        let repaired = count(scrub.blocks_repaired as usize, "block");
        let checked = bytes(scrub.bytes_checked);
        print(format!("{checked} checked, {repaired} repaired, {damaged} damaged"))?;
        scrub
            .damaged_files
            .iter()
            .try_for_each(|path| print(format!("  {}", escape_text(path))))?;
        if !scrub.faulty_nodes.is_empty() {
            log::warn!("it found bad blocks on {}", nodes(&scrub.faulty_nodes));
        }
    }
    let mut failures = Vec::new();
    if !scrub.damaged_files.is_empty() {
        failures.push(format!(
            "{damaged} cannot be read whole. Bring offline nodes back, or save what is left with `gfrfs export` and delete them"
        ));
    } else if !scrub.unrepaired_nodes.is_empty() {
        let nodes = numbers(scrub.unrepaired_nodes.iter().copied());
        failures.push(format!("node {nodes} could not be repaired; see `gfrfs status`"));
    }
    for node in &scrub.unchecked_nodes {
        failures.push(format!("node {node} could not be checked, since it was offline"));
    }
    ensure!(failures.is_empty(), "{}", failures.join("\n  "));
    Ok(())
}
