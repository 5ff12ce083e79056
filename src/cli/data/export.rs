//! `gfrfs export`.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::cli::args::DatasetArgs;
use crate::cli::term::{bytes, count, nodes, plain, print, with_progress};
use crate::control::transfer::export;

#[derive(clap::Args)]
#[command(after_help = "An export that was cut short goes on when it is run again.\n\n\
    Exit status: 1 if anything could not be saved whole, or a damaged journal hides the latest \
    changes.\n\nExample: gfrfs export /srv/vol /backup photos")]
pub struct Args {
    #[command(flatten)]
    volume: DatasetArgs,
    /// The directory to copy into. Nothing in it is overwritten
    dest: PathBuf,
    /// Paths from the top of the volume or the dataset, such as photos/2026 or .snapshots/NAME [default: everything]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let target = args.volume.target()?;
    let done = with_progress("exporting", |report| {
        export(&target.client, target.path(), &args.dest, &args.paths, report)
    })?;
    print(format!("saved {}, {}", count(done.files as usize, "file"), bytes(done.bytes)))?;
    done.failures.iter().try_for_each(|(path, why)| print(format!("  {path}: {}", plain(why))))?;
    if !done.forked.is_empty() {
        log::warn!(
            "the volume has forked, and what was written only to {} is not in this export. To save that \
             too, give the nodes of that side to `gfrfs attach`, and export again",
            nodes(&done.forked)
        );
    }
    ensure!(
        !done.journal_rotten,
        "the journal is damaged on every node at hand, so the latest changes are missing from this \
         export. If any other node is left, bring it back and export again"
    );
    ensure!(
        done.failures.is_empty(),
        "{} could not be saved whole; they are listed above",
        count(done.failures.len(), "path")
    );
    Ok(())
}
