//! `gfrfs job`.

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::driver::run_request;
use crate::cli::args::VolumeArgs;
use crate::cli::term::{job_progress, print, print_json};
use crate::control::api::{Job, JobKind, NodeStatus, Request, Status, escape_text, shell_word};
use crate::jobs::Order;

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs job pause /srv/vol scrub")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show each job, how far it is, and its time left
    #[command(after_help = "Example: gfrfs job list /srv/vol")]
    List {
        #[command(flatten)]
        volume: VolumeArgs,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Hold a job where it is, also across a remount
    #[command(after_help = "Example: gfrfs job pause /srv/vol scrub")]
    Pause(JobArgs),
    /// Let a paused job go on, or begin a cancelled rebalance again
    #[command(after_help = "Example: gfrfs job resume /srv/vol scrub")]
    Resume(JobArgs),
    /// End a job, and undo the add, remove, replace or reshape that it is a part of
    #[command(after_help = "Example: gfrfs job cancel /srv/vol scrub")]
    Cancel(JobArgs),
}

#[derive(clap::Args)]
struct JobArgs {
    #[command(flatten)]
    volume: VolumeArgs,
    /// The job
    #[arg(value_parser = kinds(), ignore_case = true)]
    kind: JobKind,
}

fn kinds() -> impl TypedValueParser<Value = JobKind> {
    PossibleValuesParser::new(JobKind::ALL.map(JobKind::name)).try_map(|name| {
        let found = JobKind::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(&name));
        found.ok_or("there is no such job")
    })
}

/// Says what has become of each node that a cancelled change was about.
fn say_undone(before: &Status, after: &Status) -> Result<()> {
    for node in &before.nodes {
        let NodeStatus { number, location, leaving, .. } = node;
        let is_same = |it: &&NodeStatus| it.number == *number && it.location == *location;
        let leaves = after.nodes.iter().find(is_same).map(|it| it.leaving);
        let fate = match (leaving, leaves) {
            (true, Some(false)) => "stays",
            (true, Some(true)) => "is still leaving",
            (false, Some(true)) => {
                "is given up, and is needed until its data is back on the others"
            }
            (false, None) => "is given up. Empty that place before it is used again",
            (false, Some(false)) | (true, None) => continue,
        };
        print(format!("node {number} at {} {fate}", escape_text(location)))?;
    }
    if after.changing {
        print(format!(
            "some work is left; `gfrfs repair {}` waits for it",
            shell_word(&after.volume)
        ))?;
    }
    Ok(())
}

pub fn run(args: Args) -> Result<()> {
    let (JobArgs { volume, kind }, order, outcome) = match args.command {
        Command::List { volume, json } => {
            let jobs: Vec<Job> = run_request(&volume.client()?, "asking", Request::ListJobs)?;
            if json {
                print_json(&jobs)?;
            } else if jobs.is_empty() {
                print("no job is under way")?;
            } else {
                let line = |job: &Job| format!("{:9}  {}", job.kind.name(), job_progress(job));
                jobs.iter().try_for_each(|job| print(line(job)))?;
            }
            return Ok(());
        }
        Command::Pause(job) => (job, Order::Pause, "is paused"),
        Command::Resume(job) => (job, Order::Resume, "goes on while the volume is mounted"),
        Command::Cancel(job) => (job, Order::Cancel, "is cancelled"),
    };
    let client = volume.client()?;
    let may_undo = order == Order::Cancel && !matches!(kind, JobKind::Scrub | JobKind::Flush);
    let before = may_undo.then(|| client.status()).transpose()?;
    run_request::<Vec<Job>>(&client, "asking", Request::Steer(kind, order))?;
    print(format!("the {} {outcome}", kind.name()))?;
    if let Some(before) = before {
        say_undone(&before, &client.status()?)?;
    }
    Ok(())
}
