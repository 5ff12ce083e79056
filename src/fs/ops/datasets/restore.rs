//! Giving a dataset the files of a snapshot.
//!
//! The datasets below go back with it, if the snapshot holds them and they are neither read-only nor
//! out of snapshots. The others stay as they are, at the paths that they have.

use std::collections::{BTreeMap, BTreeSet};

use super::copy;
use super::stale::Stale;
use crate::fs::error::Result;
use crate::fs::ops::limits::MAX_NAME;
use crate::fs::ops::paths::{join, of_directories, of_trees};
use crate::fs::state::{Edit, FsState, View, is_top, stored};
use crate::tree::{Anchor, Files, Forest, Ino, Inode, Malformed, Record, TreeId};

#[derive(Debug, Default)]
pub struct Restored {
    /// The snapshot that keeps the state before.
    pub kept: Option<String>,
    /// The new paths, from the volume's root, of what the snapshot has in the place of a dataset that stays.
    pub set_aside: Vec<Vec<u8>>,
    pub stale: Stale,
}

/// Renames an entry of `dir` to a name that is free, and returns that.
fn set_aside(edit: &mut Edit, dir: Ino, name: &[u8]) -> Result<Vec<u8>> {
    let entry = edit.files().entry(dir, name)?.ok_or(Malformed("directory"))?;
    let mut count = 1;
    loop {
        let suffix = if count == 1 { ".restored".into() } else { format!(".restored{count}") };
        let free = [&name[..name.len().min(MAX_NAME - suffix.len())], suffix.as_bytes()].concat();
        if edit.files().entry(dir, &free)?.is_none() {
            edit.files_mut().remove_entry(dir, entry);
            edit.add_entry(dir, &free, entry.ino);
            return Ok(free);
        }
        count += 1;
    }
}

/// Makes sure of an empty directory at `path`, and returns it. What is missing is made as it is in
/// `before`, and what is in the way is added to `aside`.
fn make_stub(
    edit: &mut Edit,
    before: &Files,
    path: &[u8],
    aside: &mut Vec<Vec<u8>>,
) -> Result<Ino> {
    let names = Vec::from_iter(path.split(|&byte| byte == b'/'));
    let (mut dir, mut model) = (Ino::ROOT, Ino::ROOT);
    for (at, name) in names.iter().enumerate() {
        model = before.entry(model, name)?.ok_or(Malformed("directory"))?.ino;
        if let Some(ino) = edit.files().entry(dir, name)?.map(|entry| entry.ino) {
            let may_stay = at + 1 < names.len() || edit.files().entries(ino, 0).next().is_none();
            if edit.inode(ino)?.is_dir() && !edit.is_stub(ino) && may_stay {
                dir = ino;
                continue;
            }
            aside.push(join(&names[..at].join(&b'/'), &set_aside(edit, dir, name)?));
        }
        let is_free = edit.files().inode(model)?.is_none();
        let (ino, now) = (if is_free { model } else { edit.new_ino()? }, edit.state.now());
        let inode = Inode { links: 2, parent: Some(dir), ..stored(before, model)? };
        edit.files_mut().set_inode(ino, &inode);
        before.xattrs(model).for_each(|(name, value)| edit.files_mut().set_xattr(ino, name, value));
        edit.add_entry(dir, name, ino);
        edit.touch_dir(dir, 1, now)?;
        dir = ino;
    }
    Ok(dir)
}

fn hang(state: &mut FsState, id: TreeId, parent: Option<Anchor>) -> Result<()> {
    let record = Record { parent, ..state.forest().record(id)?.clone() };
    Ok(state.tree_mut().forest.describe(id, &record)?)
}

/// What becomes of the datasets below.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Below {
    /// As the top of this file says.
    Stay,
    /// As in a replica: read-only ones go back too. One that the snapshot lacks goes, unless it is out of snapshots.
    Follow,
}

/// One dataset, and the frozen tree that it goes back to.
type Step = (TreeId, TreeId);

/// A restore that is under way, or is done and has yet to tell what the kernel must forget.
pub struct Restore {
    before: Forest,
    below: Below,
    /// The datasets that have got other files.
    changed: Vec<TreeId>,
    /// The files in those that the kernel may know.
    known: BTreeSet<Ino>,
    /// Each with the dataset that it is in.
    aside: Vec<(TreeId, Vec<u8>)>,
}

/// The directories that are above any of `paths` in both versions. If the kernel forgot one of them, it
/// would unmount all that is mounted below.
fn above_in_both(old: &Files, new: &Files, paths: &[Vec<u8>]) -> Result<BTreeSet<Ino>> {
    let mut found = BTreeSet::new();
    for path in paths {
        let mut dir = Ino::ROOT;
        for name in path.split(|&byte| byte == b'/') {
            found.extend((dir != Ino::ROOT).then_some(dir));
            let ino = |files: &Files| files.entry(dir, name).map(|it| it.map(|entry| entry.ino));
            let Some((was, _)) = ino(old)?.zip(ino(new)?).filter(|(was, is)| was == is) else {
                break;
            };
            dir = was;
        }
    }
    Ok(found)
}

