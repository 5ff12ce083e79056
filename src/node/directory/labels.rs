//! Whose a directory is: its identity, its fence, and what its files show when it has no identity.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use rustix::fs::OFlags;

use super::files::{self, UNFINISHED, absent_as_none, open_at};
use super::{reserve, segments};
use crate::node::label::{self, FENCE, IDENTITY, MAX_LABEL};
use crate::node::{Contents, Error, Kind, ObjectId, Result, WriterId};

/// This many names of a folder show whose it is. A probe has no time to list millions.
const SAMPLE: usize = 1000;

/// A label that lies on a bad sector is read as empty, like one that is missing.
pub fn read(file: &File) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match file.take(MAX_LABEL).read_to_end(&mut bytes) {
        Err(error) if error.raw_os_error() == Some(libc::EIO) => Ok(Vec::new()),
        result => Ok(result.map(|_| bytes)?),
    }
}

pub fn read_path(path: &Path) -> Result<Vec<u8>> {
    absent_as_none(files::open_to_read(path, 0))?.map_or(Ok(Vec::new()), |file| read(&file))
}

/// The fence as it is now, whichever machine wrote it. A damaged one counts as none, since the
/// journal names the last writer too, and the next promise repairs the file.
pub fn current_fence(dir: &File) -> Result<Option<WriterId>> {
    let file = match open_at(dir, FENCE, OFlags::RDONLY) {
        Err(Error::NotFound) => return Ok(None),
        file => file?,
    };
    // A cached name can lead to a file that has been replaced.
    if files::stat_uncached(&file)?.links == 0 { Ok(None) } else { label::fence(&read(&file)?) }
}

/// Whether a name is of a file that is unfinished, or that a share keeps for a moment after its delete.
fn is_temporary(name: &str) -> bool {
    name.ends_with(UNFINISHED) || name.starts_with(".nfs") || name.starts_with(".fuse_hidden")
}

pub fn contents(node: &Path) -> Result<Contents> {
    if absent_as_none(node.metadata())?.is_some_and(|found| !found.is_dir()) {
        return Ok(Contents::Foreign("a file, not a directory".into()));
    }
    if let Some(contents) = label::contents(&read_path(&node.join(IDENTITY))?) {
        return Ok(contents);
    }
    let foreign = |name| Contents::Foreign(format!("a directory of other files, such as {name:?}"));
    let mut contents = Contents::Empty;
    for name in files::names(node)? {
        let name = name?;
        let path = node.join(&name);
        if name == IDENTITY || name == FENCE {
            contents = Contents::Unnamed;
        } else if Kind::of_folder(&name).is_some() && path.is_dir() {
            for inner in files::names(&path)?.take(SAMPLE) {
                let inner = inner?;
                let is_subfolder = segments::is_subfolder(&inner) && path.join(&inner).is_dir();
                if inner.parse::<ObjectId>().is_ok() || is_subfolder {
                    contents = Contents::Unnamed;
                } else if !is_temporary(&inner) {
                    return Ok(foreign(format!("{name}/{inner}")));
                }
            }
        } else if name != "lost+found" && name != reserve::FOLDER && !is_temporary(&name) {
            return Ok(foreign(name));
        }
    }
    Ok(contents)
}
