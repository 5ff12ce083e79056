//! `gfrfs key`.

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};

use crate::cli::args::VolumeArgs;
use crate::cli::jobs::run_request;
use crate::cli::term::{nodes, plain_table, print, print_json, time};
use crate::control::api::{KeySlot, Request};
use crate::control::client::Client;
use crate::control::messages::explain;
use crate::control::volume::read_secret;
use crate::crypto::{Cost, SlotKey};
use crate::format::NodeNumber;
use crate::store::{Runtime, Threads};

#[derive(clap::Args)]
#[command(
    after_help = "To change a passphrase, add the new one, and then remove the old one's slot.\n\n\
    Example: gfrfs key add /srv/vol"
)]
pub struct Args {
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
    /// Erase a slot from the nodes. The last one stays. Give a key that stays, to be sure that you have one
    #[command(after_help = "Example: gfrfs key remove /srv/vol 1 --key-file /etc/gfrfs/pool.key")]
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

/// A mounted volume needs no key, so one that only the environment names does not stop the command.
fn check_named_key(client: &Client) -> Result<()> {
    match client.check_key() {
        Err(error) if !client.volume.is_key_given => {
            let why = explain(&error);
            log::warn!("the key that the environment names would not open this volume: {why}");
            Ok(())
        }
        checked => checked,
    }
}

fn list(client: &Client, json: bool) -> Result<()> {
    check_named_key(client)?;
    let slots: Vec<KeySlot> = run_request(client, "reading", Request::ListKeys)?;
    if json {
        return print_json(&slots);
    }
    let rows = slots.iter().map(|slot| vec![slot.slot.to_string(), time(slot.created as i64)]);
    print(plain_table(&["slot", "created"], rows).trim_fmt())
}

fn add(client: &Client, file: Option<PathBuf>) -> Result<()> {
    // A wrong key should show before a new one has been typed twice.
    check_named_key(client)?;
    run_request::<Vec<KeySlot>>(client, "reading", Request::ListKeys)?;
    let secret =
        read_secret(file.as_deref(), true).map_err(|why| anyhow!("there is no new key: {why}"))?;
    let key = SlotKey::new(&secret, Cost::USUAL, Threads::default().random_id().to_le_bytes());
    let slot: u32 = run_request(client, "storing", Request::AddKey(key))?;
    print(format!("the new key is in slot {slot}"))
}

/// Keeps the user from being left with a key that opens nothing.
fn check_key_stays(client: &Client, number: u32) -> Result<()> {
    let Some(secret) = client.secret()? else { return Ok(()) };
    let (going, staying): (Vec<_>, Vec<_>) =
        client.slots()?.into_iter().partition(|slot| slot.number == number);
    // The removal itself is refused then.
    if going.is_empty() || staying.is_empty() {
        return Ok(());
    }
    client.check_key()?;
    if !staying.iter().any(|slot| slot.wrapped.fits(&secret)) {
        // A script has always been able to remove a key with that same key.
        ensure!(
            !std::io::stdin().is_terminal(),
            "this key fits only slot {number}, so you could be locked out. Give a key that stays, with \
             --key-file if it is a file; nothing was changed"
        );
        log::warn!("this key fits only slot {number}, and will no longer open the volume");
    }
    Ok(())
}

fn remove(client: &Client, slot: u32) -> Result<()> {
    check_key_stays(client, slot)?;
    let absent: Vec<NodeNumber> = run_request(client, "erasing", Request::RemoveKey(slot))?;
    if !absent.is_empty() {
        log::warn!("a copy of the slot is left on {}, and is erased on return", nodes(&absent));
    }
    print(format!("slot {slot} is removed"))
}

pub fn run(args: Args) -> Result<()> {
    match args.action {
        Action::Add { volume, new_key_file } => add(&client(&volume)?, new_key_file),
        Action::Remove { volume, slot } => remove(&client(&volume)?, slot),
        Action::List { volume, json } => list(&client(&volume)?, json),
    }
}
