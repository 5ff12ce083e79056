//! A volume's status, as `status --json` prints it. Scripts rely on these names.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::reports::{LastScrub, NodeState, RepairReport};
use super::volume::Volume;
use crate::fs::Fs;
use crate::scheme::{Layout, Point, Scheme};
use crate::store::NodeState::{Offline, Rebuilding};
use crate::store::{Health, NodeHealth, NodeNumber, Space, Work};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum VolumeState {
    Healthy,
    Degraded,
    Rebuilding,
    Unreadable,
}

impl VolumeState {
    pub const ALL: [Self; 4] = [Self::Healthy, Self::Degraded, Self::Rebuilding, Self::Unreadable];

    pub fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Rebuilding => "rebuilding",
            Self::Unreadable => "unreadable",
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LayoutStatus {
    pub n: usize,
    pub k: usize,
    pub d: usize,
    pub scheme: Scheme,
    pub point: Point,
    pub packets: usize,
    pub groups: Vec<usize>,
    /// The node at each position of the layout.
    pub numbers: Vec<NodeNumber>,
}

impl LayoutStatus {
    fn new(layout: &Layout, numbers: Vec<NodeNumber>) -> LayoutStatus {
        let (n, k, d, scheme, point) =
            (layout.n(), layout.k(), layout.d(), layout.scheme(), layout.point());
        LayoutStatus {
            n,
            k,
            d,
            scheme,
            point,
            packets: layout.packets(),
            groups: layout.groups().to_vec(),
            numbers,
        }
    }

