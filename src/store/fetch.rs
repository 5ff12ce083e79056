//! Getting good blocks of a strip: from one copy, from the other, or by decoding.
//!
//! Each block stands alone, so damage costs only the blocks that it hits.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::calls::Calls;
use super::roster::{State, Target};
use super::{NodeNumber, Object, Store, parallel};
use crate::node::frame::{self, BLOCK};
use crate::node::{self, Buffer, Salvaged, read_around};

/// How long a copy may be silent before the other one is asked too.
const HEDGE: Duration = Duration::from_millis(300);
/// How long repairs leave a node alone after one of its objects has vanished.
const CALM: Duration = Duration::from_secs(2);

/// Some blocks of a strip, as they are stored.
#[derive(Clone)]
pub struct Piece {
    pub bytes: Bytes,
    /// The blocks that are missing or failed their checksum, counted from the first, in order.
    pub bad: Vec<usize>,
}

impl Piece {
    pub fn is_bad(&self, block: usize) -> bool {
        self.bad.binary_search(&block).is_ok()
    }

    /// Takes each bad block from `other`, where that has it.
    fn patch(&mut self, other: Piece, len: usize) {
        let mended: Vec<usize> =
            self.bad.iter().copied().filter(|&block| !other.is_bad(block)).collect();
        if other.bad.is_empty() || self.bytes.is_empty() {
            *self = other;
        } else if !mended.is_empty() {
            let mut bytes = self.bytes.to_vec();
            bytes.resize(len, 0);
            for range in mended.iter().map(|block| block * BLOCK..len.min((block + 1) * BLOCK)) {
                bytes[range.clone()].copy_from_slice(&other.bytes[range]);
            }
            self.bytes = bytes.into();
            self.bad.retain(|&block| other.is_bad(block));
        }
    }
}

/// Counts the bytes that each node sends for a repair.
pub type Meter = Arc<Mutex<BTreeMap<NodeNumber, u64>>>;

impl Store {
    /// The nodes that have `strip`, with its slot on each, the most promising first.
    fn sources(&self, object: &Object, strip: usize, turn: usize) -> Vec<(Target, usize)> {
        let roster = self.roster.read();
        let holding = *object.holding.lock();
        let slot = |number| match &object.placement {
            None => Some(0),
            Some(placement) => {
                let mut holders = placement.code.holders(strip).iter();
                holders
                    .find(|&&(position, _)| placement.stored.numbers[position] == number)
                    .map(|&(_, slot)| slot)
            }
        };
        let source = |seat| {
            let found = roster.get(seat).filter(|found| found.state >= State::Readable)?;
            let slot = slot(found.member.number)?;
            Some((roster.target(seat)?, slot))
        };
        let mut sources: Vec<_> = holding.have.iter().filter_map(source).collect();
        let count = sources.len().max(1);
        sources.rotate_left((strip + turn) % count);
        sources.sort_by_cached_key(|(t, _)| {
            (t.link.is_stalled(), holding.damaged.has(t.seat), t.link.load())
        });
        sources
    }

