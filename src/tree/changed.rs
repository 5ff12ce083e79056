//! What differs between two versions of the files, in their own terms.

use super::files::{Part, split_key};
use super::{Extent, Files, Ino, Result, decode};

pub enum Changed<'a> {
    /// What a name in a directory led to, and leads to now.
    Name {
        dir: Ino,
        name: &'a [u8],
        old: Option<Ino>,
        new: Option<Ino>,
    },
    Inode(Ino),
    /// An extent of the file has gone, or is now this one.
    Extent(Ino, Option<Extent>),
    /// An extended attribute, or a link's target.
    Other(Ino),
}

fn classify<'a>(
    key: &'a [u8],
    old: Option<&[u8]>,
    new: Option<&[u8]>,
) -> Result<Option<Changed<'a>>> {
    let named = |entry: Option<&[u8]>| entry.map(|it| decode(it, "directory entry")).transpose();
    Ok(if let Some((dir, name)) = split_key(key, Part::Name) {
        Some(Changed::Name { dir, name, old: named(old)?, new: named(new)? })
    } else if let Some((ino, _)) = split_key(key, Part::Inode) {
        Some(Changed::Inode(ino))
    } else if let Some((ino, end)) = split_key(key, Part::Extent) {
        Some(Changed::Extent(ino, new.map(|value| Extent::decode(end, value)).transpose()?))
    } else {
        let other = split_key(key, Part::Xattr).or(split_key(key, Part::Target));
        other.map(|(ino, _)| Changed::Other(ino))
    })
}

impl Files {
    /// It reads only the pages that the two do not share.
    pub fn changes<'a>(&'a self, later: &'a Files) -> impl Iterator<Item = Result<Changed<'a>>> {
        let differences = self.0.map.diff(&later.0.map);
        differences.filter_map(|(key, old, new)| classify(key, old, new).transpose())
    }
}
