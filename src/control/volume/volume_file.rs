//! A volume's directory and its `volume.json`: where this machine finds the nodes. The nodes
//! themselves are the volume, so `attach` can always write the file anew.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Deserializer, Serialize};

use super::atomic_write::write_atomically;
use super::damage_records::DamageRecordFiles;
use super::locations::is_node;
use super::paths::{other_owner, real_node_paths, real_path};
use super::rollback_anchor::RollbackAnchorFile;
use super::secret::keyring;
use crate::crypto::Keyring;
use crate::format::NodeNumber;
use crate::fuse::mounts::{self, Mount};
use crate::node::{Access, Directory, Flock, KeyOffer, Location, Owner, VolumeId, key_offer};
use crate::scheme::Layout;
use crate::store::{Encryption, Settings, Setup, Site, Threads};

pub const FILE: &str = "volume.json";
const FORMAT: u32 = 1;

/// The files that hold the secrets. `volume.json` never has the secrets themselves.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Secrets {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token_file: Option<PathBuf>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ca_file: Option<PathBuf>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub instance_credentials: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Contents {
    format: u32,
    pub volume: VolumeId,
    /// The layout of new data. This copy is only for people, and for when no node has been read yet. So an
    /// invalid one is ignored, and the next writer corrects it.
    #[serde(default, deserialize_with = "layout_if_valid")]
    pub layout: Option<Layout>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub encrypted: bool,
    /// A relative location is inside the volume's directory, and moves with it.
    pub nodes: Vec<Site>,
    #[serde(flatten)]
    pub secrets: Secrets,
}

#[derive(Debug, Clone)]
pub struct Volume {
    /// Absolute, and free of symbolic links.
    pub dir: PathBuf,
    pub(in crate::control) contents: Contents,
    /// Whether to take over from a writer on S3 that did not exit cleanly.
    pub takeover: bool,
    /// Asked only if the volume is encrypted, and this process has to open it.
    pub keyring: Arc<Keyring>,
    /// Whether the command itself names a key file, which then has to fit, needed or not.
    pub is_key_given: bool,
    started_in: PathBuf,
}

fn layout_if_valid<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Layout>, D::Error> {
    Ok(serde_json::from_value(serde_json::Value::deserialize(from)?).ok())
}

/// Editors add a byte-order mark, and some on Windows save as UTF-16.
fn decode(bytes: &[u8]) -> Option<String> {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&rest.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    }
}

fn parse(bytes: &[u8]) -> Result<Contents> {
    let json: serde_json::Value =
        serde_json::from_str(&decode(bytes).context("it is not UTF-8 text")?)?;
    if let Some(format) = json["format"].as_u64().filter(|&format| format != u64::from(FORMAT)) {
        bail!(
            "it is in format {format}, which needs a later gfrfs than this one (format {FORMAT})"
        );
    }
    let contents: Contents = serde_json::from_value(json)?;
    let locations: Vec<&Location> =
        contents.nodes.iter().filter_map(|site| site.location.as_ref()).collect();
    for (index, location) in locations.iter().enumerate() {
        ensure!(
            !locations[..index].contains(location),
            "it lists {:?} twice",
            location.to_string()
        );
    }
    Ok(contents)
}

/// The error for a `dir` that has no `volume.json`. It may be a part of a volume all the same.
fn no_volume(dir: &Path) -> anyhow::Error {
    let path = real_path(dir).unwrap_or_else(|_| dir.into());
    let mounts = mounts::all().unwrap_or_default();
    for above in path.ancestors() {
        if let Some(Mount { source, .. }) = mounts.iter().rfind(|it| it.mountpoint == above) {
            return anyhow!(
                "{dir:?} is not a volume's directory: it is inside the volume that is mounted at \
                 {above:?}. Give {source:?} in its place"
            );
        } else if Volume::exists(above) {
            return anyhow!(
                "{dir:?} is not a gfrfs volume, but lies in the directory of one. Give {above:?} in its place"
            );
        }
    }
    if is_node(&path) {
        return anyhow!(
            "{dir:?} is not a gfrfs volume, but a node of one. Give the directory that has {FILE}. \
             If that is lost, `gfrfs attach` writes it anew from the nodes"
        );
    }
    anyhow!(
        "{dir:?} is not a gfrfs volume: it has no {FILE}. Check the path, make a volume with `gfrfs init` or \
         `gfrfs mount --create`, or bring one back from its nodes with `gfrfs attach`"
    )
}

