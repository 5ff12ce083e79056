//! Getting good blocks of a strip from the nodes: from one copy, from the other, or by decoding.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::decode::Decoder;
use super::piece::Piece;
use crate::format::NodeNumber;
use crate::node::{self, PartialRead, block, read_around};
use crate::store::catalog::{Catalog, Object, Pin};
use crate::store::cluster::{Cluster, MemberSet, Replica, Target};
use crate::store::io::{Calls, Task, parallel};

/// How long a copy may be silent before the other one is asked too.
pub const HEDGE: Duration = Duration::from_millis(300);

/// Counts the bytes that each node sends for a repair.
pub type Meter = Arc<Mutex<BTreeMap<NodeNumber, u64>>>;

/// What a node gave, with the error that it had to read around, if any.
type Answer = node::Result<(Piece, Option<node::Error>)>;

/// Reads of the copies of some blocks.
pub type Reads = Calls<Target, (Piece, Option<node::Error>)>;

/// It has no state: what it learns goes to the catalog.
#[derive(Clone)]
pub struct Fetcher {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    /// The members whose copies it does not believe.
    excluded: MemberSet,
}

impl Fetcher {
    pub fn new(cluster: Arc<Cluster>, catalog: Arc<Catalog>) -> Fetcher {
        Fetcher { cluster, catalog, excluded: MemberSet::EMPTY }
    }

    pub(super) fn without(&self, excluded: MemberSet) -> Fetcher {
        Fetcher { excluded, ..self.clone() }
    }

    /// The nodes that have `strip`, with its slot on each, the most promising first.
    fn sources(&self, object: &Object, strip: usize, rotation: usize) -> Vec<(Replica, usize)> {
        let members = self.cluster.members();
        let state = self.catalog.replica_state(object);
        let source = |index| {
            let replica = members.replica(state.set, index)?;
            let slot = match object.coder() {
                Some(coder) => {
                    coder.code().holders(strip).iter().find(|&&(at, _)| at == replica.position)?.1
                }
                None => 0,
            };
            Some((replica, slot))
        };
        let mut sources: Vec<_> = (state.possible() & (members.readable() - self.excluded))
            .iter()
            .filter_map(source)
            .collect();
        let count = sources.len().max(1);
        sources.rotate_left((strip + rotation) % count);
        sources.sort_by_cached_key(|(Replica { target, .. }, _)| {
            (target.link.is_stalled(), !state.intact().contains(target.index), target.link.load())
        });
        sources
    }

