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
    let dir = File::open(path)?;
    let temporary = path.join(format!("{name}.new"));
    // An orphan of an earlier write may be root's, or a link to some other file.
    match std::fs::remove_file(&temporary) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        removed => removed?,
    }
    let mut file = File::options().write(true).create_new(true).mode(0o644).open(&temporary)?;
    if let Some(owner) = owner {
        owner.inherit(&file, &dir)?;
    }
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    std::fs::rename(temporary, path.join(name))?;
    dir.sync_all()
}
