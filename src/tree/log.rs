//! The operations that a commit stores. They say what changed in a map, not why, so replaying
//! them needs none of the filesystem's rules.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use super::catalog::TreeId;
use super::leaf::MAX_KEY;
use super::map::{Map, Page};
use super::{Malformed, Result, Time};

#[derive(Serialize, Deserialize)]
pub enum Op<'a> {
    Put(#[serde(borrow)] &'a Bytes, &'a Bytes),
    Delete(&'a Bytes),
    /// Only formats 1 and 2 write this and `OldRestore`, which are about the root.
    OldSnapshot(TreeId, &'a str, Time),
    RemoveTree(TreeId),
    OldRestore(TreeId),
    /// The tree that later puts and deletes of this commit apply to. At first it is the root.
    Select(TreeId),
    /// With the tree that it is a copy of, and its record.
    AddTree(TreeId, Option<TreeId>, &'a Bytes),
    Describe(TreeId, &'a Bytes),
    ReplaceTree(TreeId, TreeId),
}

/// The most keys that one change deletes one by one. More would hold up every other operation.
pub const MOST_DELETES: usize = 1 << 14;

const KEPT_LOG: usize = 1024;
const BAD: Malformed = Malformed("journal operation");

pub fn ops(mut log: &[u8]) -> impl Iterator<Item = Result<Op<'_>>> {
    std::iter::from_fn(move || {
        let bytes = std::mem::take(&mut log);
        (!bytes.is_empty()).then(|| {
            let (op, rest) = postcard::take_from_bytes(bytes).map_err(|_| BAD)?;
            log = rest;
            Ok(op)
        })
    })
}

/// A map, and the operations on it that no commit has taken yet.
#[derive(Default)]
pub struct Logged {
    pub map: Map,
    pub log: Vec<u8>,
    /// Whether the map has a change that the log lacks.
    pub has_unlogged: bool,
    /// Subtrees that have left the map, and may take long to free.
    pub discarded: Vec<Arc<Page>>,
    /// The bytes of the pages that have been changed or copied so far.
    pub dirtied: u64,
}

impl Clone for Logged {
    /// The operations stay with the original, which is the one that commits.
    fn clone(&self) -> Self {
        Logged { map: self.map.clone(), ..Logged::default() }
    }
}

impl Logged {
    pub fn record(&mut self, op: &Op) {
        self.log = postcard::to_extend(op, std::mem::take(&mut self.log))
            .expect("operations have known lengths");
    }

    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        self.dirtied += self.map.put(key, value) as u64;
        self.record(&Op::Put(Bytes::new(key), Bytes::new(value)));
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.dirtied += self.map.remove(key) as u64;
        self.record(&Op::Delete(Bytes::new(key)));
    }

    /// No operation stands for a range, so only a checkpoint can store this change.
    pub fn delete_range(&mut self, first: &[u8], last: &[u8]) {
        self.dirtied += self.map.remove_range(first, last, &mut self.discarded) as u64;
        self.has_unlogged = true;
    }

    /// Takes over all that `other` has noted.
    pub fn absorb(&mut self, other: &mut Logged) {
        self.log.append(&mut other.log);
        // Each of many trees would otherwise keep its largest log.
        other.log.shrink_to(KEPT_LOG);
        self.has_unlogged |= std::mem::take(&mut other.has_unlogged);
        self.discarded.append(&mut other.discarded);
        self.dirtied += std::mem::take(&mut other.dirtied);
    }

    /// Repeats a stored operation.
    pub fn apply(&mut self, op: &Op) -> Result<()> {
        let cost = match op {
            Op::Put(key, value) if (1..=MAX_KEY).contains(&key.len()) => self.map.put(key, value),
            Op::Delete(key) => self.map.remove(key),
            _ => return Err(BAD),
        };
        self.dirtied += cost as u64;
        Ok(())
    }
}