    pub fn to_layout(&self) -> anyhow::Result<Layout> {
        let groups = (self.scheme == Scheme::FamilyPlus && self.point == Point::Mbr)
            .then(|| self.groups.clone());
        Ok(Layout::new(self.n, self.k, self.d, self.scheme, groups, self.point)?)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NodeStatus {
    pub number: NodeNumber,
    pub location: String,
    pub state: NodeState,
    pub helpers: Vec<NodeNumber>,
    pub stored_bytes: u64,
    pub missing_bytes: u64,
    /// Why it is offline.
    pub problem: Option<String>,
    /// Whether it is behind only for being slow, which is no failure for the first minute.
    #[serde(default)]
    pub slow: bool,
    /// Whether it is being replaced or removed.
    pub leaving: bool,
    /// How often it has failed, and how many bad blocks were found on it, in its life.
    pub failures: u64,
    pub bad_blocks: u64,
    /// Its part of its filesystem, where that is known.
    pub size_bytes: Option<u64>,
    pub free_bytes: Option<u64>,
}

/// How far long work has come.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Progress {
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
}

impl From<Work> for Progress {
    fn from(Work { done, total, elapsed }: Work) -> Progress {
        let left = || {
            (elapsed.as_secs_f64() * total.saturating_sub(done) as f64 / done as f64).ceil() as u64
        };
        Progress {
            done_bytes: done,
            total_bytes: total,
            seconds_left: (done > 0 && !elapsed.is_zero()).then(left),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Status {
    pub state: VolumeState,
    pub can_lose: usize,
    /// Unknown only if neither a node nor `volume.json` tells.
    pub layout: Option<LayoutStatus>,
    pub nodes: Vec<NodeStatus>,
    pub mountpoint: Option<String>,
    pub pid: Option<u32>,
    pub last_repair: Option<RepairReport>,
    pub last_scrub: Option<LastScrub>,
    /// The volume's directory.
    pub volume: String,
    /// Whether a writer is running and has its quorum.
    pub writable: bool,
    /// In bytes of files. `used_bytes` includes snapshots, and dead data that is not cleaned yet.
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
    /// Room on the larger nodes that the smallest leaves unused.
    pub unused_bytes: u64,
    pub rebuild: Option<Progress>,
    /// What each node has sent so far in the running rebuild.
    pub rebuild_bytes_sent: BTreeMap<NodeNumber, u64>,
    pub reshape: Option<Progress>,
    /// What is wrong, and what is only worth knowing.
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
    /// The command to run next.
    pub next: Option<String>,
}

/// A path as one word of a shell command.
fn word(path: &str) -> String {
    let plain = path.chars().all(|c| c.is_alphanumeric() || "/._-+:@".contains(c));
    if plain { path.into() } else { format!("'{}'", path.replace('\'', r"'\''")) }
}

fn node_status(volume: &Volume, node: &NodeHealth) -> NodeStatus {
    NodeStatus {
        number: node.number,
        location: node
            .location
            .as_ref()
            .map_or(node.last_location.clone(), |location| volume.resolve(location).to_string()),
        state: node.state.into(),
        helpers: node.helpers.clone(),
        stored_bytes: node.stored_bytes,
        missing_bytes: node.missing_bytes,
        problem: node.problem.as_ref().map(ToString::to_string),
        slow: node.slow,
        leaving: node.leaving,
        failures: node.failures,
        bad_blocks: node.bad_blocks,
        size_bytes: node.disk.as_ref().map(|disk| disk.total),
        free_bytes: node.disk.as_ref().map(|disk| disk.free),
    }
}

/// Says so if the volume is full or nearly so, and which node's disk sets the limit.
fn fullness(health: &Health, space: Space) -> Option<String> {
    let node =
        health.nodes.iter().find(|node| Some(node.number) == space.fullest && !node.leaving)?;
    let how = match space.free {
        free if free < (1 << 20).min(space.total / 50).max(1) => "full, so writes fail",
        free if free < space.total / 20 => "nearly full",
        _ => return None,
    };
    let number = node.number;
    let others = node.disk.as_ref().map_or(0, |disk| {
        disk.total.saturating_sub(disk.free).saturating_sub(node.stored_bytes + node.missing_bytes)
    });
    let cause = match &node.disk {
        _ if node.state == Offline => {
            format!("node {number} is away, and must have room for all that it misses")
        }
        Some(disk) if others > disk.total / 4 => {
            format!("other files have filled the disk of node {number}")
        }
        _ => format!("the disk of node {number} has the least room"),
    };
    Some(format!("the volume is {how}: {cause}"))
}

fn warnings(health: &Health, space: Space) -> Vec<String> {
    let mut warnings = Vec::from_iter(fullness(health, space));
    let unchecked = health.last_scrub.iter().flat_map(|scrub| &scrub.unchecked_nodes);
    warnings.extend(unchecked.map(|node| format!("the last scrub could not check node {node}")));
    for node in
        health.nodes.iter().filter(|node| node.shares_disk_with.iter().min() > Some(&node.number))
    {
        let mut numbers = node.shares_disk_with.clone();
        numbers.sort_unstable();
        let others: Vec<String> = numbers.iter().map(NodeNumber::to_string).collect();
        warnings.push(format!(
            "nodes {}, {} share a filesystem, so they fail together",
            node.number,
            others.join(", ")
        ));
    }
    let (n, k) = (health.layout.n(), health.layout.k());
    if 2 * k <= n {
        warnings.push(format!("with {} or more nodes lost, the data survives but mounting for writing needs -o degraded", n.div_ceil(2)));
    }
    warnings
}

impl Status {
    /// With `probe`, every node is asked first.
    pub(super) fn of(volume: &Volume, fs: &Fs, mountpoint: Option<&Path>, probe: bool) -> Status {
        let (health, space) = (fs.store().health(probe), fs.admission().space());
        let (writer, any) =
            (!fs.is_read_only(), |state| health.nodes.iter().any(|node| node.state == state));
        let state = match () {
            () if health.undecodable > 0 || health.journal_rotten => VolumeState::Unreadable,
            () if writer && any(Rebuilding) && (health.rebuild.is_some() || health.lost == 0) => {
                VolumeState::Rebuilding
            }
            () if any(Offline) || any(Rebuilding) => VolumeState::Degraded,
            () => VolumeState::Healthy,
        };
        let sizes = || {
            health
                .nodes
                .iter()
                .filter(|node| !node.leaving)
                .filter_map(|node| Some(node.disk.as_ref()?.total))
        };
        let smallest = sizes().min().unwrap_or(0);
        let mut status = Status {
            state,
            can_lose: health.can_lose,
            layout: Some(LayoutStatus::new(&health.layout, health.numbers.clone())),
            nodes: health.nodes.iter().map(|node| node_status(volume, node)).collect(),
            mountpoint: mountpoint.map(|path| path.to_string_lossy().into_owned()),
            pid: mountpoint.map(|_| std::process::id()),
            last_repair: health.last_repair.clone().map(Into::into),
            last_scrub: health.last_scrub.clone().map(Into::into),
            writable: writer && fs.store().journal().outage().is_none(),
            size_bytes: space.total,
            used_bytes: health.stored_data + fs.admission().waiting_bytes(),
            free_bytes: space.free,
            unused_bytes: sizes().fold(0, |sum: u64, size| sum.saturating_add(size - smallest)),
            rebuild: health.rebuild.map(Progress::from),
            rebuild_bytes_sent: health.rebuild_sent.clone(),
            reshape: health.reshape.map(Progress::from),
            warnings: warnings(&health, space),
            ..Status::unreadable(volume, String::new())
        };
        status.advise(&health, writer, fs.store().changes().is_under_way());
        status
    }

    /// The status of a volume that cannot even be opened.
    pub(super) fn unreadable(volume: &Volume, why: String) -> Status {
        let (layout, sites) = (volume.layout(), &volume.contents.nodes);
        let numbers: Vec<NodeNumber> = sites.iter().map(|site| site.number).collect();
        let node = |(position, site): (usize, &crate::store::Site)| NodeStatus {
            number: site.number,
            location: site
                .location
                .as_ref()
                .map(|location| volume.resolve(location).to_string())
                .unwrap_or_default(),
            state: NodeState::Offline,
            helpers: if let Some(layout) = layout.filter(|layout| layout.n() == sites.len()) {
                layout.helpers(position).iter().map(|&at| numbers[at]).collect()
            } else {
                Vec::new()
            },
            stored_bytes: 0,
            missing_bytes: 0,
            problem: None,
            slow: false,
            leaving: false,
            failures: 0,
            bad_blocks: 0,
            size_bytes: None,
            free_bytes: None,
        };
        let dir = volume.dir.to_string_lossy().into_owned();
        Status {
            state: VolumeState::Unreadable,
            can_lose: 0,
            nodes: sites.iter().enumerate().map(node).collect(),
            layout: layout.map(|layout| LayoutStatus::new(layout, numbers)),
            mountpoint: None,
            pid: None,
            last_repair: None,
            last_scrub: None,
            writable: false,
            size_bytes: 0,
            used_bytes: 0,
            free_bytes: 0,
            unused_bytes: 0,
            rebuild: None,
            rebuild_bytes_sent: BTreeMap::new(),
            reshape: None,
            problems: vec![why],
            warnings: Vec::new(),
            next: Some(format!("gfrfs attach {} NODE...", word(&dir))),
            volume: dir,
        }
    }

    /// Whether all that is amiss is that some nodes are slow.
    pub(super) fn is_only_slow(&self) -> bool {
        let mut behind =
            self.nodes.iter().filter(|node| node.state != NodeState::Online).peekable();
        behind.peek().is_some() && behind.all(|node| node.slow)
    }

    /// Says what is wrong, and picks the one command that helps most.
    fn advise(&mut self, health: &Health, writer: bool, changing: bool) {
        let volume = word(&self.volume);
        let offline = || health.nodes.iter().filter(|node| node.state == Offline);
        let problem = |node: &NodeHealth| {
            format!(
                "node {} is {}: {}",
                node.number,
                if node.slow { "slow, and offline for now" } else { "offline" },
                node.problem.as_ref().map_or("it is being let in".into(), ToString::to_string)
            )
        };
        self.problems = offline().map(problem).collect();
        // With no writer, nothing is rebuilding them.
        let behind = health.nodes.iter().filter(|node| node.state == Rebuilding && !writer);
        self.problems
            .extend(behind.map(|node| format!("node {} is out of date or damaged", node.number)));
        let any_offline = offline().next().is_some();
        let damaged = health.last_scrub.as_ref().map_or(0, |scrub| scrub.damaged_files);
        let notes = [
            (
                health.journal_rotten,
                "the journal is damaged on every node at hand, and hides later commits; bring offline nodes back".into(),
            ),
            (
                health.undecodable > 0,
                format!(
                    "{} segments cannot be decoded; {}",
                    health.undecodable,
                    if any_offline { "bring offline nodes back" } else { "their files on the nodes are gone" }
                ),
            ),
            (
                health.lost > 0 && health.undecodable == 0,
                format!("{} segments have blocks that cannot be recovered", health.lost),
            ),
            (
                damaged > 0,
                format!(
                    "the last scrub found {damaged} damaged file{}",
                    if damaged == 1 { "" } else { "s" }
                ),
            ),
            (
                writer && !self.writable,
                "too few nodes are online to write: writers wait, then get EROFS".into(),
            ),
            (
                !health.has_majority && health.undecodable == 0,
                "there is no majority, so mounting for writing needs -o degraded".into(),
            ),
        ];
        self.problems
            .extend(notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note));
        let waiver = if health.has_majority || writer { "" } else { " --degraded" };
        let behind = changing
            || health.nodes.iter().any(|node| node.state == Rebuilding || node.returns_by_itself);
        self.next =
            if offline().any(|node| node.slow) && offline().all(|node| node.slow || node.leaving) {
                None
            } else if health.undecodable > 0 && any_offline || health.journal_rotten {
                Some(format!("gfrfs export {volume} DEST"))
            } else if let Some(node) =
                offline().find(|node| !node.leaving && !node.returns_by_itself && !node.slow)
            {
                Some(format!("gfrfs replace{waiver} {volume} {} NEW_NODE", node.number))
            } else if health.lost > 0 || health.undecodable > 0 || damaged > 0 {
                Some(format!("gfrfs scrub {volume}"))
            } else {
                behind.then(|| format!("gfrfs repair{waiver} {volume}"))
            };
    }
}
