//! The tree as the last commit left it: a checkpoint's pages, and the commits after it.

use std::sync::Arc;

use super::packs::Packs;
use super::payload::{Commit, Start, take};
use crate::fs::error::Result;
use crate::fs::log::Tail;
use crate::node::Buffer;
use crate::store::{Data, Pin, Reach, parallel};
use crate::tree::{Loader, Tree};

pub struct Recovered {
    pub tree: Tree,
    pub tail: Tail,
    pub packs: Packs,
    /// Whether commits followed the checkpoint.
    pub replayed: bool,
}

/// `journal` is the payloads of a journal's records, end to end.
pub fn recover(data: &Arc<Data>, objects: Vec<Pin>, mut journal: &[u8]) -> Result<Recovered> {
    let start: Start = take(&mut journal)?;
    let reader = data.clone();
    let loaded = parallel(&**data.runtime(), 4, objects, move |pack| -> Result<_> {
        let mut bytes = Buffer::new(pack.info().len as usize);
        let mut loader = Loader::default();
        reader.read(&pack, 0, &mut bytes, Reach::Exact)?;
        Ok((loader.add(&bytes)?, loader, pack))
    });
    let mut loader = Loader::default();
    let mut packs = Packs::new(data.clone(), start.next_page);
    for result in loaded {
        let (pages, part, pack) = result?;
        loader.absorb(part);
        packs.add(pack, &pages);
    }
    loader.check_next(start.next_page)?;
    let mut tree = Tree::load(&start.roots, loader)?;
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