    /// Reads `blocks` of a strip from its copies, without decoding.
    pub(super) fn fetch(
        self: &Arc<Self>,
        object: &Arc<Object>,
        strip: usize,
        blocks: &Range<usize>,
        meter: Option<&Meter>,
    ) -> Piece {
        let (name, bytes, seed) =
            (object.name(), object.bytes_of(blocks), object.seed(strip, blocks.start));
        let len = bytes.len();
        let mut sources =
            self.sources(object, strip, blocks.start / blocks.len().max(1)).into_iter();
        let mut piece = Piece { bytes: Bytes::new(), bad: (0..blocks.len()).collect() };
        let mut calls = Calls::new(&self.setup);
        while !piece.bad.is_empty() {
            if calls.is_quiet_for(HEDGE)
                && let Some((target, slot)) = sources.next()
            {
                let (link, offset) =
                    (target.link.clone(), slot as u64 * object.info.strip_len + bytes.start as u64);
                calls.start(target, &link, move |node, progress| {
                    let Salvaged { bytes, error, .. } =
                        read_around(node, name, offset, len as u64, progress)?;
                    Ok((
                        Piece { bad: frame::bad_blocks(&bytes, len, seed).collect(), bytes },
                        error,
                    ))
                });
            }
            match calls.next(HEDGE, &|| self.can_spare_the_stalled()) {
                Some((target, answer)) => {
                    if let (Some(meter), Ok((copy, _))) = (meter, &answer) {
                        *meter.lock().entry(target.number).or_default() += copy.bytes.len() as u64;
                    }
                    self.judge_read(object, &target, answer)
                        .into_iter()
                        .for_each(|copy| piece.patch(copy, len));
                }
                None if calls.is_empty() => break,
                None => {}
            }
        }
        if !calls.is_empty() {
            // The slower node is still held to its deadline, and avoided until it answers.
            calls.count_as_stalled();
            let (store, object) = (self.clone(), object.clone());
            self.runtime().spawn(Box::new(move || {
                for (target, answer) in calls.all(&|| store.can_spare_the_stalled()) {
                    store.judge_read(&object, &target, answer);
                }
            }));
        }
        piece
    }

    fn judge_read(
        &self,
        object: &Object,
        target: &Target,
        answer: node::Result<(Piece, Option<node::Error>)>,
    ) -> Option<Piece> {
        match &answer {
            Ok((piece, None)) if piece.bad.is_empty() => {}
            // A sector that fails only at times is worth writing anew too.
            Ok((piece, error)) => {
                let error = error.as_ref().unwrap_or(&node::Error::Damaged);
                self.note_damage(object, target, piece.bad.len().max(1) as u64, error)
            }
            Err(error) => self.read_failed(object, target, error),
        }
        answer.ok().map(|(piece, _)| piece)
    }

    /// A node that answers stays in use. If its disk is dead, the repair's write will show that.
    pub(super) fn read_failed(&self, object: &Object, target: &Target, error: &node::Error) {
        match error {
            node::Error::NotFound | node::Error::Damaged | node::Error::Io(_) => {
                self.note_damage(object, target, 1, error)
            }
            _ => self.call_failed(target, "a read failed", error),
        }
    }

    /// Marks a node's copy for repair, ahead of all others.
    pub(super) fn note_damage(
        &self,
        object: &Object,
        target: &Target,
        blocks: u64,
        error: &node::Error,
    ) {
        let mut roster = self.roster.write();
        let Some(seat) = roster.current(target) else { return };
        let mut holding = object.holding.lock();
        let (known, gone) = (!holding.intact().has(target.seat), *error == node::Error::NotFound);
        if gone || !known {
            holding.set(target.seat, !gone, true);
        }
        if !gone && holding.have.has(target.seat) {
            self.damage.lock().set((target.id, object.name()), true);
        }
        drop(holding);
        if gone {
            seat.calm_at = self.runtime().now() + CALM;
        }
        if !known {
            seat.member.bad_blocks += blocks;
            // One line for a spell of damage, however many objects it hits.
            let level = if std::mem::replace(&mut seat.reported, true) {
                log::Level::Debug
            } else {
                log::Level::Warn
            };
            log::log!(level, "{} is damaged: {}: {error}", seat.label(), object.name());
        }
        drop(roster);
        if !known || gone {
            self.recount();
        }
        if !known {
            self.hurry(object);
        }
        // A reader may end at any moment, and has no upkeep.
        if self.writer.is_none() && !gone {
            self.save_damage();
        }
    }

