//! Making, listing, setting and deleting datasets.

use super::convert::{Contents, convert};
use super::copy::{self, TREE_COST};
use super::place::{find, find_version, names, walk};
use super::settings::DatasetSetting;
use super::stale::Stale;
use crate::fs::error::{DatasetFault, Error, Result};
use crate::fs::ops::flags::refuse;
use crate::fs::ops::names::{NewFile, make_inode};
use crate::fs::ops::paths::of_trees;
use crate::fs::space::{Admission, ENTRY_COST};
use crate::fs::state::{Edit, FsState, View, stored};
use crate::tree::{Anchor, DatasetSettings, Flags, Forest, Ino, Malformed, TreeId};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DatasetInfo {
    /// Empty for the root.
    pub path: Vec<u8>,
    /// With the datasets below.
    pub used: u64,
    pub snapshots: usize,
    pub settings: DatasetSettings,
    /// By its own setting, or by that of one above.
    pub is_read_only: bool,
}

/// How a dataset stands against the quotas on it and above it.
#[derive(Debug, Clone, Copy)]
pub struct Quota {
    pub used: u64,
    pub room: u64,
    /// The least of them.
    pub limit: u64,
}

fn describe(forest: &Forest, id: TreeId, path: Vec<u8>) -> Result<DatasetInfo> {
    Ok(DatasetInfo {
        path,
        used: forest.used(id),
        snapshots: forest.catalog().snapshot_count(id),
        settings: forest.record(id)?.dataset.settings,
        is_read_only: forest.catalog().is_read_only(id),
    })
}

fn set(
    state: &mut FsState,
    id: TreeId,
    base: Option<DatasetSettings>,
    changes: &[DatasetSetting],
) -> Result<()> {
    let mut record = state.forest().record(id)?.clone();
    record.dataset.settings =
        DatasetSetting::apply_all(changes, base.unwrap_or(record.dataset.settings));
    let forest = &mut state.tree_mut().forest;
    forest.describe(id, &record)?;
    forest.gather();
    Ok(())
}

/// Fails unless the entries of `dir`, which is at `path`, may change.
fn check_changeable(forest: &Forest, dir: &View, path: &[&[u8]]) -> Result<()> {
    if forest.catalog().is_read_only(dir.tree) {
        return Err(DatasetFault::ReadOnly.at(&path.join(&b'/')));
    }
    refuse(&stored(dir.files, dir.ino)?, Flags::PROTECTED)
}

/// The part of a path that has yet to be made.
pub struct Missing<'a> {
    dataset: TreeId,
    dir: Ino,
    names: &'a [&'a [u8]],
    pub stale: Stale,
}

impl<'a> Missing<'a> {
    /// `None` if the whole path is there.
    pub fn of(forest: &Forest, names: &'a [&'a [u8]]) -> Result<Option<Missing<'a>>> {
        let dirs = walk(forest, names)?;
        let (there, names) = names.split_at(dirs.len() - 1);
        let (Some(first), dir) = (names.first(), &dirs[there.len()]) else { return Ok(None) };
        check_changeable(forest, dir, there)?;
        Ok(Some(Missing { dataset: dir.tree, dir: dir.ino, names, stale: Stale::name(dir, first) }))
    }

    /// Makes the directories, for the owner of the one that they are in. Returns the last.
    pub fn make(&self, state: &mut FsState) -> Result<Anchor> {
        let now = state.now();
        let mut edit = Edit::of_dataset(state, self.dataset)?;
        let mut dir = self.dir;
        for name in self.names {
            let parent = edit.inode(dir)?;
            let (mode, uid, gid) = (libc::S_IFDIR | 0o777, parent.uid, parent.gid);
            let file = NewFile { mode, umask: 0o022, uid, gid, ..NewFile::default() };
            let (ino, _) = make_inode(&mut edit, dir, &parent, &file, now)?;
            edit.add_entry(dir, name, ino);
            edit.touch_dir(dir, 1, now)?;
            dir = ino;
        }
        Ok(Anchor { tree: self.dataset, stub: dir })
    }
}

/// The directory at `names` and the one that it is in, if it is there and may become a dataset.
fn convertible<'a>(forest: &'a Forest, names: &[&[u8]]) -> Result<Option<(View<'a>, Contents)>> {
    let (dirs, path) = (walk(forest, names)?, names.join(&b'/'));
    let Some(dir) = dirs.get(names.len()) else { return Ok(None) };
    if dir.ino == Ino::ROOT {
        return Err(DatasetFault::Exists.at(&path));
    }
    let parent = dirs[names.len() - 1];
    check_changeable(forest, &parent, &names[..names.len() - 1])?;
    Ok(Some((parent, Contents::of(dir.files, dir.ino, &path)?)))
}

pub struct Datasets<'a>(pub(in crate::fs) &'a Admission);

