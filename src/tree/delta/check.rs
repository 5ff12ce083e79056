//! Whether patches from a stranger have left a sound tree, at the cost of what they have changed.

use std::collections::{BTreeSet, HashSet};

use crate::tree::{Changed, FileKind, Files, Ino, Malformed, Result};

fn require(holds: bool, what: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Malformed(what)) }
}

impl Files {
    /// `before` is known to be sound.
    pub fn check_since(&self, before: &Files) -> Result<()> {
        let mut touched = BTreeSet::from([Ino::ROOT]);
        for changed in before.changes(self) {
            match changed? {
                Changed::Name { dir, old, new, .. } => {
                    touched.extend(new.into_iter().chain([dir]));
                    // A directory that loses its name goes, or gets another.
                    if let Some(old) = old
                        && self.inode(old)?.is_some_and(|it| it.is_dir())
                    {
                        require(self.links(old).next().is_some(), "directory")?;
                    }
                }
                Changed::Inode(ino) | Changed::Extent(ino, _) | Changed::Other(ino) => {
                    touched.insert(ino);
                }
            }
        }
        let mut rooted = HashSet::from([Ino::ROOT]);
        touched.into_iter().try_for_each(|ino| self.check_inode(ino, &mut rooted))
    }

    /// `rooted` has the directories that are known to lead up to the top.
    fn check_inode(&self, ino: Ino, rooted: &mut HashSet<Ino>) -> Result<()> {
        let inode = self.inode(ino)?;
        let is = |kind| inode.as_ref().is_some_and(|it| it.kind() == kind);
        let size = inode.as_ref().filter(|_| is(FileKind::File)).map_or(0, |it| it.size);
        require(self.extents(ino, size).next().is_none(), "extent")?;
        require(is(FileKind::Directory) || self.entries(ino, 0).next().is_none(), "directory")?;
        require(is(FileKind::Symlink) == self.target(ino).is_some(), "symbolic link")?;
        require(is(FileKind::Directory) || ino != Ino::ROOT, "top directory")?;
        let dirs = self.links(ino).map(|link| Ok(link?.0)).collect::<Result<Vec<_>>>()?;
        let Some(inode) = inode else { return require(dirs.is_empty(), "directory entry") };
        if !inode.is_dir() || ino == Ino::ROOT {
            return require(dirs.len() <= inode.links as usize && inode.parent.is_none(), "inode");
        }
        // An entry of format 1 has no link back.
        require(dirs.len() <= 1 && dirs.iter().all(|&dir| Some(dir) == inode.parent), "directory")?;
        let (mut above, mut dir) = (HashSet::new(), ino);
        while !rooted.contains(&dir) {
            let parent = self.inode(dir)?.and_then(|it| it.parent).filter(|_| above.insert(dir));
            dir = parent.ok_or(Malformed("directory's parent"))?;
        }
        rooted.extend(above);
        Ok(())
    }
}
