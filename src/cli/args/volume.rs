//! Arguments that several commands take.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;

use super::usage::Usage;
use super::values::duration;
use crate::cli::term::{bytes, nodes, with_progress};
use crate::control::api::{Answer, Forecast, Request};
use crate::control::client::Client;
use crate::control::volume::{Secrets, Volume, keyring};
use crate::format::NodeNumber;
use crate::store::Settings;

#[derive(clap::Args)]
pub struct VolumeArgs {
    /// The volume's directory, or its mount point
    pub volume: PathBuf,
    #[command(flatten)]
    opening: OpenArgs,
}

/// How to open a volume that is not mounted.
#[derive(clap::Args)]
pub struct OpenArgs {
    /// Go on without a majority of the nodes. Only if the others are gone for good
    #[arg(long)]
    degraded: bool,
    /// Take a volume on S3 over from a writer that did not exit cleanly
    #[arg(long)]
    takeover: bool,
    /// The key of an encrypted volume. It has to fit, mounted or not [default, if not mounted: $GFRFS_KEY_FILE, or ask]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// How long a node may make no progress, if the volume is not mounted [default: 5]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    deadline: Option<Duration>,
}

impl VolumeArgs {
    pub fn client(&self) -> Result<Client> {
        self.opening.client(&self.volume)
    }
}

impl OpenArgs {
    pub fn client(&self, path: &Path) -> Result<Client> {
        let mut volume = Volume::find(path)?;
        let usual = Settings::default();
        volume.takeover = self.takeover;
        volume.keyring = keyring(self.key_file.clone(), false);
        volume.is_key_given = self.key_file.is_some();
        let client = Client {
            volume,
            settings: Settings {
                degraded: self.degraded,
                deadline: self.deadline.unwrap_or(usual.deadline),
                ..usual
            },
        };
        for (is_given, name) in [(self.degraded, "degraded"), (self.takeover, "takeover")] {
            if is_given && client.is_mounted() {
                log::warn!(
                    "--{name} has no effect, since the volume is mounted: its daemon goes by the options of that mount"
                );
            }
        }
        Ok(client)
    }
}

/// A time to wait.
pub fn seconds(text: &str) -> Result<Duration, String> {
    duration(text).filter(|time| (0.1..=86_400.0).contains(&time.as_secs_f64())).ok_or_else(|| {
        format!(
            "{text:?} is not a number of seconds from 0.1 to 86400, or such a time as 10s or 2m"
        )
    })
}

/// The nodes that `text` names: one by its number or its place, or several with commas between.
pub fn find_nodes(volume: &Volume, text: &str) -> Result<Vec<NodeNumber>> {
    let several = || text.split(',').map(|part| volume.find_node(part)).collect();
    let found = volume.find_node(text).map(|number| vec![number]).or_else(several);
    found.ok_or_else(|| {
        Usage(format!(
            "{text:?} is neither the number nor the place of one node; see `gfrfs status`"
        ))
        .into()
    })
}

/// The nodes that any of `texts` names, in order, each once.
pub fn find_all_nodes(volume: &Volume, texts: &[String]) -> Result<Vec<NodeNumber>> {
    let mut numbers = BTreeSet::new();
    for text in texts {
        numbers.extend(find_nodes(volume, text)?);
    }
    Ok(numbers.into_iter().collect())
}

/// Says what a change does to the volume's size. Warns if it shrinks, or if a new node's disk is in use.
pub fn announce_size(now: u64, forecast: &Forecast) -> String {
    for (location, others) in &forecast.shared_disks {
        log::warn!(
            "{location:?} is on the same disk as {}. Nodes that share a disk fail together, and share its room",
            nodes(others)
        );
    }
    let Some(then) = forecast.size_then else { return String::new() };
    if then < now - now / 20 {
        log::warn!("this shrinks the volume from {} to {}", bytes(now), bytes(then));
    }
    format!("the volume holds {} of files now, and about {} afterwards", bytes(now), bytes(then))
}

/// Has a request done, with a progress bar.
pub fn run_request(client: &Client, what: &'static str, request: Request) -> Result<Answer> {
    with_progress(what, |report| client.run(&request, report))
}

pub fn unexpected(answer: &Answer) -> anyhow::Error {
    anyhow::anyhow!(
        "the volume's daemon, which may be of another release, gave an unexpected answer: {answer:?}"
    )
}

#[derive(clap::Args, Default)]
pub struct SecretArgs {
    /// The file that holds the token of the HTTP nodes
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The certificate of a private CA, for https:// nodes
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Let s3:// nodes get their credentials from the cloud's metadata service
    #[arg(long)]
    instance_credentials: bool,
}

impl From<SecretArgs> for Secrets {
    fn from(SecretArgs { token_file, ca_file, instance_credentials }: SecretArgs) -> Secrets {
        Secrets { token_file, ca_file, instance_credentials }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_with_or_without_a_unit() {
        for (text, millis) in [
            ("10", 10_000),
            ("10s", 10_000),
            ("0.5 S", 500),
            ("2m", 120_000),
            ("250ms", 250),
            ("1d", 86_400_000),
        ] {
            assert_eq!(seconds(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "s", "0", "2d", "10x", "-1s", "nan", "inf", "1é"] {
            assert!(seconds(text).is_err(), "{text}");
        }
    }
}
