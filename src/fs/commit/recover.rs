//! The tree as the last commit left it: a checkpoint's pages, and the commits after it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::packs::Packs;
use super::payload::{Commit, Start, take};
use crate::fs::error::Result;
use crate::fs::log::Tail;
use crate::node::{Buffer, ObjectId, WriterId};
use crate::store::{Pin, ReadAhead, Store, parallel};
use crate::tree::{Loader, PageId, StoredRoots, Tree};

/// Packs that are read side by side before their pages are taken in.
const AT_ONCE: usize = 64;

pub struct Recovered {
    pub tree: Tree,
    pub tail: Tail,
    pub packs: Packs,
    /// Whether commits followed the checkpoint.
    pub replayed: bool,
}

/// The pages of a checkpoint. A reader keeps them, and reads only the new packs of the same writer's next.
#[derive(Default)]
pub struct Loaded {
    writer: WriterId,
    loader: Loader,
    packs: HashMap<ObjectId, Vec<PageId>>,
}

impl Loaded {
    /// Another writer may have given the same ids to other pages.
    pub fn of_writer(self, writer: WriterId) -> Loaded {
        if self.writer == writer { self } else { Loaded { writer, ..Loaded::default() } }
    }

    pub fn is_empty(&self) -> bool {
        self.packs.is_empty()
    }

    /// Forgets the pages of packs that are gone, unless they have moved to `new` ones.
    fn keep_only(&mut self, wanted: &HashSet<ObjectId>, new: &[ObjectId]) {
        let gone: Vec<_> = self.packs.extract_if(|id, _| !wanted.contains(id)).collect();
        if !gone.is_empty() {
            let moved: HashSet<&PageId> = new.iter().flat_map(|id| &self.packs[id]).collect();
            let dead = gone.iter().flat_map(|(_, pages)| pages).filter(|it| !moved.contains(it));
            dead.for_each(|&page| self.loader.forget(page));
        }
    }
}

/// `journal` is the payloads of a journal's records, end to end.
pub fn recover(
    store: &Arc<Store>,
    mut objects: Vec<Pin>,
    mut journal: &[u8],
    loaded: &mut Loaded,
) -> Result<Recovered> {
    let roots;
    (roots, journal) = StoredRoots::take(journal)?;
    let start: Start = take(&mut journal)?;
    let next_page = Loader::default().check_next(start.next_page)?;
    let wanted = objects.iter().map(|pack| pack.info().id).collect();
    objects.retain(|pack| !loaded.packs.contains_key(&pack.info().id));
    let mut packs = Packs::new(store.clone(), next_page);
    for some in objects.chunks(AT_ONCE) {
        let store_of_task = store.clone();
        let read = parallel(&**store.runtime(), 4, some.to_vec(), move |pack| -> Result<_> {
            let mut bytes = Buffer::new(pack.info().len as usize);
            let mut part = Loader::default();
            store_of_task.reader().read(&pack, 0, &mut bytes, ReadAhead::Exact)?;
            let pages = part.add(&bytes)?;
            part.check_next(next_page)?;
            Ok((pages, part, pack))
        });
        for result in read {
            let (pages, part, pack) = result?;
            loaded.loader.absorb(part);
            loaded.packs.insert(pack.info().id, pages.iter().map(|&(page, _)| page).collect());
            if !store.settings().read_only {
                packs.add(pack, &pages);
            }
        }
    }
    loaded.keep_only(&wanted, &Vec::from_iter(objects.iter().map(|pack| pack.info().id)));
    let mut tree = Tree::load(&roots, &mut loaded.loader)?;
    if !store.settings().read_only {
        *loaded = Loaded::default();
    }
    let mut tail = Tail::default();
    tail.extend(start.tail)?;
    let replayed = !journal.is_empty();
    while !journal.is_empty() {
        let commit: Commit = take(&mut journal)?;
        tree.replay(&commit.changes)?;
        tail.extend(commit.tail)?;
    }
    Ok(Recovered { tree, tail, packs, replayed })
}
