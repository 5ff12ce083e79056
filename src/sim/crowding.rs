//! Others fill every disk. The volume lands what it has accepted, mounts, and can be emptied.

use libc::S_IFREG;

use super::claims::duplicate;
use super::disk::Trouble;
use super::ending::remove_all;
use super::faults::{Faults, members};
use super::model::list;
use super::run::Run;
use super::steps::{probe, run_checkpointer};
use super::work::Mount;
use crate::fs::{Effort, Error, Fs, NewFile, ShortWrite, WriteOptions};
use crate::tree::Ino;

const NAME: &[u8] = b"written as the disks filled";

/// Writes until the volume is full, and returns what it has accepted, if it took the file at all.
fn write_until_refused(fs: &Fs, rng: &mut fastrand::Rng) -> Option<Vec<u8>> {
    let file = NewFile { mode: S_IFREG, ..NewFile::default() };
    let ino = match fs.names().make(Ino::ROOT, NAME, &file) {
        Err(Error::NoSpace) => return None,
        made => made.expect("a full disk has stopped the volume").ino,
    };
    fs.names().forget(ino, 1).unwrap();
    let mut accepted = Vec::new();
    loop {
        let mut bytes = vec![0; rng.usize(1..60_000)];
        rng.fill(&mut bytes);
        match fs.writer().write(ino, accepted.len() as u64, &bytes, WriteOptions::default()) {
            Err(ShortWrite { written, error: Error::NoSpace }) => {
                accepted.extend(&bytes[..written]);
                return Some(accepted);
            }
            written => written.expect("a full disk has stopped the volume"),
        }
        accepted.extend(bytes);
    }
}

impl Run<'_> {
    /// It is played out on a copy of the volume, whose own life then goes on.
    pub fn check_crowding(&mut self, mount: &Mount) {
        if !self.faults.suspects.is_empty() || mount.is_dead() || self.deposed.is_some() {
            return;
        }
        let world = duplicate(&self.world, &mut self.rng);
        let (process, setup) = world.process(self.settings.clone());
        // This machine may not know where a node is that the majority needs.
        let Ok(mut fs) = Fs::open(&setup) else { return };
        probe(&fs);
        let offline = Faults::offline(&fs);
        let trouble = if self.rng.bool() { Trouble::Full } else { Trouble::Quota };
        log::info!("every disk of a copy meets {trouble:?}");
        world.lock().disks.iter_mut().for_each(|disk| disk.trouble = Some((trouble, 0)));

        let accepted = write_until_refused(&fs, &mut self.rng);
        fs.sync().expect("a full disk has stopped the volume");
        if self.rng.bool() {
            world.lock().kill(process);
            world.lock().disks.iter_mut().for_each(|disk| disk.cut_power(&mut self.rng));
            let reopened = Fs::open(&world.process(self.settings.clone()).1);
            fs = reopened.expect("a full disk has stopped the volume");
        }
        fs.store().health(true);
        assert!(Faults::offline(&fs).is_subset(&offline), "a full disk is offline");
        if let Some(accepted) = accepted {
            let ino = fs.names().lookup(Ino::ROOT, NAME).unwrap().ino;
            assert!(*fs.reader().read(ino, 0, accepted.len() + 1).unwrap() == accepted);
            fs.names().forget(ino, 1).unwrap();
        }

        for (name, _) in list(&fs, Ino::SNAPSHOTS).unwrap() {
            fs.snapshots().delete(&[str::from_utf8(&name).unwrap().into()]).unwrap();
        }
        remove_all(&fs, Ino::ROOT);
        fs.store().prober().await_verified(std::time::Duration::from_secs(60));
        fs.cleaner().clean(Effort::Utmost).unwrap();
        fs.committer().checkpoint().unwrap();
        while run_checkpointer(&fs).unwrap() {}
        let state = world.lock();
        let most = members(&state).into_iter().map(|index| state.disks[index].used()).max();
        assert!(
            most < Some(30_000),
            "the volume cannot be emptied: it takes {most:?} bytes of a node"
        );
        self.counts.crowded_volumes_emptied += 1;
    }
}
