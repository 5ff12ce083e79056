//! A volume's status, as `status --json` prints it. Scripts rely on these names.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::advice::{self, word};
use super::fullness::{Contents, Fullness, SpaceLevel};
use super::places::as_text;
use super::reports::{Job, LastScrub, NodeState, RepairReport};
use super::volume::Volume;
use crate::format::{JobKind, NodeNumber};
use crate::fs::Naming;
use crate::jobs::OpenVolume;
use crate::pool::Policy;
use crate::scheme::{Layout, Point, Scheme};
use crate::store::NodeState::{Offline, Rebuilding};
use crate::store::{self, NodeHealth, Work};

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
    /// The node at each position of the layout, in its largest stripe set.
    pub numbers: Vec<NodeNumber>,
}

/// The bytes of files in one layout.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LayoutShare {
    #[serde(flatten)]
    pub layout: Layout,
    pub bytes: u64,
}

/// All that is moving from one node to another, in bytes on a node.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Move {
    pub from: NodeNumber,
    pub to: NodeNumber,
    pub done_bytes: u64,
    pub total_bytes: u64,
}

impl From<&store::Transfer> for Move {
    fn from(&store::Transfer { from, to, done, total }: &store::Transfer) -> Move {
        Move { from, to, done_bytes: done, total_bytes: total }
    }
}

