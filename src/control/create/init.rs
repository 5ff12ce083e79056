//! Making a new volume.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

use super::directory::{keep_secrets, make_dir, other_owner};
use super::unfinished::Unfinished;
use crate::code::Code;
use crate::control::places::{check_nodes_writable, check_writable, new_locations, real};
use crate::control::volume::{Secrets, Volume};
use crate::fs::Fs;
use crate::node::{Location, NodeId, Owner, VolumeId};
use crate::scheme::Layout;
use crate::store::{self, NodeNumber, Runtime, Settings, Site, Threads};

/// The sites of a new volume. A node that an earlier try has named keeps its id.
fn new_sites(volume: &Volume, locations: &[Location]) -> Vec<Site> {
    let named = store::identify(&volume.setup(Settings::default()), locations);
    let mut sites: Vec<Site> = Vec::new();
    for ((number, location), identity) in (1..).zip(locations).zip(named) {
        let earlier = identity.ok().map(|identity| identity.node);
        let id = earlier.filter(|&id| sites.iter().all(|site| site.id != id));
        sites.push(Site {
            number: NodeNumber(number),
            id: id.unwrap_or_else(|| NodeId(Threads::default().random_id())),
            location: Some(location.clone()),
        });
    }
    sites
}

/// Makes a volume. With no `nodes`, they are directories inside its own.
pub fn init(dir: &Path, layout: &Layout, nodes: &[String], secrets: Secrets) -> Result<Volume> {
    let taken = || {
        anyhow!(
            "{dir:?} is a volume already; mount it, or choose another directory. Nothing was changed"
        )
    };
    ensure!(!Volume::exists(dir), taken());
    check_writable(dir)?;
    let dir = real(dir)?;
    let inner = (1..=layout.n()).map(|number| Location::Directory(format!("node{number}").into()));
    let locations =
        if nodes.is_empty() { inner.collect() } else { new_locations(&dir, nodes, &[])? };
    check_nodes_writable(&dir, &locations)?;
    let secrets = keep_secrets(&dir, secrets, &locations)?;
    let code = Code::build(layout)?;
    let fresh = VolumeId(Threads::default().random_id());
    let mut volume = Volume::new(dir, fresh, Some(layout.clone()), Vec::new(), secrets);
    let unfinished = Unfinished::load(&volume)?;
    volume.contents.volume = unfinished.volume();
    volume.contents.nodes = new_sites(&volume, &locations);
    let setup = unfinished.reusing_leftovers(volume.setup(Settings::default()));
    store::check_empty(&setup, &locations)?;
    if let Some(Owner { uid, .. }) = other_owner(&volume.dir) {
        log::warn!(
            "the volume will be root's, although it is in a directory of user {uid}. For a volume that \
             they can mount, run init as that user"
        );
    }

    let _held = make_dir(&volume.dir)?;
    ensure!(!Volume::exists(&volume.dir), taken());
    let make = || {
        let unwritable = || format!("cannot write in {:?}", volume.dir);
        unfinished.begin().with_context(unwritable)?;
        let (uid, gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
        Fs::create(setup, code, uid, gid)?.close()?;
        volume.save().with_context(unwritable)
    };
    make().context("the volume is not made; once the cause is gone, run the command again")?;
    if let Err(error) = unfinished.end() {
        log::warn!("cannot delete the note that init keeps in {:?}: {error}", volume.dir);
    }
    Ok(volume)
}