impl Volume {
    /// A volume whose file has yet to be written. It has no nodes so far.
    pub fn new(dir: PathBuf, volume: VolumeId, secrets: Secrets) -> Volume {
        let (layout, encrypted, nodes) = (None, false, Vec::new());
        Volume::with(dir, Contents { format: FORMAT, volume, layout, encrypted, nodes, secrets })
    }

    fn with(dir: PathBuf, contents: Contents) -> Volume {
        Volume {
            dir,
            contents,
            takeover: false,
            keyring: keyring(None, false),
            is_key_given: false,
            started_in: std::env::current_dir().unwrap_or_default(),
        }
    }

    pub fn exists(dir: &Path) -> bool {
        dir.join(FILE).symlink_metadata().is_ok()
    }

    /// The volume in the directory `path`, or the one that is mounted there.
    pub fn find(path: &Path) -> Result<Volume> {
        Volume::load(&mounts::at(path)?.map_or(path.to_owned(), |mount| mount.source))
    }

    pub fn load(dir: &Path) -> Result<Volume> {
        let file = dir.join(FILE);
        let bytes = std::fs::read(&file).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => no_volume(dir),
            _ => anyhow!("cannot read {file:?}: {error}"),
        })?;
        let hint =
            || format!("cannot use {file:?}; correct it, or write it anew with `gfrfs attach`");
        Ok(Volume::with(dir.canonicalize()?, parse(&bytes).with_context(hint)?))
    }

    pub fn is_encrypted(&self) -> bool {
        self.contents.encrypted
    }

    pub fn layout(&self) -> Option<&Layout> {
        self.contents.layout.as_ref()
    }

    pub fn save(&self) -> io::Result<()> {
        self.write_file(FILE, &(serde_json::to_string_pretty(&self.contents)? + "\n"))
    }

    pub fn write_file(&self, name: &str, text: &str) -> io::Result<()> {
        write_atomically(&self.dir, name, text, self.owner())
    }

    /// The user whose volume this is, if root is working on another's.
    pub fn owner(&self) -> Option<Owner> {
        other_owner(&self.dir.join(FILE).metadata().ok()?)
    }

    /// With `volume.json` as it is now.
    pub fn reloaded(&self) -> Result<Volume> {
        Ok(Volume { contents: Volume::load(&self.dir)?.contents, ..self.clone() })
    }

    /// A location that does not depend on where the volume's directory is.
    pub fn resolve(&self, location: &Location) -> Location {
        location.path().map_or(location.clone(), |path| Location::Directory(self.dir.join(path)))
    }

    /// The node that `text` names: by its number, its location, or a directory that holds it alone.
    pub fn find_node(&self, text: &str) -> Option<NodeNumber> {
        if let Ok(number) = text.trim().parse() {
            return Some(NodeNumber(number));
        }
        self.find_by_location(text, |own, named| own.starts_with(named))
    }

    /// The node whose exact location `text` is.
    pub fn node_at(&self, text: &str) -> Option<NodeNumber> {
        self.find_by_location(text, |own, named| own == named)
    }

    pub fn has_several_places(&self, number: NodeNumber) -> bool {
        self.contents.nodes.iter().filter(|site| site.number == number).count() > 1
    }

    fn find_by_location(&self, text: &str, fits: fn(&Path, &Path) -> bool) -> Option<NodeNumber> {
        let named = Location::parse(text).ok()?;
        let sites = self.contents.nodes.iter();
        let found: Vec<&Site> = if let Some(path) = named.path() {
            // They are resolved in one call, so that hung disks cost one wait in all.
            let mut paths = real_node_paths(self.node_paths().chain([path.into()])).ok()?;
            let path = paths.pop()?;
            let on_disks =
                sites.filter(|site| site.location.as_ref().is_some_and(|it| it.path().is_some()));
            on_disks.zip(paths).filter(|(_, own)| fits(own, &path)).map(|(site, _)| site).collect()
        } else {
            sites.filter(|site| site.location.as_ref() == Some(&named)).collect()
        };
        let first = found.first()?.number;
        found.iter().all(|site| site.number == first).then_some(first)
    }

    /// Makes the directory of a new node that root has named for another user's volume, as theirs.
    pub fn give_to_owner(&self, location: &Location) -> Result<()> {
        let (Some(owner), Location::Directory(path)) = (self.owner(), self.resolve(location))
        else {
            return Ok(());
        };
        let give = || -> io::Result<()> {
            std::fs::create_dir_all(&path)?;
            let mut names = std::fs::read_dir(&path)?.flatten().map(|entry| entry.file_name());
            if names.all(|name| name == "lost+found") {
                std::os::unix::fs::lchown(&path, Some(owner.uid), Some(owner.gid))?;
            }
            Ok(())
        };
        give().with_context(|| format!("cannot give {path:?} to the volume's owner"))
    }

    /// Where the nodes that are directories are.
    pub fn node_paths(&self) -> impl Iterator<Item = PathBuf> {
        self.contents
            .nodes
            .iter()
            .filter_map(|site| Some(self.dir.join(site.location.as_ref()?.path()?)))
    }

    fn access(&self) -> Access {
        let Secrets { token_file, ca_file, instance_credentials } = self.contents.secrets.clone();
        let inside = |file: Option<PathBuf>| file.map(|file| self.dir.join(file));
        Access {
            token_file: inside(token_file),
            ca_file: inside(ca_file),
            instance_credentials,
            takeover: self.takeover,
            started_in: self.started_in.clone(),
        }
    }

    /// This process's key for buckets, if the volume has any.
    pub fn key_offer(&self) -> Option<KeyOffer> {
        let mut locations = self.contents.nodes.iter().filter_map(|site| site.location.as_ref());
        let has_buckets = locations.any(Location::is_bucket);
        has_buckets.then(|| key_offer(&self.access()))?
    }

    pub fn setup(&self, settings: Settings) -> Setup {
        let access = self.access();
        let connecting = self.clone();
        let saving = parking_lot::Mutex::new(self.clone());
        let dir = self.dir.clone();
        let owner = self.owner();
        let bulk = self.contents.nodes.iter().filter(|site| site.tier.is_bulk());
        let numbers: BTreeSet<_> = bulk.map(|site| site.number).collect();
        Setup {
            volume: self.contents.volume,
            sites: self.contents.nodes.clone(),
            needed: numbers.len().saturating_sub(self.layout().map_or(0, |it| it.n() - it.k())),
            local_damage: Arc::new(DamageRecordFiles { dir: self.dir.clone(), owner }),
            encryption: self.is_encrypted().then(|| Encryption {
                keyring: self.keyring.clone(),
                rollback_anchor: Arc::new(RollbackAnchorFile { dir: self.dir.clone(), owner }),
            }),
            settings,
            runtime: Arc::new(Threads::default()),
            counters: Arc::default(),
            connect: Arc::new(move |location| match connecting.resolve(location) {
                Location::Directory(path) => Ok(Arc::new(Directory::for_owner(path, owner))),
                remote => remote.connect(&access),
            }),
            save: Arc::new(move |sites, layout| {
                let mut saved = saving.lock();
                let mut volume = saved.clone();
                volume.contents.nodes = sites.to_vec();
                volume.contents.layout = Some(layout.clone());
                if volume.contents != saved.contents {
                    volume.save()?;
                    *saved = volume;
                }
                Ok(())
            }),
            reload: Arc::new(move || Volume::load(&dir).ok().map(|volume| volume.contents.nodes)),
        }
    }
}

/// Keeps other processes from writing to a volume for as long as it lives.
pub type VolumeLock = Flock;

/// Locks the volume in `dir`, unless another process has.
pub fn try_lock(dir: &Path) -> Result<Option<VolumeLock>> {
    Flock::try_take(dir).with_context(|| format!("cannot lock {dir:?}"))
}
