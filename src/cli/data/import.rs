//! `gfrfs import`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};

use crate::cli::args::VolumeArgs;
use crate::cli::term::{bytes, count, plain, print, print_json, with_progress};
use crate::control::api::escape_text;
use crate::control::transfer::Import;

#[derive(clap::Args)]
#[command(after_help = "An import that was cut short goes on when it is run again.\n\n\
    Exit status: 1 if any file was left where it is, or a move or a dry run does not fit.\n\n\
    Example: gfrfs import /srv/vol /disk1 /disk2 /disk3 --move --dry-run")]
pub struct Args {
    #[command(flatten)]
    volume: VolumeArgs,
    /// Directories whose contents are merged into one tree. Where two have a path, the first wins
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<PathBuf>,
    /// The directory in the volume, from its root [default: the root]
    #[arg(long, value_name = "PATH")]
    into: Option<OsString>,
    /// Delete each file once its copy is protected and has been read back. The nodes may be on the same disks
    #[arg(long = "move")]
    moves: bool,
    /// Leave out what matches, as in rsync: a name such as '*.tmp', or a path from the top such as /cache
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<OsString>,
    /// Say whether it will fit, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let (client, into) = (args.volume.client()?, args.into.unwrap_or_default());
    let import = Import {
        sources: &args.sources,
        into: into.as_bytes(),
        excluded: &args.exclude,
        key_file: args.volume.key_file(),
        moves: args.moves,
        is_dry: args.dry_run,
    };
    let done = with_progress("importing", |report| import.run(&client, report))?;
    if args.json {
        print_json(&done)?;
    } else {
        let verb = match (args.dry_run, args.moves) {
            (true, _) if done.fits => "it fits:",
            (true, _) => "it does not fit:",
            (_, true) => "moved",
            (_, false) => "copied",
        };
        print(format!("{verb} {}, {}", count(done.files as usize, "file"), bytes(done.bytes)))?;
        done.skipped.iter().try_for_each(|it| {
            print(format!("  {}: {}", escape_text(&it.path), plain(&it.reason)))
        })?;
    }
    if !done.fits && (args.dry_run || args.moves) {
        let lacking = bytes(done.lacking_bytes);
        let (what, remedy) = match &done.over_quota {
            Some(dataset) => {
                (format!("the quota of {dataset:?} lacks {lacking} for this"), "Raise it")
            }
            None => {
                (format!("the pool lacks {lacking} for this, if nothing compresses"), "Add a disk")
            }
        };
        bail!("{what}. Nothing was changed. {remedy}, or leave some out with --exclude");
    }
    let verb = if args.dry_run { "would be" } else { "had to be" };
    ensure!(done.skipped.is_empty(), "{} {verb} left in place", count(done.skipped.len(), "path"));
    Ok(())
}
