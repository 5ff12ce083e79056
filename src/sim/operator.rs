//! What operators do to a mounted volume: scrub, replace, reshape, read beside it, and take it over.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::disk::Disk;
use super::model::Model;
use super::policies::{LAYOUTS, reshape};
use super::run::Run;
use super::steps::{probe, rebuild, repair, run_checkpointer, scrub};
use super::work::Mount;
use super::world::{disk_at, location};
use crate::format::{JobKind, NodeNumber, Options};
use crate::fs::Effort;
use crate::fs::{Changes, Error};
use crate::jobs::{KINDS, OpenVolume, Order, Refused, begin_scrub, steer};
use crate::node::{self, Contents};
use crate::store::{self, Change, NodeState, Problem, Runtime, Settings};
use crate::tree::Ino;

/// Says whether the order was carried out.
fn give_order(mount: &Mount, kind: JobKind, order: Order) -> bool {
    let result = steer(&mount.fs, kind, order);
    log::info!("{order:?} {kind:?}: {result:?}");
    match result {
        Ok(()) => true,
        // The way back may not fit.
        Err(Refused::Failed(Error::Store(store::Error::Refused(_)))) => false,
        Err(Refused::Failed(error)) => mount.check_outcome::<()>(Err(error)).is_some(),
        Err(_) => false,
    }
}

