//! Checking the nodes' copies of an object.
//!
//! Without a key, each node counts its own bad checksums. With one, the data is read, authenticated and
//! coded anew, and every copy is compared with that, so forged parity and padding show too.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::fetch::{Fetcher, Meter};
use super::plain::PlainReader;
use super::stripe::{Stripe, code_anew};
use crate::node::block::{self, BLOCK, PAYLOAD};
use crate::node::{self, read_around};
use crate::store::catalog::{Catalog, Pin};
use crate::store::cluster::{Cluster, Replica};

pub struct Auditor {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    plain: Arc<PlainReader>,
}

pub struct Audit {
    /// The bad blocks of each copy.
    pub copies: Vec<(Replica, node::Result<u64>)>,
    /// What is wrong with those.
    pub fault: node::Error,
    /// Whether some of the data is authentic on no node.
    pub inconclusive: bool,
}

/// An object as it was written, but for the blocks of each strip with these numbers.
struct Original {
    stripe: Stripe,
    unknown: BTreeSet<usize>,
}

impl Original {
    /// The blocks that are wrong in `copy`, which the node at `position` holds.
    fn count_wrong(&self, position: usize, copy: &[u8]) -> u64 {
        let strips = self.stripe.parts(position);
        let seeds = self.stripe.object().seeds_at(position);
        let mut wrong = 0;
        for (slot, (strip, seed)) in strips.iter().zip(seeds).enumerate() {
            let held = copy.get(slot * strip.len()..).unwrap_or_default();
            let differs = |&(number, right): &(usize, &[u8])| {
                !self.unknown.contains(&number)
                    && held.get(number * BLOCK..number * BLOCK + right.len()) != Some(right)
            };
            wrong += strip.chunks(BLOCK).enumerate().filter(differs).count();
            if !self.unknown.is_empty() {
                wrong += block::bad_blocks(held, strip.len(), seed)
                    .filter(|at| self.unknown.contains(at))
                    .count();
            }
        }
        wrong as u64
    }
}

impl Auditor {
    pub(super) fn new(
        cluster: Arc<Cluster>,
        catalog: Arc<Catalog>,
        plain: Arc<PlainReader>,
    ) -> Auditor {
        Auditor { cluster, catalog, plain }
    }

    /// `None` unless the volume is encrypted.
    fn original(&self, object: &Pin, meter: Option<&Meter>) -> Option<Original> {
        self.cluster.key()?;
        let salvage = self.plain.salvage(object, meter)?;
        let gaps = salvage.gaps.into_iter().flat_map(|gap| object.cut(gap));
        let unknown =
            gaps.flat_map(|(_, range)| range.start / PAYLOAD..range.end.div_ceil(PAYLOAD));
        Some(Original { stripe: code_anew(object, &salvage.stored), unknown: unknown.collect() })
    }

    /// What the node at `position` should hold, if the volume is encrypted and all of that is known.
    pub fn authentic_copy(
        &self,
        object: &Pin,
        position: usize,
        meter: &Meter,
    ) -> Option<Vec<Bytes>> {
        let original = self.original(object, Some(meter))?;
        original.unknown.is_empty().then(|| original.stripe.parts(position))
    }

    pub fn check(&self, object: &Pin, replicas: Vec<Replica>) -> Audit {
        let original = self.original(object, None).map(Arc::new);
        let mut calls = self.cluster.io().calls();
        for replica in replicas {
            let Some(original) = original.clone() else {
                calls.start(replica.clone(), &replica.target.link, object.verifier(&replica));
                continue;
            };
            let file = replica.file(object.name());
            let len = object.node_len();
            let position = replica.position;
            calls.start(replica.clone(), &replica.target.link, move |node, progress| {
                // One byte more shows a copy that is too long.
                let read = read_around(node, file, 0, len + 1, progress)?;
                let is_amiss = read.error.is_some() || read.bytes.len() as u64 != len;
                Ok(original.count_wrong(position, &read.bytes).max(is_amiss.into()))
            });
        }
        Audit {
            copies: self.cluster.finish(calls),
            fault: if original.is_some() { node::Error::Forged } else { node::Error::Damaged },
            inconclusive: original.is_some_and(|original| !original.unknown.is_empty()),
        }
    }

    /// Checks every copy at hand, and tells the catalog of each that is wrong.
    pub fn find_culprits(&self, object: &Pin) {
        let members = self.cluster.members();
        let state = self.catalog.replica_state(object);
        let replicas = members.replicas(state.set, state.intact() & members.readable());
        drop(members);
        let audit = self.check(object, replicas);
        for (Replica { target, .. }, answer) in audit.copies {
            match answer {
                Ok(0) => {}
                Ok(blocks) => self.catalog.damage().mark(object, &target, blocks, &audit.fault),
                Err(error) => self.catalog.damage().read_failed(object, &target, error),
            }
        }
    }

    /// The ranges of the data that cannot be read now.
    pub fn unreadable(&self, object: &Pin) -> Vec<Range<u64>> {
        if let Some(salvage) = self.plain.salvage(object, None) {
            return salvage.unreadable;
        }
        let fetcher = Fetcher::new(self.cluster.clone(), self.catalog.clone());
        let mut ranges = Vec::new();
        for (strip, range) in object.cut(0..object.info().len as usize) {
            let start = strip * object.strip_payload();
            for block in fetcher.load(object, &[strip], &(0..object.blocks()), None).remove(0).bad {
                let payload = block * PAYLOAD..range.end.min((block + 1) * PAYLOAD);
                if !payload.is_empty() {
                    ranges.push((start + payload.start) as u64..(start + payload.end) as u64);
                }
            }
        }
        ranges
    }
}
