//! `gfrfs snapshot`.

use anyhow::{Result, ensure};
use serde::Serialize;

use crate::cli::args::DatasetArgs;
use crate::cli::args::keep;
use crate::cli::jobs::run_request;
use crate::cli::term::{bytes, plain_table, print, print_json, time};
use crate::control::api::{
    ChangeKind, Difference, Freed, FromAnswer, Request, Restored, Rotation, Snapshot, escape_text,
};
use crate::fs::Keep;

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs snapshot create /srv/vol before-upgrade")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Keep the files as they are now, read-only in .snapshots/NAME at the top of the volume or dataset
    #[command(after_help = "Example: gfrfs snapshot create /srv/vol before-upgrade")]
    Create {
        #[command(flatten)]
        volume: DatasetArgs,
        /// The snapshot's name
        name: String,
    },
    /// Delete snapshots, and free the space that only they hold
    #[command(after_help = "Example: gfrfs snapshot delete /srv/vol before-upgrade")]
    Delete {
        #[command(flatten)]
        reported: Reported,
        /// Their names
        #[arg(value_name = "NAME", required = true)]
        names: Vec<String>,
        /// Say what deleting them together would free, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Put all files back as a snapshot has them. Keeps every snapshot
    #[command(
        after_help = "It names a new snapshot with the state before. On a volume that is not mounted and has no datasets, that state is NOT kept.\n\nExample: gfrfs snapshot restore /srv/vol before-upgrade"
    )]
    Restore {
        #[command(flatten)]
        reported: Reported,
        /// The snapshot's name
        name: String,
    },
    /// List the snapshots, with their time and the space that only they hold
    #[command(after_help = "Example: gfrfs snapshot list /srv/vol")]
    List(Reported),
    /// List what was added, removed, modified or renamed between two snapshots, or since one
    #[command(after_help = "Example: gfrfs snapshot diff /srv/vol before-upgrade")]
    Diff {
        #[command(flatten)]
        reported: Reported,
        /// The earlier snapshot
        old: String,
        /// The later one [default: the files as they are now]
        new: Option<String>,
    },
    /// Take a snapshot if one is due, and thin out those that this command took. Run it once in its shortest period
    #[command(
        after_help = "Example: gfrfs snapshot auto /srv/vol --keep hourly=24,daily=7,weekly=4,monthly=12"
    )]
    Auto {
        #[command(flatten)]
        reported: Reported,
        /// For how many periods to keep the last snapshot of each: minutely, frequent (15 minutes), hourly, daily, weekly, monthly, yearly
        #[arg(long, value_name = "PERIOD=COUNT,...", value_parser = keep)]
        keep: Keep,
        /// Say what would be taken and deleted, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
}

#[derive(clap::Args)]
struct Reported {
    #[command(flatten)]
    volume: DatasetArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn print_list(snapshots: Vec<Snapshot>) -> Result<()> {
    if snapshots.is_empty() {
        log::info!("there are no snapshots");
        return Ok(());
    }
    let rows = snapshots.iter().map(|it| {
        let taker = if it.auto { "auto" } else { it.replication.as_deref().unwrap_or("hand") };
        vec![escape_text(&it.name), time(it.created), bytes(it.unique_bytes), taker.into()]
    });
    print(plain_table(&["name", "created", "holds alone", "taken by"], rows).trim_fmt())
}

fn print_difference(Difference { change, path, from }: &Difference) -> Result<()> {
    let change = match change {
        ChangeKind::Added => "added",
        ChangeKind::Removed => "removed",
        ChangeKind::Modified => "modified",
        ChangeKind::Renamed => "renamed",
    };
    // No arrow in a name may look like the one between two.
    let side = |path| escape_text(path).replace("->", r"-\x3e");
    match from {
        Some(from) => print(format_args!("{change:9} {} -> {}", side(from), side(path))),
        None => print(format_args!("{change:9} {}", escape_text(path))),
    }
}

fn print_rotation(Rotation { created, deleted }: &Rotation, dry_run: bool) -> Result<()> {
    let (take, delete) = if dry_run { ("would take", "would delete") } else { ("took", "deleted") };
    match created {
        Some(name) => print(format_args!("{take} {}", escape_text(name)))?,
        None => print("no snapshot is due")?,
    }
    deleted.iter().try_for_each(|name| print(format_args!("{delete} {}", escape_text(name))))
}

fn print_restored(Restored { kept, set_aside }: Restored) -> Result<()> {
    for path in set_aside {
        log::warn!(
            "a dataset stays where the snapshot has other files, so those are at {}",
            escape_text(&path)
        );
    }
    if kept.is_none() {
        log::info!(
            "the state before is not kept, since the volume is not mounted and has no datasets"
        );
    }
    kept.map_or(Ok(()), |name| print(format_args!("the state before is in the snapshot {name}")))
}

fn run_in<T: FromAnswer>(volume: &DatasetArgs, request: Request) -> Result<T> {
    let target = volume.target()?;
    ensure!(
        !(target.is_vague && matches!(request, Request::Restore(_))),
        "that is a bind mount of a directory that is not a dataset. To restore the whole volume, give {:?}",
        target.client.volume.dir
    );
    run_request(&target.client, "snapshot", target.request(request))
}

impl Reported {
    /// Prints the answer to `request` as JSON, or with `print_text`.
    fn run<T: FromAnswer + Serialize>(
        self,
        request: Request,
        print_text: impl Fn(T) -> Result<()>,
    ) -> Result<()> {
        let answer = run_in(&self.volume, request)?;
        if self.json { print_json(&answer) } else { print_text(answer) }
    }
}

pub fn run(args: Args) -> Result<()> {
    match args.action {
        Action::Create { volume, name } => run_in(&volume, Request::CreateSnapshot(name)),
        Action::Delete { reported, names, dry_run: true } => {
            let print = |it: Freed| print(format_args!("would free {}", bytes(it.freed_bytes)));
            reported.run(Request::ForecastDelete(names), print)
        }
        Action::Delete { reported, names, dry_run: false } => match &names[..] {
            [name] => run_in(&reported.volume, Request::DeleteSnapshot(name.clone())),
            _ => run_in(&reported.volume, Request::DeleteSnapshots(names)),
        },
        Action::Restore { reported, name } => reported.run(Request::Restore(name), print_restored),
        Action::List(reported) => reported.run(Request::ListSnapshots, print_list),
        Action::Diff { reported, old, new } => {
            let print = |found: Vec<Difference>| found.iter().try_for_each(print_difference);
            reported.run(Request::DiffSnapshots { old, new }, print)
        }
        Action::Auto { reported, keep, dry_run } => {
            let now = jiff::Timestamp::now().as_second();
            let zone = jiff::tz::TimeZone::system().iana_name().map(Into::into);
            let zone = zone.or_else(|| std::env::var("TZ").ok());
            let request = Request::RotateSnapshots { keep, now, zone, dry_run };
            reported.run(request, |rotation| print_rotation(&rotation, dry_run))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::Period;

    #[test]
    fn a_schedule_is_read_loosely_and_never_guessed() {
        let expected = Keep([(Period::Hourly, 0), (Period::Daily, 7)].into());
        assert_eq!(keep(" Daily = 7, hourly=0,"), Ok(expected));
        for text in
            ["", "daily", "daily=", "daily=-1", "dayly=7", "daily=0", "daily=1,daily=2", "7"]
        {
            assert!(keep(text).is_err(), "{text}");
        }
    }
}