impl Run<'_> {
    pub fn scrub(&mut self, mount: &Mount) {
        let online = || {
            let nodes = mount.fs.store().health(true).nodes.into_iter();
            let online = nodes.filter(|node| node.state == NodeState::Online);
            online
                .filter_map(|node| Some((disk_at(&node.location?), node.failures)))
                .collect::<Vec<_>>()
        };
        // One that began earlier has passed what has rotted since.
        mount.fs.store().scrubber().cancel();
        let before = online();
        let Some(report) = mount.check_outcome(scrub(&mount.fs)) else { return };
        if mount.is_dead() || self.faults.is_overstretched() {
            return;
        }
        assert_eq!(report.damaged_files, Vec::<Vec<u8>>::new());
        for (index, _) in online().into_iter().filter(|node| before.contains(node)) {
            let disk = &mut self.world.lock().disks[index];
            disk.image.rotten &= disk.trouble.is_some();
        }
    }

    /// Starts a scrub that nobody waits for, limits the rate, or gives a job an order.
    pub fn steer(&mut self, mount: &Mount) {
        let fs = &mount.fs;
        if self.faults.is_overstretched() {
            return;
        }
        if fs.store().changes().is_under_way() && self.rng.bool() {
            return self.cancel_change(mount);
        }
        let running = self.rng.choice(fs.store().jobs()).map(|job| job.kind);
        match (self.rng.u8(..6), running) {
            (0, _) => {
                let job_rate = self.rng.choice([None, Some(500_000)]).unwrap();
                fs.store().cluster().set_options(Options { job_rate, ..fs.store().options() });
            }
            (1, _) | (_, None) => drop(mount.check_outcome(begin_scrub(fs))),
            (_, Some(kind)) => {
                let order = self.rng.choice([Order::Pause, Order::Resume, Order::Cancel]).unwrap();
                self.counts.jobs_steered += u64::from(give_order(mount, kind, order));
            }
        }
    }

    /// Cancels some part of the change that is under way, whether or not a job shows for it.
    fn cancel_change(&mut self, mount: &Mount) {
        let changes = mount.fs.store().changes();
        let mut kinds = KINDS;
        self.rng.shuffle(&mut kinds);
        for kind in kinds {
            let before = changes.cancellations(kind);
            give_order(mount, kind, Order::Cancel);
            let cancelled = changes.cancellations(kind) - before;
            self.counts.changes_cancelled += cancelled;
            if cancelled > 0 || mount.is_dead() {
                return;
            }
        }
    }

    pub fn new_disk(&mut self) -> usize {
        let disk = Disk::new(self.disk_size());
        let disks = &mut self.world.lock().disks;
        disks.push(disk);
        disks.len() - 1
    }

    /// Notes how a command that adds `disks` ended, and says whether it began its change.
    fn began<T>(&mut self, disks: &[usize], result: store::Result<T>) -> bool {
        log::info!("a change with disks {disks:?}: {:?}", result.as_ref().err());
        self.faults.suspects.extend(disks.iter().filter(|_| result.is_ok()));
        result.is_ok()
    }

    /// Replaces a node with a new disk, or in its place if that is empty.
    pub fn replace_node(&mut self, mount: &Mount, number: NodeNumber, place: Option<usize>) {
        let empty =
            place.filter(|&index| self.world.lock().disks[index].contents() == Contents::Empty);
        let index = empty.unwrap_or_else(|| self.new_disk());
        self.faults.backups.remove(&index);
        let result = mount.fs.store().changes().replace(number, &location(index));
        self.counts.replaces += u64::from(self.began(&[index], result));
    }

    pub fn replace(&mut self, mount: &Mount) {
        if !self.faults.is_overstretched() {
            let site = self.rng.choice(mount.fs.store().sites()).unwrap();
            self.replace_node(mount, site.number, site.location.as_ref().map(disk_at));
            self.think_again(mount);
        }
    }

    pub fn reshape(&mut self, mount: &Mount) {
        let layout = self.rng.usize(..LAYOUTS.len());
        let store = mount.fs.store();
        let (n, k, ..) = LAYOUTS[layout];
        if store.changes().is_under_way()
            || self.faults.is_overstretched()
            || !self.faults.allow_for(n - k, n)
        {
            return;
        }
        let mut numbers: Vec<NodeNumber> = store.sites().iter().map(|site| site.number).collect();
        self.rng.shuffle(&mut numbers);
        let staying = numbers.len().min(n) - self.rng.usize(..3);
        let disks: Vec<usize> = (staying..n).map(|_| self.new_disk()).collect();
        let added: Vec<_> = disks.iter().copied().map(location).collect();
        let change = reshape(layout, &added, &numbers[staying..]);
        self.counts.reshapes += u64::from(self.begin_change(mount, &change, &disks));
    }

    /// Says whether `change`, which adds `disks`, has begun.
    pub fn begin_change(&mut self, mount: &Mount, change: &Change, disks: &[usize]) -> bool {
        log::info!("{:?}", Change { coding: None, ..change.clone() });
        let amounts =
            (mount.fs.cleaner().live_stored_bytes().unwrap(), mount.fs.admission().waiting_bytes());
        let began = self.began(disks, mount.fs.store().changes().change(change, amounts, false));
        self.think_again(mount);
        began
    }

    /// Now and then, cancels a change after a few steps. Most are over before any other order comes.
    fn think_again(&mut self, mount: &Mount) {
        if self.rng.u8(..3) > 0 {
            return;
        }
        for _ in 0..self.rng.u8(..30) {
            self.excuse(mount);
            if !mount.is_dead() {
                mount.step();
            }
        }
        if !mount.is_dead() && !self.faults.is_overstretched() {
            self.excuse(mount);
            self.cancel_change(mount);
        }
    }

    /// A read-only mount, which follows the writer, must show a moment since the last fsync.
    pub fn read_beside(&mut self, mount: &Mount) {
        if self.faults.is_overstretched() || mount.fs.store().changes().is_under_way() {
            return self.reader = None;
        }
        let reader = self.reader.take().unwrap_or_else(|| {
            OpenVolume::open(
                self.world.process(Settings { read_only: true, ..self.settings.clone() }).1,
            )
            .unwrap()
        });
        self.world.sleep(Duration::from_secs(6));
        probe(&reader.fs());
        reader.refresh().unwrap();
        self.user.lock().recognize(&Model::read(&reader.fs()).unwrap());
        self.reader = Some(reader);
    }

    /// Pauses the writer until its leases have run out.
    pub fn depose(&mut self, mount: Arc<Mount>) {
        let mut state = self.world.lock();
        state.processes[mount.process].fuse = None;
        state.unlock(mount.process);
        *self.world.hook.lock() = None;
        self.deposed = Some(mount);
        self.counts.takeovers += 1;
    }

    /// Whether a node has told `old` of a later writer, or one that it writes to would.
    fn can_hear_of_successor(&self, old: &Mount) -> bool {
        let Some(log_end) = old.fs.store().journal().log_end() else { return false };
        let nodes = old.fs.store().health(false).nodes;
        let fenced = Some(Problem::Call(node::Error::Fenced));
        if nodes.iter().any(|node| node.problem == fenced) {
            return true;
        }
        let online = nodes.iter().filter(|node| node.state == NodeState::Online);
        let state = self.world.lock();
        online.filter_map(|node| node.location.as_ref()).any(|location| {
            let Disk { trouble, lock, image, .. } = &state.disks[disk_at(location)];
            let answers = trouble.is_none() && lock.is_none_or(|lock| !lock.stale);
            answers && image.identity.is_some() && !log_end.journal.writer.passes(image.fence)
        })
    }

    /// Lets the deposed writer go on for a step. Nothing of its own may be called durable.
    pub fn haunt(&mut self, mount: &Mount) {
        let Some(old) = &self.deposed else { return };
        // Without a majority, only a node's word can stop it. Until then it would fork, as its operator was warned.
        if old.fs.store().settings().degraded && !self.can_hear_of_successor(old) {
            return;
        }
        // It has a `volume.json` of its own.
        let (sites, anchored) = {
            let state = self.world.lock();
            (state.sites.clone(), state.anchored)
        };
        mount.nested.store(true, Ordering::Relaxed);
        let result = match self.rng.u8(..6) {
            0 => old.fs.attributes().change(Ino::ROOT, &Changes::default()).map(|_| {
                assert_eq!(old.fs.sync(), Err(Error::NO_QUORUM), "a deposed writer has committed");
            }),
            1 => old.fs.cleaner().clean(Effort::Utmost).map(drop),
            2 => run_checkpointer(&old.fs).map(drop),
            3 => repair(&old.fs).map(drop),
            _ => {
                self.world.sleep(Duration::from_secs(1));
                probe(&old.fs);
                rebuild(&old.fs);
                old.fs.committer().commit_if_due()
            }
        };
        assert!(matches!(result, Ok(()) | Err(Error::NO_QUORUM | Error::NoSpace)), "{result:?}");
        mount.nested.store(false, Ordering::Relaxed);
        let mut state = self.world.lock();
        state.sites = sites;
        state.anchored = anchored;
    }
}
