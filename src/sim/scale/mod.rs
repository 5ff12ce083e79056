//! A volume of any number of segments, on real threads. As a test it is small, and checks what can be
//! counted. `scripts/bench large` runs it at two sizes, and compares the figures that it prints.

mod node;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use libc::{S_IFDIR, S_IFREG};

use self::node::Dense;
use super::bench::SIX;
use super::policies::fixed;
use super::setting;
use super::world::{World, disk_at};
use crate::format::{JobKind, Options};
use crate::fs::{Effort, Fs, NewFile, WriteOptions};
use crate::jobs::{self, OpenVolume};
use crate::node::{Kind, Name, Node};
use crate::store::{Settings, Setup, Threads};
use crate::tree::Ino;

const FILES_PER_SEGMENT: u64 = 10;
const FILES_PER_DIRECTORY: u64 = 1000;
/// Ten of them fill the smallest segment of the default layout.
const FILE_BYTES: usize = 4497;
const SAMPLES: usize = 200;

struct Large {
    nodes: Vec<Arc<Dense>>,
    segments: u64,
    /// How long each kind of background work is watched.
    watch: Duration,
}

fn report(name: &str, value: f64) {
    println!("figure {name} {value}");
}

fn seconds(work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64()
}

/// Reports the median.
fn sample(name: &str, mut work: impl FnMut(usize)) {
    let mut times: Vec<f64> = (0..SAMPLES).map(|count| seconds(|| work(count))).collect();
    times.sort_by(f64::total_cmp);
    report(name, times[SAMPLES / 2]);
}

fn own(file: &str) -> String {
    std::fs::read_to_string(Path::new("/proc/self").join(file)).unwrap()
}

fn report_peak_memory(name: &str) {
    let status = own("status");
    let kib = status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next());
    report(name, kib.unwrap().parse::<f64>().unwrap() * 1024.0);
}

fn cpu_seconds() -> f64 {
    let stat = own("stat");
    let ticks = stat.rsplit(") ").next().unwrap().split(' ').skip(11).take(2);
    ticks.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / 100.0
}

/// It compresses to next to nothing, which keeps the nodes small.
fn contents(number: u64) -> Vec<u8> {
    let mut bytes = vec![0; FILE_BYTES];
    bytes[..8].copy_from_slice(&number.to_le_bytes());
    bytes
}

fn make(fs: &Fs, dir: Ino, name: &[u8], mode: u32) -> Ino {
    let ino = fs.names().make(dir, name, &NewFile { mode, ..NewFile::default() }).unwrap().ino;
    fs.names().forget(ino, 1).unwrap();
    ino
}

fn name(number: u64) -> Vec<u8> {
    format!("f{number:07}").into()
}

fn directory(fs: &Fs, number: u64) -> Ino {
    fs.names().lookup(Ino::ROOT, &name(number / FILES_PER_DIRECTORY)).unwrap().ino
}

fn read(fs: &Fs, number: u64) {
    let ino = fs.names().lookup(directory(fs, number), &name(number)).unwrap().ino;
    assert!(*fs.reader().read(ino, 0, FILE_BYTES).unwrap() == contents(number));
    fs.names().forget(ino, 1).unwrap();
}

fn delete(fs: &Fs, number: u64) {
    fs.names().remove(directory(fs, number), &name(number), false).unwrap();
}

fn create(fs: &Fs, name: &str) {
    let ino = make(fs, Ino::ROOT, name.as_bytes(), S_IFREG);
    fs.writer().write(ino, 0, b"a new file", WriteOptions::default()).unwrap();
}

impl Large {
    fn files(&self) -> u64 {
        self.segments * FILES_PER_SEGMENT
    }

    fn listings(&self) -> u64 {
        self.nodes.iter().map(|node| node.listings.load(Ordering::Relaxed)).sum()
    }

    fn setup(&self, read_only: bool) -> Setup {
        let settings = Settings { read_only, quick_listing: 100, ..Settings::default() };
        let nodes = self.nodes.clone();
        Setup {
            runtime: Arc::new(Threads::default()),
            counters: Arc::default(),
            connect: Arc::new(move |location| Ok(nodes[disk_at(location)].clone())),
            ..World::new(1, self.nodes.len(), 0).process(settings).1
        }
    }

