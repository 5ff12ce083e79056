//! Pages as a checkpoint stores them. A parent names its children by id, not by place, so a page
//! can move to another pack without a change to any other.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use super::leaf::Leaf;
use super::map::{Body, Branch, Page};
use super::{Malformed, Result};

/// Enough for more entries than memory holds.
const MAX_HEIGHT: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PageId(pub(super) u64);

#[derive(Serialize, Deserialize)]
enum Stored<'a> {
    Leaf(#[serde(borrow)] &'a Bytes),
    /// The first child, then each further child after the key that bounds it below.
    Branch(PageId, Vec<(&'a Bytes, PageId)>),
}

impl Page {
    /// Appends the page to a pack. It and its children must have been numbered.
    pub fn encode(&self, pack: &mut Vec<u8>) {
        let entries;
        let stored = match &self.body {
            Body::Leaf(leaf) => {
                entries = leaf.encode();
                Stored::Leaf(Bytes::new(&entries))
            }
            Body::Branch(Branch { keys, children }) => {
                let rest = keys
                    .iter()
                    .zip(&children[1..])
                    .map(|(key, child)| (Bytes::new(key), child.id()));
                Stored::Branch(children[0].id(), rest.collect())
            }
        };
        *pack = postcard::to_extend(&(self.id(), stored), std::mem::take(pack))
            .expect("pages have known lengths");
    }

    /// The least or the greatest key below this page.
    pub(super) fn edge(&self, last: bool) -> Option<&[u8]> {
        let pick = |len: usize| len.checked_sub(1).map(|end| if last { end } else { 0 });
        match &self.body {
            Body::Leaf(leaf) => Some(leaf.entry(pick(leaf.len())?).0),
            Body::Branch(branch) => branch.children[pick(branch.children.len())?].edge(last),
        }
    }

    pub(super) fn height(&self) -> usize {
        match &self.body {
            Body::Leaf(_) => 0,
            Body::Branch(branch) => 1 + branch.children[0].height(),
        }
    }
}

enum Slot {
    Unlinked { keys: Vec<Box<[u8]>>, children: Vec<PageId> },
    Linked(Arc<Page>),
}

/// Collects the pages of a checkpoint's packs, then links them into maps.
#[derive(Default)]
pub struct Loader {
    pages: HashMap<PageId, Slot>,
}

impl Loader {
    /// Takes in one pack, and returns the id and weight of each page in it.
    pub fn add(&mut self, mut pack: &[u8]) -> Result<Vec<(PageId, usize)>> {
        let mut added = Vec::new();
        // No page has id 0, so a zero byte starts the padding.
        while pack.first().is_some_and(|&byte| byte != 0) {
            let before = pack.len();
            let id = take(&mut pack)?;
            let stored = take(&mut pack)?;
            let (slot, weight) = match stored {
                Stored::Leaf(entries) => {
                    let page = Page::new(id, Body::Leaf(Leaf::decode(entries)?));
                    let weight = page.weight();
                    (Slot::Linked(Arc::new(page)), weight)
                }
                Stored::Branch(first, rest) => {
                    let keys = rest.iter().map(|(key, _)| key[..].into()).collect();
                    let children =
                        [first].into_iter().chain(rest.iter().map(|&(_, child)| child)).collect();
                    (Slot::Unlinked { keys, children }, before - pack.len())
                }
            };
            self.pages.insert(id, slot);
            added.push((id, weight));
        }
        Ok(added)
    }

    /// Checks the stored id of the next page to be made.
    pub fn check_next(&self, next: u64) -> Result<u64> {
        let sane = (1..1 << 63).contains(&next) && self.pages.keys().all(|id| id.0 < next);
        sane.then_some(next).ok_or(Malformed("page counter"))
    }

    /// Takes in what another loader has collected, so that packs can be read side by side.
    /// A page that it has already stays, so that its parents go on sharing it.
    pub fn absorb(&mut self, other: Loader) {
        for (id, slot) in other.pages {
            self.pages.entry(id).or_insert(slot);
        }
    }

    pub fn forget(&mut self, page: PageId) {
        self.pages.remove(&page);
    }

    pub(super) fn link(&mut self, root: PageId) -> Result<Arc<Page>> {
        self.link_at(root, 0)
    }

    fn link_at(&mut self, id: PageId, depth: usize) -> Result<Arc<Page>> {
        const BAD: Malformed = Malformed("branch page");
        // A page is out of the table while its children are linked, so a cycle finds it missing.
        let page = match self.pages.remove(&id).filter(|_| depth <= MAX_HEIGHT).ok_or(BAD)? {
            Slot::Linked(page) => page,
            Slot::Unlinked { keys, children } => {
                let children: Vec<_> = children
                    .into_iter()
                    .map(|child| self.link_at(child, depth + 1))
                    .collect::<Result<_>>()?;
                let ordered = keys.iter().zip(children.windows(2)).all(|(key, pair)| {
                    pair[0].height() == pair[1].height()
                        && pair[0].edge(true).is_some_and(|below| *below < **key)
                        && pair[1].edge(false).is_some_and(|above| **key <= *above)
                });
                if !ordered || keys.is_empty() {
                    return Err(BAD);
                }
                Arc::new(Page::new(id, Body::Branch(Branch { keys, children })))
            }
        };
        self.pages.insert(id, Slot::Linked(page.clone()));
        Ok(page)
    }
}

fn take<'a, T: Deserialize<'a>>(pack: &mut &'a [u8]) -> Result<T> {
    let (value, rest) = postcard::take_from_bytes(pack).map_err(|_| Malformed("pack"))?;
    *pack = rest;
    Ok(value)
}
