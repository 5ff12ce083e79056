//! Building a snapshot in hidden trees. They are committed like any others, so a transfer can resume.

use std::ops::Range;

use super::header::Header;
use super::patch::{apply, lay};
use super::publish::{Published, publish};
use super::standing::{Offer, Standing};
use crate::fs::error::{Error, ReplicaFault, Result};
use crate::fs::ops::datasets::{Datasets, Stale, TREE_COST, names};
use crate::fs::ops::paths::of_directories;
use crate::fs::ops::retention::Keep;
use crate::fs::ops::snapshots::{free_name, take};
use crate::fs::ops::write::{EXTENT_COST, MOST_EXTENTS};
use crate::fs::space::{Admission, ENTRY_COST};
use crate::fs::state::{FsState, stored};
use crate::tree::{
    Anchor, Compression, Dataset, DatasetSettings, Extent, Files, Forest, Guid, Incoming, Ino,
    Item, Kind, Maker, Malformed, Origin, Patch, Position, Record, TreeId,
};

const BAD: Malformed = Malformed("patch");
/// The extents that sharing may make in a stream, and for each item more. Sharing what was shared doubles
/// them, so a few items could otherwise fill the memory.
const SHARED_EXTENTS: (u64, u64) = (1 << 22, 64);

fn remove_family(state: &mut FsState, top: TreeId) -> Result<()> {
    state.add_unknown_garbage();
    let family = state.forest().catalog().family(top);
    family.into_iter().try_for_each(|id| Ok(state.tree_mut().forest.remove(id)?))
}

/// Makes the hidden trees, each a copy of its base, and returns the top.
fn add_trees(state: &mut FsState, header: &Header, base: &[TreeId]) -> Result<TreeId> {
    state.check_tree_ids(2 * header.members.len())?;
    let start =
        |at: Option<u32>| at.map(|at| base.get(at as usize).copied().ok_or(BAD)).transpose();
    let starts = header.members.iter().map(|it| Ok(start(it.base)?)).collect::<Result<Vec<_>>>()?;
    let mut trees: Vec<TreeId> = Vec::new();
    for (member, from) in header.members.iter().zip(starts) {
        let (id, kind) = (state.new_tree_id(), Kind::Incoming(state.new_guid(), None));
        let settings = DatasetSettings { quota: member.quota, ..DatasetSettings::default() };
        let dataset = Dataset { id, guid: member.dataset, slot: id, origin: None, settings };
        let parent = member.parent.map(|(at, stub)| Anchor { tree: trees[at as usize], stub });
        let forest = &mut state.tree_mut().forest;
        forest.add(id, from, &Record { dataset, parent, kind, ..Record::default() })?;
        if from.is_none() {
            forest.edit(id)?.begin(&Default::default());
        }
        state.drop_orphans_of(id)?;
        trees.push(id);
    }
    Ok(trees[0])
}

/// Takes the snapshot `base` again, if only its bookmark is left and the files are still as it had them.
fn revive_base(state: &mut FsState, path: &[u8], base: Option<Guid>) -> Result<()> {
    let standing = Standing::of(state.forest(), path)?;
    let mark = standing.revivable()?.into_iter().find(|it| Some(it.identity) == base);
    let Some((dataset, mark)) = standing.dataset.zip(mark) else { return Ok(()) };
    let (name, now) = (free_name(state.forest(), dataset, &mark.name), state.now());
    let maker = Maker::Sender { identity: mark.identity, arrived: now.seconds };
    take(state, dataset, &name, now, maker)
}

pub struct Receiver<'a> {
    admission: &'a Admission,
    header: Header,
    /// As [`names`] spells it.
    path: Vec<u8>,
    /// The top's GUID. A later transfer to the same path takes the trees over by changing it.
    claim: Guid,
    trees: Vec<TreeId>,
    base: Vec<(TreeId, Guid)>,
    compression: Option<Compression>,
    /// The items that the stream has had so far, and those that the trees had before it.
    seen: u64,
    had: u64,
    shared_extents: u64,
}

impl<'a> Receiver<'a> {
    pub fn offer(admission: &Admission, path: &[u8]) -> Result<Offer> {
        let forest = admission.lock().forest().clone();
        Standing::of(&forest, &names(path)?.join(&b'/'))?.offer()
    }

    /// Drops what an unfinished transfer to `path` has left, and says whether there was one.
    pub fn discard_at(admission: &Admission, path: &[u8]) -> Result<bool> {
        let mut state = admission.begin_regardless(0)?;
        let top = state.forest().catalog().incoming(&names(path)?.join(&b'/')).map(|it| it.0);
        top.map_or(Ok(false), |top| remove_family(&mut state, top).map(|()| true))
    }