    fn build(&self) {
        let fs = Fs::create(self.setup(false), fixed(SIX), 0, 0).unwrap();
        fs.store().cluster().set_options(Options { segment_size: Some(1), ..Options::default() });
        fs.committer().checkpoint().unwrap();
        fs.close().unwrap();
        let live = OpenVolume::open(self.setup(false)).unwrap();
        live.start().unwrap();
        let fs = live.fs();
        let mut dir = Ino::ROOT;
        for number in 0..self.files() {
            if number % FILES_PER_DIRECTORY == 0 {
                dir = make(&fs, Ino::ROOT, &name(number / FILES_PER_DIRECTORY), S_IFDIR);
            }
            let ino = make(&fs, dir, &name(number), S_IFREG);
            fs.writer().write(ino, 0, &contents(number), WriteOptions::default()).unwrap();
        }
        live.close().unwrap();
        assert!(fs.tree().table.segments().count() as u64 >= self.segments);
        report_peak_memory("memory_writing");
    }

    fn mount(&self) -> Arc<OpenVolume> {
        let listed = self.listings();
        let began = Instant::now();
        let live = OpenVolume::open(self.setup(false)).unwrap();
        let fs = live.fs();
        read(&fs, self.files() / 2);
        create(&fs, "first");
        fs.sync().unwrap();
        report("mount", began.elapsed().as_secs_f64());
        let health = fs.store().health(true);
        assert_eq!((self.listings(), health.can_lose, health.unverified.len()), (listed, 2, 6));
        report("check", seconds(|| fs.store().prober().await_verified(Duration::from_secs(3600))));
        let health = fs.store().health(true);
        assert_eq!((health.can_lose, health.unverified.len()), (2, 0));
        report_peak_memory("memory_mounting");
        live
    }

    /// With no background work beside them.
    fn time_operations(&self, fs: &Fs) {
        sample("create", |count| create(fs, &format!("new{count}")));
        let apart = self.files() / SAMPLES as u64;
        sample("delete", |count| delete(fs, count as u64 * apart + 1));
        sample("fsync", |count| {
            create(fs, &format!("synced{count}"));
            fs.sync().unwrap();
        });
        sample("status", |_| {
            assert!(fs.store().health(true).can_lose == 2 && fs.admission().space().free > 0);
        });
        let segments = fs
            .tree()
            .table
            .segments()
            .step_by(self.segments as usize / SAMPLES)
            .take(SAMPLES)
            .collect::<Vec<_>>();
        for segment in segments {
            self.nodes[0].delete(Name { kind: Kind::Segment, id: segment.unwrap().id }).unwrap();
        }
        find_losses(fs);
        sample("repair", |_| assert!(fs.store().repair().step()));
        assert!(fs.store().catalog().is_complete());
    }

    /// Reports the longest that a read, a create or an fsync takes beside `work`.
    fn beside(&self, fs: &Fs, what: &str, work: impl FnOnce()) {
        let stop = AtomicBool::new(false);
        let user = || {
            let mut rng = Rng::with_seed(1);
            let mut longest: f64 = 0.0;
            for count in (0..).take_while(|_| !stop.load(Ordering::Relaxed)) {
                // No such file is ever deleted.
                let number = rng.u64(..self.segments / 2) * FILES_PER_SEGMENT;
                longest = longest.max(seconds(|| read(fs, number)));
                longest = longest.max(seconds(|| create(fs, &format!("{what}{count}"))));
                longest = longest.max(seconds(|| fs.sync().unwrap()));
                thread::sleep(Duration::from_millis(10));
            }
            longest
        };
        thread::scope(|scope| {
            let user = scope.spawn(user);
            let worked = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            stop.store(true, Ordering::Relaxed);
            report(&format!("wait_{what}"), user.join().unwrap());
            worked.unwrap();
        });
        report_peak_memory(&format!("memory_{what}"));
    }

