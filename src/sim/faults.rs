//! What goes wrong with nodes, and the budget that keeps it survivable.
//!
//! A node is a suspect from its first fault until the store calls it whole again. Nothing is
//! destroyed unless the suspects are at most `n - k`, so a store that calls a node whole too early
//! loses data, and is caught.

use std::collections::{BTreeMap, BTreeSet};

use super::disk::{Disk, Image, Trouble};
use super::world::{WorldState, disk_at};
use crate::fs::Fs;
use crate::node::Kind;
use crate::store::NodeState;

const TROUBLES: [Trouble; 8] = [
    Trouble::Away,
    Trouble::Hung,
    Trouble::Flaky,
    Trouble::ReadOnly,
    Trouble::Full,
    Trouble::Quota,
    Trouble::Unmounted,
    Trouble::ShutDown,
];

pub struct Faults {
    pub suspects: BTreeSet<usize>,
    pub once_full: BTreeSet<usize>,
    /// Members that have no location.
    unplaced: usize,
    /// The fewest losses that a layout in use survives, and the fewest voters in force.
    spare: usize,
    nodes: usize,
    pub backups: BTreeMap<usize, Image>,
    /// Whether nodes beyond the budget are out of reach.
    pub blackout: bool,
}

pub fn members(state: &WorldState) -> Vec<usize> {
    state.sites.iter().filter_map(|site| site.location.as_ref()).map(disk_at).collect()
}

impl Faults {
    pub fn new(spare: usize, nodes: usize) -> Faults {
        let (suspects, once_full, backups, blackout, unplaced) = Default::default();
        Faults { suspects, once_full, unplaced, spare, nodes, backups, blackout }
    }

    fn count(&self) -> usize {
        self.suspects.len() + self.unplaced
    }

    /// A writer also needs half of the voters.
    fn budget(&self) -> usize {
        self.spare.min(self.nodes / 2)
    }

    pub fn is_spent(&self) -> bool {
        self.count() == self.budget()
    }

    pub fn is_overstretched(&self) -> bool {
        self.count() > self.budget()
    }

    /// Whether the loss is one that needs `-o degraded`.
    pub fn may_lack_majority(&self) -> bool {
        2 * self.count() >= self.nodes
    }

    pub fn offline(fs: &Fs) -> BTreeSet<usize> {
        let nodes = fs.store().health(false).nodes.into_iter();
        let offline = nodes.filter(|node| node.state == NodeState::Offline);
        offline.filter_map(|node| Some(disk_at(&node.location?))).collect()
    }

    /// Makes the budget fit `nodes` that `survive` so many losses too, unless it is overspent for those.
    pub fn allow_for(&mut self, survive: usize, nodes: usize) -> bool {
        let fits = self.count() <= survive.min(nodes / 2);
        if fits {
            self.spare = self.spare.min(survive);
            self.nodes = self.nodes.min(nodes);
        }
        fits
    }

    /// Does something to one node, if the budget allows. `amnesia` lets it forget its fence and
    /// keep its journal, which no protocol can make safe against a writer that still runs.
    pub fn strike(&mut self, state: &mut WorldState, amnesia: bool) {
        let members = members(state);
        let index = members[state.rng.usize(..members.len())];
        let WorldState { rng, disks, .. } = state;
        let disk = &mut disks[index];
        if rng.u8(..4) == 0 && disk.image.identity.is_some() {
            self.backups.insert(index, disk.image.clone());
        }
        if self.count() + usize::from(!self.suspects.contains(&index)) > self.budget() {
            return;
        }
        self.suspects.insert(index);
        match rng.u8(..19) {
            0..3 => disk.load(Image::default()),
            3 | 4 if amnesia => {
                if let Some(old) = self.backups.get(&index) {
                    disk.load(old.clone());
                }
            }
            5..8 => (0..rng.u8(1..6)).for_each(|_| disk.rot(&Kind::ALL, rng)),
            8 => disk.image.identity = None,
            9 if amnesia => disk.image.fence = None,
            10 => disk.cut_power(rng),
            11 | 12 => (0..rng.u8(1..6)).for_each(|_| disk.spoil_sector(&Kind::ALL, rng)),
            _ => disk.trouble = Some((TROUBLES[rng.usize(..TROUBLES.len())], rng.u32(..12))),
        }
        if matches!(disk.trouble, Some((Trouble::Full | Trouble::Quota, _))) {
            self.once_full.insert(index);
        }
    }

    /// Takes any nodes out of reach for a while. They lose nothing, so neither may the volume.
    pub fn black_out(&mut self, state: &mut WorldState) {
        let unsound =
            |disk: &Disk| disk.image.rotten || matches!(disk.trouble, Some((Trouble::Flaky, _)));
        let members = members(state);
        if members.iter().any(|&index| unsound(&state.disks[index])) {
            return;
        }
        self.blackout = true;
        for index in members {
            if state.rng.u8(..3) > 0 {
                state.disks[index].trouble = Some((
                    [Trouble::Away, Trouble::Hung, Trouble::ShutDown][state.rng.usize(..3)],
                    state.rng.u32(..8),
                ));
                self.suspects.insert(index);
            }
        }
    }

    /// Ends the trouble of some nodes, or of all.
    pub fn lift(&mut self, state: &mut WorldState, all: bool) {
        for index in 0..state.disks.len() {
            if all || state.rng.bool() {
                state.disks[index].trouble = None;
            }
            if state.disks[index].trouble.is_none() && (all || state.rng.bool()) {
                state.land_late(index);
            }
        }
        self.blackout &= !all;
    }

    /// Clears the suspects that the store calls whole. `sound` says whether a disk has no fault
    /// that the store cannot know of yet.
    pub fn review(&mut self, fs: &Fs, sound: impl Fn(usize) -> bool) {
        let health = fs.store().health(true);
        let changing = fs.store().changes().is_under_way();
        let before = std::mem::take(&mut self.suspects);
        self.unplaced = health.nodes.iter().filter(|node| node.location.is_none()).count();
        let placed =
            health.nodes.iter().filter_map(|node| Some((disk_at(node.location.as_ref()?), node)));
        // Until a change is over, a crash can bring back a member that has left.
        self.suspects.extend(before.iter().filter(|_| changing));
        for (index, node) in placed {
            self.suspects.remove(&index);
            if node.state != NodeState::Online || before.contains(&index) && !sound(index) {
                self.suspects.insert(index);
            }
        }
        if !changing {
            self.spare = health.pool.policy.survive;
            self.nodes = health.nodes.len();
        }
    }
}
