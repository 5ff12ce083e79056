//! Which pack holds each page of the tree, and writing the pages that none does.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::node::ObjectId;
use crate::store::{Pin, Reach, Result, Store};
use crate::tree::{Page, PageId, Roots, Tree};

/// An `fsync` during a checkpoint queues on each disk behind one pack.
const PACK_BYTES: usize = 1 << 20;
/// Short packs are merged when there are more than this.
const SHORT_PACKS: usize = 8;
/// Every page is looked at only once checkpoints have turned over a quarter of all. Each counts as at
/// least this much, since deletes kill pages without writing any.
const LEAST_CHURN: usize = 4 << 20;
/// The most that one checkpoint moves for the sake of room, so that it ends before the journal is full.
const MOST_MOVED: u64 = 32 << 20;

struct Pack {
    object: Pin,
    /// Of all its pages, the dead ones too.
    weight: usize,
    /// The members that it was written to.
    reach: Reach,
}

impl Pack {
    fn id(&self) -> ObjectId {
        self.object.info().id
    }

    fn is_short(&self) -> bool {
        self.weight < PACK_BYTES / 4
    }
}

/// If a pack holds a page, some pack holds every page below that one.
pub struct Packs {
    store: Arc<Store>,
    next_page: u64,
    packs: Vec<Pack>,
    homes: HashMap<PageId, ObjectId>,
    /// Packs that the last checkpoint may still need.
    dropped: Vec<Pack>,
    /// That of the checkpoint which is being made.
    reach: Reach,
    /// What checkpoints may write before every page is looked at again.
    until_walk: usize,
}

/// Each page of `tree` once, but for those that are `known` and the ones below them.
fn pages(tree: &Tree, known: impl Fn(PageId) -> bool) -> Vec<&Page> {
    let mut seen = HashSet::new();
    let mut pages = Vec::new();
    tree.walk(|page| {
        if known(page.id()) || seen.contains(&page.id()) {
            return false;
        }
        seen.insert(page.id());
        pages.push(page);
        true
    });
    pages
}

impl Packs {
    pub fn new(store: Arc<Store>, next_page: u64) -> Packs {
        let (packs, homes, dropped) = Default::default();
        Packs { store, next_page, packs, homes, dropped, reach: Reach::All, until_walk: 0 }
    }

    pub(super) fn next_page(&self) -> u64 {
        self.next_page
    }

    pub(super) fn objects(&self) -> Vec<Pin> {
        self.packs.iter().map(|pack| pack.object.clone()).collect()
    }

    pub(super) fn add(&mut self, object: Pin, pages: &[(PageId, usize)]) {
        self.homes.extend(pages.iter().map(|&(page, _)| (page, object.info().id)));
        let reach = self.store.catalog().reach_of(&object);
        self.packs.push(Pack {
            object,
            weight: pages.iter().map(|(_, weight)| weight).sum(),
            reach,
        });
    }

    pub fn are_on_all_members(&self) -> bool {
        self.packs.iter().all(|pack| pack.reach == Reach::All)
    }

    /// Begins a checkpoint, whose first step is [`Packs::repack`]. For one on all members, that writes the
    /// pages anew which only fast nodes have. They come from memory, since those nodes may be gone.
    pub(super) fn begin(&mut self, reach: Reach) {
        self.reach = reach;
        if reach == Reach::All && !self.are_on_all_members() {
            self.dropped.extend(self.packs.extract_if(.., |pack| pack.reach != Reach::All));
            let kept: HashSet<ObjectId> = self.packs.iter().map(Pack::id).collect();
            self.homes.retain(|_, home| kept.contains(home));
            self.until_walk = 0;
        }
    }

    /// The bulk nodes' own journal needs their packs, until they get another.
    fn may_drop(&self, pack: &Pack) -> bool {
        self.reach == Reach::All || pack.reach != Reach::All
    }

    /// To be called once a checkpoint of the present packs is durable.
    pub(super) fn retire_dropped(&mut self) {
        let (unused, needed): (Vec<_>, _) =
            std::mem::take(&mut self.dropped).into_iter().partition(|pack| self.may_drop(pack));
        self.dropped = needed;
        self.store.catalog().retire(unused.into_iter().map(|pack| pack.object));
    }

