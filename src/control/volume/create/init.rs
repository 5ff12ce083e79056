//! Making a new volume.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};

use super::directory::{directory_owner, keep_secrets, make_dir};
use super::unfinished::UnfinishedInit;
use crate::control::api::{Domains, coding};
use crate::control::volume::locations::{check_nodes_writable, check_writable, new_locations};
use crate::control::volume::paths::real_path;
use crate::control::volume::volume_file::{Secrets, Volume};
use crate::crypto::Keyring;
use crate::format::{NodeNumber, Tier};
use crate::fs::Fs;
use crate::node::{Location, NodeId, Owner, VolumeId};
use crate::pool::Policy;
use crate::store::{self, Refusal, Runtime, Settings, Site, Threads};

/// The sites of a new volume. A node that an earlier attempt has named keeps its id. The last
/// `fast` of them are fast nodes.
fn new_sites(volume: &Volume, locations: &[Location], fast: usize) -> Vec<Site> {
    let named = store::identify(&volume.setup(Settings::default()), locations);
    let mut sites: Vec<Site> = Vec::new();
    for ((number, location), identity) in (1..).zip(locations).zip(named) {
        let earlier = identity.ok().map(|identity| identity.node);
        let id = earlier.filter(|&id| sites.iter().all(|site| site.id != id));
        sites.push(Site {
            number: NodeNumber(number),
            id: id.unwrap_or_else(|| NodeId(Threads::default().random_id())),
            location: Some(location.clone()),
            tier: if sites.len() + fast < locations.len() { Tier::Bulk } else { Tier::Fast },
        });
    }
    sites
}

/// Where a new volume's nodes are.
pub enum Nodes<'a> {
    /// So many directories inside its own.
    Inside(usize),
    At(&'a [String]),
}

/// What a new volume is to be.
pub struct NewVolume<'a> {
    pub nodes: Nodes<'a>,
    pub fast: &'a [String],
    pub policy: Policy,
    pub domains: Domains,
    pub secrets: Secrets,
    /// With one, it is encrypted.
    pub keyring: Option<Arc<Keyring>>,
}

pub fn init(dir: &Path, new_volume: NewVolume) -> Result<Volume> {
    let NewVolume { nodes, fast, policy, domains, secrets, keyring } = new_volume;
    let taken = || {
        anyhow!(
            "{dir:?} is a volume already; mount it, or choose another directory. Nothing was changed"
        )
    };
    ensure!(!Volume::exists(dir), taken());
    check_writable(dir)?;
    let dir = real_path(dir)?;
    let inner = |number| Location::Directory(format!("node{number}").into());
    let locations = match nodes {
        Nodes::Inside(count) => {
            let bulk = Vec::from_iter((1..=count).map(inner));
            let taken = Vec::from_iter(bulk.iter().filter_map(|it| Some(dir.join(it.path()?))));
            [bulk, new_locations(&dir, fast, &taken)?].concat()
        }
        Nodes::At(texts) => new_locations(&dir, &[texts, fast].concat(), &[])?,
    };
    check_nodes_writable(&dir, &locations)?;
    let secrets = keep_secrets(&dir, secrets, &locations)?;
    let policy = crate::format::PolicyRecord { coding: coding(&policy)?, domains };
    let fresh = VolumeId(Threads::default().random_id());
    let mut volume = Volume::new(dir, fresh, secrets);
    if let Some(keyring) = keyring {
        volume.contents.encrypted = true;
        volume.keyring = keyring;
    }
    let unfinished = UnfinishedInit::load(&volume)?;
    volume.contents.volume = unfinished.volume();
    volume.contents.nodes = new_sites(&volume, &locations, fast.len());
    let setup = unfinished.reusing_orphans(volume.setup(Settings::default()));
    store::check_policy(&setup, &policy)?;
    store::check_sites(&setup)?;
    if volume.is_encrypted() {
        volume.keyring.secret().map_err(|why| store::Error::from(Refusal::NoKey { why }))?;
    }
    if let Some(Owner { uid, .. }) = directory_owner(&volume.dir) {
        log::warn!(
            "the volume will be root's, although it is in a directory of user {uid}. For a volume that \
             they can mount, run init as that user"
        );
    }

    let _lock = make_dir(&volume.dir)?;
    ensure!(!Volume::exists(&volume.dir), taken());
    let make = || -> Result<Volume> {
        let unwritable = || format!("cannot write in {:?}", volume.dir);
        unfinished.begin().with_context(unwritable)?;
        let uid = rustix::process::getuid().as_raw();
        let gid = rustix::process::getgid().as_raw();
        let fs = Fs::create(setup, policy, uid, gid)?;
        fs.close()?;
        let mut volume = volume.clone();
        volume.contents.layout = Some(fs.store().layout());
        volume.save().with_context(unwritable)?;
        Ok(volume)
    };
    let volume =
        make().context("the volume is not made; once the cause is gone, run the command again")?;
    if let Err(error) = unfinished.end() {
        log::warn!("cannot delete the note that init keeps in {:?}: {error}", volume.dir);
    }
    Ok(volume)
}
