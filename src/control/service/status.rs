//! Putting a volume's status together.

use std::collections::BTreeMap;
use std::path::Path;

use crate::control::api::{
    Job, LayoutShare, LayoutStatus, Move, NodeState, NodeStatus, Progress, SpaceLevel, Status,
    VolumeState, path_for_json, shell_word,
};
use crate::control::messages::{Contents, Fullness, advice};
use crate::control::volume::Volume;
use crate::format::{JobKind, NodeNumber};
use crate::fs::Naming;
use crate::jobs::OpenVolume;
use crate::pool::Policy;
use crate::scheme::Layout;
use crate::store::NodeState::{Offline, Rebuilding};
use crate::store::{self, NodeHealth, Work};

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
    pub fn of(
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
            Some(format!("gfrfs attach {} NODE...", shell_word(&dir)))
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
            damaged_files: damaged.into_iter().map(path_for_json).collect(),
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
    pub fn unreadable(volume: &Volume, why: String) -> Status {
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
            next: Some(format!("gfrfs attach {} NODE...", shell_word(&dir))),
            volume: dir,
        }
    }
}
