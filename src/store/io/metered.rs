//! A node whose reads and writes of objects are counted and timed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;

use super::stats::Operation::{self, Append, Put, Read};
use super::stats::Stats;
use crate::node::{
    Identity, Kind, Location, Name, Node, ObjectId, Page, Probe, Progress, RebuildPlan, Result,
    Share, WriterId,
};

/// The counts for each location. They outlast a store, since a reader opens the volume anew at every
/// checkpoint.
pub struct IoCounters {
    start: Instant,
    by_location: Mutex<HashMap<String, Arc<Mutex<Stats>>>>,
}

impl Default for IoCounters {
    fn default() -> IoCounters {
        IoCounters { start: Instant::now(), by_location: Mutex::default() }
    }
}

impl IoCounters {
    pub(super) fn attach(&self, location: &Location, node: Arc<dyn Node>) -> Metered {
        let stats = self.by_location.lock().entry(location.to_string()).or_default().clone();
        Metered { node, start: self.start, stats }
    }
}

pub struct Metered {
    node: Arc<dyn Node>,
    start: Instant,
    stats: Arc<Mutex<Stats>>,
}

impl Metered {
    pub fn stats(&self) -> Stats {
        self.stats.lock().clone()
    }

    fn count<T>(
        &self,
        operation: Operation,
        call: impl FnOnce() -> Result<T>,
        bytes: impl FnOnce(&T) -> u64,
    ) -> Result<T> {
        let began = self.start.elapsed();
        self.stats.lock().begin(operation, began);
        let result = call();
        let bytes = result.as_ref().map_or(0, bytes);
        self.stats.lock().end(operation, bytes, began, self.start.elapsed());
        result
    }
}

// A default method would bypass the node's own.
#[deny(clippy::missing_trait_methods)]
impl Node for Metered {
    fn read(&self, name: Name, offset: u64, len: u64, progress: &Progress) -> Result<Bytes> {
        self.count(Read, || self.node.read(name, offset, len, progress), |read| read.len() as u64)
    }

    fn verify(
        &self,
        name: Name,
        strip_len: u64,
        seeds: &[u64],
        progress: &Progress,
    ) -> Result<u64> {
        let len = strip_len * seeds.len() as u64;
        self.count(Read, || self.node.verify(name, strip_len, seeds, progress), |_| len)
    }

    fn share(&self, name: Name, share: &Share, progress: &Progress) -> Result<(Vec<Bytes>, u64)> {
        self.count(Read, || self.node.share(name, share, progress), |_| share.read_len())
    }

    fn put(&self, name: Name, parts: &[Bytes], progress: &Progress) -> Result<()> {
        let len = parts.iter().map(|part| part.len() as u64).sum();
        self.count(Put, || self.node.put(name, parts, progress), |()| len)
    }

    fn append(&self, name: Name, offset: u64, data: Bytes, progress: &Progress) -> Result<()> {
        let len = data.len() as u64;
        self.count(Append, || self.node.append(name, offset, data, progress), |()| len)
    }

    fn pull(
        &self,
        plan: &RebuildPlan,
        helpers: &[Location],
        progress: &Progress,
    ) -> Result<Vec<u64>> {
        let len = plan.strip_len * plan.seeds.len() as u64;
        self.count(Put, || self.node.pull(plan, helpers, progress), |_| len)
    }

    fn probe(&self) -> Result<Probe> {
        self.node.probe()
    }

    fn create(&self, identity: Identity) -> Result<()> {
        self.node.create(identity)
    }

    fn lock(&self) -> Result<()> {
        self.node.lock()
    }

    fn await_lock(&self, progress: &Progress) -> Result<()> {
        self.node.await_lock(progress)
    }

    fn force_lock(&self) -> Result<()> {
        self.node.force_lock()
    }

    fn unlock(&self) {
        self.node.unlock();
    }

    fn let_go(&self) {
        self.node.let_go();
    }

    fn promise(&self, writer: WriterId, progress: &Progress) -> Result<()> {
        self.node.promise(writer, progress)
    }

    fn list(&self, kind: Kind, progress: &Progress) -> Result<Vec<(ObjectId, u64)>> {
        self.node.list(kind, progress)
    }

    fn list_segments(&self, from: &str, progress: &Progress) -> Result<Page> {
        self.node.list_segments(from, progress)
    }

    fn delete(&self, name: Name) -> Result<()> {
        self.node.delete(name)
    }

    fn hold_reserve(&self, bytes: u64, progress: &Progress) -> Result<u64> {
        self.node.hold_reserve(bytes, progress)
    }

    fn release_reserve(&self, bytes: u64, keep: u64) -> Result<u64> {
        self.node.release_reserve(bytes, keep)
    }

    fn computes(&self) -> bool {
        self.node.computes()
    }

    fn journal_records(&self) -> u64 {
        self.node.journal_records()
    }
}
