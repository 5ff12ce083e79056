//! The clock, the disks, and the processes that use them. All chance comes from one seed.
//!
//! Calls that the store makes in parallel arrive here one after another. So a process dies only at
//! the start of such a round, and each call of that round then meets its own fate.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use super::disk::{Change, Disk};
use super::handle::Handle;
use crate::crypto::{Cost, Keyring, Secret};
use crate::format::{Lsn, NodeNumber, Tier};
use crate::node::{Location, Name, NodeId, VolumeId};
use crate::store::{
    Encryption, LocalDamageRecords, RollbackAnchor, Runtime, Settings, Setup, Site,
};

/// More calls and sleeps than this in one step are a loop that does not end.
const MOST_EVENTS: u64 = 1_000_000;

/// A way in which every node fails to keep its word, to show that the simulation notices.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lie {
    AppendIsNotSynced,
    PutIsNotSynced,
    FenceIsIgnored,
}

/// What the calls of one round have in common.
type Round = (std::mem::Discriminant<Change>, Option<Name>, u64);

fn round_of(change: &Change) -> Round {
    let (name, offset) = match *change {
        Change::Put(name, _) => (Some(name), 0),
        Change::Append(name, offset, _) => (Some(name), offset),
        _ => (None, 0),
    };
    (std::mem::discriminant(change), name, offset)
}

#[derive(Default)]
pub struct Process {
    /// How many more rounds it lives to finish.
    pub fuse: Option<u32>,
    pub dead: bool,
    /// The latest round, and the disks that it has reached.
    round: Option<(Round, Vec<usize>)>,
}

impl Process {
    /// Notes a change, and says whether it reaches its disk at all.
    pub fn sends(&mut self, change: &Change, disk: usize) -> bool {
        let round = round_of(change);
        match &mut self.round {
            Some((last, disks)) if *last == round && !disks.contains(&disk) => disks.push(disk),
            _ if self.dead => self.round = None,
            _ => {
                self.dead = self.fuse == Some(0);
                self.fuse = self.fuse.map(|rounds| rounds.saturating_sub(1));
                self.round = Some((round, vec![disk]));
            }
        }
        self.round.is_some()
    }
}

pub struct WorldState {
    pub rng: Rng,
    pub now: Duration,
    pub disks: Vec<Disk>,
    pub processes: Vec<Process>,
    /// What `volume.json` would hold.
    pub sites: Vec<Site>,
    /// The notes of damage beside it.
    pub notes: BTreeSet<(NodeId, Name)>,
    /// The secret that processes are given, if the volume is encrypted, and the latest point that one has noted.
    pub secret: Option<&'static str>,
    pub anchored: Option<Lsn>,
    pub lie: Option<Lie>,
    /// Calls and sleeps since the step began.
    pub events: u64,
    /// Sums up every change, to show that a seed replays.
    pub digest: u64,
}

impl WorldState {
    pub fn count_event(&mut self) {
        self.events += 1;
        assert!(self.events < MOST_EVENTS, "a step spins");
    }

    /// Lets the changes that a disk has sat on land, or not.
    pub fn land_late(&mut self, disk: usize) {
        let mut late = std::mem::take(&mut self.disks[disk].late);
        self.rng.shuffle(&mut late);
        late.into_iter().for_each(|change| self.disks[disk].interrupt(change, &mut self.rng));
    }

    /// Lets some of them land, whoever holds the disk by now.
    pub fn land_some(&mut self, disk: usize) {
        if !self.disks[disk].late.is_empty() && self.rng.u8(..8) == 0 {
            let at = self.rng.usize(..self.disks[disk].late.len());
            let change = self.disks[disk].late.swap_remove(at);
            self.disks[disk].interrupt(change, &mut self.rng);
        }
    }

    /// Takes a process's locks away, as its end or the end of its leases does.
    pub fn unlock(&mut self, process: usize) {
        for disk in &mut self.disks {
            disk.lock.take_if(|lock| lock.process == process);
        }
    }

    pub fn kill(&mut self, process: usize) {
        self.processes[process] = Process { dead: true, ..Process::default() };
        self.unlock(process);
    }
}

/// Runs in the middle of a change, before it reaches its disk, as another thread could.
pub type Hook = Arc<dyn Fn(&Change) + Send + Sync>;

