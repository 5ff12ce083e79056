//! One volume's life from one seed: mounts that end in crashes, with faults and operators' commands
//! in between, and a last look at whether it heals.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::disk::{Disk, Trouble};
use super::faults::Faults;
use super::model::Model;
use super::policies::{Start, start};
use super::redundancy::Watch;
use super::steps::repair;
use super::user::User;
use super::work::Mount;
use super::world::{Lie, World};
use crate::crypto::watch_nonces;
use crate::format::Options;
use crate::fs::{Error, Fs};
use crate::jobs::OpenVolume;
use crate::store::{self, Refusal, Settings};

const MOUNTS: usize = 40;
pub const ROOMY: u64 = 1 << 30;

/// What a run has been through.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Counts {
    pub power_cuts: u64,
    pub kills: u64,
    pub crashes_in_recovery: u64,
    pub crashes_with_no_node_to_spare: u64,
    pub takeovers: u64,
    pub jobs_steered: u64,
    pub changes_cancelled: u64,
    pub replaces: u64,
    pub reshapes: u64,
    pub adds: u64,
    pub removes: u64,
    pub crashes_in_a_move: u64,
    pub claims_without_a_spared_node: u64,
    pub claims_of_domains_checked: u64,
    pub claims_checked: u64,
    pub copies_written: u64,
    pub rewrites_checked: u64,
    pub rewrites_short_of_nodes: u64,
    pub outages_in_a_repair: u64,
    pub outages_in_a_rebalance: u64,
    pub outages_in_a_reshape: u64,
    pub outages_in_a_scrub: u64,
    pub outages_on_a_full_volume: u64,
    pub commits_beyond_the_budget: u64,
    pub crowded_volumes_emptied: u64,
    pub digest: u64,
}

pub struct Run<'a> {
    pub world: Arc<World>,
    pub rng: Rng,
    pub settings: Settings,
    /// The size of the smallest disks, and whether all have it.
    pub capacity: u64,
    pub has_equal_disks: bool,
    pub user: Arc<Mutex<User>>,
    pub faults: Faults,
    /// A writer that was paused and has lost its leases, and does not know.
    pub deposed: Option<Arc<Mount>>,
    pub reader: Option<Arc<OpenVolume>>,
    pub counts: &'a mut Counts,
}

/// Sizes so small that segments, checkpoints and cleaning happen all the time.
pub fn tiny(rng: &mut Rng) -> Settings {
    Settings {
        patience: Duration::from_millis(60),
        stripe_bytes: [1, 1, 100 << 10][rng.usize(..3)],
        journal_bytes: 2 << rng.u8(10..15),
        inline_bytes: [0, 500, 8000][rng.usize(..3)],
        cache_bytes: [0, 100 << 10, 1 << 20][rng.usize(..3)],
        cache_stretch: 4,
        quick_listing: [0, 10_000][rng.usize(..2)],
        ..Settings::default()
    }
}

pub fn run(seed: u64, lie: Option<Lie>, counts: &mut Counts) {
    let mut rng = Rng::with_seed(seed);
    let Start { policy, nodes, survive, has_equal_disks } = start(seed);
    let settings = tiny(&mut rng);
    // Only a pool that is filling up has a reason to rebalance.
    let capacity = if rng.u8(..if has_equal_disks { 5 } else { 2 }) == 0 {
        6 * settings.journal_bytes
            + rng.u64(300_000..500_000)
            + 3 * settings.stripe_bytes.clamp(16 << 10, 64 << 10) as u64
    } else {
        ROOMY
    };
    let world = World::new(rng.u64(..), nodes, capacity);
    let user = Arc::new(Mutex::new(User::new(rng.u64(..))));
    let faults = Faults::new(survive, nodes);
    let deposed = None;
    let reader = None;
    let mut run = Run {
        world,
        rng,
        settings,
        capacity,
        has_equal_disks,
        user,
        faults,
        deposed,
        reader,
        counts,
    };
    for index in 0..nodes {
        let size = run.disk_size();
        run.world.lock().disks[index].capacity = size;
    }
    watch_nonces();
    run.world.lock().secret = run.rng.bool().then_some("open sesame");
    let (process, setup) = run.world.process(run.settings.clone());
    let fs = Fs::create(setup, policy, 0, 0).unwrap();
    if !has_equal_disks {
        fs.store().cluster().set_options(Options {
            spare_after: Some(Duration::from_secs(run.rng.u64(..10))),
            ..Options::default()
        });
        fs.committer().checkpoint().unwrap();
    }
    run.world.lock().kill(process);
    run.world.lock().lie = lie;
    for _ in 0..MOUNTS {
        if let Some(mount) = run.mount(true) {
            run.live(mount);
        }
    }
    run.finish();
    run.counts.digest ^= run.world.lock().digest;
}

