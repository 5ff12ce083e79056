//! Writing a small file durably, and all or nothing.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::node::Owner;

/// With an `owner`, the file becomes theirs.
pub fn write_atomically(
    path: &Path,
    name: &str,
    text: &str,
    owner: Option<Owner>,
) -> io::Result<()> {
    write_with_mode(path, name, text, owner, 0o644)
}

/// The same, for a file that only its owner may read.
pub fn write_private(path: &Path, name: &str, text: &str, owner: Option<Owner>) -> io::Result<()> {
    write_with_mode(path, name, text, owner, 0o600)
}

fn write_with_mode(
    path: &Path,
    name: &str,
    text: &str,
    owner: Option<Owner>,
    mode: u32,
) -> io::Result<()> {
    let dir = File::open(path)?;
    let temporary = path.join(format!("{name}.new"));
    // An orphan of an earlier write may be root's, or a link to some other file.
    match std::fs::remove_file(&temporary) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        removed => removed?,
    }
    let mut file = File::options().write(true).create_new(true).mode(mode).open(&temporary)?;
    if let Some(owner) = owner {
        owner.inherit(&file, &dir)?;
    }
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    std::fs::rename(temporary, path.join(name))?;
    dir.sync_all()
}