    /// Writes `pages` as new packs: all of them, or none. Returns their weight.
    fn write(&mut self, pages: &[&Page]) -> Result<usize> {
        let mut written = Vec::new();
        let mut bytes = Vec::new();
        let mut listed = Vec::new();
        for (index, page) in pages.iter().enumerate() {
            page.encode(&mut bytes);
            listed.push((page.id(), page.weight()));
            if bytes.len() >= PACK_BYTES || index + 1 == pages.len() {
                let stripe = self.store.writer().pack(std::mem::take(&mut bytes), self.reach);
                written.push((stripe.object().clone(), std::mem::take(&mut listed)));
                if let Err(error) = self.store.writer().write(&stripe) {
                    self.store.catalog().retire(written.into_iter().map(|(object, _)| object));
                    return Err(error);
                }
            }
        }
        for (object, pages) in written {
            self.add(object, &pages);
        }
        Ok(pages.iter().map(|page| page.weight()).sum())
    }

    /// Writes the pages of `tree` that no pack holds. Returns its roots, and their weight.
    pub(super) fn catch_up(&mut self, tree: &Tree) -> Result<(Roots, usize)> {
        let roots = tree.number_pages(&mut self.next_page);
        let new = pages(tree, |page| self.homes.contains_key(&page));
        Ok((roots, self.write(&new)?))
    }

    /// The packs to empty: those that are sparse, short or lost. Also says whether more are waiting.
    fn choose(&self, pages: &[&Page]) -> (HashSet<ObjectId>, bool) {
        let mut live: HashMap<ObjectId, usize> = HashMap::new();
        for page in pages {
            if let Some(&home) = self.homes.get(&page.id()) {
                *live.entry(home).or_default() += page.weight();
            }
        }
        let all: usize = pages.iter().map(|page| page.weight()).sum();
        if self.store.space().now().spare < all as u64 {
            self.store.prober().delete_unused();
        }
        // Moving pages can wait for room. Writing those that have changed cannot.
        let changed = all - live.values().sum::<usize>();
        let mut spare =
            self.store.space().now().spare.saturating_sub(changed as u64).min(MOST_MOVED);
        let packs = || self.packs.iter().filter(|pack| self.may_drop(pack));
        let merge = packs().filter(|pack| pack.is_short()).count() > SHORT_PACKS;
        // Dead pages count toward the reserve, so a volume that is short of room keeps few.
        let sparse_percent = if self.store.space().now().free == 0 { 90 } else { 66 };
        let mut going = HashSet::new();
        let mut waiting = false;
        for pack in packs() {
            let live = live.get(&pack.id()).copied().unwrap_or(0);
            let worthwhile = 100 * live < sparse_percent * pack.weight || merge && pack.is_short();
            if worthwhile && live as u64 <= spare {
                spare -= live as u64;
                going.insert(pack.id());
            } else if self.store.catalog().is_lost(&pack.object) {
                going.insert(pack.id());
            } else {
                waiting |= worthwhile;
            }
        }
        (going, waiting)
    }

    fn weight(&self) -> usize {
        self.packs.iter().map(|pack| pack.weight).sum()
    }

    fn walk_is_due(&self) -> bool {
        self.until_walk <= LEAST_CHURN
            || self.store.space().now().spare < 2 * self.weight() as u64
            || self.packs.iter().any(|pack| self.store.catalog().is_lost(&pack.object))
    }

    /// As [`Packs::catch_up`], and now and then moves the live pages out of packs that are not worth keeping.
    pub(super) fn repack(&mut self, tree: &Tree) -> Result<usize> {
        if !self.walk_is_due() {
            let (_, written) = self.catch_up(tree)?;
            self.until_walk = self.until_walk.saturating_sub(written.max(LEAST_CHURN));
            return Ok(written);
        }
        tree.number_pages(&mut self.next_page);
        let mut pages = pages(tree, |_| false);
        let live: HashSet<PageId> = pages.iter().map(|page| page.id()).collect();
        let (going, waiting) = self.choose(&pages);
        pages.retain(|page| self.homes.get(&page.id()).is_none_or(|home| going.contains(home)));
        let written = self.write(&pages)?;
        self.homes.retain(|page, _| live.contains(page));
        let gone = self.packs.extract_if(.., |pack| going.contains(&pack.id()));
        self.dropped.extend(gone);
        self.until_walk = if waiting { 0 } else { self.weight() / 4 };
        Ok(written)
    }
}