pub struct World {
    state: Mutex<WorldState>,
    pub hook: Mutex<Option<Hook>>,
}

pub fn location(disk: usize) -> Location {
    Location::parse(&format!("/{disk}")).unwrap()
}

pub fn disk_at(location: &Location) -> usize {
    location.to_string()[1..].parse().unwrap()
}

impl World {
    /// Empty disks, each the site of one node.
    pub fn new(seed: u64, nodes: usize, capacity: u64) -> Arc<World> {
        let site = |disk: usize| Site {
            number: NodeNumber(disk as u32 + 1),
            id: NodeId(disk as u128),
            location: Some(location(disk)),
            tier: Tier::Bulk,
        };
        let state = WorldState {
            rng: Rng::with_seed(seed),
            now: Duration::from_secs(1),
            disks: (0..nodes).map(|_| Disk::new(capacity)).collect(),
            processes: Vec::new(),
            sites: (0..nodes).map(site).collect(),
            notes: BTreeSet::new(),
            secret: None,
            anchored: None,
            lie: None,
            events: 0,
            digest: 0,
        };
        Arc::new(World { state: Mutex::new(state), hook: Mutex::new(None) })
    }

    pub fn lock(&self) -> MutexGuard<'_, WorldState> {
        self.state.lock()
    }

    /// Starts a process, a little later, and returns its number and its way to the nodes.
    pub fn process(self: &Arc<Self>, settings: Settings) -> (usize, Setup) {
        let mut state = self.lock();
        state.now += Duration::from_secs(1);
        state.processes.push(Process::default());
        let process = state.processes.len() - 1;
        let connecting = self.clone();
        let saving = self.clone();
        let loading = self.clone();
        let setup = Setup {
            volume: VolumeId(1),
            sites: state.sites.clone(),
            needed: 0,
            local_damage: Arc::new(LocalFiles { world: self.clone(), process }),
            encryption: state.secret.map(|secret| Encryption {
                keyring: Arc::new(Keyring::new(Cost::LEAST, move || {
                    Ok(Secret::new(secret.as_bytes()).unwrap())
                })),
                rollback_anchor: Arc::new(LocalFiles { world: self.clone(), process }),
            }),
            settings,
            runtime: self.clone(),
            counters: Arc::default(),
            connect: Arc::new(move |location| {
                Ok(Arc::new(Handle::new(&connecting, process, disk_at(location))))
            }),
            save: Arc::new(move |sites, _| {
                let mut state = saving.lock();
                if !state.processes[process].dead {
                    state.sites = sites.to_vec();
                }
                Ok(())
            }),
            reload: Arc::new(move || Some(loading.lock().sites.clone())),
        };
        (process, setup)
    }
}

struct LocalFiles {
    world: Arc<World>,
    process: usize,
}

impl LocalDamageRecords for LocalFiles {
    fn list(&self) -> Vec<(NodeId, Name)> {
        self.world.lock().notes.iter().copied().collect()
    }

    fn add(&self, copy: (NodeId, Name)) {
        let mut state = self.world.lock();
        if !state.processes[self.process].dead {
            state.notes.insert(copy);
        }
    }

    fn remove(&self, copy: (NodeId, Name)) {
        let mut state = self.world.lock();
        if !state.processes[self.process].dead {
            state.notes.remove(&copy);
        }
    }
}

impl RollbackAnchor for LocalFiles {
    fn latest(&self) -> Result<Option<Lsn>, String> {
        Ok(self.world.lock().anchored)
    }

    fn record(&self, point: Lsn) -> std::io::Result<()> {
        let mut state = self.world.lock();
        if !state.processes[self.process].dead {
            state.anchored = Some(point);
        }
        Ok(())
    }
}

impl Runtime for World {
    fn now(&self) -> Duration {
        self.lock().now
    }

    fn wall_clock(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000) + self.now()
    }

    fn random(&self) -> u64 {
        self.lock().rng.u64(..)
    }

    fn sleep(&self, time: Duration) {
        let mut state = self.lock();
        state.now += time;
        state.count_event();
    }

    fn spawn(&self, job: Box<dyn FnOnce() + Send>) {
        job();
    }
}
