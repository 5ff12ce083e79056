//! A simulation of recoding, piece by piece.
//!
//! It is not enough that the result fits. Each piece frees room only on its own nodes, so on a full pool of
//! unequal disks the new sets are narrower than the best, and take more room.

use super::capacity::NodeRoom;
use super::load::Load;
use super::pool::{Pool, less_checksums, share};
use crate::pool::Choice;

/// In bytes of files.
#[derive(Debug, Clone, Copy)]
pub(super) struct Outcome {
    /// What the room would hold: the recoded data, and what is free afterwards.
    pub holds: u64,
    /// How much has to be deleted first, so that the work does not stand still on the way.
    pub lacks: u64,
}

struct Nodes<'a> {
    pool: &'a Pool,
    free: Vec<u64>,
    /// What each has yet to get back.
    outdated: Vec<u64>,
}

impl Nodes<'_> {
    /// Places `data` as the allocator would, and returns the part that finds no room.
    fn place(&mut self, mut data: u64) -> u64 {
        while data > 0 {
            let eventual = |(&free, &more): (&u64, &u64)| if free == 0 { 0 } else { free + more };
            let eventual: Vec<u64> = self.free.iter().zip(&self.outdated).map(eventual).collect();
            let Some(Choice::New { layout, nodes }) =
                self.pool.planner().next_set(&eventual, 0, &[])
            else {
                break;
            };
            let room = nodes.iter().map(|&node| self.free[node]).min().unwrap_or(0);
            let files = share(room, layout.packets() as u64, layout.packets_per_node() as u64);
            let holds = less_checksums(files);
            let placed = holds.min(data);
            let takes = if placed == holds { room } else { share(room, placed, holds) };
            nodes.iter().for_each(|&node| self.free[node] -= takes);
            data -= placed;
            if room == 0 {
                break;
            }
        }
        data
    }
}

/// Recodes `pieces`, which hold `data` bytes of files that are still in use, into `pool`.
pub(super) fn simulate(pool: &Pool, rooms: &[NodeRoom], pieces: &[Load], data: u64) -> Outcome {
    let places = |piece: &Load| -> Vec<usize> {
        let all = piece.numbers.iter().map(|&number| pool.index(number));
        all.filter(|&at| rooms.get(at).is_some_and(|room| room.total > 0)).collect()
    };
    let free: Vec<u64> = rooms.iter().map(|room| room.free).collect();
    let mut outdated = vec![0; rooms.len()];
    for piece in pieces {
        places(piece).into_iter().for_each(|at| outdated[at] += piece.bytes);
    }
    let eventual: Vec<u64> =
        free.iter().zip(&outdated).map(|(a, b)| a.saturating_add(*b)).collect();
    // With room for a second copy, the best sets can be had throughout.
    if data <= pool.holds(&free) || pieces.is_empty() {
        return Outcome { holds: pool.holds(&eventual), lacks: 0 };
    }
    let mut nodes = Nodes { pool, free, outdated };
    let stored = |piece: &Load| piece.coder.holds(piece.bytes);
    let all_stored = pieces.iter().map(stored).sum();
    let mut unplaced = 0;
    let mut most_unplaced = 0;
    for piece in pieces {
        for at in places(piece) {
            nodes.outdated[at] -= piece.bytes;
            nodes.free[at] += piece.bytes;
        }
        unplaced = nodes.place(unplaced + share(data, stored(piece), all_stored));
        most_unplaced = most_unplaced.max(unplaced);
    }
    // A little may wait in the reserve.
    let spare = |room: &NodeRoom| room.headroom.saturating_sub(room.free) / 4;
    let spare = pool.holds(&rooms.iter().map(spare).collect::<Vec<_>>());
    Outcome {
        holds: data - unplaced + pool.holds(&nodes.free),
        lacks: most_unplaced.saturating_sub(spare),
    }
}
