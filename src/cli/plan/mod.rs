//! `gfrfs plan`: explains a layout, or ranks the layouts for some nodes. It touches no volume.

mod charts;
mod facts;
mod figure;
mod graph;
mod rank;
mod text;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;

use super::layout::{LayoutArgs, SchemeArg};
use super::usage::Usage;
use crate::scheme::{Layout, Point, Scheme};
use facts::Plan;
use figure::Figure;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Rank the layouts for N nodes that survive any F losses
    #[arg(long, value_name = "F", conflicts_with_all = ["k", "groups", "svg"], requires = "n")]
    survive: Option<usize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw a figure into FILE
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Which figure to draw
    #[arg(long, requires = "svg", default_value = "overview", ignore_case = true)]
    figure: Figure,
    #[command(flatten)]
    layout: LayoutArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let output = match args.survive {
        Some(losses) => rank::report(&args.layout, losses, args.json)?,
        None => explain(&args)?,
    };
    super::output::print(output.trim_end())?;
    Ok(ExitCode::SUCCESS)
}

fn explain(args: &Args) -> anyhow::Result<String> {
    let blind = args.layout.scheme == Some(SchemeArg::Blind);
    if blind && args.layout.groups.is_some() {
        return Err(Usage("blind repair has no groups; leave --groups out".into()).into());
    }
    let layout = args.layout.complete(None, None)?;
    if !blind {
        args.layout.announce(&layout, None);
    }
    let plan = Plan::new(layout, blind);
    if let Some(path) = &args.svg {
        std::fs::write(path, figure::draw(&plan, args.figure)?)
            .with_context(|| format!("cannot write {}; give --svg another file", path.display()))?;
    }
    Ok(if args.json { serde_json::to_string(&plan)? } else { text::explain(&plan) })
}

/// The command that creates a volume with exactly this layout.
fn init_command(layout: &Layout) -> String {
    let (n, k, d) = (layout.n(), layout.k(), layout.d());
    let mut command = format!("gfrfs init VOLUME -n {n} -k {k} -d {d}");
    if layout.point() == Point::Msr {
        command += " --point msr";
    } else if layout.scheme() == Scheme::Family {
        command += " --scheme family";
    } else if !layout.has_default_groups() {
        command += &format!(" --groups {}", layout.group_list());
    }
    command
}

/// The fewest lost nodes that leave no majority, so that writing needs `-o degraded`.
fn degraded_from(n: usize) -> usize {
    n.div_ceil(2)
}