    /// The copies of `blocks` of a strip, the most promising first. Each adds its read to some
    /// [`Reads`], and returns what makes it.
    pub(super) fn copies<'a>(
        &self,
        object: &'a Object,
        strip: usize,
        blocks: &Range<usize>,
    ) -> impl Iterator<Item = impl FnOnce(&mut Reads) -> Task + use<'a>> + use<'a> {
        let Range { start, end } = object.bytes_of(blocks);
        let seed = object.seed(strip, blocks.start);
        let len = end - start;
        let sources = self.sources(object, strip, blocks.start / blocks.len().max(1));
        sources.into_iter().map(move |(replica, slot)| {
            move |reads: &mut Reads| {
                let name = replica.file(object.name());
                let offset = slot as u64 * object.info().strip_len + start as u64;
                reads.prepare(
                    replica.target.clone(),
                    &replica.target.link,
                    move |node, progress| {
                        let PartialRead { bytes, error, .. } =
                            read_around(node, name, offset, len as u64, progress)?;
                        let bad = block::bad_blocks(&bytes, len, seed).collect();
                        Ok((Piece { bad, bytes }, error))
                    },
                )
            }
        })
    }

    pub(super) fn reads(&self) -> Reads {
        self.cluster.io().urgent_calls()
    }

    /// Reads `blocks` of a strip from its copies, without decoding.
    pub(super) fn fetch(
        &self,
        object: &Pin,
        strip: usize,
        blocks: &Range<usize>,
        meter: Option<&Meter>,
    ) -> Piece {
        let len = object.bytes_of(blocks).len();
        let mut copies = self.copies(object, strip, blocks);
        let mut piece = Piece { bytes: Bytes::new(), bad: (0..blocks.len()).collect() };
        let mut calls = self.reads();
        while !piece.bad.is_empty() {
            if calls.is_quiet_for(HEDGE)
                && let Some(copy) = copies.next()
            {
                self.cluster.io().runtime().spawn(copy(&mut calls));
            }
            match calls.next(HEDGE, &|| self.cluster.can_spare_the_stalled()) {
                Some((target, answer)) => {
                    let Some(copy) = self.check_answer(object, &target, answer) else { continue };
                    if let Some(meter) = meter {
                        *meter.lock().entry(target.number).or_default() += copy.bytes.len() as u64;
                    }
                    piece.patch(copy, len);
                }
                None if calls.is_empty() => break,
                None => {}
            }
        }
        self.abandon(object, calls);
        piece
    }

    /// Stops waiting for `reads`. Their nodes are still held to the deadline, and avoided until they answer.
    pub(super) fn abandon(&self, object: &Pin, mut reads: Reads) {
        if reads.is_empty() {
            return;
        }
        reads.count_as_stalled();
        let fetcher = self.clone();
        let object = object.clone();
        self.cluster.io().runtime().spawn(Box::new(move || drop(fetcher.finish(&object, reads))));
    }

    /// What the nodes have given, once each has answered or missed its deadline.
    pub(super) fn finish(&self, object: &Object, reads: Reads) -> Vec<Piece> {
        let answers = self.cluster.finish(reads).into_iter();
        answers.filter_map(|(target, answer)| self.check_answer(object, &target, answer)).collect()
    }

    /// Tells the catalog of any fault in an answer.
    fn check_answer(&self, object: &Object, target: &Target, answer: Answer) -> Option<Piece> {
        let (piece, error) = match answer {
            Ok(read) => read,
            Err(error) => {
                self.catalog.damage().read_failed(object, target, error);
                return None;
            }
        };
        // A sector that fails only at times is worth writing anew too.
        if !piece.bad.is_empty() || error.is_some() {
            let error = error.unwrap_or(node::Error::Damaged);
            self.catalog.damage().mark(object, target, piece.bad.len().max(1) as u64, &error);
        }
        Some(piece)
    }

    /// For each of `strips` strips, whether a node at hand should have it.
    fn held(&self, object: &Object, strips: usize) -> Vec<bool> {
        let members = self.cluster.members();
        let state = self.catalog.replica_state(object);
        let mut held = vec![false; strips];
        for Replica { position, .. } in
            members.replicas(state.set, state.possible() & (members.readable() - self.excluded))
        {
            for &strip in object.strips_at(position) {
                held[strip] = true;
            }
        }
        held
    }

    /// Whether some of its data is on no node at hand.
    pub(super) fn must_decode(&self, object: &Object) -> bool {
        object.coder().is_some_and(|coder| {
            self.held(object, coder.code().strips())[..object.data_strips()].contains(&false)
        })
    }

    /// `blocks` of each wanted strip. What `fetch` cannot supply is decoded from strips that it can.
    pub(super) fn gather(
        &self,
        object: &Object,
        want: &[usize],
        blocks: &Range<usize>,
        fetch: impl Fn(usize) -> Piece + Clone + Send + Sync + 'static,
    ) -> Vec<Piece> {
        let fetch_all = |strips: Vec<usize>| {
            let fetch = fetch.clone();
            parallel(&**self.cluster.io().runtime(), 16, strips, move |strip| (strip, fetch(strip)))
        };
        let fetched = fetch_all(want.to_vec());
        let whole = fetched.iter().all(|(_, piece)| piece.bad.is_empty());
        let Some(coder) = object.coder().filter(|_| !whole) else {
            return fetched.into_iter().map(|(_, piece)| piece).collect();
        };
        self.catalog.prioritize(object);
        let held = self.held(object, coder.code().strips());
        let known = HashMap::from_iter(fetched);
        Decoder { object, coder, blocks, held, known }.decode(want, fetch_all)
    }

    /// `blocks` of each wanted strip, straight from the nodes.
    pub fn load(
        &self,
        object: &Pin,
        want: &[usize],
        blocks: &Range<usize>,
        meter: Option<Meter>,
    ) -> Vec<Piece> {
        let fetcher = self.clone();
        let pin = object.clone();
        let range = blocks.clone();
        self.gather(object, want, blocks, move |strip| {
            fetcher.fetch(&pin, strip, &range, meter.as_ref())
        })
    }
}
