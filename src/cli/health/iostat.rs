//! `gfrfs iostat`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use comfy_table::CellAlignment;

use crate::cli::term::{bytes, plain_table, print_while_read};
use crate::control::api::{IoStats, Operations, escape_text};
use crate::control::ipc::io_stats;
use crate::control::volume::Volume;

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs iostat /srv/vol 5")]
pub struct Args {
    /// The volume's directory, or its mount point
    volume: PathBuf,
    /// Report on every interval of this length, until interrupted [default: once, since the mount]
    #[arg(value_parser = interval)]
    seconds: Option<Duration>,
    /// Print JSON: one line for each report
    #[arg(long)]
    json: bool,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds from 0.1 to 86400")
}

fn cells(counts: &Operations, seconds: f64) -> [String; 3] {
    let operations = counts.operations as f64;
    let millis = 1000.0 * counts.latency_seconds / operations;
    [
        format!("{:.1}", operations / seconds),
        bytes((counts.bytes as f64 / seconds) as u64),
        if counts.operations == 0 { "-".into() } else { format!("{millis:.2} ms") },
    ]
}

fn text(stats: &IoStats) -> String {
    let row = |name: String, read, write, location: &str| {
        let counts = [cells(read, stats.seconds), cells(write, stats.seconds)].concat();
        [vec![name], counts, vec![escape_text(location)]].concat()
    };
    let mut rows = vec![row("all".into(), &stats.read, &stats.write, &stats.volume)];
    for node in &stats.nodes {
        let name =
            format!("{}{}", if node.times_slower.is_some() { "slow " } else { "" }, node.number);
        rows.push(row(name, &node.read, &node.write, &node.location));
    }
    let header =
        ["node", "reads/s", "read/s", "latency", "writes/s", "written/s", "latency", "location"];
    let mut table = plain_table(&header, rows);
    for column in table.column_iter_mut().take(header.len() - 1) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    table.trim_fmt()
}

pub fn run(args: Args) -> Result<()> {
    let dir = Volume::find(&args.volume)?.dir;
    let sample = || {
        io_stats(&dir)?.with_context(|| {
            format!("only a mount counts reads and writes, and {dir:?} is not mounted, or was mounted by an earlier release")
        })
    };
    let show = |stats: &IoStats, end: &str| {
        print_while_read(if args.json { serde_json::to_string(stats)? } else { text(stats) + end })
    };
    let mut earlier = sample()?;
    let Some(interval) = args.seconds else { return show(&earlier, "").map(drop) };
    loop {
        std::thread::sleep(interval);
        let now = sample()?;
        if !show(&now.since(&earlier), "\n")? {
            return Ok(());
        }
        earlier = now;
    }
}