impl Restore {
    /// Gives the files of a dataset new numbers, but for the directories above the datasets at `paths`.
    fn renumber(&mut self, state: &mut FsState, id: TreeId, paths: &[Vec<u8>]) -> Result<()> {
        let mut record = state.forest().record(id)?.clone();
        self.known.extend(record.slots().into_iter().flat_map(|slot| state.referred(slot)));
        self.changed.push(id);
        let above = above_in_both(self.before.files(id)?, state.forest().files(id)?, paths)?;
        record.pinned = above.into_iter().map(|dir| (dir, record.slot_of(dir))).collect();
        record.dataset.slot = state.new_tree_id();
        Ok(state.tree_mut().forest.describe(id, &record)?)
    }

    /// Restores one dataset, and returns those below it that go back too.
    fn step(
        &mut self,
        state: &mut FsState,
        (id, source): Step,
        is_mounted: bool,
    ) -> Result<Vec<Step>> {
        let (stubs, children): (Vec<Ino>, Vec<TreeId>) =
            self.before.catalog().children(id).map(|it| (it.0, it.1)).unzip();
        let paths = of_directories(self.before.files(id)?, &stubs)?;
        let differs = !self.before.files(id)?.is_same(self.before.files(source)?);
        if differs {
            state.tree_mut().forest.replace(id, source)?;
            state.drop_orphans_of(id)?;
        }
        children.iter().try_for_each(|&child| hang(state, child, None))?;
        let catalog = self.before.catalog();
        let mut staying = BTreeMap::new();
        for (child, path) in children.into_iter().zip(&paths) {
            staying.insert(self.before.record(child)?.dataset.guid, (child, path));
        }
        let mut next = Vec::new();
        for (stub, member, record) in catalog.children(source) {
            let (anchor, guid) = (Anchor { tree: id, stub }, record.dataset.guid);
            let Some(&(child, _)) = staying.get(&guid) else {
                copy::clone(state, member, anchor, true)?;
                continue;
            };
            if !self.before.record(child)?.dataset.settings.is_excluded
                && (self.below == Below::Follow || !catalog.is_read_only(child))
            {
                hang(state, child, Some(anchor))?;
                next.push((child, member));
                staying.remove(&guid);
            }
        }
        for (child, path) in staying.into_values() {
            let is_excluded = self.before.record(child)?.dataset.settings.is_excluded;
            if self.below == Below::Follow && !is_excluded {
                for dataset in catalog.family(child) {
                    let slots = self.before.record(dataset)?.slots();
                    self.known.extend(slots.into_iter().flat_map(|slot| state.referred(slot)));
                    catalog
                        .belongings(dataset)
                        .into_iter()
                        .try_for_each(|id| state.tree_mut().forest.remove(id))?;
                }
                continue;
            }
            let mut aside = Vec::new();
            let stub = make_stub(
                &mut Edit::of_dataset(state, id)?,
                self.before.files(id)?,
                path,
                &mut aside,
            )?;
            hang(state, child, Some(Anchor { tree: id, stub }))?;
            self.aside.extend(aside.into_iter().map(|path| (id, path)));
        }
        if differs && is_mounted {
            self.renumber(state, id, &paths)?;
        }
        Ok(next)
    }

    /// The names in a directory that keeps its number which the kernel may have wrong.
    fn stale_names(&self, old: &View, new: &View, dir: Ino) -> Result<Vec<Vec<u8>>> {
        let number = |tree: &View, ino| tree.follow(ino).map(|it| it.handle(it.ino));
        let mut names = Vec::new();
        for entry in old.files.entries(dir, 0) {
            let entry = entry?;
            let was = number(old, entry.ino)?;
            if self.known.contains(&was) || is_top(was) {
                let now = new.files.entry(dir, entry.name)?.map(|it| number(new, it.ino));
                names.extend((now.transpose()? != Some(was)).then(|| entry.name.into()));
            }
        }
        // The kernel also remembers that a name is absent.
        for entry in new.files.entries(dir, 0) {
            let name = entry?.name;
            names.extend(old.files.entry(dir, name)?.is_none().then(|| name.into()));
        }
        Ok(names)
    }

    /// The kernel forgets all that is below a name with it.
    pub fn finish(self, after: &Forest, kept: Option<String>) -> Result<Restored> {
        let mut stale = Stale::default();
        for &id in &self.changed {
            let (old, new) = (View::top(&self.before, id)?, View::top(after, id)?);
            for &dir in new.record.pinned.keys().chain([&Ino::ROOT]) {
                let names = self.stale_names(&old, &new, dir)?;
                stale.names.extend(names.into_iter().map(|name| (new.handle(dir), name)));
            }
            stale.inodes.push(new.handle(Ino::ROOT));
        }
        stale.inodes.extend(self.known);
        let mut set_aside = Vec::new();
        for (id, path) in self.aside {
            let mut line = Vec::from_iter(after.catalog().lineage(id).map(|(id, _)| id));
            line.reverse();
            set_aside.extend(of_trees(after, &line)?.get(&id).map(|top| join(top, &path)));
        }
        Ok(Restored { kept, set_aside, stale })
    }
}

/// Gives `dataset` the files of the frozen tree `source`. If the volume `is_mounted`, they get new numbers.
pub fn restore(
    state: &mut FsState,
    dataset: TreeId,
    source: TreeId,
    (below, is_mounted): (Below, bool),
) -> Result<Restore> {
    let (changed, known, aside) = Default::default();
    let mut restore = Restore { before: state.forest().clone(), below, changed, known, aside };
    let mut steps = vec![(dataset, source)];
    while let Some(step) = steps.pop() {
        steps.extend(restore.step(state, step, is_mounted)?);
    }
    state.add_unknown_garbage();
    Ok(restore)
}