    pub fn begin(admission: &'a Admission, path: &[u8], header: Header) -> Result<Receiver<'a>> {
        header.check()?;
        let (path, start) = (names(path)?.join(&b'/'), header.start);
        let mut state = admission.begin(header.members.len() as u64 * TREE_COST)?;
        revive_base(&mut state, &path, start.base)?;
        let (forest, catalog) = (state.forest(), state.forest().catalog());
        let standing = Standing::of(forest, &path)?;
        let base = standing.base_for(&start)?.map(|top| catalog.family(top)).unwrap_or_default();
        let guids =
            base.iter().map(|&id| Ok((id, forest.record(id)?.guid()))).collect::<Result<_>>()?;
        let compression = catalog.inherited(standing.nearest, |it| it.compress);
        let earlier = catalog.incoming(&path).map(|(top, it)| (top, it.position));
        let goes_on = |&(top, at): &(TreeId, Position)| {
            Position { items: start.items, ..at } == start
                && start.items <= at.items
                && catalog.family(top).len() == header.members.len()
        };
        let (top, had) = match earlier.filter(goes_on) {
            Some((top, at)) => (top, at.items),
            None if start.items > 0 => return Err(ReplicaFault::TakenOver.into()),
            None => {
                earlier.map_or(Ok(()), |(top, _)| remove_family(&mut state, top))?;
                (add_trees(&mut state, &header, &base)?, 0)
            }
        };
        let receiver = Receiver {
            admission,
            header,
            path,
            claim: state.new_guid(),
            trees: state.forest().catalog().family(top),
            base: guids,
            compression,
            seen: start.items,
            had,
            shared_extents: 0,
        };
        receiver.describe(&mut state).map(|()| receiver)
    }

    fn describe(&self, state: &mut FsState) -> Result<()> {
        let position = Position { items: self.seen.max(self.had), ..self.header.start };
        let incoming = Incoming { path: self.path.clone(), position };
        let kind = Kind::Incoming(self.claim, Some(incoming.into()));
        let record = Record { kind, ..state.forest().record(self.trees[0])?.clone() };
        Ok(state.tree_mut().forest.describe(self.trees[0], &record)?)
    }

    fn check_claim(&self, forest: &Forest) -> Result<()> {
        let is_own = forest.catalog().get(self.trees[0]).is_some_and(|it| it.guid() == self.claim);
        if is_own { Ok(()) } else { Err(ReplicaFault::TakenOver.into()) }
    }

    fn tree(&self, place: u32) -> Result<TreeId> {
        Ok(*self.trees.get(place as usize).ok_or(BAD)?)
    }

    fn base_files<'f>(&self, forest: &'f Forest, place: u32) -> Result<&'f Files> {
        let &(id, guid) = self.base.get(place as usize).ok_or(BAD)?;
        let is_there = forest.record(id).is_ok_and(|it| it.guid() == guid);
        if is_there { Ok(forest.files(id)?) } else { Err(ReplicaFault::NoBase.into()) }
    }

    fn write(&self, (tree, ino): (TreeId, Ino), mut offset: u64, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let (mut state, len) = self.admission.begin_write(bytes.len(), EXTENT_COST)?;
            self.check_claim(state.forest())?;
            let address = state.append(&bytes[..len], self.compression);
            lay(
                state.tree_mut().forest.edit(tree)?,
                ino,
                Extent { offset, len: len as u64, address },
            )?;
            (offset, bytes) = (offset + len as u64, &bytes[len..]);
        }
        Ok(())
    }

    fn share(&mut self, (tree, ino): (TreeId, Ino), range: Range<u64>, from: Origin) -> Result<()> {
        let len = range.end.checked_sub(range.start).ok_or(BAD)?;
        let (mut at, end) = (from.offset, from.offset.checked_add(len).ok_or(BAD)?);
        let mut most = 1;
        while at < end {
            let mut state = self.admission.begin(most as u64 * EXTENT_COST)?;
            let forest = state.forest();
            self.check_claim(forest)?;
            let source = match from.is_in_base {
                true => self.base_files(forest, from.tree)?.clone(),
                false => forest.files(self.tree(from.tree)?)?.clone(),
            };
            let mut extents = source.extents(from.ino, at);
            for _ in 0..most {
                let extent = extents.next().transpose()?.filter(|it| it.offset <= at).ok_or(BAD)?;
                let offset = range.start + (at - from.offset);
                let extent = Extent { offset, ..extent.clip(&(at..end)) };
                lay(state.tree_mut().forest.edit(tree)?, ino, extent)?;
                at += extent.len;
                self.shared_extents += 1;
                if at == end {
                    break;
                }
            }
            if self.shared_extents
                > SHARED_EXTENTS.0 + self.seen.saturating_mul(SHARED_EXTENTS.1).min(1 << 40)
            {
                return Err(BAD.into());
            }
            most = MOST_EXTENTS.min(4 * most);
        }
        Ok(())
    }

    pub fn apply(&mut self, Item { tree, ino, patch }: &Item) -> Result<()> {
        let file @ (tree, ino) = (self.tree(*tree)?, *ino);
        match patch {
            _ if self.seen < self.had => {}
            Patch::Data(offset, bytes) => self.write(file, *offset, bytes)?,
            Patch::Share(range, from) => self.share(file, range.clone(), *from)?,
            patch => {
                let value = match patch {
                    Patch::Target(value) | Patch::Xattr(_, value) => value.map_or(0, |it| it.len()),
                    _ => 0,
                };
                let mut state = self.admission.begin(ENTRY_COST + value as u64)?;
                self.check_claim(state.forest())?;
                let whole = state.tree_mut();
                apply(whole.forest.edit(tree)?, &mut whole.counters, ino, patch)?;
            }
        }
        self.seen += 1;
        Ok(())
    }

    /// Fails if the new files would exceed a quota by more than `slack`.
    fn check_quota(&self, forest: &Forest, slack: u64) -> Result<()> {
        let standing = Standing::of(forest, &self.path)?;
        let Some(room) = forest.room(standing.nearest) else { return Ok(()) };
        let used = |trees: &[TreeId]| {
            let each = trees.iter().filter_map(|&id| forest.files(id).ok()).map(Files::used);
            each.fold(0, u64::saturating_add)
        };
        let replaced = standing.dataset.map_or(0, |id| used(&forest.catalog().included(id)));
        let growth = used(&self.trees).saturating_sub(replaced);
        if growth <= room.saturating_add(replaced.min(slack)) {
            Ok(())
        } else {
            Err(Error::OverQuota)
        }
    }

    /// Records how far it has come.
    pub fn mark(&self) -> Result<()> {
        let mut state = self.admission.begin_regardless(0)?;
        self.check_claim(state.forest())?;
        // What is to be deleted may come later in the stream.
        self.check_quota(state.forest(), u64::MAX)?;
        self.describe(&mut state)
    }

    fn check_trees(&self, forest: &Forest) -> Result<()> {
        let empty = Files::default();
        for (member, &id) in self.header.members.iter().zip(&self.trees) {
            let before = member.base.map_or(Ok(&empty), |at| self.base_files(forest, at))?;
            forest.files(id)?.check_since(before)?;
            of_directories(
                forest.files(id)?,
                &Vec::from_iter(forest.catalog().children(id).map(|it| it.0)),
            )?;
            if let Some(Anchor { tree, stub }) = forest.record(id)?.parent {
                let files = forest.files(tree)?;
                let is_dir = stored(files, stub).is_ok_and(|it| it.is_dir());
                if !is_dir || files.entries(stub, 0).next().is_some() {
                    return Err(BAD.into());
                }
            }
        }
        Ok(())
    }

    /// Shows the snapshot in one operation, if the stream has had so many `items`, and thins by `keep`.
    pub fn finish(&self, items: u64, keep: Option<&Keep>, is_mounted: bool) -> Result<Published> {
        let forest = self.admission.lock().forest().clone();
        self.check_claim(&forest)?;
        if items != self.seen || items < self.had {
            return Err(BAD.into());
        }
        self.check_trees(&forest)?;
        let standing = Standing::of(&forest, &self.path)?;
        standing.base_for(&self.header.start)?;
        self.check_quota(&forest, 0)?;
        let converts = standing.is_directory;
        drop(forest);
        let stale = if converts {
            Datasets(self.admission).create(&self.path, &[])?
        } else {
            Stale::default()
        };
        let cost =
            self.trees.len() as u64 * TREE_COST + names(&self.path)?.len() as u64 * ENTRY_COST;
        let mut state = self.admission.begin(cost)?;
        self.check_claim(state.forest())?;
        let mut published =
            publish(&mut state, &self.path, (&self.header, &self.trees), keep, is_mounted)?;
        published.stale.extend(stale);
        Ok(published)
    }

    /// Drops the hidden trees, unless they have been shown or taken over.
    pub fn discard(&self) -> Result<()> {
        let mut state = self.admission.begin_regardless(0)?;
        let is_own = self.check_claim(state.forest()).is_ok();
        if is_own { remove_family(&mut state, self.trees[0]) } else { Ok(()) }
    }
}
