//! Reading the locations of nodes from a command line, and catching likely mistakes in them.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::fs::Access;

use super::paths::{real_node_paths, real_path, stored_path};
use crate::fuse::mounts;
use crate::node::{IDENTITY, Location};

/// What a node's location was likely meant to be, if it hardly names a directory.
fn misspelling(text: &str) -> Option<&'static str> {
    let first = text.split('/').next().unwrap_or_default();
    let scheme = first.split(':').next().unwrap_or_default().to_ascii_lowercase();
    let is_url = first.contains(':') || text[first.len()..].starts_with("//");
    match first.rsplit_once(':') {
        _ if text.contains("://") => None,
        _ if first.starts_with(['~', '$']) => Some("the shell did not expand it, so write it out"),
        _ if is_url && scheme == "s3" => Some("a bucket is s3://BUCKET/PREFIX"),
        _ if is_url && scheme.starts_with("http") => Some("a server is http://HOST:PORT"),
        Some((_, port)) if port.parse::<u16>().is_ok() => Some("a server is http://HOST:PORT"),
        None if first.parse::<IpAddr>().is_ok() => Some("a server is http://HOST:PORT"),
        Some(_) => Some("for another machine, run `gfrfs node` there and give its URL"),
        None => None,
    }
}

/// Warns of new nodes that would not lie on the disks that were likely meant.
fn warn_of_absent_disks(texts: &[String], locations: &[Location]) {
    // A node inside the volume's directory is for trying gfrfs out, and one that exists is no mistake.
    let is_new = |path: &Path| path.is_absolute() && !is_node(path);
    let places: Vec<_> = texts
        .iter()
        .zip(locations)
        .filter(|(_, location)| location.path().is_some_and(is_new))
        .filter_map(|(text, location)| Some((text, location.mount_info()?)))
        .collect();
    let mut on_system_disk = Vec::new();
    for (text, place) in &places {
        let is_beside = |mount: &Path| {
            let mut above = place.nearest.ancestors().take(3);
            mount != place.mount
                && above.any(|dir| Some(dir) == mount.parent() && dir.starts_with(&place.mount))
        };
        if let Some(point) = &place.unmounted {
            log::warn!(
                "the node {text:?} is not on its disk: /etc/fstab has one at {point:?}, which is not mounted"
            );
        } else if place.on_system_disk {
            on_system_disk.push(format!("{text:?}"));
        } else if places.iter().any(|(_, other)| is_beside(&other.mount)) {
            log::warn!(
                "the node {text:?} is on the filesystem at {:?}, beside the other nodes' mount points. \
                 Is its disk mounted?",
                place.mount
            );
        }
    }
    match &on_system_disk[..] {
        [] => {}
        [one] => log::warn!("the node {one} is on the system disk. Is its own disk mounted?"),
        many => log::warn!(
            "the nodes {} are on the system disk. Are their own disks mounted?",
            many.join(", ")
        ),
    }
}

/// Reads the locations of new nodes for the volume in `dir`, which has the nodes `others` already,
/// and warns of likely mistakes.
pub fn new_locations(dir: &Path, texts: &[String], others: &[PathBuf]) -> Result<Vec<Location>> {
    let locations = read_locations(dir, texts, others)?;
    for text in texts {
        if let Some(hint) = misspelling(text) {
            log::warn!("the node {text:?} is taken as a folder in the current directory; {hint}");
        }
    }
    warn_of_absent_disks(texts, &locations);
    Ok(locations)
}

/// Reads locations without those warnings, for nodes that exist.
pub fn read_locations(dir: &Path, texts: &[String], others: &[PathBuf]) -> Result<Vec<Location>> {
    let mut taken = real_node_paths(others.iter().cloned())?;
    let mut locations = Vec::new();
    for text in texts {
        let mut location = Location::parse(text).map_err(|why| anyhow!(why))?;
        if let Some(path) = location.path() {
            let resolved = real_path(path)?;
            ensure!(
                !dir.starts_with(&resolved),
                "the node {text:?} would hold the volume's own directory; give it one of its own"
            );
            for mount in mounts::of_volume(dir)? {
                let mountpoint = mount.mountpoint;
                ensure!(
                    !resolved.starts_with(&mountpoint),
                    "the node {text:?} is inside the volume's mount point {mountpoint:?}"
                );
            }
            if let Some(other) = taken
                .iter()
                .find(|other| other.starts_with(&resolved) || resolved.starts_with(other))
            {
                let how = if *other == resolved { "the same directory as" } else { "nested with" };
                return Err(anyhow!(
                    "the node {text:?} is {how} the node {other:?}; each needs a directory of its own"
                ));
            }
            taken.push(resolved);
            location = Location::Directory(stored_path(dir, path)?);
        }
        ensure!(
            !locations.contains(&location),
            "the node {text:?} is given twice; each needs a place of its own"
        );
        locations.push(location);
    }
    Ok(locations)
}

/// A folder may have the identity's name too, as `/var/lib/gfrfs-node` does.
pub fn is_node(dir: &Path) -> bool {
    dir.join(IDENTITY).is_file()
}

/// Refuses a directory that cannot be made or written, or that lies in a node, before any other is made.
pub fn check_writable(path: &Path) -> Result<()> {
    let resolved = real_path(path)?;
    if let Some(node) = resolved.ancestors().skip(1).find(|dir| is_node(dir)) {
        bail!("{path:?} is inside the node {node:?}; choose a place outside it");
    }
    let Some(nearest) = resolved.ancestors().find(|dir| dir.exists()) else { return Ok(()) };
    ensure!(nearest.is_dir(), "cannot use {path:?}: {nearest:?} is a file, not a directory");
    rustix::fs::access(nearest, Access::WRITE_OK)
        .with_context(|| format!("cannot use {path:?}, since {nearest:?} is not writable"))
}

/// The same for each of a volume's new nodes that is a directory.
pub fn check_nodes_writable(dir: &Path, locations: &[Location]) -> Result<()> {
    locations.iter().filter_map(Location::path).try_for_each(|path| check_writable(&dir.join(path)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_hardly_names_a_directory_is_doubted() {
        for text in ["~/x", "$HOME/x", "[::1]:7070", "10.0.0.1", "me@nas:/x", "http//s1", "s3:b/x"]
        {
            assert!(misspelling(text).is_some(), "{text}");
        }
        for text in ["disk1", "./s1:7070", "/mnt/a:b", "a/~", "http", "s3/x", "http://s1:7070", ""]
        {
            assert_eq!(misspelling(text), None, "{text}");
        }
    }
}
