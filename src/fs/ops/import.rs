//! Putting files in by path, with the attributes that they had elsewhere.
//!
//! A file gets its names only once it is whole, and a directory keeps its time while it is filled. So an
//! import can stop at any moment, and has nothing to put right afterwards.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::attributes::{MAX_XATTR, check_xattr_name};
use super::datasets::{Stale, walk};
use super::flags::refuse;
use super::limits::MAX_FILE_SIZE;
use super::names::{MAX_TARGET, Names, check_name, with_more_links};
use crate::fs::error::{DatasetFault, Error, Result};
use crate::fs::space::{Admission, ENTRY_COST};
use crate::fs::state::{Edit, FsState, SNAPSHOTS, View, stored};
use crate::tree::{Files, Flags, Forest, Ino, Inode, LABEL, Time, TreeId};

/// All that is kept of a file, but for its data and its names.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Facts {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub device: u32,
    pub mtime: Time,
    pub target: ByteBuf,
    pub xattrs: BTreeMap<ByteBuf, ByteBuf>,
}

impl Facts {
    /// Whether a volume can hold an extended attribute of this name.
    pub fn keeps_xattr(name: &[u8]) -> bool {
        check_xattr_name(name).is_ok()
    }

    fn cost(&self) -> Result<u64> {
        let is_fit = |(name, value): (&ByteBuf, &ByteBuf)| {
            Facts::keeps_xattr(name) && value.len() <= MAX_XATTR
        };
        if self.size > MAX_FILE_SIZE
            || self.target.len() > MAX_TARGET
            || !self.mtime.is_valid()
            || !self.xattrs.iter().all(is_fit)
        {
            return Err(Error::Invalid);
        }
        let xattrs: usize = self.xattrs.iter().map(|(name, value)| name.len() + value.len()).sum();
        Ok(ENTRY_COST + (xattrs + self.target.len()) as u64)
    }

    /// Stores `inode` with these.
    fn store(&self, files: &mut Files, ino: Ino, inode: Inode) {
        let Facts { mode, uid, gid, size, device, mtime, .. } = *self;
        files.set_inode(ino, &Inode { mode, uid, gid, size, device, mtime, ..inode });
        self.xattrs.iter().for_each(|(name, value)| files.set_xattr(ino, name, value));
        if !self.target.is_empty() {
            files.set_target(ino, &self.target);
        }
    }
}

/// The directory that `path` is in, if that is there, and the last name. The root has neither.
fn place<'a, 'p>(forest: &'a Forest, path: &'p [u8]) -> Result<(View<'a>, &'p [u8])> {
    let names = Vec::from_iter(path.split(|&byte| byte == b'/'));
    names.iter().try_for_each(|name| check_name(name))?;
    let (name, above) = names.split_last().ok_or(Error::Invalid)?;
    let dir = *walk(forest, above)?.get(above.len()).ok_or(Error::NotFound)?;
    if dir.ino == Ino::ROOT && *name == SNAPSHOTS {
        return Err(DatasetFault::Reserved.at(path));
    }
    Ok((dir, name))
}

fn find<'a>(forest: &'a Forest, path: &[u8]) -> Result<View<'a>> {
    if path.is_empty() {
        return View::top(forest, TreeId::ROOT);
    }
    let (dir, name) = place(forest, path)?;
    dir.lookup(name)
}

/// Fails unless `path` can be made. Returns its directory as users see that, and its last name.
fn vacancy<'p>(state: &FsState, path: &'p [u8]) -> Result<(Ino, &'p [u8])> {
    let (dir, name) = place(state.forest(), path)?;
    refuse(&stored(dir.files, dir.ino)?, Flags::IMMUTABLE)?;
    if dir.files.entry(dir.ino, name)?.is_some() {
        Err(Error::Exists)
    } else {
        Ok((dir.handle(dir.ino), name))
    }
}

/// Gives the stored inode `ino` a name in `dir`.
fn enter(
    state: &mut FsState,
    (dir, name): (Ino, &[u8]),
    ino: Ino,
    stale: &mut Stale,
) -> Result<()> {
    if state.is_known(dir) {
        stale.names.push((dir, name.into()));
        stale.inodes.extend((stale.inodes.last() != Some(&dir)).then_some(dir));
    }
    let ctime = state.now();
    let (mut edit, dir) = Edit::of(state, dir)?;
    let (parent, is_dir) = (edit.inode(dir)?, edit.inode(ino)?.is_dir());
    edit.add_entry(dir, name, ino);
    let links = parent.links.saturating_add(is_dir.into());
    edit.files_mut().set_inode(dir, &Inode { links, ctime, ..parent });
    Ok(())
}

/// Paths are from the volume's root, and lead through no symbolic link.
pub struct Imports<'a>(pub(in crate::fs) &'a Admission);

