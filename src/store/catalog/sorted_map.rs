//! A sorted map for millions of small entries. Pure.
//!
//! A `BTreeMap` that is filled in order leaves nearly half of its room empty. This keeps its entries
//! in short vectors with none to spare, which a clone shares until one side writes.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

const BLOCK: usize = 128;
const SPARE: usize = 8;

/// Each block is under a key that is at most its first, and above all of the block before. None is empty.
#[derive(Clone)]
pub struct SortedMap<K, V> {
    blocks: BTreeMap<K, Arc<Vec<(K, V)>>>,
    len: usize,
}

impl<K, V> Default for SortedMap<K, V> {
    fn default() -> Self {
        SortedMap { blocks: BTreeMap::new(), len: 0 }
    }
}

fn search<K: Ord, V>(block: &[(K, V)], key: &K) -> Result<usize, usize> {
    block.binary_search_by(|(other, _)| other.cmp(key))
}

impl<K: Ord + Copy, V: Clone> SortedMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, key: K) -> Option<&V> {
        let (_, block) = self.blocks.range(..=key).next_back()?;
        Some(&block[search(block, &key).ok()?].1)
    }

    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        let (_, block) = self.blocks.range_mut(..=key).next_back()?;
        let at = search(block, &key).ok()?;
        Some(&mut Arc::make_mut(block)[at].1)
    }

    /// For a key that is not there.
    pub fn insert(&mut self, key: K, value: V) {
        if self.blocks.first_key_value().is_none_or(|(&first, _)| key < first) {
            let first = self.blocks.pop_first().map(|(_, block)| block);
            self.blocks.insert(key, first.unwrap_or_default());
        }
        let (_, block) = self.blocks.range_mut(..=key).next_back().expect("one is at most the key");
        let block = Arc::make_mut(block);
        let at = search(block, &key).expect_err("no key is there twice");
        if block.len() == block.capacity() {
            block.reserve_exact(SPARE);
        }
        block.insert(at, (key, value));
        self.len += 1;
        if block.len() > BLOCK {
            let upper = block.split_off(if at == BLOCK { BLOCK } else { BLOCK / 2 });
            block.shrink_to_fit();
            self.blocks.insert(upper[0].0, Arc::new(upper));
        }
    }

    pub fn remove(&mut self, key: K) -> Option<V> {
        let (&bound, block) = self.blocks.range_mut(..=key).next_back()?;
        let at = search(block, &key).ok()?;
        let block = Arc::make_mut(block);
        let (_, value) = block.remove(at);
        self.len -= 1;
        if block.is_empty() {
            self.blocks.remove(&bound);
        } else if block.capacity() > block.len() + 4 * SPARE {
            block.shrink_to_fit();
        }
        Some(value)
    }

    /// The keys above `after`, in order.
    pub fn keys_after(&self, after: Option<K>) -> impl Iterator<Item = K> {
        let start = after.and_then(|after| self.blocks.range(..=after).next_back());
        let start = start.map_or(Bound::Unbounded, |(&bound, _)| Bound::Included(bound));
        let entries = self.blocks.range((start, Bound::Unbounded)).flat_map(|(_, it)| it.iter());
        entries.map(|&(key, _)| key).skip_while(move |&key| Some(key) <= after)
    }

    pub fn last_key(&self) -> Option<K> {
        self.blocks.last_key_value()?.1.last().map(|&(key, _)| key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_a_map_and_a_clone_keeps_what_it_had() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut sorted, mut model) = (SortedMap::default(), BTreeMap::new());
        let mut kept = (sorted.clone(), model.clone());
        for step in 0..40_000u32 {
            let key = if step % 10_000 < 2000 { step % 3000 } else { rng.u32(..3000) };
            assert_eq!(sorted.remove(key), model.remove(&key));
            if rng.u32(..40_000) > step {
                sorted.insert(key, step);
                model.insert(key, step);
            }
            if step % 1000 == 0 {
                for (sorted, model) in [(&sorted, &model), (&kept.0, &kept.1)] {
                    assert!((0..3000).all(|key| sorted.get(key) == model.get(&key)));
                    assert!(sorted.keys_after(None).eq(model.keys().copied()));
                    assert!(
                        sorted.keys_after(Some(key)).eq(model.range(key + 1..).map(|it| *it.0))
                    );
                    assert_eq!(sorted.last_key(), model.keys().last().copied());
                    assert_eq!(sorted.len(), model.len());
                }
                kept = (sorted.clone(), model.clone());
            }
        }
    }
}
