//! Everything at once: datasets, imports and replication on an `auto` pool with fast nodes, through jobs,
//! failing nodes, power cuts and the loss of all fast nodes.

use fastrand::Rng;

use super::bench::Bench;
use super::datasets::{Model, User};
use super::disk::Image;
use super::replica::{Replica, Sent};
use super::run::ROOMY;
use super::steps::scrub;
use super::tiers::{self, disks, heal, pause, strike, tick};
use super::{setting, trace_if_asked};
use crate::format::{Coding, Options, Tier};
use crate::fs::{Effort, Fs};
use crate::jobs;
use crate::scheme::Point;
use crate::store::Change;

const ROUNDS: usize = 10;
const USUAL_CUTS: u64 = 150;

/// What a run has been through.
#[derive(Debug, Default)]
struct Counts {
    power_cuts: u64,
    recoveries: u64,
    recoveries_that_go_back: u64,
    imports_secured: u64,
    changes_begun: u64,
    whole_streams: u64,
    later_streams: u64,
    streams_since_a_bookmark: u64,
    streams_cut_short: u64,
}

struct Run<'a> {
    bench: Bench,
    rng: Rng,
    counts: &'a mut Counts,
    survive: usize,
    user: User,
    replica: Replica,
    /// Every state since the last flush, and the place among them of the last that was synced.
    moments: Vec<Model>,
    synced: usize,
}