impl Run<'_> {
    pub fn is_cramped(&self) -> bool {
        self.capacity < ROOMY
    }

    /// The size of another disk.
    pub fn disk_size(&mut self) -> u64 {
        if self.has_equal_disks {
            self.capacity
        } else {
            self.rng.u64(self.capacity..3 * self.capacity)
        }
    }

    /// Opens the volume for writing and checks it. If `mortal`, a crash may come first.
    pub fn mount(&mut self, mortal: bool) -> Option<Arc<Mount>> {
        let mut degraded = false;
        let (process, fs) = loop {
            let (process, setup) =
                self.world.process(Settings { degraded, ..self.settings.clone() });
            let fuse = (mortal && self.rng.u8(..5) == 0).then(|| self.rng.u32(..5));
            self.world.lock().processes[process].fuse = fuse;
            let result = Fs::open(&setup);
            log::info!("open, degraded {degraded}: {:?}", result.as_ref().err());
            if self.world.lock().processes[process].dead {
                self.counts.crashes_in_recovery += 1;
                self.crash(process);
                return None;
            }
            self.world.lock().processes[process].fuse = None;
            let Err(error) = result else { break (process, result.ok()?) };
            self.world.lock().kill(process);
            let stretched = self.faults.is_overstretched();
            let troubled = self.world.lock().disks.iter().any(|disk| disk.trouble.is_some());
            let is_behind = matches!(&error, Error::Store(store::Error::Refused(it)) if matches!(**it, Refusal::Behind { .. }));
            if is_behind && (self.faults.may_lack_majority() || stretched) {
                // Half of the nodes can have a record that the others lack. The operator gives it up.
                self.world.lock().anchored = None;
                continue;
            } else if self.deposed.is_some() {
                // It may hold a node that the last writer never reached, so it has to be stopped.
                self.bury();
                continue;
            } else if troubled && (stretched || degraded && error == Error::NO_QUORUM) {
                self.faults.lift(&mut self.world.lock(), true);
                degraded = false;
                continue;
            }
            let refused =
                matches!(error, Error::Store(store::Error::Refused(_) | store::Error::NoQuorum));
            assert!(
                refused && !degraded && self.faults.may_lack_majority(),
                "cannot mount: {error}"
            );
            degraded = true;
        };
        let (overstretched, cramped, nested) = Default::default();
        let world = self.world.clone();
        let user = self.user.clone();
        let redundancy = Mutex::new(Watch::new(&fs));
        let mount = Arc::new(Mount {
            world,
            process,
            fs,
            user,
            overstretched,
            cramped,
            nested,
            redundancy,
        });
        self.excuse(&mount);
        let found = mount.check_outcome(Model::read(&mount.fs)).unwrap_or_else(|| {
            self.faults.lift(&mut self.world.lock(), true);
            mount.fs.store().prober().probe_all();
            Model::read(&mount.fs).unwrap()
        });
        self.user.lock().resume(found);
        assert_eq!(
            mount.fs.tree().forest.files(crate::tree::TreeId::ROOT).unwrap().orphans(),
            Ok(Vec::new())
        );
        Some(mount)
    }

    /// Tells the mount which errors the faults so far excuse.
    pub fn excuse(&self, mount: &Mount) {
        let state = self.world.lock();
        // A disk that was full when it was last in use limits the volume until it is back.
        let full = state.disks.iter().enumerate().any(|(index, disk)| {
            matches!(disk.trouble, Some((Trouble::Full | Trouble::Quota, _)))
                || self.faults.suspects.contains(&index) && self.faults.once_full.contains(&index)
        });
        mount.cramped.fetch_or(full || self.is_cramped(), Ordering::Relaxed);
        mount.overstretched.store(self.faults.is_overstretched(), Ordering::Relaxed);
    }

    pub fn review(&mut self, mount: &Mount) {
        let sound =
            |disk: &Disk| disk.trouble.is_none() && disk.late.is_empty() && !disk.image.rotten;
        self.check_room();
        if !mount.is_dead() {
            self.faults.review(&mount.fs, |index| sound(&self.world.lock().disks[index]));
        }
        self.excuse(mount);
    }

    /// Uses the volume until the mount ends, one way or another.
    fn live(&mut self, mount: Arc<Mount>) {
        self.review(&mount);
        let hooked = Arc::downgrade(&mount);
        let hook = move |change: &_| {
            if let Some(mount) = hooked.upgrade() {
                mount.interleave(change);
            }
        };
        *self.world.hook.lock() = Some(Arc::new(hook));
        let steps = self.rng.u32(..80);
        let rounds = 1 << self.rng.u8(1..6);
        for step in 0..steps + 60 {
            self.world.lock().events = 0;
            if step == steps {
                self.world.lock().processes[mount.process].fuse = Some(self.rng.u32(..rounds));
            }
            let choice = self.rng.u16(..1000);
            log::info!("step {step}: {choice}, suspects {:?}", self.faults.suspects);
            match choice {
                ..40 => self.faults.strike(&mut self.world.lock(), self.deposed.is_none()),
                40..42 => self.faults.black_out(&mut self.world.lock()),
                42..72 => self.faults.lift(&mut self.world.lock(), self.rng.bool()),
                72..120 => self.review(&mount),
                120..130 => self.check_claims(&mount),
                130..142 => self.scrub(&mount),
                142..150 => drop(mount.check_outcome(repair(&mount.fs))),
                150..153 => self.replace(&mount),
                153..156 => self.reshape(&mount),
                156..162 => self.read_beside(&mount),
                162..164 => {
                    // No user is left to act while a volume closes.
                    mount.nested.store(true, Ordering::Relaxed);
                    if mount.settle(Duration::MAX, Fs::close) && !mount.is_dead() {
                        return self.world.lock().kill(mount.process);
                    }
                    break;
                }
                164..166 if self.deposed.is_none() => return self.depose(mount),
                166..169 => self.change_pool(&mount),
                169..190 if !self.has_equal_disks => self.change_pool(&mount),
                190..192 => self.write_to_a_copy(),
                192..204 => self.steer(&mount),
                204..420 if self.deposed.is_some() => self.haunt(&mount),
                420..430 => self.work_short_of_nodes(&mount),
                430..480 if !mount.fs.store().jobs().is_empty() => self.work_short_of_nodes(&mount),
                480..490 => self.check_admission(&mount),
                490..494 => self.check_crowding(&mount),
                _ => mount.step(),
            }
            mount.check_redundancy(false);
            self.excuse(&mount);
            if mount.is_dead() {
                break;
            }
        }
        let watch = mount.redundancy.lock();
        self.counts.rewrites_checked += watch.rewrites;
        self.counts.rewrites_short_of_nodes += watch.rewrites_short_of_nodes;
        drop(watch);
        self.counts.crashes_in_a_move += u64::from(mount.fs.store().mover().is_moving());
        self.crash(mount.process);
    }

    /// Whatever is accepted has room on every node that has kept up.
    fn check_room(&self) {
        for (index, disk) in self.world.lock().disks.iter_mut().enumerate() {
            let overflowed = std::mem::take(&mut disk.overflowed);
            assert!(!overflowed || self.faults.suspects.contains(&index), "disk {index} ran full");
        }
    }

    pub fn bury(&mut self) {
        if let Some(old) = self.deposed.take() {
            self.world.lock().kill(old.process);
        }
    }

    /// Ends a process, mostly with a power cut, and loses more nodes while it is down.
    fn crash(&mut self, process: usize) {
        self.bury();
        self.check_room();
        let state = &mut *self.world.lock();
        state.kill(process);
        let power = self.rng.u8(..5) > 0;
        let everywhere = self.rng.u8(..4) > 0;
        log::info!("crash, power cut {power}");
        *if power { &mut self.counts.power_cuts } else { &mut self.counts.kills } += 1;
        for disk in &mut state.disks {
            if power && (everywhere || self.rng.bool()) {
                disk.cut_power(&mut self.rng);
            }
        }
        if self.rng.u8(..3) == 0 {
            self.faults.lift(state, false);
        }
        for _ in 0..[0, 0, 1, 4][self.rng.usize(..4)] {
            self.faults.strike(state, true);
        }
        self.counts.crashes_with_no_node_to_spare += u64::from(self.faults.is_spent());
    }
}
