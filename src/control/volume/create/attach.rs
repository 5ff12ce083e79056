//! Writing `volume.json` anew from the nodes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::directory::{directory_owner, keep_secrets, make_dir};
use crate::control::volume::locations::is_node;
use crate::control::volume::locations::read_locations;
use crate::control::volume::paths::real_path;
use crate::control::volume::rollback_anchor::NoRollbackAnchor;
use crate::control::volume::secret::{keyring, named_key_file};
use crate::control::volume::volume_file::{FILE, Secrets, Volume};
use crate::format::{NodeNumber, Tier};
use crate::fs::{self, Fs};
use crate::node::{Location, Owner, VolumeId};
use crate::store::{self, Refusal, Settings, Site};

/// Whether `location` is inside the volume's directory `dir`, with nothing there. Such a place
/// cannot lead to a node, and a rebuild can fill it.
fn is_vacant_inside(dir: &Path, location: &Location) -> bool {
    let Some(path) = location.path().filter(|path| path.is_relative()) else { return false };
    let place = dir.join(path);
    let is_vacant = match place.symlink_metadata() {
        Ok(found) => found.is_dir() && place.read_dir().is_ok_and(|mut all| all.next().is_none()),
        Err(error) => error.kind() == std::io::ErrorKind::NotFound,
    };
    is_vacant && real_path(&place).is_ok_and(|place| place.starts_with(dir))
}

/// The nodes nearest below `text`, as when that is a disk's mount point, or else `text` itself.
fn nodes_at(text: &str) -> Vec<String> {
    const DEPTH: usize = 3;
    const MOST_PER_LEVEL: usize = 10_000;
    let mut level =
        Vec::from_iter(Location::parse(text).ok().and_then(|it| it.path().map(Path::to_owned)));
    // A node that has lost its identity has nothing of use below it.
    level.retain(|dir| !is_node(dir) && !dir.join("journals").is_dir());
    for _ in 0..DEPTH {
        let entries = level.iter().filter_map(|dir| dir.read_dir().ok()).flatten().flatten();
        let dirs = entries.filter(|it| it.file_type().is_ok_and(|kind| kind.is_dir()));
        level = Vec::from_iter(dirs.map(|it| it.path()).take(MOST_PER_LEVEL));
        let mut nodes = Vec::from_iter(
            level.iter().filter(|dir| is_node(dir)).filter_map(|it| it.to_str().map(String::from)),
        );
        if !nodes.is_empty() {
            nodes.sort();
            return nodes;
        }
    }
    vec![text.into()]
}

/// Opens the nodes as they are, whatever the rollback anchor says, and notes whether they are encrypted.
fn open(volume: &mut Volume, settings: &Settings) -> Result<Fs> {
    let mut setup = volume.setup(settings.clone());
    if let Some(encryption) = &mut setup.encryption {
        encryption.rollback_anchor = Arc::new(NoRollbackAnchor);
    }
    match Fs::open(&setup) {
        Err(fs::Error::Store(store::Error::Refused(refusal))) if *refusal == Refusal::Encrypted => {
            volume.contents.encrypted = true;
            open(volume, settings)
        }
        opened => Ok(opened?),
    }
}

/// Writes `volume.json` anew from surviving nodes. It writes to none of them, and names no others.
pub fn attach(
    dir: &Path,
    nodes: &[String],
    secrets: Secrets,
    key_file: Option<PathBuf>,
    encrypted: bool,
) -> Result<Volume> {
    let dir = real_path(dir)?;
    let earlier = Volume::load(&dir).ok();
    let locations =
        read_locations(&dir, &Vec::from_iter(nodes.iter().flat_map(|it| nodes_at(it))), &[])?;
    let secrets = keep_secrets(&dir, secrets, &locations)?;
    let mut volume = Volume::new(dir, VolumeId(0), secrets);
    // If there is any sign that the volume is encrypted, nodes that claim otherwise are not believed.
    volume.contents.encrypted = encrypted
        || key_file.is_some()
        || earlier.as_ref().map_or(named_key_file().is_some(), Volume::is_encrypted);
    volume.keyring = keyring(key_file, false);
    let settings = Settings { read_only: true, given_sites_only: true, ..Settings::default() };
    let mut first = None;
    let mut unusable = String::new();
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
            tier: Tier::Bulk,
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

    let fs = open(&mut volume, &settings)?;
    let health = fs.store().health(false);
    let mut sites = fs.store().sites();
    let mut taken: Vec<Location> = sites.iter().filter_map(|site| site.location.clone()).collect();
    for site in sites.iter_mut().filter(|site| site.location.is_none()) {
        // Any other place may hold the original of which these nodes are a copy, or the other side
        // of a fork. An earlier volume.json proves nothing: it may have been copied along.
        let is_allowed = |place: &Location| {
            !taken.contains(place)
                && (locations.contains(place) || is_vacant_inside(&volume.dir, place))
        };
        let mut listed = earlier.iter().flat_map(|earlier| &earlier.contents.nodes);
        let known = listed.find(|old| old.id == site.id).and_then(|old| old.location.clone());
        let last = health.nodes.iter().find(|node| node.number == site.number);
        let last = last.and_then(|node| Location::parse(&node.last_location).ok());
        site.location = known.into_iter().chain(last).find(is_allowed);
        taken.extend(site.location.clone());
    }
    volume.contents.nodes = sites;
    volume.contents.layout = Some(fs.store().layout());
    let _lock = make_dir(&volume.dir)?;
    let unwritable = || format!("cannot write volume.json in {:?}", volume.dir);
    let is_new = !Volume::exists(&volume.dir);
    volume.save().with_context(unwritable)?;
    if let Some(encryption) = volume.setup(settings).encryption {
        encryption
            .rollback_anchor
            .record(fs.store().journal().settled())
            .with_context(unwritable)?;
    }
    // A user whose volume.json root brings back must still be able to change it.
    if let Some(Owner { uid, gid }) = directory_owner(&volume.dir).filter(|_| is_new) {
        std::os::unix::fs::lchown(volume.dir.join(FILE), Some(uid), Some(gid))
            .with_context(unwritable)?;
    }
    Ok(volume)
}
