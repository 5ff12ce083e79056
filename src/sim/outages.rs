//! Nodes that leave for a while and lose nothing, at the moments when that matters most.

use std::time::Duration;

use super::disk::{Disk, Trouble};
use super::faults::members;
use super::run::Run;
use super::steps::run_checkpointer;
use super::work::Mount;
use crate::format::JobKind;

fn is_sound(disk: &Disk) -> bool {
    disk.trouble.is_none() && disk.late.is_empty() && !disk.image.rotten
}

impl Run<'_> {
    /// Takes up to `most` nodes away, unless some disk has a fault already, and returns their disks.
    fn take_away(&mut self, mount: &Mount, most: usize) -> Option<Vec<usize>> {
        let mut state = self.world.lock();
        let members = members(&state);
        if most == 0 || !members.iter().all(|&index| is_sound(&state.disks[index])) {
            return None;
        }
        let count = self.rng.usize(1..=most);
        let gone = self.rng.choose_multiple(members, count);
        gone.iter().for_each(|&index| state.disks[index].trouble = Some((Trouble::Away, 0)));
        drop(state);
        self.faults.suspects.extend(&gone);
        self.excuse(mount);
        log::info!("disks {gone:?} are away");
        Some(gone)
    }

    fn bring_back(&self, disks: &[usize]) {
        let mut state = self.world.lock();
        disks.iter().for_each(|&index| state.disks[index].trouble = None);
    }

    /// Lets the background work and the user go on without some nodes.
    pub fn work_short_of_nodes(&mut self, mount: &Mount) {
        let store = mount.fs.store();
        let jobs = store.jobs();
        let is_full = store.space().now().free < 100_000;
        let Some(gone) = self.take_away(mount, store.health(false).pool.policy.survive) else {
            return;
        };
        for job in jobs {
            *match job.kind {
                JobKind::Repair => &mut self.counts.outages_in_a_repair,
                JobKind::Rebalance => &mut self.counts.outages_in_a_rebalance,
                JobKind::Reshape => &mut self.counts.outages_in_a_reshape,
                JobKind::Scrub => &mut self.counts.outages_in_a_scrub,
                JobKind::Flush => continue,
            } += 1;
        }
        self.counts.outages_on_a_full_volume += u64::from(is_full);
        for _ in 0..self.rng.u8(1..4) {
            mount.step();
            mount.tick(Duration::from_secs(3), 4);
        }
        self.bring_back(&gone);
    }

    /// With any nodes away, what the volume lets in while it calls itself writable can be committed.
    pub fn check_admission(&mut self, mount: &Mount) {
        let store = mount.fs.store();
        if !self.faults.suspects.is_empty() || self.deposed.is_some() {
            return;
        }
        // This leaves a segment open.
        (0..3).for_each(|_| mount.act());
        let survive = store.health(false).pool.policy.survive;
        let Some(gone) = self.take_away(mount, store.sites().len() / 2) else { return };
        store.health(true);
        mount.check_outcome(run_checkpointer(&mount.fs));
        if store.cluster().outage().is_none() {
            (0..6).for_each(|_| mount.act());
            mount.fs.admission().lock().seal();
            let synced = mount.fs.sync();
            assert!(
                synced.is_ok() || mount.is_dead() || store.cluster().outage().is_some(),
                "the volume lets writes in, and cannot commit them: {synced:?}"
            );
            self.counts.commits_beyond_the_budget +=
                u64::from(synced.is_ok() && gone.len() > survive);
        }
        self.bring_back(&gone);
    }
}
