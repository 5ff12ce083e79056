//! A volume in a lab, on any kind of nodes, and its mount.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use rustix::process::{Pid, Signal};
use serde_json::Value;

use super::{Job, Lab, MIB, Outcome, assert_same_tree, quoted, sample_tree, wait_until};

pub struct Volume<'a> {
    pub lab: &'a Lab,
    /// The volume's directory and its mount point, both relative to the lab.
    pub dir: String,
    pub mnt: String,
    /// The `-o` of every mount.
    pub options: String,
}

/// A numeric field of each node in a `status --json`.
pub fn each_node(status: &Value, field: &str) -> Vec<u64> {
    status["nodes"].as_array().unwrap().iter().map(|node| node[field].as_u64().unwrap()).collect()
}

impl<'a> Volume<'a> {
    /// Names a volume, which need not exist. `vol` is mounted at `mnt`, any other at `DIR.mnt`.
    pub fn at(lab: &'a Lab, dir: &str) -> Volume<'a> {
        let mnt = if dir == "vol" { "mnt".into() } else { format!("{dir}.mnt") };
        fs::create_dir_all(lab.path(&mnt)).unwrap();
        Volume { lab, dir: dir.into(), mnt, options: "allow_other".into() }
    }

    /// Makes `vol` with `gfrfs init vol ARGS NODES`. With no nodes they are `vol/node1`, ...
    #[track_caller]
    pub fn init(lab: &'a Lab, args: &str, nodes: &[String]) -> Volume<'a> {
        let nodes: Vec<String> = nodes.iter().map(|node| quoted(node)).collect();
        lab.sh(&format!("gfrfs init vol {args} {}", nodes.join(" ")));
        Volume::at(lab, "vol")
    }

    /// Makes `vol` on `disk1/gfr`, ..., each on a filesystem of its own of the size given in MiB.
    #[track_caller]
    pub fn on_disks(lab: &'a Lab, layout: &str, sizes: &[u64]) -> Volume<'a> {
        let node = |(number, &mib)| {
            lab.disk(&format!("disk{number}"), mib);
            format!("disk{number}/gfr")
        };
        Volume::init(lab, layout, &(1..).zip(sizes).map(node).collect::<Vec<_>>())
    }

    /// Makes `vol` on `vol/node1`, ..., and mounts it at `mnt`.
    #[track_caller]
    pub fn mounted(lab: &'a Lab, layout: &str) -> Volume<'a> {
        Volume::init(lab, layout, &[]).and_mount("")
    }

    /// Makes `vol` on `vol/node1`, ..., with the key in the file `key`, which all later commands are given.
    #[track_caller]
    pub fn encrypted(lab: &'a Lab, layout: &str) -> Volume<'a> {
        lab.use_key();
        Volume::init(lab, &format!("--encrypt {layout}"), &[])
    }

    /// Mounts it, with `options` for this mount and all later ones.
    #[track_caller]
    pub fn and_mount(mut self, options: &str) -> Volume<'a> {
        self.options = format!("{},{options}", self.options);
        self.mount();
        self
    }

    /// A path in the mount.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.lab.path(&self.mnt).join(name)
    }

    /// As [`Lab::spawn`], with `$VOL` and `$MNT` set.
    pub fn spawn(&self, script: &str) -> Job {
        let mut command = self.lab.script(script);
        command.env("VOL", self.lab.path(&self.dir)).env("MNT", self.lab.path(&self.mnt));
        Job::start(command, script)
    }

    pub fn run(&self, script: &str) -> Outcome {
        self.spawn(script).wait()
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.run(script).succeeds().stdout.trim_end().to_owned()
    }

    /// Tries to mount, with further options for this once.
    pub fn try_mount(&self, options: &str) -> Outcome {
        self.run(&format!(r#"gfrfs mount -o {},{options} "$VOL" "$MNT""#, self.options))
    }

    #[track_caller]
    pub fn mount(&self) {
        self.try_mount("").succeeds();
    }

    #[track_caller]
    pub fn umount(&self) {
        self.sh(r#"gfrfs umount "$MNT""#);
    }

    /// Afterwards no cache answers a read.
    #[track_caller]
    pub fn remount(&self) {
        self.umount();
        self.mount();
    }

    /// `status --json`, whose exit status must agree with it.
    #[track_caller]
    pub fn status(&self) -> Value {
        let outcome = self.run(r#"gfrfs status "$VOL" --json"#);
        let status = outcome.json();
        outcome.exits(match status["state"].as_str() {
            Some("healthy") => 0,
            Some("degraded" | "rebuilding") => 3,
            _ => 4,
        });
        status
    }

    /// Returns the first status of which `done` holds.
    #[track_caller]
    pub fn wait_for(&self, what: &str, done: impl Fn(&Value) -> bool) -> Value {
        /// Shows the last status if the wait fails.
        struct Last(Value);
        impl Drop for Last {
            fn drop(&mut self) {
                if std::thread::panicking() {
                    eprintln!("the last status was {}", self.0);
                }
            }
        }
        let mut last = Last(Value::Null);
        wait_until(what, || {
            last.0 = self.status();
            done(&last.0)
        });
        last.0.take()
    }

    #[track_caller]
    pub fn wait_healthy(&self) -> Value {
        self.wait_for("the volume is healthy", |status| status["state"] == "healthy")
    }

    /// Waits until just these nodes are offline.
    #[track_caller]
    pub fn wait_offline(&self, numbers: &[u64]) -> Value {
        let what = format!("nodes {numbers:?} are offline");
        self.wait_for(&what, |status| Volume::nodes_in(status, "offline") == numbers)
    }

    /// The numbers of the nodes that `status` shows in `state`.
    pub fn nodes_in(status: &Value, state: &str) -> Vec<u64> {
        let nodes = status["nodes"].as_array().unwrap().iter();
        nodes.filter(|node| node["state"] == state).filter_map(|n| n["number"].as_u64()).collect()
    }

    /// The daemon's process id.
    #[track_caller]
    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.status()["pid"].as_i64().expect("it is not mounted") as i32).unwrap()
    }

    /// `kill -9`, which leaves a dead mount point.
    #[track_caller]
    pub fn crash(&self) {
        Volume::stop(self.pid(), Signal::KILL);
    }

    /// Signals a daemon, and waits until it is gone.
    #[track_caller]
    pub fn stop(pid: Pid, signal: Signal) {
        rustix::process::kill_process(pid, signal).unwrap();
        Volume::wait_gone(pid);
    }

    /// Waits for a daemon that has just been told to end.
    #[track_caller]
    pub fn wait_gone(pid: Pid) {
        let handle = match rustix::process::pidfd_open(pid, rustix::process::PidfdFlags::empty()) {
            // Some kernels give the second for a process that is being reaped.
            Err(Errno::SRCH | Errno::INVAL) => return,
            handle => handle.unwrap(),
        };
        let fd = std::os::fd::AsRawFd::as_raw_fd(&handle);
        let mut poll = libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
        // SAFETY: the pointer is to one live pollfd.
        wait_until("the daemon is gone", || unsafe { libc::poll(&mut poll, 1, 0) } == 1);
    }

    /// `rm -rf` of `DIR/nodeNUMBER`, file by file. If a writer outruns it, the node has lost only
    /// part of itself; [`Lab::delete_nodes`] leaves no doubt.
    pub fn destroy_node(&self, number: u64) {
        let outcome = self.run(&format!(r#"rm -rf "$VOL/node{number}""#));
        assert!(outcome.code == Some(0) || outcome.is_rm_outrun_by_a_writer(), "{outcome}");
    }

    /// Puts a plain file in the place of each `DIR/nodeNUMBER`, in one step, so that it stays
    /// offline and is not made again. The node is then at `awayNUMBER`.
    pub fn take_away(&self, numbers: &[u64]) {
        for number in numbers {
            fs::write(self.lab.path(format!("away{number}")), "").unwrap();
            self.lab.exchange(&format!("away{number}"), &format!("{}/node{number}", self.dir));
        }
    }

    pub fn bring_back(&self, numbers: &[u64]) {
        for number in numbers {
            self.lab.exchange(&format!("away{number}"), &format!("{}/node{number}", self.dir));
            fs::remove_file(self.lab.path(format!("away{number}"))).unwrap();
        }
    }

    /// Writes random bytes to the file `name` until the volume is full.
    #[track_caller]
    pub fn fill_up(&self, name: &str) {
        self.run(&format!(r#"cat /dev/urandom >"$MNT/{name}""#)).fails(1, &["No space left"]);
    }

    /// Makes a sample tree at `files` with a file of `mib` MiB, copies it in, and empties the caches.
    #[track_caller]
    pub fn filled(self, mib: u64) -> Volume<'a> {
        sample_tree(self.lab, "files", mib * MIB);
        self.sh(r#"cp -a files "$MNT/""#);
        self.remount();
        self
    }

    /// The volume has the tree that [`Volume::filled`] put there.
    #[track_caller]
    pub fn assert_files(&self) {
        assert_same_tree(self.lab.path("files"), self.path("files"));
    }

    /// Leaves it mounted read-only without some nodes, so that the others must have everything.
    #[track_caller]
    pub fn remount_without(&self, numbers: &[u64]) {
        self.umount();
        self.take_away(numbers);
        self.try_mount("ro").succeeds();
    }

    /// A figure of the daemon's memory, such as `VmRSS`, in bytes.
    pub fn memory(&self, field: &str) -> u64 {
        let pid = self.pid().as_raw_nonzero();
        let kib = self.sh(&format!("awk '/^{field}:/ {{ print $2 }}' /proc/{pid}/status"));
        kib.parse::<u64>().unwrap() << 10
    }

    /// What the daemons have logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.lab.path(&self.dir).join("gfrfs.log")).unwrap_or_default()
    }
}
