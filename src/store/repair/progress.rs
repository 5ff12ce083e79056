//! A rebuild so far. Pure.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::format::{NodeNumber, RepairRecord};

/// Long work, in bytes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Work {
    pub done: u64,
    pub total: u64,
    pub elapsed: Duration,
}

/// One copy that has been written.
pub struct Rebuilt {
    pub node: NodeNumber,
    /// The node whose place it takes, in a move.
    pub off: Option<NodeNumber>,
    pub bytes: u64,
    pub sent: BTreeMap<NodeNumber, u64>,
    /// Whether the bytes passed through this machine.
    pub relayed: bool,
    pub started: Duration,
    pub ended: Duration,
}

pub struct Progress {
    nodes: BTreeSet<NodeNumber>,
    moved_off: BTreeSet<NodeNumber>,
    record: RepairRecord,
    started: Duration,
    ended: Duration,
}

impl Progress {
    pub fn new(started: Duration) -> Progress {
        Progress {
            nodes: BTreeSet::new(),
            moved_off: BTreeSet::new(),
            record: RepairRecord::default(),
            started,
            ended: started,
        }
    }

    pub fn add(&mut self, copy: Rebuilt) {
        self.started = self.started.min(copy.started);
        self.ended = self.ended.max(copy.ended);
        self.nodes.insert(copy.node);
        self.moved_off.extend(copy.off);
        self.record.bytes_written += copy.bytes;
        *self.record.bytes_received.entry(copy.node).or_default() +=
            copy.sent.values().sum::<u64>();
        for (helper, sent) in copy.sent {
            *self.record.bytes_sent.entry(helper).or_default() += sent;
            if copy.relayed {
                self.record.bytes_relayed += sent;
            }
        }
    }

    pub fn sent(&self) -> &BTreeMap<NodeNumber, u64> {
        &self.record.bytes_sent
    }

    pub fn work(&self, missing: u64, now: Duration) -> Work {
        let done = self.record.bytes_written;
        Work { done, total: done + missing, elapsed: now - self.started }
    }

    pub fn finish(self) -> RepairRecord {
        let seconds = (self.ended - self.started).as_secs_f64();
        RepairRecord {
            nodes: self.nodes.into_iter().collect(),
            moved_off: self.moved_off.into_iter().collect(),
            seconds,
            ..self.record
        }
    }
}
