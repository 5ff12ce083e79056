//! `gfrfs dataset`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::builder::{OsStringValueParser, TypedValueParser};

use crate::cli::args::{Target, Usage, VolumeArgs};
use crate::cli::jobs::run_request;
use crate::cli::term::{bytes, plain_table, print, print_json};
use crate::cli::volume::settings;
use crate::control::api::{Dataset, Request, Setting, escape_text};
use crate::fuse::mounts;

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs dataset create /mnt/pool home/alice quota=500G")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

/// A dataset's path, and the name of a snapshot.
type Origin = (Vec<u8>, String);

#[derive(clap::Subcommand)]
enum Action {
    /// Make an empty dataset, one of the directory that is there, or a writable clone of a snapshot
    #[command(
        after_help = "Programs that have files open in the directory must open them again.\n\n\
        Example: gfrfs dataset create /mnt/pool home/alice quota=500G"
    )]
    Create {
        #[command(flatten)]
        named: Named,
        /// The snapshot to clone, such as apps/wiki@monday. The root is `.`
        #[arg(long, value_name = "DATASET@SNAPSHOT", value_parser = OsStringValueParser::new().try_map(origin))]
        from: Option<Origin>,
        /// quota, compress, readonly or snapshots, as `gfrfs set` takes them
        #[arg(value_name = "KEY=VALUE", value_parser = settings::parse)]
        settings: Vec<Setting>,
    },
    /// List the datasets, with what each uses and may use
    #[command(after_help = "Example: gfrfs dataset list /mnt/pool")]
    List {
        #[command(flatten)]
        volume: VolumeArgs,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Delete a dataset. Snapshots of the datasets above it keep what they have of it
    #[command(after_help = "Example: gfrfs dataset delete /mnt/pool home/alice --recursive")]
    Delete {
        #[command(flatten)]
        named: Named,
        /// Also delete its files, its snapshots, and the datasets below it
        #[arg(short, long)]
        recursive: bool,
    },
}

#[derive(clap::Args)]
struct Named {
    #[command(flatten)]
    volume: VolumeArgs,
    /// The dataset's path from the volume's root
    path: PathBuf,
}

/// The names of scheduled snapshots start with `@`, and no name has a slash.
fn origin(text: OsString) -> Result<Origin, &'static str> {
    let text = text.as_bytes();
    let last = text.iter().rposition(|&byte| byte == b'/').unwrap_or(0);
    let at = text[last..].iter().position(|&byte| byte == b'@').map(|at| last + at);
    let split =
        at.and_then(|at| Some((text[..at].into(), str::from_utf8(&text[at + 1..]).ok()?.into())));
    split.ok_or("give a dataset and a snapshot, such as apps/wiki@monday")
}

/// Refuses two slips that would otherwise make a dataset.
fn check_new_path(volume: &Path, path: &Path) -> Result<()> {
    if path.to_str().is_some_and(|text| settings::parse(text).is_ok()) {
        bail!(Usage(format!("{path:?} is a setting; give the dataset's path before it")));
    }
    let mut mounted = mounts::of_volume(volume)?.into_iter().filter(|it| it.is_whole());
    if let Some(inside) = mounted.find_map(|it| path.strip_prefix(it.mountpoint).ok()) {
        bail!(Usage(format!("a dataset's path starts at the volume's root: give {inside:?}")));
    }
    Ok(())
}

fn print_list(datasets: &[Dataset]) -> Result<()> {
    let rows = datasets.iter().map(|it| {
        let quota = it.quota_bytes.map_or("none".into(), bytes);
        vec![escape_text(&it.path), bytes(it.used_bytes), quota, it.snapshots.to_string()]
    });
    print(plain_table(&["path", "used", "quota", "snapshots"], rows).trim_fmt())
}

pub fn run(args: Args) -> Result<()> {
    match args.action {
        Action::Create { named, from, settings } => {
            let target = Target::find(&named.volume, Some(&named.path))?;
            check_new_path(&target.client.volume.dir, &named.path)?;
            let request = target.request(Request::CreateDataset { from, settings });
            settings::warn_if_over_quota(&run_request(&target.client, "creating", request)?);
            Ok(())
        }
        Action::List { volume, json } => {
            let client = Target::find(&volume, None)?.client;
            let datasets: Vec<Dataset> = run_request(&client, "reading", Request::ListDatasets)?;
            if json { print_json(&datasets) } else { print_list(&datasets) }
        }
        Action::Delete { named, recursive } => {
            let target = Target::find(&named.volume, Some(&named.path))?;
            run_request(
                &target.client,
                "deleting",
                target.request(Request::DeleteDataset { recursive }),
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_is_split_at_the_first_at_sign_of_its_last_name() {
        for (text, dataset, snapshot) in
            [("a@x/b@@GMT-1", "a@x/b", "@GMT-1"), ("@daily", "", "daily"), (".@a@b", ".", "a@b")]
        {
            assert_eq!(origin(text.into()), Ok((dataset.into(), snapshot.into())));
        }
        assert!(origin("a@x/b".into()).is_err());
    }
}
