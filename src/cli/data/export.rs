//! `gfrfs export`.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::cli::args::VolumeArgs;
use crate::cli::term::{bytes, count, nodes, plain, print, with_progress};
use crate::control::transfer::export;

#[derive(clap::Args)]
#[command(after_help = "An export that was cut short goes on when it is run again.\n\n\
    Exit status: 1 if anything could not be saved whole, or a damaged journal hides the latest \
    changes.\n\nExample: gfrfs export /srv/vol /backup photos")]
pub struct Args {
    #[command(flatten)]
    volume: VolumeArgs,
    /// The directory to copy into. Nothing in it is overwritten
    dest: PathBuf,
    /// Paths from the volume's root, such as photos/2026 or .snapshots/NAME [default: everything]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let client = args.volume.client()?;
    let done =
        with_progress("exporting", |report| export(&client, &args.dest, &args.paths, report))?;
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
