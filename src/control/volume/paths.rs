//! Resolving the paths that users give.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::node::Owner;

/// The absolute path without symbolic links or `..`, as far as it exists, and as written beyond.
pub fn real_path(path: &Path) -> Result<PathBuf> {
    let mut real = PathBuf::new();
    for part in std::path::absolute(path)?.components() {
        if part == Component::ParentDir {
            real.pop();
        } else {
            real.push(part);
            real = real.canonicalize().unwrap_or(real);
        }
    }
    Ok(real)
}

/// [`real_path`], for the paths of nodes, whose disks may hang. Those stay as they are written.
pub fn real_node_paths(paths: impl IntoIterator<Item = PathBuf>) -> Result<Vec<PathBuf>> {
    const WAIT: Duration = Duration::from_secs(2);
    let until = Instant::now() + WAIT;
    let mut asked = Vec::new();
    for path in paths {
        let (sender, answer) = mpsc::channel();
        asked.push((std::path::absolute(&path)?, answer));
        std::thread::Builder::new().spawn(move || sender.send(real_path(&path)).is_ok())?;
    }
    let left = || until.saturating_duration_since(Instant::now());
    asked
        .into_iter()
        .map(|(path, answer)| answer.recv_timeout(left()).unwrap_or(Ok(path)))
        .collect()
}

/// A path as `volume.json` keeps it: relative if it is inside the volume's directory `dir`.
/// Symbolic links stay, since they may be how the user names a disk.
pub fn stored_path(dir: &Path, path: &Path) -> Result<PathBuf> {
    let written = std::path::absolute(path)?;
    let resolved = real_path(path)?;
    let climbs = written.components().any(|part| part == Component::ParentDir);
    let beside = written
        .parent()
        .zip(written.file_name())
        .map(|(parent, name)| real_path(parent).map(|parent| parent.join(name)));
    let beside = beside.transpose()?.unwrap_or(resolved.clone());
    let inside = [&beside, &resolved].into_iter().find_map(|path| path.strip_prefix(dir).ok());
    let path = inside
        .unwrap_or(if climbs { &resolved } else { &written })
        .components()
        .collect::<PathBuf>();
    ensure!(
        path.to_str().is_some(),
        "{path:?} is not UTF-8, which volume.json needs; use a symbolic link to it"
    );
    Ok(path)
}

/// The owner of a file, if this process is root and the file is another user's.
pub fn other_owner(file: &Metadata) -> Option<Owner> {
    let is_anothers = rustix::process::geteuid().is_root() && file.uid() != 0;
    is_anothers.then(|| Owner { uid: file.uid(), gid: file.gid() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_paths_inside_the_volume_are_kept_relative() {
        let scratch = tempfile::tempdir().unwrap();
        let top = scratch.path().canonicalize().unwrap();
        let dir = top.join("vol");
        assert_eq!(stored_path(&dir, &top.join("x/../vol/./node1/")).unwrap(), Path::new("node1"));
        assert_eq!(stored_path(&dir, &top.join("vol/../disk/")).unwrap(), top.join("disk"));
        assert_eq!(stored_path(&dir, &top.join("volume")).unwrap(), top.join("volume"));
    }
}
