//! Which positions should move, and to where.
//!
//! A set that holds much cannot be spread. So a decision is first tried on pieces of such sets, and
//! those that it touches are then cut for real.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::capacity::NodeRoom;
use super::load::Load;
use super::pool::{Pool, less_checksums};
use super::recoding;
use crate::format::{Move, NodeNumber, SetId};
use crate::pool;

/// A piece is about this share of all data.
const PIECES: u64 = 128;

#[derive(Default)]
pub struct Decision {
    pub moves: Vec<(SetId, Move)>,
    /// The sets with a position that no node can take, and the node that has it.
    pub stranded: BTreeSet<(SetId, NodeNumber)>,
}

/// The sets that may move, and the nodes' room. It owns all of that, so no lock is held while it works.
#[derive(Clone)]
pub struct Balance {
    pool: Arc<Pool>,
    loads: Vec<Load>,
    rooms: Vec<NodeRoom>,
}

/// What moves and recoding would do, in bytes.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Effect {
    pub moved: u64,
    /// Of files: those in sets that stay, those to recode, and the room for these and for more.
    pub kept: u64,
    pub recoded: u64,
    pub room: u64,
    /// The free room that recoding lacks to work in.
    pub lacks: u64,
}

impl Balance {
    pub fn new(pool: Arc<Pool>, loads: Vec<Load>, rooms: Vec<NodeRoom>) -> Balance {
        Balance { pool, loads, rooms }
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Each set that is worth cutting, and into how many pieces.
    pub fn cuts(&self) -> impl Iterator<Item = (&Load, usize)> {
        let piece = (self.loads.iter().map(|load| load.bytes).sum::<u64>() / PIECES).max(1);
        let count = move |load: &Load| ((load.bytes / piece) as usize).min(load.segments).max(1);
        self.loads.iter().map(move |load| (load, count(load)))
    }

    /// As if every set were cut. Pieces keep the id of their set.
    pub fn in_pieces(&self) -> Balance {
        let pieces = self.cuts().flat_map(|(load, count)| {
            let piece = Load { bytes: load.bytes / count as u64, segments: 1, ..load.clone() };
            // What is lost is taken to lie in one piece. Cutting the set will show.
            (0..count)
                .map(move |index| Load { has_lost: piece.has_lost && index == 0, ..piece.clone() })
        });
        Balance::new(self.pool.clone(), pieces.collect(), self.rooms.clone())
    }

    fn mask(&self, keep: impl Fn(&NodeRoom) -> bool) -> u64 {
        self.rooms.iter().enumerate().filter(|(_, room)| keep(room)).map(|(at, _)| 1 << at).sum()
    }

    fn free(&self) -> Vec<u64> {
        self.rooms.iter().map(|room| room.free.saturating_sub(room.promised)).collect()
    }

    fn sets(&self) -> Vec<pool::Set<'_>> {
        let nodes = |load: &Load| load.numbers.iter().map(|&at| self.pool.index(at)).collect();
        let sets = self.loads.iter().map(|load| pool::Set {
            layout: load.coder.code().layout(),
            nodes: nodes(load),
            bytes: load.bytes,
        });
        sets.collect()
    }

    fn decision(&self, moves: &[pool::Move], stranded: &[(usize, usize)], heals: bool) -> Decision {
        let one = |&pool::Move { set, position, to }: &pool::Move| {
            let load = &self.loads[set];
            let heals = heals && self.pool.contains(load.numbers[position]);
            (load.id, Move { position, to: self.pool.numbers()[to], heals })
        };
        let stuck = |&(set, at): &(usize, usize)| (self.loads[set].id, self.loads[set].numbers[at]);
        Decision {
            moves: moves.iter().map(one).collect(),
            stranded: stranded.iter().map(stuck).collect(),
        }
    }

    /// Whether any position is on a node that has left the pool or is written off.
    pub fn needs_evacuation(&self) -> bool {
        let must_go =
            |&number| self.rooms.get(self.pool.index(number)).is_none_or(|r| r.written_off);
        self.loads.iter().any(|load| load.numbers.iter().any(must_go))
    }

    /// Moves for those positions. With `patient`, a node that is away but not written off can be a target
    /// too.
    pub fn evacuate(&self, patient: bool) -> Decision {
        let from = self.mask(|room| room.written_off);
        let able = self.mask(|room| patient || room.in_use);
        let (moves, stranded) =
            self.pool.planner().evacuate(&self.sets(), &self.free(), from, able);
        self.decision(&moves, &stranded, true)
    }

