//! The arguments that name a volume, its nodes and its secrets.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;

use super::usage::Usage;
use super::values::seconds;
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
    pub fn key_file(&self) -> Option<PathBuf> {
        self.opening.key_file.clone()
    }

    pub fn client(&self) -> Result<Client> {
        self.client_of(&self.volume)
    }

    /// The same, with the volume's directory found otherwise.
    pub(super) fn client_of(&self, dir: &Path) -> Result<Client> {
        self.opening.client(dir)
    }
}

impl OpenArgs {
    pub fn client(&self, path: &Path) -> Result<Client> {
        let mut volume = Volume::find(path)?;
        let usual = Settings::default();
        volume.takeover = self.takeover;
        volume.keyring = keyring(self.key_file.clone(), false);
        volume.is_key_given = self.key_file.is_some();
        let deadline = self.deadline.unwrap_or(usual.deadline);
        let settings = Settings { degraded: self.degraded, deadline, ..usual };
        let client = Client { volume, settings };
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

/// The nodes that `text` names: one by its number or its place, or several with commas between.
pub fn find_nodes(volume: &Volume, text: &str) -> Result<Vec<NodeNumber>> {
    let several = || text.split(',').map(|part| volume.find_node(part)).collect();
    let found = volume.find_node(text).map(|number| vec![number]).or_else(several);
    let unknown = "is neither the number nor the place of one node; see `gfrfs status`";
    Ok(found.ok_or_else(|| Usage(format!("{text:?} {unknown}")))?)
}

/// The nodes that any of `texts` names, in order, each once.
pub fn find_all_nodes(volume: &Volume, texts: &[String]) -> Result<Vec<NodeNumber>> {
    let mut numbers = BTreeSet::new();
    for text in texts {
        for number in find_nodes(volume, text)? {
            // A command acts on the number, so the old node's place would stand for its replacement too.
            if volume.has_several_places(number)
                && !text.split(',').any(|part| part.parse() == Ok(number.0))
            {
                let why = format!(
                    "{text:?} is one of several places of node {number}, which is or was being replaced. \
                     See `gfrfs status`, and give the number if you mean the node wherever it is"
                );
                return Err(Usage(why).into());
            }
            numbers.insert(number);
        }
    }
    Ok(numbers.into_iter().collect())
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
