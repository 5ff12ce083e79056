//! Ordinary programs on real disks, while things go wrong at random.
//!
//! In each round the programs run, one or two nodes suffer a fault, and the daemon ends, cleanly or
//! not. What the programs were told had succeeded is then checked twice: without as many nodes as
//! `status` says may fail, and by the next mount for writing. The seed fixes every choice, but not
//! how the programs interleave. A pool also heals into free space, while one more node comes and goes.

mod admin;
mod copier;
mod database;
mod fio;
mod ledger;
mod mover;
mod nodes;
mod programs;
mod replicator;
mod session;
mod sources;
mod upgrader;

use std::ops::Range;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::{Pid, Signal};
use serde_json::Value;

use crate::support::{Job, Lab, Volume, seed, wait_until};
use nodes::{Fault, Node};
use programs::Programs;
use session::{FULL, Session};

/// All survive the loss of any two nodes. The last two are pools.
const LAYOUTS: [&str; 4] =
    ["-k 4 -d 4", "-k 4 -d 5 --point msr", "--survive 2", "--survive 2 --point msr"];
const BULK: usize = 6;
const ADDS: &str = "nodes added";
const ENDINGS: [Ending; 4] = [Ending::Unmount, Ending::Kill, Ending::PowerCut, Ending::Kill];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    Unmount,
    Kill,
    /// The daemon and the servers are killed, and every disk forgets what it had not synced.
    PowerCut,
}

struct Soak<'a> {
    session: &'a Session<'a>,
    /// The bulk nodes, and then any fast ones.
    nodes: Vec<Node<'a>>,
    is_pool: bool,
    random: Rng,
    /// The faults still to come in this pass, which has each fault on each bulk node once.
    faults: Vec<(usize, Fault)>,
    passes: u64,
    round: usize,
}

/// If the test fails, frees the programs, so that it can end.
struct Rescue<'a>(&'a Session<'a>, Pid);

impl Drop for Rescue<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.expect_crash();
            let _ = rustix::process::kill_process(self.1, Signal::KILL);
            self.0.volume.run("for disk in disk?; do fsfreeze --unfreeze $disk || true; done");
        }
    }
}

