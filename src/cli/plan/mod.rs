//! `gfrfs plan`: explains a layout, ranks the layouts for some nodes, or says what some disks hold.
//! It touches no volume.

mod charts;
mod cost;
mod figure;
mod graph;
mod layouts;
mod rank;
mod report;
mod sizes;
mod style;
mod table;
mod text;

use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::cli::args::{DomainArg, LayoutArgs, SchemeArg, Usage};
use crate::cli::term::print;
use figure::Figure;
use report::Plan;
use sizes::DiskArg;

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs plan --sizes 4TB,4TB,8TB,8TB,12TB,16TB")]
#[command(group(clap::ArgGroup::new("disks").args(["sizes", "directories"]).multiple(true)))]
pub(crate) struct Args {
    /// Say what a pool of the disks under these directories holds, once they are empty
    #[arg(value_name = "DIRECTORY")]
    directories: Vec<PathBuf>,
    /// Say what a pool of disks of these sizes holds, such as 4TB,4TB,8TB. Disks are sold in TB; 4T is 4 TiB. A directory stands for its disk
    #[arg(long, value_name = "SIZES", value_delimiter = ',', value_parser = sizes::disk_arg)]
    sizes: Vec<DiskArg>,
    /// Show an auto pool when it is this full, such as 60,95
    #[arg(long, value_name = "PERCENT", value_delimiter = ',', value_parser = sizes::percent)]
    #[arg(requires = "disks", conflicts_with_all = ["n", "k", "d", "scheme", "groups"])]
    fill: Vec<f64>,
    /// Survive any F losses. With -n and no --sizes, rank the layouts that do [default with
    /// --sizes: 2, or 1 below four disks]
    #[arg(long, value_name = "F", conflicts_with_all = ["k", "groups"])]
    survive: Option<usize>,
    /// Disks that can fail together, such as those of one machine, by their positions in --sizes
    #[arg(long, value_name = "NAME=1,2", requires = "disks")]
    domain: Vec<DomainArg>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw a figure into FILE
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Which figure of a layout to draw
    #[arg(long, requires = "svg", conflicts_with = "disks")]
    #[arg(default_value = "overview", ignore_case = true)]
    figure: Figure,
    #[command(flatten)]
    layout: LayoutArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let output = match args.survive {
        _ if !args.sizes.is_empty() || !args.directories.is_empty() => pool(&args)?,
        Some(losses) => ranking(&args, losses)?,
        None => explain(&args)?,
    };
    print(output.trim_end())
}

fn pool(args: &Args) -> anyhow::Result<String> {
    let directories = args.directories.iter().cloned().map(DiskArg::Directory);
    let disks = sizes::sizes_of(&Vec::from_iter(args.sizes.iter().cloned().chain(directories)))?;
    let pool = sizes::Pool::new(&disks, args.survive, &args.domain, &args.layout, &args.fill)?;
    if let Some(path) = &args.svg {
        save(path, &sizes::draw(&pool)?)?;
    }
    Ok(if args.json { serde_json::to_string(&pool)? } else { sizes::explain(&pool) })
}

fn ranking(args: &Args, losses: usize) -> anyhow::Result<String> {
    if args.layout.n.is_none() {
        let hint = "--survive needs -n with the number of nodes, or --sizes with their sizes";
        return Err(Usage(hint.into()).into());
    }
    if args.svg.is_some() {
        let hint = "a ranking has no figure; leave --svg out, or give -k in place of --survive";
        return Err(Usage(hint.into()).into());
    }
    rank::report(&args.layout, losses, args.json)
}

fn explain(args: &Args) -> anyhow::Result<String> {
    let blind = args.layout.scheme == Some(SchemeArg::Blind);
    if blind && args.layout.groups.is_some() {
        return Err(Usage("blind repair has no groups; leave --groups out".into()).into());
    }
    if args.layout.is_auto() {
        log::warn!("this is the layout of a young pool; --sizes shows an auto pool as it fills");
    }
    let layout = args.layout.complete(None, None)?;
    if !blind {
        args.layout.announce(&layout, None);
    }
    let plan = Plan::new(layout, blind);
    if let Some(path) = &args.svg {
        save(path, &figure::draw(&plan, args.figure)?)?;
    }
    Ok(if args.json { serde_json::to_string(&plan)? } else { text::explain(&plan) })
}

fn save(path: &Path, svg: &str) -> anyhow::Result<()> {
    std::fs::write(path, svg)
        .with_context(|| format!("cannot write {}; give --svg another file", path.display()))
}
