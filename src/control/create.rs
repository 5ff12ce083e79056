//! Writing a `volume.json`: for a new volume, or for one that only its nodes remember.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::places::{check_nodes_writable, check_writable, kept, new_locations, real};
use super::volume::{Held, Secrets, Volume, try_hold};
use crate::code::Code;
use crate::fs::Fs;
use crate::node::{Location, NodeId, VolumeId};
use crate::scheme::Layout;
use crate::store::{self, NodeNumber, Runtime, Settings, Site, Threads};

/// The secrets' files as `volume.json` keeps them.
fn keep_secrets(dir: &Path, secrets: Secrets, nodes: &[Location]) -> Result<Secrets> {
    let keep = |file: PathBuf| {
        std::fs::File::open(&file).with_context(|| format!("cannot read {file:?}"))?;
        for node in nodes.iter().filter_map(Location::path) {
            let inside = real(&file)?.starts_with(real(&dir.join(node))?);
            ensure!(
                !inside,
                "{file:?} is inside the node {node:?}, and would travel with its disk; keep it elsewhere"
            );
        }
        kept(dir, &file)
    };
    Ok(Secrets {
        token_file: secrets.token_file.map(keep).transpose()?,
        ca_file: secrets.ca_file.map(keep).transpose()?,
        ..secrets
    })
}

fn make_dir(dir: &Path) -> Result<Held> {
    // Whoever can write here can point the volume at other nodes.
    let made = std::fs::DirBuilder::new().recursive(true).mode(0o755).create(dir);
    made.with_context(|| format!("cannot make {dir:?}"))?;
    try_hold(dir)?.with_context(|| {
        format!("{dir:?} is in use; unmount it, or wait for the command that is using it")
    })
}

/// Makes a volume. With no `nodes`, they are directories inside its own.
pub fn init(dir: &Path, layout: &Layout, nodes: &[String], secrets: Secrets) -> Result<Volume> {
    ensure!(
        !Volume::exists(dir),
        "{dir:?} is a volume already; mount it, or choose another directory. Nothing was changed"
    );
    check_writable(dir)?;
    let dir = real(dir)?;
    let inner = (1..=layout.n()).map(|number| Location::Directory(format!("node{number}").into()));
    let locations =
        if nodes.is_empty() { inner.collect() } else { new_locations(&dir, nodes, &[])? };
    check_nodes_writable(&dir, &locations)?;
    let secrets = keep_secrets(&dir, secrets, &locations)?;
    let code = Code::build(layout)?;
    let random = Threads::default();
    let site = |(number, location)| Site {
        number: NodeNumber(number),
        id: NodeId(random.random_id()),
        location: Some(location),
    };
    let sites = (1..).zip(locations.iter().cloned()).map(site).collect();
    let volume = Volume::new(dir, VolumeId(random.random_id()), layout.clone(), sites, secrets);
    let setup = volume.setup(Settings::default());
    store::check_empty(&setup, &locations)?;

    let _held = make_dir(&volume.dir)?;
    let (uid, gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
    Fs::create(setup, code, uid, gid)?.close()?;
    volume.save().context(
        "the nodes are made, but volume.json cannot be written; `gfrfs attach` can try again",
    )?;
    Ok(volume)
}

/// Writes `volume.json` anew from surviving nodes. It writes to none of them.
pub fn attach(dir: &Path, nodes: &[String], secrets: Secrets) -> Result<Volume> {
    let dir = real(dir)?;
    let earlier = Volume::load(&dir).ok();
    let locations = new_locations(&dir, nodes, &[])?;
    let secrets = keep_secrets(&dir, secrets, &locations)?;
    let mut volume = Volume::new(dir, VolumeId(0), Layout::for_nodes(2)?, Vec::new(), secrets);
    let settings = Settings { read_only: true, given_sites_only: true, ..Settings::default() };
    let (mut first, mut unusable) = (None, String::new());
    for (location, found) in
        locations.iter().zip(store::identify(&volume.setup(settings.clone()), &locations))
    {
        let place = location.to_string();
        let identity = match found {
            Ok(identity) => identity,
            Err(why) => {
                unusable += &format!("\n  {place:?}: {why}");
                continue;
            }
        };
        let (id, other) = first.get_or_insert((identity.volume, place.clone()));
        ensure!(
            *id == identity.volume,
            "{other:?} and {place:?} belong to different volumes; give the nodes of one"
        );
        if let Some(twin) = volume.contents.nodes.iter().find(|site| site.id == identity.node) {
            let twin = twin.location.as_ref().map(Location::to_string).unwrap_or_default();
            bail!("{twin:?} and {place:?} are copies of the same node; give only one of them");
        }
        volume.contents.nodes.push(Site {
            number: NodeNumber(0),
            id: identity.node,
            location: Some(location.clone()),
        });
    }
    volume.contents.volume =
        first.ok_or_else(|| anyhow!("none of these is a gfrfs node:{unusable}"))?.0;
    if earlier.as_ref().is_some_and(|earlier| earlier.contents.volume != volume.contents.volume) {
        bail!(
            "{:?} is another volume's directory; choose a new one. Nothing was changed",
            volume.dir
        );
    }
    if !unusable.is_empty() {
        log::warn!("some places hold no node, and are left out:{unusable}");
    }

    let fs = Fs::open(&volume.setup(settings))?;
    let (health, mut sites) = (fs.store().health(false), fs.store().sites());
    let mut taken: Vec<Location> = sites.iter().filter_map(|site| site.location.clone()).collect();
    for site in sites.iter_mut().filter(|site| site.location.is_none()) {
        // A place outside this directory may hold the original of which these nodes are a copy, so
        // it is only looked at if this volume.json named it before, or the user does now.
        let known = earlier
            .iter()
            .flat_map(|earlier| &earlier.contents.nodes)
            .find(|old| old.id == site.id);
        let last = health
            .nodes
            .iter()
            .find(|node| node.number == site.number)
            .and_then(|node| Location::parse(&node.last_location).ok());
        let given = |last: &Location| {
            locations.contains(last) || last.path().is_some_and(Path::is_relative)
        };
        site.location = known
            .and_then(|old| old.location.clone())
            .or(last.filter(given))
            .filter(|place| !taken.contains(place));
        taken.extend(site.location.clone());
    }
    (volume.contents.nodes, volume.contents.layout) = (sites, fs.store().layout());
    let _held = make_dir(&volume.dir)?;
    volume.save().with_context(|| format!("cannot write volume.json in {:?}", volume.dir))?;
    Ok(volume)
}