impl Soak<'_> {
    fn pause(&mut self, most_ms: u64) {
        std::thread::sleep(Duration::from_millis(self.random.u64(..most_ms)));
    }

    /// One fault, most often a second on another bulk node, and every other time one on a fast node.
    fn draw_faults(&mut self) -> Vec<(usize, Fault)> {
        if self.faults.is_empty() {
            for (index, node) in self.nodes[..BULK].iter().enumerate() {
                self.faults.extend(node.faults().into_iter().map(|fault| (index, fault)));
            }
            self.random.shuffle(&mut self.faults);
            self.passes += 1;
        }
        let first = self.faults.pop().unwrap();
        let mut faults = match self.faults.iter().position(|other| other.0 != first.0) {
            Some(other) if !self.round.is_multiple_of(4) => vec![first, self.faults.remove(other)],
            _ => vec![first],
        };
        if let Some(fast) =
            self.random.choice(BULK..self.nodes.len()).filter(|_| self.random.bool())
        {
            faults.push((fast, self.random.choice(self.nodes[fast].faults()).unwrap()));
            self.random.shuffle(&mut faults);
        }
        faults
    }

    /// For a moment too few nodes can be reached, which programs must only feel as a delay.
    fn restart_all_servers(&mut self) {
        self.nodes.iter_mut().for_each(Node::stop_server);
        self.pause(2000);
        self.nodes.iter_mut().for_each(Node::restore);
        self.session.count("restarts of all servers", 1);
    }

    /// Begins to add one more node or to remove it, which a full volume or a fault may prevent.
    fn change_nodes(&self) -> Job {
        let (volume, status) = (&self.session.volume, self.session.volume.status());
        let command = match status["nodes"].get(self.nodes.len()) {
            _ if status["changing"] == true => "exec gfrfs repair vol".into(),
            Some(node) => format!("exec gfrfs remove vol {}", node["number"]),
            None => {
                self.session.count(ADDS, 1);
                "rm -rf extra/gfr; exec gfrfs add vol extra/gfr".into()
            }
        };
        self.session.note(&command);
        volume.spawn(&command)
    }

    /// Begins with a healthy volume, and may leave faults in force.
    fn make_trouble(&mut self) {
        let (session, volume) = (self.session, &self.session.volume);
        if self.round % 4 == 1 {
            let before = session.counted(FULL);
            wait_until("the volume is full", || session.counted(FULL) > before);
        }
        if self.round % 8 == 2 {
            self.restart_all_servers();
            volume.wait_healthy();
        }
        let faults = self.draw_faults();
        for &(index, fault) in &faults {
            self.pause(1000);
            session.note(&format!("{fault:?} of {}", self.nodes[index]));
            self.nodes[index].suffer(fault);
            session.count(fault.name(), 1);
        }
        // Later passes also have faults that are over before the daemon knows of them.
        if self.passes == 1 || self.random.bool() {
            for &(index, _) in &faults {
                volume.wait_for("the fault is felt", |s| s["nodes"][index]["state"] == "offline");
                session.count("nodes seen to fail", 1);
            }
        }
        let heals = self.round.is_multiple_of(3);
        for &(index, _) in &faults {
            self.pause(1500);
            if heals || self.random.bool() {
                session.note(&format!("{} returns", self.nodes[index]));
                self.nodes[index].restore();
            }
        }
        if heals {
            volume.wait_healthy();
            session.count("recoveries under load", 1);
        }
        self.pause(2000);
    }

    fn run_programs(&mut self, programs: &mut Programs, ending: Ending) {
        let (session, daemon) = (self.session, self.session.volume.pid());
        std::thread::scope(|scope| {
            let _rescue = Rescue(session, daemon);
            let threads = programs.start(scope, session);
            session.volume.wait_healthy();
            let change = self.is_pool.then(|| self.change_nodes());
            self.make_trouble();
            // Without a daemon it would open the volume itself.
            drop(change.map(Job::kill));
            session.note(&format!("{ending:?}"));
            if ending == Ending::Unmount {
                session.stop();
            } else {
                session.expect_crash();
                rustix::process::kill_process(daemon, Signal::KILL).unwrap();
            }
            // No process can exit while it writes to a frozen disk.
            self.nodes.iter_mut().for_each(Node::thaw);
            wait_until("the programs have ended", || threads.iter().all(|t| t.is_finished()));
        });
        match ending {
            Ending::Unmount => self.unmount(daemon),
            Ending::Kill => Volume::wait_gone(daemon),
            Ending::PowerCut => {
                Volume::wait_gone(daemon);
                self.nodes.iter_mut().for_each(Node::cut_power);
            }
        }
        session.count(ending.name(), 1);
        self.nodes.iter_mut().for_each(Node::unplug_if_shut_down);
    }

    /// SQLite maps the index of its WAL, and never syncs it. A full volume cannot take those pages,
    /// which `umount` must report.
    fn unmount(&self, daemon: Pid) {
        let volume = &self.session.volume;
        let outcome = volume.run(r#"gfrfs umount "$MNT""#);
        let log = volume.log();
        let this_mount = log.rsplit("INFO mounted at").next().unwrap();
        if let Some(loss) = this_mount.lines().find(|line| line.contains("through mmap are lost")) {
            assert!(loss.contains("No space left"), "{loss}");
            outcome.fails(1, &["it is unmounted", "through mmap are lost", "Everything else"]);
            self.session.count("unmounts that report mapped pages", 1);
        } else {
            outcome.succeeds();
        }
        Volume::wait_gone(daemon);
    }

    /// Any `count` of the nodes in `range` that are not offline.
    fn pick_present(&mut self, status: &Value, range: Range<usize>, count: &Value) -> Vec<usize> {
        let present = range.filter(|&index| status["nodes"][index]["state"] != "offline");
        self.random.choose_multiple(present, count.as_u64().unwrap() as usize)
    }

    fn take_away(&mut self, indexes: &[usize]) {
        for &index in indexes {
            self.session.note(&format!("checking without {}", self.nodes[index]));
            self.nodes[index].take_away();
            self.session.count("nodes taken away for a check", 1);
        }
    }

    /// Takes `status` at its word.
    fn check_with_fewest_nodes(&mut self, programs: &Programs) {
        let (session, volume) = (self.session, &self.session.volume);
        let (status, fast) = (volume.status(), BULK..self.nodes.len());
        assert_ne!(status["state"], "unreadable", "{status}");
        let mut away = if fast.is_empty() {
            self.pick_present(&status, 0..BULK, &status["can_lose"])
        } else {
            let bulk = self.pick_present(&status, 0..BULK, &status["can_lose_bulk"]);
            [bulk, self.pick_present(&status, fast.clone(), &status["can_lose_fast"])].concat()
        };
        self.take_away(&away);
        volume.try_mount("ro").succeeds();
        programs.check(session);
        volume.umount();
        if let Some(admin) = &programs.admin {
            let rest = Vec::from_iter(fast.filter(|&index| self.nodes[index].is_present()));
            self.take_away(&rest);
            away.extend(rest);
            volume.sh("gfrfs mount -o ro --accept-loss vol mnt");
            admin.check_recovery_point(session);
            session.count("recovery points checked", 1);
            volume.umount();
        }
        away.iter().for_each(|&index| self.nodes[index].restore());
    }

    fn play_round(&mut self, programs: &mut Programs, ending: Ending) {
        self.session.note(&format!("round {}", self.round));
        self.run_programs(programs, ending);
        self.check_with_fewest_nodes(programs);
        self.session.volume.mount();
        programs.check_and_resume(self.session);
        self.session.resume();
        self.nodes.iter_mut().for_each(Node::restore);
        self.round += 1;
    }

    fn has_met_every_fault(&self) -> bool {
        self.passes > 1 || (self.passes == 1 && self.faults.is_empty())
    }

    /// The events that have not happened yet, and the programs that have not succeeded twice.
    fn missing_events(&self) -> Vec<&'static str> {
        let faults = [Fault::ShutDown, Fault::Freeze, Fault::KillServer].map(Fault::name);
        let others = [FULL, "nodes seen to fail", "nodes taken away for a check", "files checked"];
        let mut events = [&faults[..], &ENDINGS.map(Ending::name), &others].concat();
        events.retain(|event| self.session.counted(event) == 0);
        let commands = admin::NAMES.into_iter().filter(|_| self.nodes.len() > BULK);
        let names = programs::NAMES.into_iter().chain(commands);
        events.extend(names.filter(|name| self.session.counted(name) < 2));
        events
    }
}

