//! The soak's nodes: each a real disk, some behind a server, and what can befall them.

use std::ops::Range;

use fastrand::Rng;
use rustix::process::Signal;

use crate::support::{Disk, Filesystem, Job, Lab, MIB};

const FILESYSTEMS: [Filesystem; 3] = [Filesystem::Ext4, Filesystem::Xfs, Filesystem::Btrfs];

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    ShutDown,
    Freeze,
    KillServer,
}

impl Fault {
    pub fn name(self) -> &'static str {
        match self {
            Fault::ShutDown => "disks shut down",
            Fault::Freeze => "disks frozen",
            Fault::KillServer => "servers killed",
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum DiskState {
    Working,
    Frozen,
    ShutDown,
    Unmounted,
}

pub struct Node<'a> {
    lab: &'a Lab,
    disk: Disk<'a>,
    state: DiskState,
    /// Where its server listens, if it has one.
    address: Option<String>,
    server: Option<Job>,
}

impl std::fmt::Display for Node<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let kind = if self.address.is_some() { "served" } else { "local" };
        write!(f, "{} ({kind} {:?})", self.disk.name, self.disk.filesystem)
    }
}

impl<'a> Node<'a> {
    fn new(lab: &'a Lab, number: u16, (filesystem, served): (Filesystem, bool), mib: u64) -> Self {
        let disk = lab.real_disk(&format!("disk{number}"), filesystem, 300);
        // XFS cannot be smaller. Other files leave so little that the volume fills in seconds.
        let space = rustix::fs::statvfs(disk.path()).unwrap();
        let ballast = space.f_bavail * space.f_frsize - mib * MIB;
        lab.sh(&format!("fallocate -l {ballast} disk{number}/ballast; sync -f disk{number}"));
        let address = served.then(|| format!("127.0.0.1:{}", 7070 + number));
        let mut node = Node { lab, disk, state: DiskState::Working, address, server: None };
        node.start_server();
        node
    }

    /// Each filesystem once as a directory and once behind a server, in any order, with `mib` free.
    pub fn six(lab: &'a Lab, mib: Range<u64>, random: &mut Rng) -> Vec<Node<'a>> {
        let mut kinds = [false, true].map(|served| FILESYSTEMS.map(|fs| (fs, served))).concat();
        random.shuffle(&mut kinds);
        let node = |(number, kind)| Node::new(lab, number, kind, random.u64(mib.clone()));
        (1..).zip(kinds).map(node).collect()
    }

    /// The two that follow those, one of them behind a server.
    pub fn fast_pair(lab: &'a Lab, random: &mut Rng) -> [Node<'a>; 2] {
        [(7, false), (8, true)].map(|(number, served)| {
            let filesystem = random.choice(FILESYSTEMS).unwrap();
            Node::new(lab, number, (filesystem, served), random.u64(50..90))
        })
    }

    pub fn location(&self) -> String {
        match &self.address {
            Some(address) => format!("http://{address}"),
            None => format!("{}/gfr", self.disk.name),
        }
    }

    pub fn is_present(&self) -> bool {
        self.state == DiskState::Working && self.server.is_some() == self.address.is_some()
    }

    pub fn faults(&self) -> Vec<Fault> {
        let mut faults = vec![Fault::ShutDown, Fault::Freeze];
        if self.address.is_some() {
            faults.push(Fault::KillServer);
        }
        faults
    }

    pub fn suffer(&mut self, fault: Fault) {
        match fault {
            Fault::ShutDown => {
                self.disk.shut_down();
                self.state = DiskState::ShutDown;
            }
            Fault::Freeze => {
                self.disk.freeze();
                self.state = DiskState::Frozen;
            }
            Fault::KillServer => self.kill_server(),
        }
    }

    /// Ends any fault. A server that is running stays so, and has to let go of a failed disk.
    pub fn restore(&mut self) {
        self.thaw();
        if self.state == DiskState::ShutDown {
            self.unmount();
        }
        if self.state == DiskState::Unmounted {
            self.disk.mount();
            self.state = DiskState::Working;
        }
        self.start_server();
    }

    pub fn thaw(&mut self) {
        if self.state == DiskState::Frozen {
            self.disk.thaw();
            self.state = DiskState::Working;
        }
    }

    /// A node that was working comes back, with only what its disk had synced.
    pub fn cut_power(&mut self) {
        if self.is_present() {
            self.kill_server();
            self.suffer(Fault::ShutDown);
            self.restore();
        }
    }

    /// Otherwise the kernel's cache could answer for a disk that has lost those bytes.
    pub fn unplug_if_shut_down(&mut self) {
        if self.state == DiskState::ShutDown {
            self.take_away();
        }
    }

    pub fn take_away(&mut self) {
        self.stop_server();
        self.unmount();
    }

    fn unmount(&mut self) {
        self.disk.unmount();
        self.state = DiskState::Unmounted;
    }

    fn start_server(&mut self) {
        if let (Some(address), None) = (&self.address, &self.server) {
            let (job, _) = self.lab.serve(&format!("{}/gfr", self.disk.name), address);
            self.server = Some(job);
        }
    }

    pub fn stop_server(&mut self) {
        if let Some(job) = self.server.take() {
            job.signal(Signal::TERM);
            job.wait().succeeds();
        }
    }

    fn kill_server(&mut self) {
        if let Some(job) = self.server.take() {
            let outcome = job.kill();
            assert!(outcome.code.is_none(), "the server had ended by itself:\n{outcome}");
        }
    }
}
