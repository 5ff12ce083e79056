//! Holding `status` to its word: with as many nodes gone as `can_lose` says, everything is there.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;

use super::bench::put;
use super::disk::{Disk, Trouble};
use super::faults::{Faults, members};
use super::model::Model;
use super::run::Run;
use super::work::Mount;
use super::world::{World, disk_at};
use crate::fs::{Fs, Result};
use crate::store::{NodeHealth, NodeState, Settings};

/// A world of its own with the same disks, as after a power cut.
pub fn duplicate(world: &World, rng: &mut Rng) -> Arc<World> {
    let copy = World::new(rng.u64(..), 0, 0);
    let state = world.lock();
    let mut own = copy.lock();
    for disk in &state.disks {
        let mut same = Disk::new(disk.capacity);
        same.load(disk.image.clone());
        same.trouble = disk.trouble.map(|_| (Trouble::Away, 0));
        own.disks.push(same);
    }
    own.sites = state.sites.clone();
    own.notes = state.notes.clone();
    own.secret = state.secret;
    own.anchored = state.anchored;
    own.lie = state.lie;
    drop(own);
    copy
}

fn reader(world: &Arc<World>, settings: &Settings) -> Result<Fs> {
    Fs::open(&world.process(Settings { read_only: true, ..settings.clone() }).1)
}

/// Opens a duplicate of the volume without `count` of the nodes that `fs` does not call offline.
pub fn without(count: usize, fs: &Fs, world: &World, rng: &mut Rng) -> Result<Fs> {
    let mut disks = present(fs, |_| true);
    rng.shuffle(&mut disks);
    with_only(disks.into_iter().skip(count).collect(), fs, world, rng)
}

/// The disks of the nodes that pass `keep`, and that `fs` does not call offline.
fn present(fs: &Fs, keep: impl Fn(&NodeHealth) -> bool) -> Vec<usize> {
    let nodes = fs.store().health(false).nodes;
    let present = nodes.iter().filter(|node| node.state != NodeState::Offline && keep(node));
    present.filter_map(|node| node.location.as_ref()).map(disk_at).collect()
}

/// The same without `count` domains. A node in none is one of its own.
fn without_domains(count: usize, fs: &Fs, world: &World, rng: &mut Rng) -> Result<Fs> {
    let domain = |node: &NodeHealth| node.domain.clone().unwrap_or(node.number.to_string());
    let names: BTreeSet<String> = fs.store().health(false).nodes.iter().map(domain).collect();
    let gone = rng.choose_multiple(names, count);
    with_only(
        present(fs, |node| !gone.contains(&domain(node))).into_iter().collect(),
        fs,
        world,
        rng,
    )
}

fn with_only(kept: BTreeSet<usize>, fs: &Fs, world: &World, rng: &mut Rng) -> Result<Fs> {
    let copy = duplicate(world, rng);
    for (index, disk) in copy.lock().disks.iter_mut().enumerate() {
        if !kept.contains(&index) {
            disk.trouble = Some((Trouble::Away, 0));
        }
    }
    reader(&copy, fs.store().settings())
}

impl Run<'_> {
    /// Checks what the mount claims, and what `status` would claim after a restart.
    pub fn check_claims(&mut self, mount: &Mount) {
        let claimed = mount.fs.store().health(true);
        let offline = Faults::offline(&mount.fs);
        // Nobody can answer for damage that has yet to show.
        let state = self.world.lock();
        let hidden = members(&state).into_iter().any(|index| {
            let disk = &state.disks[index];
            disk.image.rotten || disk.trouble.is_some() && !offline.contains(&index)
        });
        drop(state);
        if hidden || mount.is_dead() || self.faults.is_overstretched() {
            return;
        }
        let copy = duplicate(&self.world, &mut self.rng);
        let restarted = reader(&copy, &self.settings).unwrap();
        for (fs, health) in [(&mount.fs, claimed), (&restarted, restarted.store().health(true))] {
            if health.can_lose > 0 {
                let left = without(health.can_lose, fs, &self.world, &mut self.rng);
                self.check_left(left, &format!("{} nodes", health.can_lose));
                self.counts.claims_checked += 1;
                self.counts.claims_without_a_spared_node +=
                    u64::from(health.nodes.iter().any(|node| node.spared));
            }
            if let Some(count @ 1..) = health.can_lose_domains {
                let left = without_domains(count, fs, &self.world, &mut self.rng);
                self.check_left(left, &format!("{count} domains"));
                self.counts.claims_of_domains_checked += 1;
            }
        }
    }

    /// A copy of the volume is written to, so that any key and nonce that it shares with this one shows.
    pub fn write_to_a_copy(&mut self) {
        let copy = duplicate(&self.world, &mut self.rng);
        copy.lock().now = self.world.lock().now;
        if let Ok(fs) = Fs::open(&copy.process(self.settings.clone()).1) {
            self.counts.copies_written += u64::from(put(&fs, "in the copy").is_ok());
        }
    }

    fn check_left(&self, left: Result<Fs>, gone: &str) {
        let found = left.and_then(|left| Model::read(&left));
        self.user
            .lock()
            .recognize(&found.unwrap_or_else(|error| panic!("{gone} may not fail: {error}")));
    }
}