impl LayoutStatus {
    fn new(layout: &Layout, numbers: Vec<NodeNumber>) -> LayoutStatus {
        let n = layout.n();
        let k = layout.k();
        let d = layout.d();
        let scheme = layout.scheme();
        let point = layout.point();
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
    /// Whether it is offline because a key, a token or a certificate is missing or refused.
    #[serde(default)]
    pub credentials_refused: bool,
    /// Whether it is being replaced or removed.
    pub leaving: bool,
    /// Whether it is offline, and all its data has been rebuilt on the others.
    #[serde(default)]
    pub spared: bool,
    #[serde(default)]
    pub domain: Option<String>,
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
    /// False while that rests on the journal's word, and the nodes' files are still being checked.
    #[serde(default = "yes")]
    pub can_lose_verified: bool,
    /// `None` without domains.
    #[serde(default)]
    pub can_lose_domains: Option<usize>,
    /// The one that holds most. Unknown only if neither a node nor `volume.json` tells.
    pub layout: Option<LayoutStatus>,
    #[serde(default)]
    pub layouts: Vec<LayoutShare>,
    /// What the volume has, or is changing to.
    #[serde(default)]
    pub policy: Option<Policy>,
    /// Whether a lost node's data can be rebuilt on the others, while they have room.
    #[serde(default)]
    pub can_heal: bool,
    pub nodes: Vec<NodeStatus>,
    pub mountpoint: Option<String>,
    pub pid: Option<u32>,
    pub last_repair: Option<RepairReport>,
    pub last_scrub: Option<LastScrub>,
    /// The volume's directory.
    pub volume: String,
    /// Whether a writer is running and has its quorum.
    pub writable: bool,
    #[serde(default)]
    pub encrypted: bool,
    /// The bytes of data for each byte that they take before coding. `None` if no node can be read.
    #[serde(default)]
    pub compression_ratio: Option<f64>,
    /// In bytes of files, as compressed. `used_bytes` includes snapshots, and dead data that is not cleaned yet.
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
    #[serde(default)]
    pub space_level: SpaceLevel,
    /// What has taken the room, unless the level is `Ok`.
    #[serde(default)]
    pub space_causes: Vec<String>,
    /// The parts of `used_bytes`, where they are known.
    #[serde(default)]
    pub live_bytes: Option<u64>,
    #[serde(default)]
    pub snapshot_bytes: Option<u64>,
    #[serde(default)]
    pub reclaimable_bytes: Option<u64>,
    /// Room on the nodes that no stripe set can use.
    pub unused_bytes: u64,
    /// The room for files that a reshape would add, if that is much, and the size at msr.
    #[serde(default)]
    pub reshape_gain_bytes: Option<u64>,
    #[serde(default)]
    pub size_at_msr_bytes: Option<u64>,
    pub rebuild: Option<Progress>,
    /// What each node has sent so far in the running rebuild.
    pub rebuild_bytes_sent: BTreeMap<NodeNumber, u64>,
    pub reshape: Option<Progress>,
    /// Moves that restore no protection.
    #[serde(default)]
    pub rebalance: Option<Progress>,
    #[serde(default)]
    pub moves: Vec<Move>,
    #[serde(default)]
    pub jobs: Vec<Job>,
    /// Those that are known to be unreadable in part, each once.
    #[serde(default)]
    pub damaged_files: Vec<String>,
    /// Whether a change of nodes or policy, or a move, has begun and not ended.
    #[serde(default)]
    pub changing: bool,
    /// Whether the operator has cancelled a rebalance, and has asked for no move since.
    #[serde(default)]
    pub rebalance_cancelled: bool,
    /// What is wrong, and what is only worth knowing.
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
    /// Those of the warnings that will become problems unless the operator acts.
    #[serde(default)]
    pub alarms: Vec<String>,
    /// The command to run next.
    pub next: Option<String>,
}

fn yes() -> bool {
    true
}

fn location(volume: &Volume, node: &NodeHealth) -> String {
    let here = node.location.as_ref().map(|location| volume.resolve(location).to_string());
    here.unwrap_or_else(|| node.last_location.clone())
}

fn node_status(volume: &Volume, node: &NodeHealth) -> NodeStatus {
    NodeStatus {
        number: node.number,
        location: location(volume, node),
        state: node.state.into(),
        helpers: node.helpers.clone(),
        stored_bytes: node.stored_bytes,
        missing_bytes: node.missing_bytes,
        problem: node.problem.as_ref().map(ToString::to_string),
        slow: node.slow,
        credentials_refused: advice::is_denied(node),
        leaving: node.leaving,
        spared: node.spared,
        domain: node.domain.clone(),
        failures: node.failures,
        bad_blocks: node.bad_blocks,
        size_bytes: node.disk.as_ref().map(|disk| disk.total),
        free_bytes: node.disk.as_ref().map(|disk| disk.free),
    }
}

/// The members that a writer elsewhere has taken in, at places that this machine has to be told.
fn unheard_of(volume: &Volume, mut members: Vec<store::Site>) -> Vec<NodeNumber> {
    members.retain(|member| member.location.is_none());
    if !members.is_empty() {
        // A mount may be older than the file. If that cannot be read now, what it said then will do.
        let saved = volume.reloaded().unwrap_or_else(|_| volume.clone()).contents.nodes;
        members.retain(|member| saved.iter().all(|site| site.id != member.id));
    }
    members.into_iter().map(|member| member.number).collect()
}

impl Status {
    /// With `probe`, every node is asked first, and the damaged files are named.
    pub(super) fn of(
        volume: &Volume,
        live: &OpenVolume,
        mountpoint: Option<&Path>,
        probe: bool,
    ) -> Status {
        let fs = live.fs();
        let health = fs.store().health(probe);
        let space = fs.admission().space();
        let writer = !fs.is_read_only();
        let any = |state| health.nodes.iter().any(|node| node.state == state);
        let is_rebuilt =
            |node: &NodeHealth| node.state == Rebuilding && !node.is_vanishing && !node.is_full;
        let changing = fs.store().changes().is_under_way()
            || !health.pool.transfers.is_empty()
            || health.reshape.is_some();
        let has_repair = health.jobs.iter().any(|job| job.kind == JobKind::Repair);
        let is_tended = writer || live.sees_a_writer() && (changing || has_repair);
        let rebuilds = is_tended && health.nodes.iter().any(is_rebuilt);
        // A read-only mount may be meant to see its nodes so. Only a person who asks takes it amiss.
        let (unwritable, read_only) = match advice::read_only(&health) {
            nodes if writer || probe => (nodes, Vec::new()),
            nodes => (Vec::new(), nodes),
        };
        let state = match () {
            () if health.undecodable > 0 || health.journal_rotten => VolumeState::Unreadable,
            () if rebuilds && (health.rebuild.is_some() || health.lost == 0) => {
                VolumeState::Rebuilding
            }
            () if writer && health.rebuild.is_some() && !health.pool.transfers.is_empty() => {
                VolumeState::Rebuilding
            }
            () if any(Offline) || any(Rebuilding) || !unwritable.is_empty() => {
                VolumeState::Degraded
            }
            () => VolumeState::Healthy,
        };
        let pool = &health.pool;
        let dir = volume.dir.to_string_lossy().into_owned();
        let writable = writer && fs.store().journal().outage().is_none();
        let share =
            |(layout, bytes): &(Layout, u64)| LayoutShare { layout: layout.clone(), bytes: *bytes };
        let mut problems = advice::problems(&health, space, writer, writable, is_tended);
        problems.extend(unwritable);
        let damaged = if probe { fs.damaged_files(Naming::Once) } else { Ok(Vec::new()) };
        let damaged = damaged.unwrap_or_else(|error| {
            problems.push(format!("the damaged files cannot be named: {error}"));
            Vec::new()
        });
        let used_bytes = health.stored_data + fs.admission().waiting_bytes();
        let shares = fs.shares(used_bytes, probe);
        if let Err(error) = &shares {
            problems.push(format!("the used space cannot be accounted for: {error}"));
        }
        let shares = shares.ok();
        let place = &|node: &NodeHealth| location(volume, node);
        let has_snapshots = !fs.tree().snapshots().is_empty();
        let contents = Contents {
            volume: &dir,
            shares: shares.unwrap_or_default(),
            has_snapshots,
            writer,
            place,
        };
        let fullness = Fullness::of(&health, space, contents);
        let mut alarms = Vec::from_iter(fullness.warning);
        alarms.extend(advice::rot(&health, place, &dir));
        let newcomers = if writer { Vec::new() } else { unheard_of(volume, fs.store().sites()) };
        problems.extend(advice::newcomers(&health, &newcomers));
        let next = if newcomers.is_empty() {
            advice::next(&health, &dir, writer, changing, !writer && live.sees_a_writer())
        } else {
            Some(format!("gfrfs attach {} NODE...", word(&dir)))
        };
        let jobs = Vec::from_iter(health.jobs.iter().copied().map(Job::from));
        // The job knows best how long it will take.
        let progress = |work: Option<Work>, kind| {
            let job = health.jobs.iter().zip(&jobs).find(|(job, _)| job.kind == kind);
            let own = work.map(Progress::from)?;
            Some(Progress {
                seconds_left: job.map_or(own.seconds_left, |it| it.1.seconds_left),
                ..own
            })
        };
        Status {
            state,
            can_lose: health.can_lose,
            can_lose_verified: health.unverified.is_empty(),
            can_lose_domains: health.can_lose_domains,
            layout: Some(LayoutStatus::new(&pool.layout, pool.numbers.clone())),
            layouts: pool.layouts.iter().map(share).collect(),
            policy: Some(Policy {
                survive: pool.survive,
                point: pool.point,
                layout: pool.fixed.clone(),
            }),
            can_heal: pool.can_heal,
            nodes: health.nodes.iter().map(|node| node_status(volume, node)).collect(),
            mountpoint: mountpoint.map(|path| path.to_string_lossy().into_owned()),
            pid: mountpoint.map(|_| std::process::id()),
            last_repair: health.last_repair.clone().map(Into::into),
            last_scrub: health.last_scrub.clone().map(Into::into),
            writable,
            encrypted: volume.is_encrypted(),
            compression_ratio: Some(match health.stored_data {
                0 => 1.0,
                stored => (100.0 * health.plain_data as f64 / stored as f64).round() / 100.0,
            }),
            size_bytes: space.total,
            used_bytes,
            space_level: fullness.level,
            space_causes: fullness.causes,
            live_bytes: shares.map(|shares| shares.files),
            snapshot_bytes: shares.map(|shares| shares.snapshots),
            reclaimable_bytes: shares.map(|shares| shares.reclaimable),
            free_bytes: space.free,
            unused_bytes: pool.unused,
            reshape_gain_bytes: advice::reshape_gain(&health, space),
            size_at_msr_bytes: pool.size_at_msr,
            rebuild: progress(health.rebuild, JobKind::Repair),
            rebuild_bytes_sent: health.rebuild_sent.clone(),
            reshape: progress(health.reshape, JobKind::Reshape),
            rebalance: progress(health.rebalance, JobKind::Rebalance),
            moves: pool.transfers.iter().map(Move::from).collect(),
            jobs,
            damaged_files: damaged.into_iter().map(as_text).collect(),
            changing,
            problems,
            rebalance_cancelled: fs.store().mover().is_rebalance_cancelled(),
            warnings: [alarms.clone(), read_only, advice::warnings(&health, space, &dir)].concat(),
            alarms,
            next,
            volume: dir,
        }
    }

