//! A simulated volume for tests that play out one history step by step.

use std::sync::Arc;
use std::time::Duration;

use libc::S_IFREG;

use super::disk::{Disk, Image, Trouble};
use super::policies::{code, fixed};
use super::run::ROOMY;
use super::steps::{probe, rebuild, run_checkpointer};
use super::world::{World, location};
use crate::fs::{Fs, NewFile, Result, WriteOptions};
use crate::jobs::OpenVolume;
use crate::node::Location;
use crate::node::block::checksum;
use crate::store::{Runtime, Settings};
use crate::tree::Ino;

/// Places in the list of layouts.
pub const SIX: usize = 0;
pub const PAIR: usize = 1;
pub const FOUR: usize = 3;
pub const MSR: usize = 7;

/// What [`put`] writes.
pub const FILE: u64 = 30_000;

/// A volume in one of the simulation's layouts.
pub struct Bench(pub Arc<World>);

pub fn settings() -> Settings {
    Settings {
        patience: Duration::from_millis(60),
        stripe_bytes: 1,
        journal_bytes: 16 << 10,
        inline_bytes: 1000,
        ..Settings::default()
    }
}

impl Bench {
    pub fn new(layout: usize, capacity: u64) -> Bench {
        Bench::with_secret(layout, capacity, None)
    }

    pub fn with_secret(layout: usize, capacity: u64, secret: Option<&'static str>) -> Bench {
        let world = World::new(1, code(layout).layout().n(), capacity);
        world.lock().secret = secret;
        Fs::create(world.process(settings()).1, fixed(layout), 0, 0).unwrap().close().unwrap();
        Bench(world)
    }

    pub fn open(&self, settings: Settings) -> Result<Fs> {
        Fs::open(&self.0.process(settings).1)
    }

    /// Mounts, works, and unmounts.
    pub fn with(&self, degraded: bool, work: impl FnOnce(&Fs)) {
        let fs = self.open(Settings { degraded, ..settings() }).unwrap();
        work(&fs);
        fs.close().unwrap();
    }

    pub fn reader(&self) -> Arc<OpenVolume> {
        OpenVolume::open(self.0.process(Settings { read_only: true, ..settings() }).1).unwrap()
    }

    /// Takes these nodes away, and brings back all others.
    pub fn away(&self, nodes: &[usize]) {
        for (index, disk) in self.0.lock().disks.iter_mut().enumerate() {
            disk.trouble = nodes.contains(&index).then_some((Trouble::Away, 0));
        }
    }

    pub fn images(&self) -> Vec<Image> {
        self.0.lock().disks.iter().map(|disk| disk.image.clone()).collect()
    }

    pub fn load(&self, images: &[Image]) {
        self.0
            .lock()
            .disks
            .iter_mut()
            .zip(images)
            .for_each(|(disk, image)| disk.load(image.clone()));
    }

    pub fn kill_all(&self) {
        let mut state = self.0.lock();
        (0..state.processes.len()).for_each(|process| state.kill(process));
    }

    pub fn cut_power(&self) {
        self.kill_all();
        let state = &mut *self.0.lock();
        state.disks.iter_mut().for_each(|disk| disk.cut_power(&mut state.rng));
        state.events = 0;
    }

    /// The latest process, which it returns, dies after so many rounds of writes.
    pub fn set_fuse(&self, fuse: Option<u32>) -> usize {
        let processes = &mut self.0.lock().processes;
        processes.last_mut().unwrap().fuse = fuse;
        processes.len() - 1
    }

    pub fn is_dead(&self, process: usize) -> bool {
        self.0.lock().processes[process].dead
    }

    pub fn add_disk(&self) -> Location {
        let disks = &mut self.0.lock().disks;
        disks.push(Disk::new(ROOMY));
        location(disks.len() - 1)
    }

    /// Runs the background work for a while.
    pub fn idle(&self, fs: &Fs) {
        for _ in 0..30 {
            self.0.sleep(Duration::from_secs(2));
            probe(fs);
            while rebuild(fs) {}
            run_checkpointer(fs).unwrap();
        }
    }

    /// Why a mount for writing is refused, which must change nothing.
    pub fn refusal(&self) -> String {
        let before = self.images();
        let refusal = self.open(settings()).err().expect("it mounts").to_string();
        assert!(self.images() == before, "a refused mount has written");
        refusal
    }
}

fn contents(name: &str) -> Vec<u8> {
    let mut bytes = vec![0; FILE as usize];
    fastrand::Rng::with_seed(checksum(0, name.as_bytes())).fill(&mut bytes);
    bytes
}

pub fn put(fs: &Fs, name: &str) -> Result<()> {
    write(fs, name).and_then(|()| fs.sync())
}

pub fn write(fs: &Fs, name: &str) -> Result<()> {
    let ino = fs
        .names()
        .make(Ino::ROOT, name.as_bytes(), &NewFile { mode: S_IFREG, ..NewFile::default() })?
        .ino;
    fs.names().forget(ino, 1)?;
    fs.writer().write(ino, 0, &contents(name), WriteOptions::default()).map_err(|it| it.error)
}

pub fn has(fs: &Fs, name: &str) -> bool {
    let Ok(file) = fs.names().lookup(Ino::ROOT, name.as_bytes()) else { return false };
    assert!(*fs.reader().read(file.ino, 0, 1 << 20).unwrap() == contents(name));
    fs.names().forget(file.ino, 1).is_ok()
}
