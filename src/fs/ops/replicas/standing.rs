//! What is at the place that a replica is to go to, and which streams it can take with nothing lost. Pure.

use serde::{Deserialize, Serialize};

use crate::fs::error::{DatasetFault, Error, ReplicaFault, Result};
use crate::fs::ops::datasets::{Missing, names, walk};
use crate::tree::{Bookmark, Forest, Guid, Ino, Maker, Position, TreeId};

/// What a receiver tells a sender.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Offer {
    /// The identities of its snapshots, the oldest first, each with whether its files are still as that has them.
    pub snapshots: Vec<(Guid, bool)>,
    /// Whether they are as it last received them. A stream may then start from any snapshot.
    pub is_as_received: bool,
    /// Whether a stream may start from nothing.
    pub is_empty: bool,
    pub unfinished: Option<Position>,
}

/// Whether a dataset and those below it are as the snapshot `top` has them.
fn is_unchanged(forest: &Forest, dataset: TreeId, top: TreeId) -> Result<bool> {
    let (live, frozen) = (forest.catalog().included(dataset), forest.catalog().family(top));
    if live.len() != frozen.len() {
        return Ok(false);
    }
    for (live, frozen) in live.into_iter().zip(frozen) {
        let [live, frozen] = [live, frozen].map(|id| forest.files(id)?.without_orphans());
        if live?.changes(&frozen?).next().is_some() {
            return Ok(false);
        }
    }
    Ok(true)
}

pub struct Standing<'a> {
    forest: &'a Forest,
    path: &'a [u8],
    /// The dataset at the path, or else the one that the path lies in.
    pub nearest: TreeId,
    pub dataset: Option<TreeId>,
    /// Whether a plain directory is there.
    pub is_directory: bool,
    has_files: bool,
}

impl<'a> Standing<'a> {
    pub fn of(forest: &'a Forest, path: &'a [u8]) -> Result<Standing<'a>> {
        let names = names(path)?;
        let last = walk(forest, &names)?.pop().ok_or(Error::NotFound)?;
        let exists = Missing::of(forest, &names)?.is_none();
        Ok(Standing {
            forest,
            path,
            nearest: last.tree,
            dataset: (exists && last.ino == Ino::ROOT).then_some(last.tree),
            is_directory: exists && last.ino != Ino::ROOT,
            has_files: exists && last.files.entries(last.ino, 0).next().is_some(),
        })
    }

    fn snapshots(&self) -> impl Iterator<Item = (TreeId, &'a Maker)> {
        let all = self.dataset.into_iter().flat_map(|id| self.forest.catalog().snapshots(id));
        all.map(|(id, snapshot)| (id, &snapshot.maker))
    }

    fn last_received(&self) -> Option<TreeId> {
        self.snapshots().filter(|it| matches!(it.1, Maker::Sender { .. })).last().map(|it| it.0)
    }

    fn is_empty(&self) -> bool {
        !self.has_files && self.last_received().is_none()
    }

    pub fn is_as(&self, top: Option<TreeId>) -> Result<bool> {
        self.dataset.zip(top).map_or(Ok(false), |(live, top)| is_unchanged(self.forest, live, top))
    }

    fn find(&self, identity: Guid) -> Option<TreeId> {
        let has_it =
            |&id: &TreeId| self.forest.record(id).is_ok_and(|it| it.identity() == identity);
        self.snapshots().map(|(id, _)| id).find(has_it)
    }

    /// The bookmarks whose snapshots are gone, and have the files as they are now.
    pub fn revivable(&self) -> Result<Vec<&'a Bookmark>> {
        let mut marks = Vec::new();
        for (top, mark) in
            self.dataset.into_iter().flat_map(|id| self.forest.catalog().bookmarks(id))
        {
            if self.find(mark.identity).is_none() && self.is_as(Some(top))? {
                marks.push(mark);
            }
        }
        Ok(marks)
    }

    pub fn offer(&self) -> Result<Offer> {
        let mut snapshots = Vec::new();
        for (id, _) in self.snapshots() {
            snapshots.push((self.forest.record(id)?.identity(), self.is_as(Some(id))?));
        }
        snapshots.extend(self.revivable()?.into_iter().map(|mark| (mark.identity, true)));
        let unfinished = self.forest.catalog().incoming(self.path).map(|(_, it)| it.position);
        let is_as_received = self.is_as(self.last_received())?;
        Ok(Offer { snapshots, is_as_received, is_empty: self.is_empty(), unfinished })
    }

    /// Fails unless a stream can be taken, and returns the top of its base. Only files that are as they were
    /// last received, or as the sender has had them too, may be replaced.
    pub fn base_for(&self, stream: &Position) -> Result<Option<TreeId>> {
        let base = stream.base.map(|it| self.find(it).ok_or(ReplicaFault::NoBase)).transpose()?;
        let mut above =
            self.forest.catalog().lineage(self.nearest).skip(usize::from(self.dataset.is_some()));
        if base.is_none()
            && above.next().is_some_and(|(id, _)| self.forest.catalog().is_read_only(id))
        {
            return Err(DatasetFault::ReadOnly.at(self.path));
        }
        let fault = match base {
            _ if self.find(stream.snapshot).is_some() => ReplicaFault::HasIt,
            None if !self.is_empty() => ReplicaFault::NotEmpty,
            Some(_) if !self.is_as(base)? && !self.is_as(self.last_received())? => {
                ReplicaFault::Diverged
            }
            _ => return Ok(base),
        };
        Err(fault.into())
    }
}
