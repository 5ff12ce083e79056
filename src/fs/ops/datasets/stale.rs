//! What a kernel may have cached that is no longer true.

use crate::fs::state::View;
use crate::tree::Ino;

/// By the numbers that users see.
#[derive(Debug, Default)]
pub struct Stale {
    /// Names in directories, which lead elsewhere now.
    pub names: Vec<(Ino, Vec<u8>)>,
    /// Files that have changed, or are gone.
    pub inodes: Vec<Ino>,
}

impl Stale {
    pub(in crate::fs) fn extend(&mut self, other: Stale) {
        self.names.extend(other.names);
        self.inodes.extend(other.inodes);
    }

    /// For a change to `name` in `dir`.
    pub(super) fn name(dir: &View, name: &[u8]) -> Stale {
        let dir = dir.handle(dir.ino);
        Stale { names: vec![(dir, name.into())], inodes: vec![dir] }
    }
}
