//! What differs between two maps, at the cost of the pages that they do not share.

use std::cmp::Ordering;
use std::sync::Arc;

use super::map::{Body, Branch, Map, Page};

/// A key, its value before, and its value after.
pub type Difference<'a> = (&'a [u8], Option<&'a [u8]>, Option<&'a [u8]>);

#[derive(Clone, Copy)]
enum Item<'a> {
    /// A page and its height.
    Page(&'a Arc<Page>, usize),
    Entry(&'a [u8], &'a [u8]),
}

/// What is left of one map, the last first, and the prefix of the keys that are wanted.
struct Unvisited<'a>(Vec<Item<'a>>, &'a [u8]);

impl<'a> Unvisited<'a> {
    fn new(map: &'a Map, prefix: &'a [u8]) -> Unvisited<'a> {
        Unvisited(vec![Item::Page(&map.root, map.root.height())], prefix)
    }

    /// Puts the contents of the next page in its place.
    fn open(&mut self) {
        let Some(Item::Page(page, height)) = self.0.pop() else { return };
        let start = self.0.len();
        let prefix = self.1;
        match &page.body {
            Body::Leaf(leaf) => {
                let wanted = leaf.entries().filter(|(key, _)| key.starts_with(prefix));
                self.0.extend(wanted.map(|it| Item::Entry(it.0, it.1)))
            }
            Body::Branch(Branch { keys, children }) => {
                let first = keys.partition_point(|key| **key <= *prefix);
                let last = keys.partition_point(|key| **key <= *prefix || key.starts_with(prefix));
                self.0.extend(children[first..=last].iter().map(|it| Item::Page(it, height - 1)))
            }
        }
        self.0[start..].reverse();
    }
}

impl<'a> Item<'a> {
    /// Items go by their first key, and a page comes before what it may hold.
    fn rank(self) -> (Option<&'a [u8]>, isize) {
        match self {
            Item::Page(page, height) => (page.edge(false), -1 - height as isize),
            Item::Entry(key, _) => (Some(key), 0),
        }
    }
}

impl Map {
    /// The differences, in order of key.
    pub fn diff<'a>(&'a self, later: &'a Map) -> impl Iterator<Item = Difference<'a>> {
        self.diff_within(later, &[])
    }

    /// The same, of the keys that start with `prefix`.
    pub fn diff_within<'a>(
        &'a self,
        later: &'a Map,
        prefix: &'a [u8],
    ) -> impl Iterator<Item = Difference<'a>> {
        let mut sides = [Unvisited::new(self, prefix), Unvisited::new(later, prefix)];
        std::iter::from_fn(move || {
            loop {
                let [old, new] = [0, 1].map(|side| sides[side].0.last().copied());
                let side = match (old, new) {
                    (None, None) => return None,
                    (Some(Item::Page(old, _)), Some(Item::Page(new, _)))
                        if Arc::ptr_eq(old, new) =>
                    {
                        sides.iter_mut().for_each(|side| side.0.truncate(side.0.len() - 1));
                        continue;
                    }
                    (Some(Item::Entry(key, old)), Some(Item::Entry(same, new))) if key == same => {
                        sides.iter_mut().for_each(|side| side.0.truncate(side.0.len() - 1));
                        if old == new {
                            continue;
                        }
                        return Some((key, Some(old), Some(new)));
                    }
                    (Some(old), Some(new)) => {
                        usize::from(old.rank().cmp(&new.rank()) == Ordering::Greater)
                    }
                    (Some(_), None) => 0,
                    (None, Some(_)) => 1,
                };
                if let Some(Item::Entry(key, value)) = [old, new][side] {
                    sides[side].0.pop();
                    return Some((key, (side == 0).then_some(value), (side == 1).then_some(value)));
                }
                sides[side].open();
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_diff_has_just_what_has_changed(len in 0..3000u16, changes: Vec<(u16, u8, bool)>) {
            let mut old = Map::default();
            for key in 0..len {
                old.put(&key.to_be_bytes(), &[0; 200]);
            }
            let mut new = old.clone();
            for (first, count, put) in changes {
                for key in (first % 3200..).take(count.into()).map(u16::to_be_bytes) {
                    if put { new.put(&key, &[count % 2; 200]) } else { new.remove(&key) };
                }
            }
            let [before, after] = [&old, &new].map(|map| BTreeMap::from_iter(map.from(&[])));
            let keys = BTreeSet::from_iter(before.keys().chain(after.keys()));
            let expected = keys.into_iter().map(|&key| (key, before.get(key).copied(), after.get(key).copied()));
            prop_assert!(old.diff(&new).eq(expected.filter(|(_, old, new)| old != new)));
            for prefix in (0..13).map(|byte| [byte]) {
                prop_assert!(old.diff_within(&new, &prefix).eq(old.diff(&new).filter(|it| it.0.starts_with(&prefix))));
            }
        }
    }
}
