//! Preparing a volume's directory.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::control::volume::paths::{other_owner, real_path, stored_path};
use crate::control::volume::volume_file::{Secrets, VolumeLock, try_lock};
use crate::node::{Location, Owner};

/// The secrets' files as `volume.json` keeps them.
pub fn keep_secrets(dir: &Path, secrets: Secrets, nodes: &[Location]) -> Result<Secrets> {
    let keep = |file: PathBuf| {
        std::fs::File::open(&file).with_context(|| format!("cannot read {file:?}"))?;
        for node in nodes.iter().filter_map(Location::path) {
            let inside = real_path(&file)?.starts_with(real_path(&dir.join(node))?);
            ensure!(
                !inside,
                "{file:?} is inside the node {node:?}, and would travel with its disk; keep it elsewhere"
            );
        }
        stored_path(dir, &file)
    };
    Ok(Secrets {
        token_file: secrets.token_file.map(keep).transpose()?,
        ca_file: secrets.ca_file.map(keep).transpose()?,
        ..secrets
    })
}

pub fn make_dir(dir: &Path) -> Result<VolumeLock> {
    // Whoever can write here can point the volume at other nodes.
    let made = std::fs::DirBuilder::new().recursive(true).mode(0o755).create(dir);
    made.with_context(|| format!("cannot make {dir:?}"))?;
    try_lock(dir)?.with_context(|| {
        format!("{dir:?} is in use; unmount it, or wait for the command that is using it")
    })
}

/// The owner of the nearest directory on `path`, if root is working in another user's.
pub fn directory_owner(path: &Path) -> Option<Owner> {
    other_owner(&path.ancestors().find_map(|dir| dir.metadata().ok())?)
}
