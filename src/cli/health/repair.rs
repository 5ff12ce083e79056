//! `gfrfs repair`.

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, bail};

use crate::cli::args::{VolumeArgs, unexpected};
use crate::cli::jobs::WaitArgs;
use crate::cli::term::{nodes, print, print_json, rebuilt, say};
use crate::control::api::{Answer, Forecast, JobKind, Request, Status, VolumeState, escape_text};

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

/// Prints what was rebuilt, or `otherwise`, and fails if a change of membership stopped short.
pub fn conclude(answer: Answer, json: bool, otherwise: Option<&str>) -> Result<Status> {
    let Answer::Repaired { report, unfinished, status } = answer else {
        return Err(unexpected(&answer));
    };
    if json {
        print_json(&report)?;
    } else if !report.nodes.is_empty() {
        print(rebuilt(&report))?;
    } else if let Some(otherwise) = otherwise
        && unfinished.is_none()
        && status.state == VolumeState::Healthy
    {
        print(otherwise)?;
    }
    finished(unfinished, &status)?;
    Ok(*status)
}

/// Fails if a change stopped short.
pub fn finished(unfinished: Option<String>, status: &Status) -> Result<()> {
    match unfinished {
        Some(why) => bail!("{why}{}", shortfall(status)),
        None => Ok(()),
    }
}

/// Names the nodes that have left or moved between `before` and `after`. Only the `forecast` of that
/// change knows what else is on their disks, and only while no other change has come between.
pub fn say_released(
    before: &Status,
    after: &Status,
    forecast: Option<&Forecast>,
    json: bool,
) -> Result<()> {
    let was_to_stay =
        |place: &str| before.nodes.iter().any(|it| it.location == place && !it.leaving);
    let arrivals = after.nodes.iter().filter(|node| !was_to_stay(&node.location)).count();
    let forecast = forecast.filter(|forecast| arrivals <= forecast.arrivals);
    let stays = |location: &str| after.nodes.iter().any(|node| node.location == location);
    for node in before.nodes.iter().filter(|node| !stays(&node.location)) {
        let number = node.number;
        let is_it = |place: &str| {
            place == node.location
                || Path::new(&before.volume).join(place) == Path::new(&node.location)
        };
        let departure = forecast.and_then(|it| it.departures.iter().find(|it| is_it(&it.location)));
        let successor = after.nodes.iter().find(|other| other.number == number);
        if let Some(same) = successor.filter(|_| departure.is_some_and(|it| it.has_moved)) {
            say(json, format!("node {number} is at {} from now on", escape_text(&same.location)))?;
            continue;
        }
        let fate = match departure.and_then(|it| it.disk_holds.as_deref()) {
            None => String::new(),
            Some([]) => ": its disk can be pulled, if nothing else is on it".into(),
            Some(others) => format!(", but its disk must stay, since it holds {}", nodes(others)),
        };
        let old = if successor.is_some() { "the old " } else { "" };
        let place = escape_text(&node.location);
        say(json, format!("the volume no longer needs {old}node {number} at {place}{fate}"))?;
    }
    Ok(())
}

/// What is still wrong, and the next command, each on a line of its own.
pub fn shortfall(status: &Status) -> String {
    let next = status.next.iter().map(|next| format!("next: {next}"));
    status.problems.iter().cloned().chain(next).map(|line| format!("\n  {line}")).collect()
}

pub fn run(args: Args) -> Result<ExitCode> {
    let answer =
        args.waiting.run(&args.volume.client()?, JobKind::Repair, Request::Repair, args.json)?;
    let Some(answer) = answer else { return Ok(ExitCode::SUCCESS) };
    let status = conclude(answer, args.json, Some("nothing was missing"))?;
    if !status.is_protected() {
        bail!("the volume is not whole yet:{}", shortfall(&status));
    } else if status.state != VolumeState::Healthy {
        log::warn!(
            "all data is protected again, and nodes are still missing:{}",
            shortfall(&status)
        );
    }
    Ok(ExitCode::SUCCESS)
}
