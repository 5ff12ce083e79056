//! Making up the blocks of a strip that no copy has, from the same blocks of other strips.

use std::collections::HashMap;
use std::ops::Range;

use super::piece::Piece;
use crate::node::Buffer;
use crate::node::block::{self, BLOCK};
use crate::store::catalog::Object;
use crate::store::placement::Coder;

/// The same blocks of several strips.
pub struct Decoder<'a> {
    pub object: &'a Object,
    pub coder: &'a Coder,
    pub blocks: &'a Range<usize>,
    /// For each strip, whether some node at hand should have it.
    pub held: Vec<bool>,
    /// The strips that have been fetched, the wanted ones among them.
    pub known: HashMap<usize, Piece>,
}

impl Decoder<'_> {
    /// The blocks from `block` on for which the same strips are bad.
    fn run_from(&self, block: usize) -> Range<usize> {
        let alike =
            |next| self.known.values().all(|piece| piece.is_bad(next) == piece.is_bad(block));
        block..(block..self.blocks.len()).find(|&next| !alike(next)).unwrap_or(self.blocks.len())
    }

    fn has(&self, strip: usize, block: usize) -> bool {
        self.known.get(&strip).map_or(self.held[strip], |piece| !piece.is_bad(block))
    }

    /// The wanted strips, with every block that can be had. `fetch` gets further strips.
    pub fn decode(
        mut self,
        want: &[usize],
        fetch: impl Fn(Vec<usize>) -> Vec<(usize, Piece)>,
    ) -> Vec<Piece> {
        let len = self.object.bytes_of(self.blocks).len();
        let mut result: Vec<Piece> = want.iter().map(|strip| self.known[strip].clone()).collect();
        let mut decoded: Vec<Option<Buffer>> = want.iter().map(|_| None).collect();
        let mut block = 0;
        while block < self.blocks.len() {
            let run = self.run_from(block);
            let lacking: Vec<usize> =
                want.iter().copied().filter(|&strip| !self.has(strip, block)).collect();
            let have = || (0..self.held.len()).map(|strip| self.has(strip, block)).collect();
            let recipe =
                if lacking.is_empty() { None } else { self.coder.recipe(&lacking, have()) };
            let Some(recipe) = recipe else {
                block = run.end;
                continue;
            };
            let unknown: Vec<usize> = recipe
                .inputs
                .iter()
                .copied()
                .filter(|strip| !self.known.contains_key(strip))
                .collect();
            if !unknown.is_empty() {
                self.known.extend(fetch(unknown));
                continue;
            }
            let bytes = run.start * BLOCK..len.min(run.end * BLOCK);
            let inputs: Vec<&[u8]> =
                recipe.inputs.iter().map(|strip| &self.known[strip].bytes[bytes.clone()]).collect();
            let mut outputs = Vec::new();
            for ((strip, piece), buffer) in want.iter().zip(&mut result).zip(&mut decoded) {
                if lacking.contains(strip) {
                    piece.bad.retain(|bad| !run.contains(bad));
                    outputs.push(
                        &mut buffer.get_or_insert_with(|| widened(piece, len))[bytes.clone()],
                    );
                }
            }
            recipe.matrix.apply(&inputs, &mut outputs).expect("a recipe fits its own strips");
            for (output, &strip) in outputs.into_iter().zip(&lacking) {
                block::write_checksums(
                    output,
                    self.object.seed(strip, self.blocks.start + run.start),
                );
            }
            block = run.end;
        }
        for (piece, buffer) in result.iter_mut().zip(decoded) {
            if let Some(buffer) = buffer {
                piece.bytes = buffer.freeze();
            }
        }
        result
    }
}

/// A buffer of `len` bytes that starts with what `piece` has.
fn widened(piece: &Piece, len: usize) -> Buffer {
    let mut buffer = Buffer::new(len);
    let kept = piece.bytes.len().min(len);
    buffer[..kept].copy_from_slice(&piece.bytes[..kept]);
    buffer
}