    fn delete_slowly(&self, fs: &Fs) {
        let (began, used) = (Instant::now(), cpu_seconds());
        for count in 0..(4 * self.watch).as_secs() {
            delete(fs, count * FILES_PER_SEGMENT + 3);
            thread::sleep(Duration::from_secs(1));
        }
        report("core_share_deleting", (cpu_seconds() - used) / began.elapsed().as_secs_f64());
    }

    /// Of the last sixth of the segments, most die, and one in a hundred keeps a file.
    fn clean(&self, fs: &Fs) {
        let count = || fs.tree().table.segments().count() as u64;
        let apart = self.files() / SAMPLES as u64;
        let is_doomed = |number: &u64| !number.is_multiple_of(1000) && number % apart != 1;
        self.beside(fs, "cleaning", || {
            (self.files() / 6 * 5..self.files()).filter(is_doomed).for_each(|it| delete(fs, it));
            while fs.cleaner().clean(Effort::Usual).unwrap() {}
        });
        assert!(count() <= self.segments / 6 * 5 + self.segments / 50, "dead segments stay");
    }

    /// Starts a job, and reports how many segments a second it gets through.
    fn watch_job(&self, fs: &Fs, kind: JobKind, what: &str) {
        self.beside(fs, what, || {
            let job = || fs.store().jobs().into_iter().find(|job| job.kind == kind);
            let share = || job().map_or(1.0, |job| job.done as f64 / job.total as f64);
            let (began, at_first) = (Instant::now(), share());
            while job().is_some() && began.elapsed() < self.watch {
                thread::sleep(Duration::from_millis(50));
            }
            let done = (share() - at_first) * self.segments as f64;
            report(&format!("rate_{what}"), done / began.elapsed().as_secs_f64());
        });
    }

    fn measure(&self) {
        let live = self.mount();
        let fs = live.fs();
        self.time_operations(&fs);
        live.start().unwrap();
        self.beside(&fs, "starting", || thread::sleep(self.watch));
        self.delete_slowly(&fs);
        jobs::begin_scrub(&fs).unwrap();
        while !fs.store().prober().await_listings() {}
        self.watch_job(&fs, JobKind::Scrub, "scrub");
        fs.store().scrubber().cancel();
        self.clean(&fs);
        self.beside(&fs, "checkpoint", || fs.committer().checkpoint().unwrap());
        self.nodes[0].lose_all_segments();
        self.beside(&fs, "listing", || find_losses(&fs));
        self.watch_job(&fs, JobKind::Repair, "rebuild");
        live.close().unwrap();
        drop((fs, live));
        let live = OpenVolume::open(self.setup(false)).unwrap();
        self.follow(&live.fs());
        live.close().unwrap();
    }

    /// A reader takes in a checkpoint without listing a node.
    fn follow(&self, fs: &Fs) {
        let reader = OpenVolume::open(self.setup(true)).unwrap();
        let listed = self.listings();
        create(fs, "news");
        fs.committer().checkpoint().unwrap();
        report("follow", seconds(|| reader.refresh().unwrap()));
        assert!(reader.fs().names().lookup(Ino::ROOT, b"news").is_ok());
        read(&reader.fs(), 0);
        assert_eq!(self.listings(), listed);
    }
}

fn find_losses(fs: &Fs) {
    fs.store().prober().probe_all();
    while !fs.store().prober().await_listings() {}
    // Repairs leave a node alone for this long after its files have vanished.
    thread::sleep(Duration::from_secs(2));
}

#[test]
fn a_large_volume_serves_before_it_is_listed_and_keeps_working_beside_its_jobs() {
    let scratch = tempfile::tempdir().unwrap();
    let place = std::env::var_os("GFRFS_LARGE_DIR").map_or(scratch.path().into(), PathBuf::from);
    let is_built = place.join("0").exists();
    let large = Large {
        nodes: (0..6).map(|node| Dense::new(&place.join(node.to_string())).into()).collect(),
        segments: setting("GFRFS_LARGE_SEGMENTS").unwrap_or(1200),
        watch: Duration::from_secs(setting("GFRFS_LARGE_SECONDS").unwrap_or(1)),
    };
    if !is_built {
        large.build();
    }
    // The benchmark measures in a process that has not built the volume.
    if is_built || place == scratch.path() {
        large.measure();
    }
}
