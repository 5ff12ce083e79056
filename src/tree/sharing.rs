//! How much data each group of versions of the files holds alone, in one walk however many there are.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use super::extents::{Addresses, extents_of};
use super::map::{Body, Page};
use super::{Files, Result};

/// Each leaf, with the place of the one group that has it, or else the number of groups.
fn leaves<'a>(groups: &[Vec<&'a Files>]) -> impl Iterator<Item = (&'a Page, usize)> + use<'a> {
    let several = groups.len();
    let mut holders: HashMap<*const Page, (&Page, usize)> = HashMap::new();
    let mut order = Vec::new();
    for (at, group) in groups.iter().enumerate() {
        let mut pending = Vec::from_iter(group.iter().map(|files| &files.0.map.root));
        while let Some(page) = pending.pop() {
            match holders.entry(Arc::as_ptr(page)) {
                Entry::Occupied(known) if [at, several].contains(&known.get().1) => continue,
                Entry::Occupied(mut known) => known.get_mut().1 = several,
                Entry::Vacant(new) => {
                    order.push(*new.key());
                    new.insert((page, at));
                }
            }
            if let Body::Branch(branch) = &page.body {
                pending.extend(branch.children.iter().rev());
            }
        }
    }
    order.into_iter().map(move |page| holders[&page])
}

impl Files {
    /// For each of `groups`, the bytes at addresses that no other refers to.
    pub fn unique_bytes(groups: &[Vec<&Files>]) -> Result<Vec<u64>> {
        let mut held = Vec::from_iter((0..=groups.len()).map(|_| Addresses::default()));
        for (page, holder) in leaves(groups) {
            if let Body::Leaf(leaf) = &page.body {
                for found in extents_of(leaf) {
                    held[holder].add(found?.1.addresses());
                }
            }
        }
        let mut edges = Vec::new();
        for (holder, addresses) in held.into_iter().enumerate() {
            for range in addresses.finish() {
                edges.extend([(range.start, true, holder), (range.end, false, holder)]);
            }
        }
        edges.sort_unstable();
        let mut unique = vec![0; groups.len() + 1];
        let mut holders = Vec::new();
        let mut from = 0;
        for (address, begins, holder) in edges {
            if let [only] = holders[..] {
                unique[only] += address - from;
            }
            from = address;
            if begins {
                holders.push(holder);
            } else {
                holders.retain(|&other| other != holder);
            }
        }
        unique.pop();
        Ok(unique)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::tree::{Extent, Ino};

    proptest! {
        #[test]
        fn each_version_holds_alone_what_would_go_with_it(rounds in prop::collection::vec((0..600u64, any::<u64>()), 1..6)) {
            let mut files = Files::default();
            let mut versions = Vec::new();
            for (count, seed) in rounds {
                let mut random = fastrand::Rng::with_seed(seed);
                let first = random.u64(3..900);
                for ino in first..first + count {
                    let extent = Extent { offset: 0, len: random.u64(1..50), address: random.u64(..50_000) };
                    files.write_extent(Ino(ino), extent).unwrap();
                }
                versions.push(files.clone());
            }
            let versions = Vec::from_iter(&versions);
            let without = |left_out| {
                let kept = versions.iter().enumerate().filter(|&(at, _)| at != left_out);
                let (ranges, _) = Files::addresses(kept.map(|(_, files)| *files)).unwrap();
                ranges.iter().map(|range| range.end - range.start).sum::<u64>()
            };
            let expected = (0..versions.len()).map(|at| without(usize::MAX) - without(at));
            let groups = Vec::from_iter(versions.iter().map(|&files| vec![files, files]));
            prop_assert_eq!(Files::unique_bytes(&groups).unwrap(), Vec::from_iter(expected));
        }
    }
}