    /// `blocks` of each wanted strip. What `fetch` cannot supply is decoded from strips that it can.
    pub(super) fn gather(
        self: &Arc<Self>,
        object: &Arc<Object>,
        want: &[usize],
        blocks: &Range<usize>,
        fetch: impl Fn(&Arc<Store>, &Arc<Object>, usize) -> Piece + Clone + Send + Sync + 'static,
    ) -> Vec<Piece> {
        let fetch_all = |strips: Vec<usize>| {
            let (store, object, fetch) = (self.clone(), object.clone(), fetch.clone());
            parallel(&**self.runtime(), 16, strips, move |strip| {
                (strip, fetch(&store, &object, strip))
            })
        };
        let mut known: HashMap<usize, Piece> = fetch_all(want.to_vec()).into_iter().collect();
        let mut result: Vec<Piece> = want.iter().map(|strip| known[strip].clone()).collect();
        let Some(placement) =
            object.placement.as_ref().filter(|_| result.iter().any(|piece| !piece.bad.is_empty()))
        else {
            return result;
        };
        self.hurry(object);
        let mut held = vec![false; placement.code.strips()];
        let roster = self.roster.read();
        for seat in object
            .holding
            .lock()
            .have
            .and(roster.at_least(State::Readable))
            .iter()
            .flat_map(|s| roster.get(s))
        {
            object.strips_on(seat.member.number).iter().for_each(|&strip| held[strip] = true);
        }
        drop(roster);

        let len = object.bytes_of(blocks).len();
        let mut decoded: Vec<Option<Buffer>> = want.iter().map(|_| None).collect();
        let mut block = 0;
        while block < blocks.len() {
            // A run is as long as the same strips stay bad.
            let alike = |next: &usize| {
                known.values().all(|piece| piece.is_bad(*next) == piece.is_bad(block))
            };
            let run =
                block..(block..blocks.len()).find(|next| !alike(next)).unwrap_or(blocks.len());
            let lacking: Vec<usize> =
                want.iter().copied().filter(|strip| known[strip].is_bad(block)).collect();
            let have = (0..held.len())
                .map(|strip| known.get(&strip).map_or(held[strip], |piece| !piece.is_bad(block)));
            let Some(recipe) =
                (!lacking.is_empty()).then(|| placement.recipe(&lacking, have.collect())).flatten()
            else {
                block = run.end;
                continue;
            };
            let unknown: Vec<usize> =
                recipe.inputs.iter().copied().filter(|strip| !known.contains_key(strip)).collect();
            if !unknown.is_empty() {
                known.extend(fetch_all(unknown));
                continue;
            }
            let bytes = run.start * BLOCK..len.min(run.end * BLOCK);
            let inputs: Vec<&[u8]> =
                recipe.inputs.iter().map(|strip| &known[strip].bytes[bytes.clone()]).collect();
            let mut outputs = Vec::new();
            for ((strip, piece), buffer) in want.iter().zip(&mut result).zip(&mut decoded) {
                if lacking.contains(strip) {
                    piece.bad.retain(|bad| !run.contains(bad));
                    let buffer = buffer.get_or_insert_with(|| {
                        let (mut buffer, kept) = (Buffer::new(len), piece.bytes.len().min(len));
                        buffer[..kept].copy_from_slice(&piece.bytes[..kept]);
                        buffer
                    });
                    outputs.push(&mut buffer[bytes.clone()]);
                }
            }
            recipe.matrix.apply(&inputs, &mut outputs).expect("a recipe fits its own strips");
            for (output, &strip) in outputs.into_iter().zip(&lacking) {
                frame::stamp(output, object.seed(strip, blocks.start + run.start));
            }
            block = run.end;
        }
        for (piece, buffer) in result.iter_mut().zip(decoded) {
            piece.bytes = buffer.map_or(piece.bytes.clone(), Buffer::freeze);
        }
        result
    }

    /// [`Store::gather`], straight from the nodes.
    pub(super) fn load(
        self: &Arc<Self>,
        object: &Arc<Object>,
        want: &[usize],
        blocks: &Range<usize>,
        meter: Option<Meter>,
    ) -> Vec<Piece> {
        let range = blocks.clone();
        self.gather(object, want, blocks, move |store, object, strip| {
            store.fetch(object, strip, &range, meter.as_ref())
        })
    }
}
