//! `-o on_change=PROGRAM`. One thread notices changes and queues them, and another runs the program
//! for each in turn, so a slow program neither hides a change nor holds up the filesystem.
//! The program gets only environment variables, and no shell is involved.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process_group};

use super::events::{ChangeDetector, Notification, damaged_files};
use super::status_cache::{INTERVAL, StatusCache};
use crate::control::api::{NodeState, NodeStatus, Status, VolumeState};
use crate::control::volume::real_path;

/// How long the program may keep a daemon that has closed its volume.
const EXIT_GRACE: Duration = Duration::from_secs(5);
/// Beyond this many waiting changes, the oldest is dropped.
const BACKLOG: usize = 64;
/// How much of the end of a failed program's output is logged.
const OUTPUT_TAIL: usize = 500;
/// The kernel refuses to start a program with a variable of 128 KiB.
const MAX_CHARS: usize = 16 << 10;

type Variables = Vec<(&'static str, String)>;

pub struct HookProgram {
    path: PathBuf,
    limit: Duration,
}

impl HookProgram {
    pub fn new(path: &Path, limit: Duration, mountpoint: &Path) -> Result<HookProgram> {
        let path = std::path::absolute(path)?;
        ensure!(
            !real_path(&path)?.starts_with(mountpoint),
            "the on_change program {path:?} is inside the mount point, where it could not be read when it is needed most"
        );
        ensure!(
            path.is_file() && rustix::fs::access(&path, rustix::fs::Access::EXEC_OK).is_ok(),
            "on_change needs the path of an executable file, with no arguments, and {path:?} is none"
        );
        Ok(HookProgram { path, limit })
    }

    fn run(&self, variables: Variables, exit_at: &OnceLock<Instant>) -> Result<()> {
        let too_late = || exit_at.get().is_some_and(|&at| Instant::now() >= at);
        ensure!(!too_late(), "it was not run, because the daemon is exiting");
        let (mut output, input) = io::pipe()?;
        rustix::io::ioctl_fionbio(&output, true)?;
        let mut child = Command::new(&self.path)
            .envs(variables)
            .env_remove("NOTIFY_SOCKET")
            .stdin(Stdio::null())
            .stdout(input.try_clone()?)
            .stderr(input)
            .process_group(0)
            .spawn()
            .context("it cannot be started")?;
        let began = Instant::now();
        let mut said = Vec::new();
        let mut piece = vec![0; 64 << 10];
        loop {
            let ended = child.try_wait()?;
            // An empty pipe gives an error.
            let len = output.read(&mut piece).unwrap_or(0);
            said.extend_from_slice(&piece[..len]);
            said.drain(..said.len().saturating_sub(OUTPUT_TAIL));
            if let Some(ended) = ended {
                ensure!(ended.success(), "{ended}: {:?}", String::from_utf8_lossy(&said).trim());
                return Ok(());
            } else if began.elapsed() >= self.limit || too_late() {
                kill_process_group(Pid::from_child(&child), Signal::KILL)?;
                // One that is stuck on a dead disk dies only later.
                std::thread::Builder::new().spawn(move || child.wait())?;
                bail!("it was killed after {:.1} s", began.elapsed().as_secs_f64());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

/// Text as one line of a variable that has several.
fn line(text: &str) -> String {
    text.replace('\n', r"\n")
}

fn lines(texts: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    Vec::from_iter(texts.into_iter().map(|text| line(text.as_ref()))).join("\n")
}

fn variables(notification: &Notification, now: &Status, mountpoint: &str) -> Variables {
    let numbers = |nodes: &[&NodeStatus]| {
        Vec::from_iter(nodes.iter().map(|node| node.number.to_string())).join(" ")
    };
    let locations = |nodes: &[&NodeStatus]| lines(nodes.iter().map(|node| &node.location));
    let in_state = |state| Vec::from_iter(now.nodes.iter().filter(|node| node.state == state));
    let (offline, rebuilding) = (in_state(NodeState::Offline), in_state(NodeState::Rebuilding));
    let concerned = Vec::from_iter(&notification.nodes);
    let jobs =
        notification.jobs.iter().map(|job| format!("{} {}", job.kind.name(), job.outcome.name()));
    let variables = [
        ("GFRFS_EVENT", notification.events[0].into()),
        ("GFRFS_EVENTS", notification.events.join(" ")),
        ("GFRFS_TIME", format!("{:.0}", jiff::Timestamp::now())),
        ("GFRFS_VOLUME", now.volume.clone()),
        ("GFRFS_MOUNTPOINT", mountpoint.into()),
        ("GFRFS_STATE", now.state.name().into()),
        ("GFRFS_PREVIOUS_STATE", notification.previous_state.map_or("", VolumeState::name).into()),
        ("GFRFS_CAN_LOSE", now.can_lose.to_string()),
        ("GFRFS_NODES", numbers(&concerned)),
        ("GFRFS_LOCATIONS", locations(&concerned)),
        ("GFRFS_DISKS", lines(concerned.iter().map(|node| node.disk_name().unwrap_or_default()))),
        ("GFRFS_OFFLINE_NODES", numbers(&offline)),
        ("GFRFS_OFFLINE_LOCATIONS", locations(&offline)),
        ("GFRFS_REBUILDING_NODES", numbers(&rebuilding)),
        ("GFRFS_REBUILDING_LOCATIONS", locations(&rebuilding)),
        ("GFRFS_DAMAGED_FILES", damaged_files(now).to_string()),
        ("GFRFS_NEW_BAD_BLOCKS", notification.new_bad_blocks.to_string()),
        ("GFRFS_SPACE", notification.space.name().into()),
        ("GFRFS_SPACE_CAUSES", now.space_causes.join(" ")),
        ("GFRFS_FREE_BYTES", now.free_bytes.to_string()),
        ("GFRFS_JOBS", lines(jobs)),
        // A program that knows none of the later variables learns of the alarms here.
        ("GFRFS_PROBLEMS", [&now.problems[..], &now.alarms].concat().join("\n")),
        ("GFRFS_NEXT", now.next.clone().unwrap_or_default()),
    ];
    // Some of this is a peer's text, which must not be able to stop the program from starting.
    let fit = |text: String| text.chars().filter(|&c| c != '\0').take(MAX_CHARS).collect();
    variables.into_iter().map(|(name, value)| (name, fit(value))).collect()
}

pub struct Hook {
    stop: mpsc::Sender<()>,
    exit_at: Arc<OnceLock<Instant>>,
    watcher: JoinHandle<()>,
    runner: JoinHandle<()>,
}

impl Hook {
    pub fn start(program: HookProgram, cache: Arc<StatusCache>, writer: bool) -> io::Result<Hook> {
        let (queue, exit_at) = <(Arc<Mutex<VecDeque<Variables>>>, Arc<OnceLock<_>>)>::default();
        let (stop, stopped) = mpsc::channel();
        let (wake, woken) = mpsc::sync_channel(1);
        let waiting = queue.clone();
        let deadline = exit_at.clone();
        let runner = std::thread::Builder::new().name("gfrfs-hook".into()).spawn(move || {
            let next = || std::iter::from_fn(|| waiting.lock().pop_front());
            for variables in woken.iter().flat_map(|()| next()) {
                if let Err(error) = program.run(variables, &deadline) {
                    log::warn!("the on_change program {:?} failed: {error:#}", program.path);
                }
            }
        })?;
        let first = cache.no_older_than(Duration::ZERO);
        let mountpoint = first.mountpoint.clone().unwrap_or_default();
        let began = Instant::now();
        let mut detector = ChangeDetector::new(writer);
        let mut notify = move |now: Arc<Status>, last| {
            let Some(notification) = detector.observe(&now, began.elapsed(), last) else { return };
            let mut queue = queue.lock();
            if queue.len() == BACKLOG {
                queue.pop_front();
                log::warn!("the on_change program is {BACKLOG} changes behind, and misses one");
            }
            queue.push_back(variables(&notification, &now, &mountpoint));
            // If the channel is full, the runner will wake anyway.
            let _ = wake.try_send(());
        };
        notify(first, false);
        let watcher =
            std::thread::Builder::new().name("gfrfs-changes".into()).spawn(move || {
                let mut last = false;
                while !last {
                    last = stopped.recv_timeout(INTERVAL) != Err(mpsc::RecvTimeoutError::Timeout);
                    notify(cache.no_older_than(if last { Duration::ZERO } else { INTERVAL }), last);
                }
            })?;
        Ok(Hook { stop, exit_at, watcher, runner })
    }

    /// Checks the status once more, and gives the program a little while to pass on what is waiting.
    pub fn finish(self) {
        self.exit_at.get_or_init(|| Instant::now() + EXIT_GRACE);
        drop(self.stop);
        if self.watcher.join().and(self.runner.join()).is_err() {
            log::error!("a thread of on_change had panicked");
        }
    }
}
