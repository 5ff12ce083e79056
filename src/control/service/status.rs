//! Putting a volume's status together.

use std::path::Path;

use crate::control::api::{
    Job, LayoutShare, LayoutStatus, Move, NodeState, NodeStatus, PointShare, Progress, Replica,
    Status, VolumeState, dataset_for_json, path_for_json, shell_word,
};
use crate::control::messages::{DataUsage, Fullness, advice};
use crate::control::volume::Volume;
use crate::format::{JobKind, NodeNumber};
use crate::fs::Naming;
use crate::jobs::OpenVolume;
use crate::pool::repair_traffic;
use crate::scheme::{Layout, Point};
use crate::store::NodeState::{Online, Rebuilding};
use crate::store::{self, Health, NodeHealth, Work};

fn location(volume: &Volume, node: &NodeHealth) -> String {
    let here = node.location.as_ref().map(|location| volume.resolve(location).to_string());
    here.unwrap_or_else(|| node.last_location.clone())
}

fn node_status(volume: &Volume, node: &NodeHealth) -> NodeStatus {
    NodeStatus {
        number: node.number,
        location: location(volume, node),
        tier: node.tier,
        state: node.state.into(),
        helpers: node.helpers.clone(),
        stored_bytes: node.stored_bytes,
        missing_bytes: node.missing_bytes,
        rebuild_read_bytes: node.rebuild_bytes,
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
        disk: node.drive.clone(),
    }
}

/// The members that a writer elsewhere has taken in, and that this machine's `volume.json` does not list.
fn unlisted_members(volume: &Volume, mut members: Vec<store::Site>) -> Vec<NodeNumber> {
    members.retain(|member| member.location.is_none());
    if !members.is_empty() {
        // A mount may be older than the file. If that cannot be read now, what it said then will do.
        let saved = volume.reloaded().unwrap_or_else(|_| volume.clone()).contents.nodes;
        members.retain(|member| saved.iter().all(|site| site.id != member.id));
    }
    members.into_iter().map(|member| member.number).collect()
}

/// The progress of `work`. A `job` that is listed for it has the better estimate of the time left.
fn progress(Work { done, total, elapsed }: Work, job: Option<Job>) -> Progress {
    let left = elapsed.as_secs_f64() * total.saturating_sub(done) as f64 / done as f64;
    let own = (done > 0 && !elapsed.is_zero()).then(|| left.ceil() as u64);
    let seconds_left = job.map_or(own, |job| job.seconds_left);
    Progress { done_bytes: done, total_bytes: total, seconds_left }
}

/// `is_repairing` says whether this writer or another is rebuilding the nodes that are behind.
fn state(health: &Health, writer: bool, is_repairing: bool, has_unwritable: bool) -> VolumeState {
    let is_rebuilt =
        |node: &NodeHealth| node.state == Rebuilding && !node.is_vanishing && !node.is_full;
    let rebuilds = is_repairing
        && health.nodes.iter().any(is_rebuilt)
        && (health.rebuild.is_some() || health.lost == 0);
    let heals = writer && health.rebuild.is_some() && !health.pool.transfers.is_empty();
    if health.undecodable > 0 || health.journal_rotten || health.needs_fast_nodes() {
        VolumeState::Unreadable
    } else if rebuilds || heals {
        VolumeState::Rebuilding
    } else if has_unwritable || health.nodes.iter().any(|node| node.state != Online) {
        VolumeState::Degraded
    } else {
        VolumeState::Healthy
    }
}

