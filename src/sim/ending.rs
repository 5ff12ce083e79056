//! The end of a run. With the faults gone the volume must heal by itself and hold no orphans.
//! Then it is emptied and used again, or damaged beyond what it can survive.

use std::collections::BTreeSet;
use std::time::Duration;

use libc::{S_IFDIR, S_IFREG};

use super::claims::without;
use super::disk::{Image, Trouble};
use super::faults::members;
use super::model::{Files, Model, list};
use super::run::Run;
use super::steps::{repair, run_checkpointer, scrub};
use super::work::Mount;
use super::world::disk_at;
use crate::format::{Incarnation, Options};
use crate::fs::Effort;
use crate::fs::{Error, Fs, Naming, NewFile, WriteOptions};
use crate::node::Kind;
use crate::store::{NodeState, Problem, Settings};
use crate::tree::Ino;

pub fn remove_all(fs: &Fs, dir: Ino) {
    for (name, attr) in list(fs, dir).unwrap() {
        if attr.inode.is_dir() {
            remove_all(fs, attr.ino);
        }
        fs.names().remove(dir, &name, attr.inode.is_dir()).unwrap();
    }
}

/// The regular files under `dir`, each with its path.
fn paths(files: &Files, dir: Ino, prefix: &[u8]) -> Vec<(Vec<u8>, Ino)> {
    let under = |(name, &ino): (&Vec<u8>, &Ino)| match &files[&ino] {
        file if file.is(S_IFDIR) => paths(files, ino, &[prefix, name, b"/"].concat()),
        file => Vec::from_iter(file.is(S_IFREG).then(|| ([prefix, name].concat(), ino))),
    };
    files[&dir].entries.iter().flat_map(under).collect()
}

