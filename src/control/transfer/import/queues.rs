//! The files that are yet to come in, by disk, and which go next so that no disk runs out. Pure.

use std::collections::{BTreeMap, VecDeque};

use super::scan::Entry;
use crate::control::api::import::{Outlook, Room};
use crate::format::NodeNumber;

/// The most that is copied before sources are deleted, and the most files.
const ROUND: (u64, usize) = (4 << 30, 50_000);

#[derive(Default)]
pub struct Queue {
    entries: VecDeque<Entry>,
    /// The pool's nodes on this disk, if its files are to be deleted.
    pub nodes: Vec<NodeNumber>,
    bytes: u64,
    frees: u64,
}

impl Queue {
    pub fn push(&mut self, entry: Entry) {
        (self.bytes, self.frees) = (self.bytes + entry.new_bytes(), self.frees + entry.frees());
        self.entries.push_back(entry);
    }

    pub fn pop(&mut self) -> Option<Entry> {
        let entry = self.entries.pop_front()?;
        (self.bytes, self.frees) = (self.bytes - entry.new_bytes(), self.frees - entry.frees());
        Some(entry)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// What its nodes have free, and what they lack of their reserves. `None` if it has none.
    pub fn room(&self, room: &Room) -> Option<(u64, u64)> {
        let each = self.nodes.iter().filter_map(|number| room.nodes.get(number).copied());
        each.reduce(|sum, node| (sum.0 + node.0, sum.1 + node.1))
    }
}

#[derive(Default)]
pub struct Queues(pub BTreeMap<String, Queue>);

impl Queues {
    pub fn is_empty(&self) -> bool {
        self.0.values().all(|queue| queue.entries.is_empty())
    }

    pub fn outlook(&self) -> Outlook {
        let mut outlook = Outlook::default();
        for queue in self.0.values() {
            outlook.files += queue.len() as u64;
            outlook.bytes += queue.bytes;
            outlook.freed.extend(
                queue.nodes.iter().map(|&node| (node, queue.frees / queue.nodes.len() as u64)),
            );
        }
        outlook
    }

    /// The same, while the largest file of each disk still takes its room there.
    pub fn cautious_outlook(&self) -> Outlook {
        let mut outlook = self.outlook();
        for queue in self.0.values() {
            let largest = queue.entries.iter().map(Entry::frees).max().unwrap_or(0);
            for node in &queue.nodes {
                outlook.freed.entry(*node).and_modify(|it| *it = it.saturating_sub(largest));
            }
        }
        outlook
    }

    /// Everything, as a list for each disk.
    pub fn all(&mut self) -> Vec<Vec<Entry>> {
        self.0.values_mut().map(|queue| std::iter::from_fn(|| queue.pop()).collect()).collect()
    }

    /// The files to move next. They come from the disks that have the least of their eventual room free, and
    /// are no more than the fullest of those could take by itself.
    pub fn round(&mut self, room: &Room) -> Vec<Vec<Entry>> {
        let mut queues = Vec::from_iter(
            self.0.values_mut().map(|queue| (queue.room(room).map(|it| it.0), queue, Vec::new())),
        );
        let frees = queues.iter().filter(|(_, queue, _)| queue.frees > 0).filter_map(|it| it.0);
        let mut budget = frees.fold(ROUND.0.min(room.now / 2), u64::min);
        for count in 0..ROUND.1 {
            let share = |(free, queue, _): &(Option<u64>, &mut Queue, _)| {
                free.map_or(1.0, |free| free as f64 / (free + queue.frees).max(1) as f64)
            };
            let waiting = queues.iter_mut().filter(|(_, queue, _)| queue.len() > 0);
            // Disks that are level take turns, so that all are read at once.
            let next = waiting
                .min_by(|a, b| share(a).total_cmp(&share(b)).then(a.2.len().cmp(&b.2.len())));
            let Some((free, queue, taken)) = next else { break };
            let bytes = queue.entries.front().map_or(0, Entry::new_bytes);
            if bytes > budget && count > 0 {
                break;
            }
            budget = budget.saturating_sub(bytes);
            *free = free.map(|free| free + queue.entries.front().map_or(0, Entry::frees));
            taken.extend(queue.pop());
        }
        queues.into_iter().map(|(.., taken)| taken).filter(|taken| !taken.is_empty()).collect()
    }
}
