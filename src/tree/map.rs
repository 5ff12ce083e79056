//! A copy-on-write B+tree of byte keys and values. A clone shares every page until one side writes.
//!
//! Only the root may be empty, and all leaves are equally deep. A page loses its id when it
//! changes, and so do the pages above it, so a page that has an id is unchanged all the way down.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::leaf::{LEAF_BYTES, Leaf};
use super::pages::PageId;

const BRANCH_CHILDREN: usize = 64;

#[derive(Clone, Default)]
pub struct Map {
    pub(super) root: Arc<Page>,
}

pub struct Page {
    /// Zero until a checkpoint numbers the page.
    id: AtomicU64,
    pub(super) body: Body,
}

#[derive(Clone)]
pub(super) enum Body {
    Leaf(Leaf),
    Branch(Branch),
}

/// `keys[i]` is above every key of `children[i]`, and at most the least of `children[i + 1]`.
#[derive(Clone)]
pub(super) struct Branch {
    pub keys: Vec<Box<[u8]>>,
    pub children: Vec<Arc<Page>>,
}

impl Default for Page {
    fn default() -> Self {
        Page::new(PageId(0), Body::Leaf(Leaf::default()))
    }
}

impl Clone for Page {
    fn clone(&self) -> Self {
        Page::new(PageId(0), self.body.clone())
    }
}

impl Page {
    pub(super) fn new(id: PageId, body: Body) -> Page {
        Page { id: AtomicU64::new(id.0), body }
    }

    pub fn id(&self) -> PageId {
        PageId(self.id.load(Ordering::Relaxed))
    }

    /// Takes the next id if the page has none, and says whether it did.
    pub(super) fn number(&self, next: &mut u64) -> bool {
        let is_new = self.id() == PageId(0);
        if is_new {
            self.id.store(*next, Ordering::Relaxed);
            *next += 1;
        }
        is_new
    }

    pub(super) fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Page) -> bool) {
        if visit(self)
            && let Body::Branch(branch) = &self.body
        {
            branch.children.iter().for_each(|child| child.walk(visit));
        }
    }

    /// Roughly what the page takes in a pack, erring high.
    pub fn weight(&self) -> usize {
        16 + match &self.body {
            Body::Leaf(leaf) => leaf.bytes() + leaf.len(),
            Body::Branch(branch) => branch.keys.iter().map(|key| key.len() + 8).sum(),
        }
    }

    fn too_large(&self) -> bool {
        match &self.body {
            Body::Leaf(leaf) => leaf.len() > 1 && leaf.bytes() > LEAF_BYTES,
            Body::Branch(branch) => branch.children.len() > BRANCH_CHILDREN,
        }
    }

    fn too_small(&self) -> bool {
        match &self.body {
            Body::Leaf(leaf) => leaf.bytes() < LEAF_BYTES / 4,
            Body::Branch(branch) => branch.children.len() < BRANCH_CHILDREN / 4,
        }
    }
}

fn edit(page: &mut Arc<Page>) -> &mut Body {
    let page = Arc::make_mut(page);
    *page.id.get_mut() = 0;
    &mut page.body
}

impl Branch {
    fn find(&self, key: &[u8]) -> usize {
        self.keys.partition_point(|bound| **bound <= *key)
    }

    /// Splits the child at `index` until no part of it is too large.
    fn split(&mut self, index: usize) {
        if !self.children[index].too_large() {
            return;
        }
        let (key, upper) = match edit(&mut self.children[index]) {
            Body::Leaf(leaf) => {
                let upper = leaf.split();
                (upper.entry(0).0.into(), Body::Leaf(upper))
            }
            Body::Branch(branch) => {
                let half = branch.children.len() / 2;
                let upper = Branch {
                    keys: branch.keys.split_off(half),
                    children: branch.children.split_off(half),
                };
                (branch.keys.remove(half - 1), Body::Branch(upper))
            }
        };
        self.keys.insert(index, key);
        self.children.insert(index + 1, Arc::new(Page::new(PageId(0), upper)));
        self.split(index + 1);
        self.split(index);
    }

    /// Joins the children at `index` and `index + 1`.
    fn join(&mut self, index: usize) {
        let key = self.keys.remove(index);
        let upper = self.children.remove(index + 1);
        match (edit(&mut self.children[index]), &upper.body) {
            (Body::Leaf(lower), Body::Leaf(upper)) => lower.append(upper),
            (Body::Branch(lower), Body::Branch(upper)) => {
                lower.keys.extend([key].into_iter().chain(upper.keys.iter().cloned()));
                lower.children.extend(upper.children.iter().cloned());
            }
            _ => unreachable!("all leaves are equally deep"),
        }
    }
}

/// What changing `page` adds to the next checkpoint: all of it, if a pack or a snapshot has it too.
fn cost_of_editing(page: &Arc<Page>) -> usize {
    if page.id() != PageId(0) || Arc::strong_count(page) > 1 { page.weight() } else { 0 }
}