impl Imports<'_> {
    pub fn number(&self, path: &[u8]) -> Result<Ino> {
        let state = self.0.lock();
        find(state.forest(), path).map(|found| found.handle(found.ino))
    }

    pub fn look(&self, path: &[u8]) -> Result<Option<Facts>> {
        let state = self.0.lock();
        let View { files, ino, .. } = match find(state.forest(), path) {
            Err(Error::NotFound) => return Ok(None),
            found => found?,
        };
        let Inode { mode, uid, gid, size, device, mtime, .. } = stored(files, ino)?;
        let xattrs = files
            .xattrs(ino)
            .map(|(name, value)| (ByteBuf::from(name), ByteBuf::from(value)))
            .collect();
        let target = ByteBuf::from(files.target(ino).unwrap_or_default());
        Ok(Some(Facts { mode, uid, gid, size, device, mtime, target, xattrs }))
    }

    /// The number of the file at `path`, which counts as a reference.
    pub fn hold(&self, path: &[u8]) -> Result<Ino> {
        let mut state = self.0.lock();
        let attr = find(state.forest(), path)?.attr()?;
        Ok(state.hand_out(attr).ino)
    }

    /// Makes sure of a directory. One that is there stays as it is, unless it is empty and this `adopts` it.
    pub fn directory(
        &self,
        path: &[u8],
        facts: &Facts,
        adopts: bool,
        stale: &mut Stale,
    ) -> Result<()> {
        let mut state = self.0.begin(facts.cost()?)?;
        let now = state.now();
        let found = match find(state.forest(), path) {
            Err(Error::NotFound) => None,
            found => Some(found?),
        };
        let Some(found) = found else {
            let (dir, name) = vacancy(&state, path)?;
            let (mut edit, parent) = Edit::of(&mut state, dir)?;
            let ino = edit.new_ino()?;
            let inode = Inode { parent: Some(parent), ..Inode::new(facts.mode, 0, 0, now) };
            facts.store(edit.files_mut(), ino, inode);
            return enter(&mut state, (dir, name), ino, stale);
        };
        let (inode, number) = (stored(found.files, found.ino)?, found.handle(found.ino));
        if !inode.is_dir() {
            return Err(Error::Exists);
        } else if adopts && found.files.entries(found.ino, 0).next().is_none() {
            refuse(&inode, Flags::PROTECTED)?;
            let inherited =
                Vec::from_iter(found.files.xattrs(found.ino).map(|(name, _)| name.to_vec()));
            let (mut edit, ino) = Edit::of(&mut state, number)?;
            for name in inherited.iter().filter(|name| *name != LABEL) {
                edit.files_mut().remove_xattr(ino, name);
            }
            facts.store(edit.files_mut(), ino, Inode { ctime: now, ..inode });
            stale.inodes.push(number);
        }
        Ok(())
    }

    /// Makes a file with no name, for `path`. It counts as a reference, and is gone if it is forgotten so.
    pub fn begin(&self, path: &[u8], facts: &Facts) -> Result<Ino> {
        let mut state = self.0.begin(facts.cost()?)?;
        let (now, (dir, _)) = (state.now(), vacancy(&state, path)?);
        let (mut edit, _) = Edit::of(&mut state, dir)?;
        let inode = Inode { links: 0, ..Inode::new(facts.mode, 0, 0, now) };
        if inode.is_dir() {
            return Err(Error::IsDirectory);
        }
        let ino = edit.new_ino()?;
        facts.store(edit.files_mut(), ino, inode.clone());
        edit.files_mut().set_orphan(ino, true);
        let number = edit.attr(ino, inode)?.ino;
        state.refer(number);
        Ok(number)
    }

    /// Gives a file all of these names, or none.
    pub fn name(&self, file: Ino, paths: &[ByteBuf], stale: &mut Stale) -> Result<()> {
        let mut state = self.0.begin(paths.len() as u64 * ENTRY_COST)?;
        let mut places =
            paths.iter().map(|path| vacancy(&state, path)).collect::<Result<Vec<_>>>()?;
        places.sort_unstable();
        places.dedup();
        let (dataset, _) = state.changeable(file)?;
        for &(dir, _) in &places {
            if state.changeable(dir)?.0 != dataset {
                return Err(Error::CrossesTrees);
            }
        }
        let (mut edit, ino) = Edit::of(&mut state, file)?;
        let inode = edit.inode(ino).map_err(Error::into_stale)?;
        stale.inodes.extend((inode.links > 0).then_some(file));
        let inode = with_more_links(&mut edit, ino, inode, places.len())?;
        edit.files_mut().set_inode(ino, &inode);
        places.into_iter().try_for_each(|place| enter(&mut state, place, ino, stale))
    }

    /// Takes back a name of a file that is still as `facts` say.
    pub fn withdraw(&self, path: &[u8], facts: &Facts, stale: &mut Stale) -> Result<()> {
        if self.look(path)?.is_none_or(|found| found != *facts) {
            return Ok(());
        }
        let state = self.0.lock();
        let (dir, name) = place(state.forest(), path)?;
        let dir = dir.handle(dir.ino);
        drop(state);
        stale.names.push((dir, name.into()));
        Names(self.0).remove(dir, name, false)
    }
}