impl Datasets<'_> {
    /// In order of path.
    pub fn list(&self) -> Result<Vec<DatasetInfo>> {
        let forest = self.0.lock().tree().forest.clone();
        let paths = of_trees(&forest, &forest.catalog().family(TreeId::ROOT))?;
        let all = paths.into_iter().map(|(id, path)| describe(&forest, id, path));
        let mut all = all.collect::<Result<Vec<_>>>()?;
        all.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(all)
    }

    pub fn get(&self, path: &[u8]) -> Result<DatasetInfo> {
        let state = self.0.lock();
        let forest = &state.tree().forest;
        describe(forest, find(forest, path)?, names(path)?.join(&b'/'))
    }

    /// Its top directory.
    pub fn top(&self, path: &[u8]) -> Result<Ino> {
        let state = self.0.lock();
        Ok(View::top(state.forest(), find(state.forest(), path)?)?.handle(Ino::ROOT))
    }

    /// That of the dataset with the file `ino`, if it is under any.
    pub fn quota(&self, ino: Ino) -> Option<Quota> {
        let state = self.0.lock();
        let forest = state.forest();
        let dataset = View::of(forest, ino).ok().filter(|view| view.record.is_live())?.tree;
        let quotas = forest.catalog().lineage(dataset).filter_map(|it| it.1.dataset.settings.quota);
        Some(Quota {
            used: forest.used(dataset),
            room: forest.room(dataset)?,
            limit: quotas.min()?,
        })
    }

    /// Works on a full volume too.
    pub fn set(&self, path: &[u8], changes: &[DatasetSetting]) -> Result<()> {
        let mut state = self.0.begin_regardless(0)?;
        let id = find(state.forest(), path)?;
        set(&mut state, id, None, changes)
    }

    /// Makes a dataset of the directory at `path`, which is made first if need be.
    pub fn create(&self, path: &[u8], settings: &[DatasetSetting]) -> Result<Stale> {
        let names = names(path)?;
        let frozen = self.0.lock().forest().clone();
        let weight = convertible(&frozen, &names)?.map_or(0, |(dir, it)| it.weight(dir.files));
        drop(frozen);
        let mut state = self.0.begin(weight + TREE_COST + names.len() as u64 * ENTRY_COST)?;
        let made = Missing::of(state.forest(), &names)?;
        if let Some(missing) = &made {
            state.check_tree_ids(1)?;
            missing.make(&mut state)?;
        }
        let (parent, contents) = convertible(state.forest(), &names)?.ok_or(Error::NotFound)?;
        let name = names[names.len() - 1];
        let mut stale = made.map_or_else(|| Stale::name(&parent, name), |it| it.stale);
        let known = parent.record.slots().into_iter().flat_map(|slot| state.referred(slot));
        let moved = |&ino: &Ino| View::of(state.forest(), ino).is_ok_and(|it| contents.has(it.ino));
        stale.inodes.extend(known.filter(moved));
        let place = (parent.tree, parent.ino, name);
        let id = convert(&mut state, place, &contents)?;
        set(&mut state, id, None, settings).map(|()| stale)
    }

    /// Makes a writable copy at `path` of what the snapshot `name` holds of the dataset `origin`.
    pub fn clone(
        &self,
        path: &[u8],
        (origin, name): (&[u8], &str),
        settings: &[DatasetSetting],
    ) -> Result<Stale> {
        let names = names(path)?;
        let family = |forest: &Forest| -> Result<Vec<TreeId>> {
            Ok(forest.catalog().family(find_version(forest, find(forest, origin)?, name)?))
        };
        let count = family(self.0.lock().forest())?.len() as u64;
        let mut state = self.0.begin(count * TREE_COST + names.len() as u64 * ENTRY_COST)?;
        let (forest, family) = (state.forest(), family(state.forest())?);
        let missing = Missing::of(forest, &names)?.ok_or_else(|| DatasetFault::Taken.at(path))?;
        let used = family.iter().filter_map(|&id| forest.files(id).ok()).map(|files| files.used());
        if forest.room(missing.dataset).is_some_and(|room| used.fold(0, u64::saturating_add) > room)
        {
            return Err(Error::OverQuota);
        }
        state.check_tree_ids(family.len())?;
        let anchor = missing.make(&mut state)?;
        let id = copy::clone(&mut state, family[0], anchor, false)?;
        set(&mut state, id, Some(DatasetSettings::default()), settings).map(|()| missing.stale)
    }

    /// With `recursive`, also its files, its snapshots and the datasets below. Snapshots of those above keep it.
    pub fn delete(&self, path: &[u8], recursive: bool) -> Result<Stale> {
        let mut state = self.0.begin_regardless(0)?;
        let (forest, catalog, now) = (state.forest(), state.forest().catalog(), state.now());
        let (id, names) = (find(forest, path)?, names(path)?);
        let Some((name, above)) = names.split_last() else {
            return Err(DatasetFault::Root.at(path));
        };
        let parent = walk(forest, above)?.pop().ok_or(Error::NotFound)?;
        check_changeable(forest, &parent, above)?;
        let has_files = forest.files(id)?.entries(Ino::ROOT, 0).next().is_some();
        if !recursive && (has_files || catalog.snapshot_count(id) > 0) {
            return Err(DatasetFault::NotEmpty.at(path));
        }
        let entry = parent.files.entry(parent.ino, name)?.ok_or(Malformed("directory"))?;
        let mut stale = Stale::name(&parent, name);
        let mut trees = Vec::new();
        for dataset in catalog.family(id) {
            let slots = forest.record(dataset)?.slots();
            stale.inodes.extend(slots.into_iter().flat_map(|slot| state.referred(slot)));
            stale.inodes.push(View::top(forest, dataset)?.handle(Ino::ROOT));
            trees.extend(catalog.belongings(dataset));
        }
        let whole = names.join(&b'/');
        let is_within = |path: &[u8]| {
            path.strip_prefix(&*whole).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
        };
        let unfinished = catalog.all_incoming().filter(|(_, it)| is_within(&it.path));
        trees.extend(unfinished.flat_map(|(top, _)| catalog.family(top)));
        let (dataset, dir) = (parent.tree, parent.ino);
        trees.into_iter().try_for_each(|tree| state.tree_mut().forest.remove(tree))?;
        state.add_unknown_garbage();
        let mut edit = Edit::of_dataset(&mut state, dataset)?;
        edit.files_mut().remove_entry(dir, entry);
        edit.files_mut().remove_inode(entry.ino);
        edit.touch_dir(dir, -1, now).map(|()| stale)
    }
}