impl Run<'_> {
    fn note_sync(&mut self) {
        self.synced = self.moments.len() - 1;
    }

    fn note_flush(&mut self) {
        (self.moments, self.synced) = (vec![self.user.model.clone()], 0);
    }

    /// One that fails may have taken effect.
    fn act(
        &mut self,
        fs: &Fs,
        act: fn(&mut User, &Fs) -> crate::fs::Result<()>,
    ) -> anyhow::Result<()> {
        let result = act(&mut self.user, fs);
        self.moments.push(self.user.model.clone());
        Ok(result.and_then(|()| self.user.check(fs))?)
    }

    /// As a move does, which deletes the source next.
    fn import(&mut self, fs: &Fs) -> anyhow::Result<()> {
        self.act(fs, User::import)?;
        if jobs::secure(fs)? {
            self.counts.imports_secured += 1;
            self.note_flush();
        }
        Ok(())
    }

    fn replicate(&mut self, fs: &Fs) -> anyhow::Result<()> {
        self.act(fs, |user, fs| user.take_snapshot_of(fs, "/"))?;
        *match self.replica.update(fs, &self.user.model, &mut self.rng)? {
            Sent::Whole => &mut self.counts.whole_streams,
            Sent::Changes => &mut self.counts.later_streams,
            Sent::ChangesSinceBookmark => &mut self.counts.streams_since_a_bookmark,
            Sent::CutShort => &mut self.counts.streams_cut_short,
        } += 1;
        self.note_sync();
        Ok(())
    }

    /// Begins to add a disk, or to recode everything.
    fn begin_change(&mut self, fs: &Fs) {
        let (survive, point) = (self.survive, self.rng.choice([Point::Mbr, Point::Msr]).unwrap());
        let change = match self.rng.u8(..3) {
            0 => Change { add: vec![self.bench.add_disk()], ..Change::default() },
            1 => Change { coding: Some(Coding::Auto { survive }), ..Change::default() },
            _ => Change { coding: Some(Coding::pool(survive, point)), ..Change::default() },
        };
        self.counts.changes_begun += u64::from(jobs::change(fs, &change, false).is_ok());
    }

    /// An error is one that a user would see. Jobs may fail while nodes do.
    fn step(&mut self, fs: &Fs, victims: &[usize]) -> anyhow::Result<()> {
        pause(&self.bench, fs)?;
        let roll = self.rng.u8(..100);
        log::debug!("step {roll}");
        match roll {
            0..54 => self.act(fs, User::act)?,
            54..60 => fs.sync().map(|()| self.note_sync())?,
            60..64 => self.replicate(fs)?,
            64..67 => self.import(fs)?,
            67..70 => drop(jobs::flush(fs, &mut |_, _| true).map(|()| self.note_flush())),
            70..86 => drop(tick(fs)),
            86..89 => drop(fs.cleaner().clean(Effort::Utmost)),
            89 => assert!(scrub(fs).is_ok_and(|it| it.damaged_files.is_empty()) || self.has_died()),
            90 => self.begin_change(fs),
            91 => {
                let compress = self.rng.bool().then_some(0);
                drop(jobs::set_options(fs, Options { compress, ..fs.store().options() }));
            }
            _ => strike(&self.bench, *self.rng.choice(victims).unwrap(), &mut self.rng),
        }
        Ok(())
    }

    fn has_died(&self) -> bool {
        self.bench.0.lock().processes.last().unwrap().dead
    }

    fn work_until_cut(&mut self, fs: &Fs, victims: &[usize]) {
        self.bench.set_fuse(Some(self.rng.u32(..200)));
        for _ in 0..self.rng.u32(1..120) {
            let result = self.step(fs, victims);
            if self.has_died() {
                break;
            }
            assert!(
                result.is_ok(),
                "{result:?}, with {victims:?} failing: {:?}",
                fs.store().health(false)
            );
        }
        self.counts.power_cuts += 1;
        self.bench.cut_power();
    }

    /// Mounts, and returns the place of the state that it finds, which is no earlier than `earliest`.
    fn mount(&mut self, accepts_loss: bool, earliest: usize) -> (Fs, usize) {
        let fs = self.bench.open(tiers::settings(accepts_loss)).unwrap();
        self.user.look(&fs);
        let found = self.moments.iter().rposition(|it| *it == self.user.model);
        let found =
            found.filter(|&at| at >= earliest).expect("it is at no moment that it may be at");
        self.moments.truncate(found + 1);
        self.note_sync();
        (fs, found)
    }

    fn lose_all_fast(&mut self) -> Fs {
        self.bench.away(&[]);
        for disk in disks(&self.bench, Tier::Fast) {
            self.bench.0.lock().disks[disk].load(Image::default());
        }
        let synced = self.synced;
        let (fs, found) = self.mount(true, 0);
        self.counts.recoveries += 1;
        self.counts.recoveries_that_go_back += u64::from(found < synced);
        fs
    }

    fn play(seed: u64, counts: &mut Counts) {
        let (bench, survive) = tiers::pool(seed, ROOMY);
        let mut fs = bench.open(tiers::settings(false)).unwrap();
        let (rng, mut user, replica) = (Rng::with_seed(seed), User::new(!seed), Replica::new());
        user.look(&fs);
        let moments = vec![user.model.clone()];
        let mut run = Run { bench, rng, counts, survive, user, replica, moments, synced: 0 };
        for _ in 0..ROUNDS {
            heal(&run.bench, &fs);
            let victims = tiers::pick_victims(&run.bench, survive, &mut run.rng);
            run.work_until_cut(&fs, &victims);
            fs = if run.rng.u8(..3) == 0 {
                run.lose_all_fast()
            } else {
                tiers::lose(&run.bench, &victims, &mut run.rng);
                run.mount(false, run.synced).0
            };
        }
    }
}

#[test]
fn nothing_is_lost_with_everything_switched_on() {
    trace_if_asked();
    let first = setting("GFRFS_SIM_SEED").unwrap_or(0);
    let cuts = setting("GFRFS_SIM_CUTS").map_or(USUAL_CUTS, |cuts| cuts / 10);
    let mut counts = Counts::default();
    let mut seed = first;
    while seed == first || counts.power_cuts < cuts {
        println!("GFRFS_SIM_SEED={seed} GFRFS_SIM_CUTS=0");
        Run::play(seed, &mut counts);
        seed += 1;
    }
    println!("{counts:?}");
    assert!(cuts < USUAL_CUTS || !format!("{counts:#?}").contains(": 0,"), "{counts:?}");
}