impl Run<'_> {
    pub fn finish(&mut self) {
        self.bury();
        self.world.lock().events = 0;
        let mount = self.mount(false).unwrap();
        self.faults.lift(&mut self.world.lock(), true);
        let store = mount.fs.store();
        for kind in store.journal().jobs().current().paused {
            store.journal().jobs().set_paused(kind, false);
        }
        store.cluster().set_options(Options { job_rate: None, ..store.options() });
        self.heal(&mount);
        self.scrub(&mount);
        self.heal(&mount);
        assert_eq!(scrub(&mount.fs).unwrap().found.blocks_repaired, 0, "damage is left");
        assert!(mount.settle(Duration::MAX, Fs::close));
        self.world.lock().kill(mount.process);

        let mount = self.mount(false).unwrap();
        self.heal(&mount);
        self.check_for_orphans(&mount.fs);
        match self.rng.u8(..3) {
            0 => self.start_afresh(&mount),
            1 => self.ruin(&mount),
            _ => self.decay(&mount),
        }
    }

    fn heal(&mut self, mount: &Mount) {
        let store = mount.fs.store();
        for round in 1..=200 {
            mount.tick(Duration::from_secs(2), usize::MAX);
            let is_changing = store.changes().is_under_way() || store.mover().is_moving();
            if store.catalog().is_complete() && !is_changing && store.prober().await_listings() {
                return self.review(mount);
            }
            // Only an operator can say where a node is, that an empty place is the right one, or
            // that a replace in place, which failed after naming the newcomer, should be run again.
            for node in store.health(false).nodes {
                let homeless = node.location.as_ref().is_none_or(|place| {
                    let bare = self.world.lock().disks[disk_at(place)].image.files.is_empty();
                    bare && matches!(node.problem, Some(Problem::EmptyElsewhere | Problem::Former))
                });
                if homeless && !node.leaving && node.state == NodeState::Offline {
                    self.replace_node(mount, node.number, node.location.as_ref().map(disk_at));
                    self.excuse(mount);
                }
            }
            // What was written during a change may not fit afterwards.
            if self.is_cramped()
                && is_changing
                && (store.space().now().free == 0 || round % 50 == 0)
            {
                self.world.lock().disks.iter_mut().for_each(|disk| disk.capacity += self.capacity);
            }
        }
        panic!("the volume does not heal: {:#?}", store.health(false));
    }

    fn check_for_orphans(&self, fs: &Fs) {
        fs.cleaner().clean(Effort::Usual).unwrap();
        while run_checkpointer(fs).unwrap() {}
        let tree = fs.tree();
        let segments: Vec<_> = tree.table.segments().map(Result::unwrap).collect();
        let stored: u64 = segments.iter().map(|info| info.stored_len()).sum();
        assert!(
            self.is_cramped() || stored <= 2 * fs.cleaner().live_stored_bytes().unwrap(),
            "dead data stays"
        );
        let health = fs.store().health(false);
        let state = self.world.lock();
        let mut packs = BTreeSet::new();
        let mut found = BTreeSet::new();
        for node in health.nodes {
            let files = &state.disks[disk_at(node.location.as_ref().unwrap())].image.files;
            let of = |kind| Vec::from_iter(files.keys().filter(|name| name.kind == kind).copied());
            let objects = files.iter().filter(|(name, _)| name.kind != Kind::Journal);
            let held: usize = objects.map(|(_, file)| file.len()).sum();
            assert_eq!(held as u64, node.stored_bytes, "node {} has orphans", node.number);
            assert_eq!(of(Kind::Journal).len(), 1);
            assert!(of(Kind::Pack).len() <= 12);
            packs.insert(of(Kind::Pack));
            found.extend(of(Kind::Segment).into_iter().map(|file| Incarnation::split(file).0.id));
        }
        assert_eq!(found, segments.iter().map(|info| info.id).collect());
        assert_eq!(packs.len(), 1, "the nodes hold different packs");
    }

    /// Deletes everything, after which next to nothing may be left, and writes again.
    fn start_afresh(&self, mount: &Mount) {
        let fs = &mount.fs;
        self.user
            .lock()
            .model
            .snapshots
            .keys()
            .for_each(|name| fs.snapshots().delete(&[name.into()]).unwrap());
        remove_all(fs, Ino::ROOT);
        fs.cleaner().clean(Effort::Utmost).unwrap();
        fs.committer().checkpoint().unwrap();
        run_checkpointer(fs).unwrap();
        let state = self.world.lock();
        let most = members(&state).into_iter().map(|index| state.disks[index].used()).max();
        assert!(most < Some(12_000), "an empty volume takes {most:?} bytes of a node");
        drop(state);
        let file =
            fs.names().make(Ino::ROOT, b"again", &NewFile { mode: S_IFREG, ..NewFile::default() });
        fs.writer().write(file.unwrap().ino, 0, &[7; 50_000], WriteOptions::default()).unwrap();
        fs.close().unwrap();
    }

    /// Sectors go bad on every node, and some nodes are emptied. What a scrub has found stays known
    /// across restarts, and once the damaged files are deleted, the volume heals.
    fn decay(&mut self, mount: &Mount) {
        let survive = mount.fs.store().health(false).pool.policy.survive;
        mount.fs.close().unwrap();
        let mut state = self.world.lock();
        let emptied = self.rng.usize(..=survive.min((state.sites.len() - 1) / 2));
        for (position, index) in members(&state).into_iter().enumerate() {
            let disk = &mut state.disks[index];
            (0..self.rng.u8(..8)).for_each(|_| disk.spoil_sector(&[Kind::Segment], &mut self.rng));
            if position < emptied {
                disk.load(Image::default());
            }
        }
        drop(state);
        let lossy = Settings { accept_loss: true, ..self.settings.clone() };
        let (process, setup) = self.world.process(lossy.clone());
        let fs = Fs::open(&setup).unwrap();
        repair(&fs).unwrap();
        let damaged = scrub(&fs).unwrap().damaged_files;
        self.world.lock().kill(process);
        // As on another machine.
        self.world.lock().notes.clear();

        let reading = Settings { read_only: true, ..self.settings.clone() };
        let reader = Fs::open(&self.world.process(reading).1).unwrap();
        reader.store().prober().await_verified(Duration::from_secs(60));
        assert_eq!(
            reader.damaged_files(Naming::Every).unwrap(),
            damaged,
            "their names are forgotten"
        );
        let can_lose = reader.store().health(true).can_lose;
        assert!(
            damaged.is_empty() || can_lose == 0 && !reader.store().catalog().is_complete(),
            "damage is forgotten"
        );
        if damaged.is_empty() {
            let left = without(can_lose, &reader, &self.world, &mut self.rng).unwrap();
            self.user.lock().recognize(&Model::read(&left).unwrap());
        }

        let fs = Fs::open(&self.world.process(lossy).1).unwrap();
        for path in damaged {
            let names: Vec<&[u8]> = path.split(|&byte| byte == b'/').collect();
            match names[..] {
                [b".snapshots", name, ..] => {
                    drop(fs.snapshots().delete(&[str::from_utf8(name).unwrap().into()]))
                }
                [ref parents @ .., name] => {
                    let enter = |dir, name: &&[u8]| fs.names().lookup(dir, name).unwrap().ino;
                    let removed =
                        fs.names().remove(parents.iter().fold(Ino::ROOT, enter), name, false);
                    // On a full volume, snapshots can keep even a delete from going through.
                    if removed == Err(Error::NoSpace) && self.is_cramped() {
                        return;
                    }
                    removed.unwrap();
                }
                [] => unreachable!(),
            }
        }
        repair(&fs).unwrap();
        assert!(
            fs.store().catalog().is_complete(),
            "it does not heal: {:#?}",
            fs.store().health(false)
        );
        Model::read(&fs).unwrap();
    }

    /// Every file gives its right bytes or an error, and a scrub names those that give an error.
    fn ruin(&mut self, mount: &Mount) {
        mount.fs.close().unwrap();
        let mut state = self.world.lock();
        for index in members(&state).into_iter().skip(1) {
            let disk = &mut state.disks[index];
            disk.trouble = (self.rng.u8(..3) == 0).then_some((Trouble::Away, 0));
            (0..self.rng.u8(..12)).for_each(|_| disk.rot(&[Kind::Segment], &mut self.rng));
            (0..self.rng.u8(..6)).for_each(|_| disk.spoil_sector(&[Kind::Segment], &mut self.rng));
        }
        drop(state);
        let settings = Settings { read_only: true, ..self.settings.clone() };
        let fs = Fs::open(&self.world.process(settings).1).unwrap();
        let Model { files, .. } = self.user.lock().model.clone();
        let mut unreadable = Vec::new();
        for (path, ino) in paths(&files, Ino::ROOT, b"") {
            match fs.reader().read(ino, 0, 1 << 20) {
                Ok(bytes) => assert!(*bytes == files[&ino].bytes, "{ino:?} reads wrong"),
                Err(Error::UNREADABLE) => unreadable.push(path),
                Err(error) => panic!("{error}"),
            }
        }
        unreadable.sort();
        let mut named = scrub(&fs).unwrap().damaged_files;
        named.retain(|path| !path.starts_with(b".snapshots/"));
        assert_eq!(named, unreadable);
    }
}