    /// The status of a volume that cannot even be opened.
    pub(super) fn unreadable(volume: &Volume, why: String) -> Status {
        let layout = volume.layout();
        let sites = &volume.contents.nodes;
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
            credentials_refused: false,
            leaving: false,
            spared: false,
            domain: None,
            failures: 0,
            bad_blocks: 0,
            size_bytes: None,
            free_bytes: None,
        };
        let dir = volume.dir.to_string_lossy().into_owned();
        Status {
            state: VolumeState::Unreadable,
            can_lose: 0,
            can_lose_verified: true,
            can_lose_domains: None,
            layouts: Vec::new(),
            policy: None,
            can_heal: false,
            nodes: sites.iter().enumerate().map(node).collect(),
            layout: layout.map(|layout| LayoutStatus::new(layout, numbers)),
            mountpoint: None,
            pid: None,
            last_repair: None,
            last_scrub: None,
            writable: false,
            encrypted: volume.is_encrypted(),
            compression_ratio: None,
            size_bytes: 0,
            used_bytes: 0,
            space_level: SpaceLevel::Ok,
            space_causes: Vec::new(),
            live_bytes: None,
            snapshot_bytes: None,
            reclaimable_bytes: None,
            free_bytes: 0,
            unused_bytes: 0,
            reshape_gain_bytes: None,
            size_at_msr_bytes: None,
            rebuild: None,
            rebuild_bytes_sent: BTreeMap::new(),
            reshape: None,
            rebalance: None,
            moves: Vec::new(),
            jobs: Vec::new(),
            damaged_files: Vec::new(),
            changing: false,
            problems: vec![why],
            rebalance_cancelled: false,
            warnings: Vec::new(),
            alarms: Vec::new(),
            next: Some(format!("gfrfs attach {} NODE...", word(&dir))),
            volume: dir,
        }
    }

    /// Whether all data is as safe as the policy asks, although nodes may be missing.
    pub fn is_protected(&self) -> bool {
        self.state != VolumeState::Unreadable
            && self.nodes.iter().all(|node| node.state == NodeState::Online || node.spared)
    }

    /// Whether all that is amiss is that some nodes are slow.
    pub(super) fn is_only_slow(&self) -> bool {
        let mut behind =
            self.nodes.iter().filter(|node| node.state != NodeState::Online).peekable();
        behind.peek().is_some() && behind.all(|node| node.slow)
    }
}
