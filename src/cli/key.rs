//! `gfrfs key`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, anyhow, ensure};
use comfy_table::{Table, presets};

use super::output::{nodes, print, print_json, time};
use super::shared::{self, VolumeArgs};
use crate::control::{Answer, Client, Request, read_secret};
use crate::crypto::{Cost, SlotKey};
use crate::store::{Runtime, Threads};

#[derive(clap::Args)]
#[command(
    after_help = "To change a passphrase, add the new one, and then remove the old one's slot.\n\n\
    Example: gfrfs key add /srv/vol"
)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Let one more passphrase or key file open the volume. No data is rewritten
    #[command(after_help = "Example: gfrfs key add /srv/vol --new-key-file /etc/gfrfs/pool.key")]
    Add {
        #[command(flatten)]
        volume: VolumeArgs,
        /// The new key [default: ask for a passphrase]
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
    },
    /// Erase a slot from the nodes. The last one stays
    #[command(after_help = "Example: gfrfs key remove /srv/vol 1")]
    Remove {
        #[command(flatten)]
        volume: VolumeArgs,
        /// Its number, as `gfrfs key list` shows it
        slot: u32,
    },
    /// List the slots
    #[command(after_help = "Example: gfrfs key list /srv/vol")]
    List {
        #[command(flatten)]
        volume: VolumeArgs,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

fn client(volume: &VolumeArgs) -> Result<Client> {
    let client = volume.client()?;
    ensure!(
        client.volume.is_encrypted(),
        "the volume is not encrypted, so it has no keys. Only a new volume can be encrypted"
    );
    Ok(client)
}

fn list(client: &Client, json: bool) -> Result<()> {
    let answer = shared::run(client, "reading", Request::ListKeys)?;
    let Answer::Keys(slots) = answer else { return Err(shared::unexpected(&answer)) };
    if json {
        return print_json(&slots);
    }
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(["slot", "created"]);
    table.add_rows(slots.iter().map(|slot| [slot.slot.to_string(), time(slot.created as i64)]));
    print(table.trim_fmt())
}

fn add(client: &Client, file: Option<PathBuf>) -> Result<()> {
    // A wrong key should show before a new one has been typed twice.
    shared::run(client, "reading", Request::ListKeys)?;
    let secret =
        read_secret(file.as_deref(), true).map_err(|why| anyhow!("there is no new key: {why}"))?;
    let key = SlotKey::new(&secret, Cost::USUAL, Threads::default().random_id().to_le_bytes());
    match shared::run(client, "storing", Request::AddKey(key))? {
        Answer::KeyAdded(slot) => print(format!("the new key is in slot {slot}")),
        answer => Err(shared::unexpected(&answer)),
    }
}

fn remove(client: &Client, slot: u32) -> Result<()> {
    let answer = shared::run(client, "erasing", Request::RemoveKey(slot))?;
    let Answer::KeyRemoved(absent) = answer else { return Err(shared::unexpected(&answer)) };
    if !absent.is_empty() {
        log::warn!("a copy of the slot is left on {}, and is erased on return", nodes(&absent));
    }
    print(format!("slot {slot} is removed"))
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    match args.action {
        Action::Add { volume, new_key_file } => add(&client(&volume)?, new_key_file),
        Action::Remove { volume, slot } => remove(&client(&volume)?, slot),
        Action::List { volume, json } => list(&client(&volume)?, json),
    }?;
    Ok(ExitCode::SUCCESS)
}
