//! The point that follows the free space.
//!
//! An `auto` pool writes *hot* data at `mbr` while it is young, and *cold* data at `msr` afterwards. It
//! promises what `msr` holds, so hot data is recoded once its nodes run short of room. Each node keeps
//! some room free while it holds hot data. New sets can then be chosen by the room that there will be,
//! and none is stranded.

use std::collections::VecDeque;

use super::choose::Choice;
use super::planner::Planner;
use super::set::{bit, mask_of, rate};
use crate::scheme::Layout;

/// New data is hot until files take this many percent of what the pool holds. Filling the pool then
/// takes about twice as long as at `msr`.
pub const HOT_PERCENT: u64 = 42;
/// A node with hot data keeps one part in so many free, which is how far recoding stays ahead of writers.
const LEAD: u64 = 32;
/// In how many steps the filling of a pool is simulated.
const STEPS: u64 = 500;

/// One node, in bytes on it.
#[derive(Debug, Clone, Copy, Default)]
pub struct NodeFill {
    /// What it would have free if it held no data.
    pub usable: u64,
    pub free: u64,
    pub hot: u64,
}

impl NodeFill {
    /// What new hot data may take. Writing it never makes the node short of room.
    pub fn room_for_hot(&self) -> u64 {
        self.free.saturating_sub(2 * (self.usable / LEAD))
    }

    /// Whether its hot data is to be recoded, if it must have `least` bytes free.
    pub fn is_short(&self, least: u64) -> bool {
        self.hot > 0 && self.free < least.max(self.usable / LEAD)
    }
}

/// Whether new data is hot, where files take `used` of the `promised` bytes.
pub fn is_young(used: u64, promised: u64) -> bool {
    used == 0 || u128::from(used) * 100 < u128::from(promised) * u128::from(HOT_PERCENT)
}

/// The bytes of files that can be written before a node must wait for recoding. No layout takes more
/// of a node than the files' own size.
pub fn ready(nodes: impl Iterator<Item = NodeFill>) -> u64 {
    nodes.filter(|node| node.hot > 0).map(|node| node.free).min().unwrap_or(u64::MAX)
}

/// Files in one stripe set.
struct Piece {
    layout: Layout,
    nodes: Vec<usize>,
    files: u64,
}

impl Piece {
    fn depth(&self) -> u64 {
        (self.files as f64 / rate(&self.layout)).ceil() as u64
    }
}

/// An empty pool that is being filled, as the allocator and the cleaner would fill it.
pub struct Filling<'a> {
    planner: &'a Planner,
    promised: u64,
    nodes: Vec<NodeFill>,
    /// The oldest first.
    hot: VecDeque<Piece>,
    cold: Vec<Piece>,
    /// The bytes of files that it holds, and those of them that have been recoded.
    pub files: u64,
    pub recoded: u64,
}

impl<'a> Filling<'a> {
    pub fn new(planner: &'a Planner, sizes: &[u64]) -> Filling<'a> {
        let nodes = sizes.iter().map(|&size| NodeFill { usable: size, free: size, hot: 0 });
        Filling {
            planner,
            promised: planner.capacity(sizes),
            nodes: nodes.collect(),
            hot: VecDeque::new(),
            cold: Vec::new(),
            files: 0,
            recoded: 0,
        }
    }

    /// Each set's layout, with its bytes of files.
    pub fn contents(&self) -> impl Iterator<Item = (&Layout, u64)> {
        self.hot.iter().chain(&self.cold).map(|piece| (&piece.layout, piece.files))
    }

    /// Writes until it holds `files` bytes, or is full.
    pub fn fill_to(&mut self, files: u64) {
        let step = self.promised.div_ceil(STEPS);
        while self.files < files {
            let wanted = step.min(files - self.files);
            let written = self.write_hot(wanted).or_else(|| self.write_cold(wanted));
            self.files += written.unwrap_or(0);
            let recoded = self.recoded;
            while self.recode_one() {}
            if written.is_none() && recoded == self.recoded {
                return;
            }
        }
    }

    /// Takes room for up to `files` bytes in the set that `planner` chooses by the nodes' `room`.
    fn place(
        &mut self,
        planner: &Planner,
        room: fn(&NodeFill) -> u64,
        files: u64,
    ) -> Option<Piece> {
        let rooms = Vec::from_iter(self.nodes.iter().map(room));
        let Choice::New { layout, nodes } = planner.next_set(&rooms, 0, &[])? else { return None };
        let least = nodes.iter().map(|&node| rooms[node].min(self.nodes[node].free)).min()?;
        let files = files.min((least as f64 * rate(&layout)) as u64);
        let piece = Piece { layout, nodes, files };
        for &node in &piece.nodes {
            self.nodes[node].free = self.nodes[node].free.saturating_sub(piece.depth());
        }
        (files > 0).then_some(piece)
    }

    fn write_hot(&mut self, files: u64) -> Option<u64> {
        let planner = self.planner.hot().filter(|_| is_young(self.files, self.promised))?;
        let piece = self.place(planner, NodeFill::room_for_hot, files)?;
        piece.nodes.iter().for_each(|&node| self.nodes[node].hot += piece.depth());
        let files = piece.files;
        self.hot.push_back(piece);
        Some(files)
    }

    fn write_cold(&mut self, files: u64) -> Option<u64> {
        let eventual = |node: &NodeFill| if node.free == 0 { 0 } else { node.free + node.hot };
        let piece = self.place(self.planner, eventual, files)?;
        let files = piece.files;
        self.cold.push(piece);
        Some(files)
    }

    /// Recodes the oldest hot piece on a node that is short of room, if there is one.
    fn recode_one(&mut self) -> bool {
        let short = self.nodes.iter().enumerate().filter(|(_, node)| node.is_short(0));
        let short: u64 = short.map(|(index, _)| bit(index)).sum();
        let oldest = self.hot.iter().position(|piece| mask_of(&piece.nodes) & short != 0);
        let Some(piece) = oldest.and_then(|at| self.hot.remove(at)) else { return false };
        for &node in &piece.nodes {
            self.nodes[node].hot -= piece.depth();
            self.nodes[node].free = self.nodes[node].free.saturating_add(piece.depth());
        }
        let mut left = piece.files;
        while let Some(written) = self.write_cold(left) {
            left -= written;
        }
        self.files -= left;
        self.recoded += piece.files;
        true
    }
}