/// Puts `value`, or removes the key if there is none. Returns what that adds to the next checkpoint.
fn change(page: &mut Arc<Page>, key: &[u8], value: Option<&[u8]>) -> usize {
    let mut cost = cost_of_editing(page);
    match (edit(page), value) {
        (Body::Leaf(leaf), Some(value)) => {
            let before = leaf.bytes();
            leaf.put(key, value);
            cost += leaf.bytes().saturating_sub(before);
        }
        (Body::Leaf(leaf), None) => leaf.remove(key),
        (Body::Branch(branch), _) => {
            let mut index = branch.find(key);
            cost += change(&mut branch.children[index], key, value);
            if value.is_none() && branch.children[index].too_small() && branch.children.len() > 1 {
                index = index.saturating_sub(1);
                cost += branch.children[index..][..2].iter().map(cost_of_editing).sum::<usize>();
                branch.join(index);
            }
            branch.split(index);
        }
    }
    cost
}

/// Moves the subtrees between the paths to `first` and to `last` to `removed`, which may leave branches
/// on those paths with a single child. Returns what that adds to the next checkpoint.
fn prune(page: &mut Arc<Page>, first: &[u8], last: &[u8], removed: &mut Vec<Arc<Page>>) -> usize {
    let mut cost = cost_of_editing(page);
    let Body::Branch(branch) = edit(page) else { return cost };
    let (low, high) = (branch.find(first), branch.find(last));
    if low < high {
        removed.extend(branch.children.drain(low + 1..high));
        branch.keys.drain(low..high - 1);
        cost += prune(&mut branch.children[low + 1], first, last, removed);
    }
    cost + prune(&mut branch.children[low], first, last, removed)
}

impl Map {
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        let mut page = &*self.root;
        loop {
            match &page.body {
                Body::Leaf(leaf) => return leaf.search(key).ok().map(|index| leaf.entry(index).1),
                Body::Branch(branch) => page = &branch.children[branch.find(key)],
            }
        }
    }

    /// Returns about how many bytes of pages that adds to the next checkpoint.
    pub fn put(&mut self, key: &[u8], value: &[u8]) -> usize {
        let cost = change(&mut self.root, key, Some(value));
        self.fit_root();
        cost
    }

    /// Returns the same as [`Map::put`].
    pub fn remove(&mut self, key: &[u8]) -> usize {
        let cost = change(&mut self.root, key, None);
        self.fit_root();
        cost
    }

    /// Removes the keys from `first` to `last`, in a time that does not grow with their number. Freeing
    /// their pages does, so most of those go to `removed`. Returns the same as [`Map::put`].
    pub fn remove_range(
        &mut self,
        first: &[u8],
        last: &[u8],
        removed: &mut Vec<Arc<Page>>,
    ) -> usize {
        let mut cost = prune(&mut self.root, first, last, removed);
        // A removal joins the small pages on its path, wherever they have a sibling. So each round
        // mends at least the highest branch that has a single child.
        for _ in 0..=self.root.height() {
            cost += self.remove(first) + self.remove(last);
        }
        let rest = self.from(first).map(|(key, _)| key).take_while(|key| *key <= last);
        for key in Vec::from_iter(rest.map(<[u8]>::to_vec)) {
            cost += self.remove(&key);
        }
        cost
    }

    fn fit_root(&mut self) {
        if self.root.too_large() {
            let mut branch =
                Branch { keys: Vec::new(), children: vec![std::mem::take(&mut self.root)] };
            branch.split(0);
            self.root = Arc::new(Page::new(PageId(0), Body::Branch(branch)));
        } else if let Body::Branch(branch) = &self.root.body
            && let [only] = &branch.children[..]
        {
            self.root = only.clone();
        }
    }

    /// The entries from `key` on, in order.
    pub fn from(&self, key: &[u8]) -> Cursor<'_> {
        let mut above = Vec::new();
        let mut page = &*self.root;
        loop {
            match &page.body {
                Body::Leaf(leaf) => {
                    return Cursor {
                        above,
                        leaf,
                        index: leaf.search(key).unwrap_or_else(|index| index),
                    };
                }
                Body::Branch(branch) => {
                    let index = branch.find(key);
                    above.push(branch.children[index + 1..].iter());
                    page = &branch.children[index];
                }
            }
        }
    }

    /// The entries from `key` on that share its first `prefix` bytes, with those bytes cut off.
    pub fn within<K: AsRef<[u8]>>(
        &self,
        key: K,
        prefix: usize,
    ) -> impl Iterator<Item = (&[u8], &[u8])> {
        let entries = self.from(key.as_ref());
        entries.map_while(move |(found, value)| {
            Some((found.strip_prefix(&key.as_ref()[..prefix])?, value))
        })
    }
}

pub struct Cursor<'a> {
    above: Vec<std::slice::Iter<'a, Arc<Page>>>,
    leaf: &'a Leaf,
    index: usize,
}

impl<'a> Iterator for Cursor<'a> {
    type Item = (&'a [u8], &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        while self.index == self.leaf.len() {
            match self.above.last_mut()?.next().map(|page| &page.body) {
                None => drop(self.above.pop()),
                Some(Body::Branch(branch)) => self.above.push(branch.children.iter()),
                Some(Body::Leaf(leaf)) => (self.leaf, self.index) = (leaf, 0),
            }
        }
        self.index += 1;
        Some(self.leaf.entry(self.index - 1))
    }
}