impl Ending {
    fn name(self) -> &'static str {
        match self {
            Ending::Unmount => "clean unmounts",
            Ending::Kill => "kills",
            Ending::PowerCut => "power cuts",
        }
    }
}

/// With `has_everything`, two fast nodes join the volume, and the commands of [`admin`] run too.
fn soak(layout: &str, has_everything: bool, mut random: Rng) {
    let seconds: Option<u64> = std::env::var("GFRFS_SOAK_SECONDS").ok().map(|s| s.parse().unwrap());
    let lab = Lab::with_deadline(seconds.unwrap_or(0) + 600);
    lab.isolate_network();
    let is_pool = layout.contains("--survive");
    let mut nodes = Node::six(&lab, if is_pool { 40..110 } else { 64..80 }, &mut random);
    let locations: Vec<String> = nodes.iter().map(Node::location).collect();
    lab.use_key();
    let volume = Volume::init(&lab, &format!("{layout} --token-file token"), &locations);
    if is_pool {
        lab.disk("extra", 64);
        lab.sh("gfrfs set vol spare_after=1s");
    }
    if has_everything {
        let fast = Node::fast_pair(&lab, &mut random);
        lab.sh(&format!("gfrfs add vol --fast {} {}", fast[0].location(), fast[1].location()));
        lab.sh("gfrfs set vol flush_after=10s drain_failing=on");
        nodes.extend(fast);
    }
    let session = Session::new(volume.and_mount(""));
    session.note(layout);
    let mut programs = Programs::new(&session, &mut random, has_everything);

    let (began, first_ending) = (Instant::now(), random.usize(..ENDINGS.len()));
    let mut soak =
        Soak { session: &session, nodes, is_pool, random, faults: Vec::new(), passes: 0, round: 0 };
    let is_over = |soak: &Soak| match seconds {
        Some(seconds) => began.elapsed().as_secs() >= seconds && soak.has_met_every_fault(),
        // A short run, in which each kind of event happens, though not to each node.
        None => {
            soak.round >= ENDINGS.len() && soak.missing_events().is_empty()
                || soak.has_met_every_fault()
        }
    };
    while !is_over(&soak) {
        // The endings shift against the events that come every fourth round.
        let ending = ENDINGS[(first_ending + soak.round + soak.round / 4) % ENDINGS.len()];
        soak.play_round(&mut programs, ending);
    }

    let status = session.volume.wait_healthy();
    assert_eq!(status[if has_everything { "can_lose_bulk" } else { "can_lose" }], 2);
    let scrub = lab.run("gfrfs scrub vol --json").succeeds().json();
    assert_eq!(scrub["blocks_mended"], 0, "{scrub}");
    session.volume.umount();
    soak.check_with_fewest_nodes(&programs);

    eprintln!(
        "soak: {} s, {} rounds, {}",
        began.elapsed().as_secs(),
        soak.round,
        session.summary()
    );
    assert_eq!(soak.missing_events(), [""; 0], "these happened too seldom");
    assert_eq!(session.counted(ADDS) > 0, is_pool);
}

#[test]
fn what_programs_were_told_is_kept() {
    let mut random = Rng::with_seed(seed());
    let layout = LAYOUTS[random.usize(..LAYOUTS.len())];
    soak(&format!("{layout}{}", if random.bool() { " --encrypt" } else { "" }), false, random);
}

#[test]
fn so_it_is_with_everything_switched_on() {
    soak("--survive 2 --encrypt", true, Rng::with_seed(seed()));
}