    /// Moves that make the pool hold more, if they gain enough to be worth it.
    pub fn rebalance(&self) -> Decision {
        let able = self.mask(|room| room.in_use);
        let mut sound = self.clone();
        sound.loads.retain(|load| !load.has_lost);
        sound.decision(&sound.gainful_moves(able), &[], false)
    }

    fn is_hot(&self, load: &Load) -> bool {
        self.pool.planner().is_hot(load.coder.code().layout())
    }

    /// Hot data moves only in a pool that has no other. Beside cold data it counts as room, since it
    /// is placed anew when it is recoded.
    fn gainful_moves(&self, able: u64) -> Vec<pool::Move> {
        let planner = self.pool.planner();
        let (mut sets, mut free) = (self.sets(), self.free());
        if let Some(hot) = planner.hot().filter(|_| self.loads.iter().all(|it| self.is_hot(it))) {
            return hot.rebalance(&sets, &free, able).0;
        }
        let mut eventual = free.clone();
        for set in sets.iter_mut().filter(|set| planner.is_hot(set.layout)) {
            let bytes = std::mem::take(&mut set.bytes);
            let nodes = set.nodes.iter().filter(|&&node| node < free.len());
            nodes.for_each(|&node| eventual[node] += bytes);
        }
        let (mut moves, _) = planner.rebalance(&sets, &eventual, able);
        moves.retain(|one| {
            let left = free[one.to].checked_sub(sets[one.set].bytes);
            left.inspect(|&left| free[one.to] = left).is_some()
        });
        moves
    }

    /// The sets with hot data.
    pub(super) fn hot_sets(&self) -> impl Iterator<Item = SetId> {
        self.loads.iter().filter(|load| self.is_hot(load)).map(|load| load.id)
    }

    fn apply(&mut self, moves: &[pool::Move]) -> u64 {
        for &pool::Move { set, position, to } in moves {
            let load = &mut self.loads[set];
            let from = std::mem::replace(&mut load.numbers[position], self.pool.numbers()[to]);
            if let Some(room) = self.rooms.get_mut(self.pool.index(from)) {
                room.free = room.free.saturating_add(load.bytes);
            }
            self.rooms[to].free = self.rooms[to].free.saturating_sub(load.bytes);
        }
        moves.iter().map(|one| self.loads[one.set].bytes).sum()
    }

    /// Simulates recoding every set. `data` bytes of files are in use.
    pub(super) fn recode(&self, data: u64) -> recoding::Outcome {
        recoding::simulate(&self.pool, &self.rooms, &self.in_pieces().loads, data)
    }

    /// Simulates all the moves and the recoding that a change to this pool brings. The sets in `recoded` do
    /// not stay.
    pub(super) fn simulate(&self, recoded: &[SetId]) -> Effect {
        let mut after = self.in_pieces();
        let planner = self.pool.planner();
        let able = self.mask(|room| !room.written_off);
        let (mut moves, stranded) = planner.evacuate(&after.sets(), &after.free(), 0, able);
        let goes = |(index, load): (usize, &Load)| {
            recoded.contains(&load.id) || stranded.iter().any(|&(set, _)| set == index)
        };
        let goes: Vec<bool> = after.loads.iter().enumerate().map(goes).collect();
        moves.retain(|one| !goes[one.set]);
        let mut effect = Effect { moved: after.apply(&moves), ..Effect::default() };
        let pieces = std::mem::take(&mut after.loads).into_iter().zip(goes);
        let (going, kept): (Vec<_>, Vec<_>) = pieces.partition(|&(_, goes)| goes);
        let going: Vec<Load> = going.into_iter().map(|(load, _)| load).collect();
        after.loads = kept.into_iter().map(|(load, _)| load).collect();
        let data = |loads: &[Load]| loads.iter().map(|load| load.coder.holds(load.bytes)).sum();
        effect.kept = data(&after.loads);
        effect.recoded = data(&going);
        let recoding = recoding::simulate(&self.pool, &after.rooms, &going, effect.recoded);
        effect.lacks = recoding.lacks;
        for load in going {
            for &number in &load.numbers {
                if let Some(room) = after.rooms.get_mut(self.pool.index(number)) {
                    room.free = room.free.saturating_add(load.bytes);
                }
            }
        }
        // Recoding has to fit before any rebalance begins.
        effect.room = recoding.holds;
        let wasted = less_checksums(planner.capacity(&after.free())).saturating_sub(effect.room);
        if effect.recoded <= effect.room {
            for _ in 0..self.pool.numbers().len() {
                let moves = after.gainful_moves(able);
                if moves.is_empty() {
                    break;
                }
                effect.moved += after.apply(&moves);
            }
            effect.room = less_checksums(planner.capacity(&after.free())).saturating_sub(wasted);
        }
        effect
    }
}
