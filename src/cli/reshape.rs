//! `gfrfs reshape`.

use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, bail};

use super::layout::LayoutArgs;
use super::output::{bytes, count, print};
use super::repair::{conclude, say_released};
use super::shared::{self, VolumeArgs};
use super::usage::Usage;
use crate::control::{Answer, Request};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    volume: VolumeArgs,
    #[command(flatten)]
    layout: LayoutArgs,
    /// An empty directory, URL or bucket to add as a node
    #[arg(long, value_name = "NODE")]
    add: Vec<String>,
    /// A node to remove, by its number or its place; or several, as in 2,3
    #[arg(long, value_name = "NUMBER")]
    remove: Vec<String>,
    /// Only say what would move and how much room that needs
    #[arg(long)]
    dry_run: bool,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    let same_nodes = args.add.is_empty() && args.remove.is_empty();
    if same_nodes && args.layout.is_empty() {
        bail!(Usage(
            "give a layout, --add or --remove. `gfrfs repair` waits for a reshape that has begun"
                .into()
        ));
    }
    let client = args.volume.client()?;
    let status = client.status()?;
    let Some(layout) = &status.layout else { bail!("{}", status.problems.join("; ")) };
    let (now, add) = (layout.to_layout()?, client.locations(&args.add, None)?);
    let mut remove = Vec::new();
    for text in &args.remove {
        remove.extend(shared::find_nodes(&client.volume, text)?);
    }
    remove.sort_unstable();
    remove.dedup();
    let staying = layout.numbers.iter().filter(|number| !remove.contains(number)).count();
    let then = args.layout.resolve(Some(staying + add.len()), Some(&now))?;
    if same_nodes && then == now {
        // The same command again, after one that was cut short.
        conclude(
            shared::run(&client, "recoding", Request::Repair)?,
            false,
            Some(&format!("the volume is {then}")),
        )?;
        return Ok(ExitCode::SUCCESS);
    }

    let request = |dry_run| Request::Reshape {
        layout: then.clone(),
        add: add.clone(),
        remove: remove.clone(),
        dry_run,
    };
    let answer = shared::run(&client, "measuring", request(true))?;
    let Answer::Forecast(forecast) = answer else { return Err(shared::unexpected(&answer)) };
    print(format!(
        "from {now} to {then}, which survives the loss of any {}",
        count(then.n() - then.k(), "node")
    ))?;
    print(format!(
        "all {} of data moves. Each node holds {} now and needs room for {}, which it has",
        bytes(forecast.data),
        bytes(forecast.per_node_now),
        bytes(forecast.per_node_then)
    ))?;
    print(shared::announce_size(status.size_bytes, &forecast))?;
    if args.dry_run {
        return Ok(ExitCode::SUCCESS);
    }
    add.iter().try_for_each(|location| client.volume.give_to_owner(location))?;
    let began = Instant::now();
    let mut answer = shared::run(&client, "recoding", request(false))?;
    // A new node's metadata counts as rebuilt, and is not worth a word beside the data.
    if let Answer::Repaired { report, .. } = &mut answer {
        report.nodes.retain(|number| layout.numbers.contains(number));
    }
    let after = conclude(answer, false, None)?;
    let (data, seconds) = (bytes(forecast.data), began.elapsed().as_secs_f64());
    print(format!("{data} recoded in {seconds:.1} s; the volume is {then}"))?;
    say_released(&status, &after, false)?;
    Ok(ExitCode::SUCCESS)
}
