//! What the catalog's groups add up to, for the members as they are now. Pure.

use super::index::Index;
use crate::store::cluster::{MemberSet, Members};
use crate::store::placement::{Capacity, Measured, NodeUsage, Presence, Sizes};

/// One member's bytes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Bytes {
    /// What it should hold, what it does, and what it lacks or has damaged.
    pub holds: u64,
    pub stored: u64,
    pub missing: u64,
}

pub struct Summary {
    /// By member index.
    bytes: Vec<Bytes>,
    /// Objects that a repair could not recover whole.
    pub lost: usize,
    /// The data in segments, and the part of that in the stripe set that the volume is to keep.
    pub data: u64,
    pub recoded: u64,
    metadata: u64,
    sizes: Sizes,
}

impl Summary {
    pub(super) fn new(index: &Index, members: &Members, sizes: Sizes, metadata: u64) -> Summary {
        let slots = members.all().iter().last().map_or(0, |last| last + 1);
        let bytes = vec![Bytes::default(); slots];
        let mut summary = Summary { bytes, lost: 0, data: 0, recoded: 0, metadata, sizes };
        for (holding, group) in index.groups().filter(|(holding, _)| holding.is_stored()) {
            for member in members.holders(holding.set).iter() {
                let bytes = &mut summary.bytes[member];
                bytes.holds += group.node_bytes;
                if holding.have.contains(member) {
                    bytes.stored += group.node_bytes;
                }
                if !holding.intact().contains(member) {
                    bytes.missing += group.node_bytes;
                }
            }
            if holding.lost {
                summary.lost += group.names.len();
            }
            if !holding.is_pack() {
                summary.data += group.data_bytes;
            }
            if holding.set == members.last_set().id() {
                summary.recoded += group.data_bytes;
            }
        }
        summary
    }

    pub fn bytes(&self, index: usize) -> Bytes {
        self.bytes.get(index).copied().unwrap_or_default()
    }

    /// The bytes that `indexes` lack.
    pub fn missing(&self, indexes: MemberSet) -> u64 {
        indexes.iter().map(|index| self.bytes(index).missing).sum()
    }

    /// The members that are in use and lack nothing.
    pub fn whole(&self, members: &Members) -> MemberSet {
        let current = members.in_use() & members.select(|member| member.has_journal());
        current.iter().filter(|&index| self.bytes(index).missing == 0).collect()
    }

    /// Its nodes are in the order of [`Members::iter`]. `written` is the cluster's count.
    pub fn capacity<'a>(&self, members: &'a Members, written: u64) -> Capacity<'a> {
        let leaving = members.leaving();
        let nodes = members.iter().map(|(index, member)| {
            let home = member.record().home.as_ref().map(|(id, _)| id);
            let presence = match (member.is_writable(), member.is_readable()) {
                (true, _) => Presence::Writable,
                (false, true) => Presence::ReadOnly,
                (false, false) => Presence::Away,
            };
            NodeUsage {
                number: member.number(),
                presence,
                leaving: leaving.contains(index),
                filesystem: member.disk().map(|(disk, _)| &disk.id).or(home).map(String::as_str),
                measured: member
                    .disk()
                    .map(|(disk, _)| Measured { total: disk.total, free: disk.free }),
                written_since: member.disk().map_or(0, |(_, then)| written.saturating_sub(*then)),
                remembered: member.record().room,
                holds: self.bytes(index).holds,
                missing: self.bytes(index).missing,
            }
        });
        Capacity { nodes: nodes.collect(), sizes: self.sizes, metadata: self.metadata }
    }
}