impl Status {
    /// With `probe`, every node is asked first, and the damaged files are named.
    pub fn of(
        volume: &Volume,
        open: &OpenVolume,
        mountpoint: Option<&Path>,
        probe: bool,
    ) -> Status {
        let fs = open.fs();
        let health = fs.store().health(probe);
        let space = fs.admission().space();
        let writer = !fs.is_read_only();
        let changing = fs.store().changes().is_under_way()
            || !health.pool.transfers.is_empty()
            || health.reshape.is_some();
        let has_repair = health.jobs.iter().any(|job| job.kind == JobKind::Repair);
        let is_repairing = writer || open.sees_a_writer() && (changing || has_repair);
        // A read-only mount may be meant to see its nodes so. So it is a problem only if a person asks.
        let (unwritable, read_only) = match advice::read_only(&health) {
            nodes if writer || probe => (nodes, Vec::new()),
            nodes => (Vec::new(), nodes),
        };
        let state = state(&health, writer, is_repairing, !unwritable.is_empty());
        let pool = &health.pool;
        let dir = volume.dir.to_string_lossy().into_owned();
        let writable = writer && !fs.admission().lacks_nodes(1);
        let share =
            |(layout, bytes): &(Layout, u64)| LayoutShare { layout: layout.clone(), bytes: *bytes };
        let contents = || pool.layouts.iter().map(|(layout, bytes)| (layout, *bytes));
        let at_point = |point| {
            let own = contents().filter(|(layout, _)| layout.point() == point);
            PointShare { point, bytes: own.map(|(_, bytes)| bytes).sum() }
        };
        let mut problems = advice::problems(&health, space, writer, writable, is_repairing);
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
        let usage = DataUsage {
            volume: &dir,
            shares: shares.unwrap_or_default(),
            has_snapshots: fs.admission().lock().forest().catalog().has_snapshots(),
            writer,
            location: &|node| location(volume, node),
        };
        let fullness = Fullness::of(&health, space, usage);
        let nodes = Vec::from_iter(health.nodes.iter().map(|node| node_status(volume, node)));
        let suspects = nodes.iter().filter(|node| node.is_suspect());
        let mut alarms = Vec::from_iter(fullness.warning);
        alarms.extend(suspects.map(|node| advice::bad_blocks(node, &dir)));
        let ailing = nodes.iter().filter(|node| node.has_ailing_disk());
        alarms.extend(ailing.map(|node| advice::ailing_disk(node, &dir)));
        alarms.extend(fs.flusher().held().map(advice::held_flush));
        let replicas = fs.targets().list().unwrap_or_else(|error| {
            problems.push(format!("the replicas cannot be listed: {error}"));
            Vec::new()
        });
        let (snapshots, taken) = fs.snapshots_of(b"").overview();
        let now = fs.now().seconds;
        let replicas =
            Vec::from_iter(replicas.into_iter().map(|(path, it)| Replica::new(path, it, now)));
        alarms.extend(replicas.iter().filter_map(|replica| advice::replica(replica, &dir)));
        let unlisted =
            if writer { Vec::new() } else { unlisted_members(volume, fs.store().sites()) };
        problems.extend(advice::unlisted_members(&health, &unlisted));
        let next = if unlisted.is_empty() {
            advice::next(&health, &dir, writer, changing, !writer && open.sees_a_writer())
        } else {
            Some(format!("gfrfs attach {} NODE...", shell_word(&dir)))
        };
        let is_settled = state == VolumeState::Healthy && !changing;
        let next = next.or_else(|| advice::replace_failing(&nodes, &dir).filter(|_| is_settled));
        let job = |kind| health.jobs.iter().find(|job| job.kind == kind).map(|&job| job.into());
        let slow_nodes = fs.store().node_io().into_iter().filter_map(|node| {
            let location = volume.resolve(&node.location).to_string();
            Some(advice::slow_node(node.number, &location, node.slowness?, &dir))
        });
        let warnings = [
            alarms.clone(),
            read_only,
            slow_nodes.collect(),
            advice::warnings(&health, space, &dir),
        ];
        Status {
            state,
            can_lose: health.can_lose,
            can_lose_verified: health.unverified.is_empty(),
            can_lose_domains: health.can_lose_domains,
            can_lose_bulk: health.fast.map(|fast| fast.can_lose_bulk),
            can_lose_fast: health.fast.map(|fast| fast.can_lose),
            // Without its fast nodes, nobody knows what they held.
            unflushed_bytes: health
                .fast
                .filter(|fast| writer || !fast.are_needed)
                .map(|_| fs.flusher().unflushed()),
            flushed: health.fast.and_then(|fast| Some(fast.flushed?.as_secs())),
            bulk_resting: mountpoint.is_some() && fs.store().wakes().are_resting(),
            woken: fs.store().wakes().last().map(Into::into),
            needs_fast_nodes: health.needs_fast_nodes(),
            layout: Some(LayoutStatus::new(&pool.layout, pool.numbers.clone())),
            layouts: pool.layouts.iter().map(share).collect(),
            points: [Point::Mbr, Point::Msr].map(at_point).into(),
            sent_per_byte_lost: repair_traffic(contents()),
            policy: Some(pool.policy.clone()),
            can_heal: pool.can_heal,
            can_heal_when_full: pool.can_heal_when_full,
            nodes,
            mountpoint: mountpoint.map(|path| path.to_string_lossy().into_owned()),
            pid: mountpoint.map(|_| std::process::id()),
            version: Some(env!("CARGO_PKG_VERSION").into()),
            snapshots: Some(snapshots),
            oldest_snapshot: taken.map(|it| it.0),
            newest_snapshot: taken.map(|it| it.1),
            replicas,
            receiving: fs.targets().unfinished().into_iter().map(dataset_for_json).collect(),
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
            rebuild: health.rebuild.map(|work| progress(work, job(JobKind::Repair))),
            rebuild_bytes_sent: health.rebuild_sent.clone(),
            reshape: health.reshape.map(|work| progress(work, job(JobKind::Reshape))),
            rebalance: health.rebalance.map(|work| progress(work, job(JobKind::Rebalance))),
            moves: pool.transfers.iter().map(Move::from).collect(),
            jobs: health.jobs.iter().copied().map(Job::from).collect(),
            damaged_files: damaged.into_iter().map(path_for_json).collect(),
            changing,
            problems,
            rebalance_cancelled: fs.store().mover().is_rebalance_cancelled(),
            warnings: warnings.concat(),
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
        let has_fast = sites.iter().any(|site| !site.tier.is_bulk());
        let spanning = layout.filter(|layout| layout.n() == sites.len() && !has_fast);
        let node = |(position, site): (usize, &store::Site)| NodeStatus {
            number: site.number,
            location: site.location.iter().map(|it| volume.resolve(it).to_string()).collect(),
            tier: site.tier,
            state: NodeState::Offline,
            helpers: spanning
                .iter()
                .flat_map(|it| it.helpers(position))
                .map(|at| numbers[at])
                .collect(),
            stored_bytes: 0,
            missing_bytes: 0,
            rebuild_read_bytes: 0,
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
            disk: None,
        };
        let dir = volume.dir.to_string_lossy().into_owned();
        Status {
            state: VolumeState::Unreadable,
            can_lose_verified: true,
            nodes: sites.iter().enumerate().map(node).collect(),
            layout: layout.map(|layout| LayoutStatus::new(layout, numbers)),
            encrypted: volume.is_encrypted(),
            problems: vec![why],
            next: Some(format!("gfrfs attach {} NODE...", shell_word(&dir))),
            version: Some(env!("CARGO_PKG_VERSION").into()),
            volume: dir,
            ..Status::default()
        }
    }
}
