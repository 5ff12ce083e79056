//! What operators do to pools: add, remove and enlarge disks, and change domains, policy and settings.

use std::collections::BTreeSet;
use std::time::Duration;

use super::faults::members;
use super::policies::domains;
use super::run::Run;
use super::work::Mount;
use super::world::location;
use crate::format::{Coding, NodeNumber, Options};
use crate::scheme::Point;
use crate::store::Change;

/// More would only slow the simulation down.
const MOST_NODES: usize = 10;

fn staying(mount: &Mount) -> BTreeSet<NodeNumber> {
    let nodes = mount.fs.store().health(false).nodes.into_iter();
    nodes.filter(|node| !node.leaving).map(|node| node.number).collect()
}

impl Run<'_> {
    pub fn change_pool(&mut self, mount: &Mount) {
        if self.faults.is_overstretched() {
            return;
        }
        match self.rng.u8(..12) {
            ..3 => self.add(mount),
            3..6 => self.remove(mount),
            6 => self.assign_domains(mount),
            7 => self.choose_policy(mount),
            8 | 9 => self.enlarge(),
            _ => {
                let spare_after = self
                    .rng
                    .choice([None, Some(0), Some(0), Some(5)])
                    .unwrap()
                    .map(Duration::from_secs);
                let compress = self.rng.choice([None, Some(0), Some(1)]).unwrap();
                mount.fs.store().cluster().set_options(Options {
                    spare_after,
                    compress,
                    ..Options::default()
                });
            }
        }
    }

    fn add(&mut self, mount: &Mount) {
        if staying(mount).len() >= MOST_NODES {
            return;
        }
        let disk = self.new_disk();
        let has_domains = mount.fs.store().health(false).can_lose_domains.is_some();
        let add_to = has_domains.then(|| format!("shelf {}", self.rng.u8(..6)));
        let change = Change { add: vec![location(disk)], add_to, ..Change::default() };
        self.counts.adds += u64::from(self.begin_change(mount, &change, &[disk]));
    }

    fn remove(&mut self, mount: &Mount) {
        let numbers = staying(mount);
        let survive = mount.fs.store().health(false).pool.policy.survive;
        if self.faults.allow_for(survive, numbers.len() - 1) {
            let change =
                Change { remove: Vec::from_iter(self.rng.choice(numbers)), ..Change::default() };
            self.counts.removes += u64::from(self.begin_change(mount, &change, &[]));
        }
    }

    fn assign_domains(&mut self, mount: &Mount) {
        let mut numbers = Vec::from_iter(staying(mount));
        self.rng.shuffle(&mut numbers);
        numbers.truncate(self.rng.usize(..=numbers.len()));
        let domains = Some(domains(numbers.into_iter(), self.rng.u32(1..4)));
        self.begin_change(mount, &Change { domains, ..Change::default() }, &[]);
    }

    fn choose_policy(&mut self, mount: &Mount) {
        let survive = self.rng.usize(1..3);
        let nodes = staying(mount).len();
        // Wider sets at msr have more strips than small disks can hold.
        let coding = match self.rng.u8(..if nodes <= 6 { 3 } else { 1 }) {
            0 => Coding::pool(survive, Point::Mbr),
            1 => Coding::pool(survive, Point::Msr),
            _ => Coding::Auto { survive },
        };
        if !mount.fs.store().changes().is_under_way() && self.faults.allow_for(survive, nodes) {
            let change = Change { coding: Some(coding), ..Change::default() };
            self.counts.reshapes += u64::from(self.begin_change(mount, &change, &[]));
        }
    }

    /// Gives one disk another size, no smaller than it had unless it has room to spare.
    fn enlarge(&mut self) {
        let capacity = self.disk_size();
        let mut state = self.world.lock();
        let index = self.rng.choice(members(&state)).unwrap();
        let disk = &mut state.disks[index];
        disk.capacity = if self.is_cramped() { disk.capacity.max(capacity) } else { capacity };
    }
}
