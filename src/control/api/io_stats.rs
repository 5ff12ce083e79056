//! The nodes' reads and writes, as `iostat --json` prints them. Scripts rely on these names.

use serde::{Deserialize, Serialize};

use crate::format::NodeNumber;
use crate::store::Counts;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Operations {
    pub operations: u64,
    pub bytes: u64,
    /// The sum of their latencies.
    pub latency_seconds: f64,
    /// How many took up to each of `latency_bounds_seconds` and longer than the one before, and then the rest.
    pub latency_buckets: Vec<u64>,
}

impl From<Counts> for Operations {
    fn from(Counts { bytes, time, by_latency }: Counts) -> Operations {
        Operations {
            operations: by_latency.iter().sum(),
            bytes,
            latency_seconds: time.as_secs_f64(),
            latency_buckets: by_latency.into(),
        }
    }
}

impl Operations {
    fn add(mut self, other: &Operations) -> Operations {
        self.operations += other.operations;
        self.bytes += other.bytes;
        self.latency_seconds += other.latency_seconds;
        self.latency_buckets.resize(other.latency_buckets.len(), 0);
        self.latency_buckets.iter_mut().zip(&other.latency_buckets).for_each(|(sum, n)| *sum += n);
        self
    }

    /// `None` if the counts have started again since then.
    fn since(&self, earlier: &Operations) -> Option<Operations> {
        let buckets = self.latency_buckets.iter().zip(&earlier.latency_buckets);
        Some(Operations {
            operations: self.operations.checked_sub(earlier.operations)?,
            bytes: self.bytes.checked_sub(earlier.bytes)?,
            latency_seconds: (self.latency_seconds - earlier.latency_seconds).max(0.0),
            latency_buckets: buckets
                .map(|(now, then)| now.checked_sub(*then))
                .collect::<Option<_>>()?,
        })
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NodeIo {
    pub number: NodeNumber,
    pub location: String,
    pub read: Operations,
    pub write: Operations,
    /// How many times slower than its peers it is, if it stays far slower.
    pub times_slower: Option<u32>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct IoStats {
    /// The volume's directory.
    pub volume: String,
    /// The time that the counts cover.
    pub seconds: f64,
    pub latency_bounds_seconds: Vec<f64>,
    /// The sums over the nodes.
    pub read: Operations,
    pub write: Operations,
    pub nodes: Vec<NodeIo>,
}

impl IoStats {
    pub fn new(volume: String, seconds: f64, bounds: Vec<f64>, nodes: Vec<NodeIo>) -> IoStats {
        let read = nodes.iter().map(|node| &node.read).fold(Operations::default(), Operations::add);
        let write =
            nodes.iter().map(|node| &node.write).fold(Operations::default(), Operations::add);
        IoStats { volume, seconds, latency_bounds_seconds: bounds, read, write, nodes }
    }

    /// What has happened after `earlier`, or since the mount if that came later.
    pub fn since(&self, earlier: &IoStats) -> IoStats {
        if self.seconds < earlier.seconds {
            return self.clone();
        }
        let change = |now: &NodeIo| {
            let is_same =
                |then: &&NodeIo| then.number == now.number && then.location == now.location;
            let then = earlier.nodes.iter().find(is_same)?;
            let (read, write) = now.read.since(&then.read).zip(now.write.since(&then.write))?;
            Some(NodeIo { read, write, ..now.clone() })
        };
        let nodes = self.nodes.iter().map(|node| change(node).unwrap_or_else(|| node.clone()));
        let bounds = self.latency_bounds_seconds.clone();
        IoStats::new(self.volume.clone(), self.seconds - earlier.seconds, bounds, nodes.collect())
    }
}
