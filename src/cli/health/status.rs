//! `gfrfs status`.

use std::collections::BTreeSet;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::builder::styling::{AnsiColor, Style};
use comfy_table::CellAlignment;

use crate::cli::args::OpenArgs;
use crate::cli::term::{
    bytes, costs, count, healing, job_progress, numbers, plain, plain_table, print, print_json,
    rebuilt, time,
};
use crate::control::api::{
    Job, JobKind, JobState, LastScrub, NodeState, NodeStatus, Progress, Replica, Status,
    VolumeState, escape_text,
};
use crate::control::messages::explain;
use crate::control::messages::headline;
use crate::format::NodeNumber;
use crate::fuse::mounts;
use crate::node::Verdict;

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 when healthy, 3 when degraded or rebuilding, 4 when unreadable.\n\n\
    Example: gfrfs status /srv/vol"
)]
pub struct Args {
    /// The volume's directory, or its mount point [default: every mounted volume]
    volume: Option<PathBuf>,
    #[command(flatten)]
    opening: OpenArgs,
    /// Print JSON: one line for each volume
    #[arg(long)]
    json: bool,
}

/// How much of a node's part of its disk is taken, by the volume or by others.
fn fullness(node: &NodeStatus) -> String {
    match node.size_bytes.zip(node.free_bytes).filter(|&(size, _)| size > 0) {
        Some((size, free)) if node.state != NodeState::Offline => {
            let percent = 100.0 * size.saturating_sub(free) as f64 / size as f64;
            format!("{percent:.0}% of {}", bytes(size))
        }
        _ => "-".into(),
    }
}

fn disk(node: &NodeStatus) -> String {
    let health = Some(node.disk_health())
        .filter(|it| *it != Verdict::Unknown)
        .map(|it| format!(": {}", it.name()));
    node.disk_name().map_or("-".into(), |name| plain(&name) + &health.unwrap_or_default())
}

/// Says so if this program is of a later release than the daemon.
fn older_daemon(status: &Status) -> Option<String> {
    const OWN: &str = env!("CARGO_PKG_VERSION");
    let numbers =
        |version: &str| Vec::from_iter(version.split('.').map(|it| it.parse::<u64>().unwrap_or(0)));
    let version = status.pid.map(|_| status.version.as_deref())?;
    version.is_none_or(|it| numbers(it) < numbers(OWN)).then(|| {
        let version = version.unwrap_or("0.2.0 or earlier");
        format!("the daemon is of release {version}, and {OWN} is installed; mount the volume again to use that")
    })
}

fn nodes(status: &Status) -> String {
    let has_domains = status.nodes.iter().any(|node| node.domain.is_some());
    let mut header = vec!["node", "state", "stored", "full", "failures", "bad blocks", "helpers"];
    let has_fast = status.nodes.iter().any(|node| !node.tier.is_bulk());
    header.extend(has_fast.then_some("tier"));
    header.extend(has_domains.then_some("domain"));
    // A bare device says no more than the location does.
    let has_disks = status
        .nodes
        .iter()
        .filter_map(|node| node.disk.as_ref())
        .any(|it| it.model.is_some() || it.serial.is_some() || it.health != Verdict::Unknown);
    header.extend(has_disks.then_some("disk"));
    header.push("location");
    let rows = status.nodes.iter().map(|node| {
        let state = match node.state {
            NodeState::Online => "online",
            NodeState::Rebuilding => "rebuilding",
            NodeState::Offline if node.slow => "slow",
            NodeState::Offline => "OFFLINE",
        };
        let mut row = vec![
            node.number.to_string(),
            format!("{state}{}", if node.leaving { ", leaving" } else { "" }),
            if node.state == NodeState::Offline { "-".into() } else { bytes(node.stored_bytes) },
            fullness(node),
            node.failures.to_string(),
            node.bad_blocks.to_string(),
            helpers(node),
        ];
        row.extend(has_fast.then(|| if node.tier.is_bulk() { "bulk" } else { "fast" }.into()));
        row.extend(has_domains.then(|| node.domain.as_deref().map_or("-".into(), escape_text)));
        row.extend(has_disks.then(|| disk(node)));
        row.push(escape_text(&node.location));
        row
    });
    let mut table = plain_table(&header, rows);
    for column in table.column_iter_mut().filter(|column| matches!(column.index, 0 | 2..=5)) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    table.trim_fmt()
}

fn helpers(node: &NodeStatus) -> String {
    match node.helpers.len() {
        0 => "-".into(),
        1..=8 => node.helpers.iter().map(NodeNumber::to_string).collect::<Vec<_>>().join(","),
        many => count(many, "node"),
    }
}

/// Each layout in use, with its share of the data if there are several.
fn layouts(status: &Status) -> Option<String> {
    if let [_, _, ..] = &status.layouts[..] {
        let each =
            status.layouts.iter().map(|it| format!("{}: {}", bytes(it.bytes), costs(&it.layout)));
        return Some(each.collect::<Vec<_>>().join("\n"));
    }
    Some(costs(&status.layout.as_ref()?.to_layout().ok()?))
}

/// How much is at each point, where the volume may have both.
fn points(status: &Status) -> Option<String> {
    let is_auto = status.policy.as_ref().is_some_and(|policy| policy.is_auto());
    let each = status.points.iter().map(|at| format!("{} at {}", bytes(at.bytes), at.point));
    is_auto.then(|| format!("auto: {}", each.collect::<Vec<_>>().join(", ")))
}

fn next_rebuild(status: &Status) -> Option<String> {
    let most = status.nodes.iter().map(|node| node.rebuild_read_bytes).max()?;
    let ratio = (100.0 * status.sent_per_byte_lost?).round() / 100.0;
    Some(format!("a rebuild would read up to {}, or {ratio} GB for each GB lost", bytes(most)))
}

/// What has yet to arrive on each node, and from which nodes it goes.
fn moves(status: &Status) -> Option<String> {
    let targets: BTreeSet<NodeNumber> = status.moves.iter().map(|one| one.to).collect();
    let line = |to: NodeNumber| {
        let own = || status.moves.iter().filter(move |one| one.to == to);
        let left = own().map(|one| one.total_bytes.saturating_sub(one.done_bytes)).sum();
        format!("{} left to node {to}, off {}", bytes(left), numbers(own().map(|one| one.from)))
    };
    (!targets.is_empty()).then(|| targets.into_iter().map(line).collect::<Vec<_>>().join("\n"))
}

fn rebuild(status: &Status, job: &Job) -> String {
    let newcomers = status.nodes.iter().filter(|node| node.state == NodeState::Rebuilding);
    let newcomers = numbers(newcomers.map(|node| node.number));
    let senders = numbers(status.rebuild_bytes_sent.keys().copied());
    if newcomers.is_empty() || senders.is_empty() {
        job_progress(job)
    } else {
        format!("{}\nto {newcomers} from {senders}", job_progress(job))
    }
}

/// A daemon of an earlier release tells only of its progress.
fn jobs(status: &Status) -> Vec<Job> {
    let told = [(JobKind::Repair, status.rebuild), (JobKind::Reshape, status.reshape)];
    let job = |(kind, work): (JobKind, Option<Progress>)| {
        let Progress { done_bytes, total_bytes, seconds_left } = work?;
        Some(Job { kind, state: JobState::Running, done_bytes, total_bytes, seconds_left })
    };
    if status.jobs.is_empty() {
        told.into_iter().filter_map(job).collect()
    } else {
        status.jobs.clone()
    }
}

fn damaged(status: &Status) -> Option<String> {
    const MOST: usize = 20;
    let mut lines: Vec<String> =
        status.damaged_files.iter().take(MOST).map(|path| escape_text(path)).collect();
    if status.damaged_files.len() > MOST {
        lines.push(format!("and {} more, which --json lists", status.damaged_files.len() - MOST));
    }
    (!lines.is_empty()).then(|| lines.join("\n"))
}

fn space(status: &Status) -> String {
    let space = format!("{} used, {} free", bytes(status.used_bytes), bytes(status.free_bytes));
    if status.unused_bytes <= status.size_bytes / 100 {
        return space;
    }
    format!(
        "{space}; the smaller nodes leave {} unused on the larger ones",
        bytes(status.unused_bytes)
    )
}

fn replica(replica: &Replica) -> String {
    let [dataset, target, into] =
        [&replica.dataset, &replica.target, &replica.into].map(|it| escape_text(it));
    let last = replica.time.map_or("no snapshot yet".into(), |at| {
        let age = (jiff::Timestamp::now().as_second() - at).max(0) as u64;
        let age = indicatif::HumanDuration(std::time::Duration::from_secs(age));
        format!("last updated {age} ago, at {}", time(at))
    });
    let dataset = if dataset == "." { "the pool" } else { &dataset };
    format!("{dataset} to {target}, into {into}: {last}")
}

fn flushed(status: &Status) -> Option<String> {
    let point = time(status.flushed? as i64);
    let unflushed = status.unflushed_bytes.map_or("an unknown amount".into(), bytes);
    Some(format!("{point}; {unflushed} of file data is on the fast nodes alone"))
}

fn bulk_nodes(status: &Status) -> Option<String> {
    let state = if status.bulk_resting { "resting" } else { "in use" };
    let woken = status
        .woken
        .iter()
        .map(|it| format!("; last woken at {} for {}", time(it.time as i64), it.reason));
    status.flushed.and(status.pid).map(|_| format!("{state}{}", String::from_iter(woken)))
}

fn used_by(status: &Status) -> Option<String> {
    Some(format!(
        "{} files, {} only in snapshots, {} deleted and not cleaned yet",
        bytes(status.live_bytes?),
        bytes(status.snapshot_bytes?),
        bytes(status.reclaimable_bytes?)
    ))
}

fn scrub(scrub: &LastScrub) -> String {
    format!(
        "{}: {} checked, {} repaired, {} damaged",
        time(scrub.finished as i64),
        bytes(scrub.bytes_checked),
        count(scrub.blocks_repaired as usize, "block"),
        count(scrub.damaged_files as usize, "file")
    )
}

/// The command to run next, and what it is for.
fn advice(status: &Status, command: &str) -> String {
    let purpose = match command.split(' ').nth(1) {
        Some("repair") if status.nodes.iter().any(|node| node.credentials_refused) => {
            "once the credentials are right. A mount takes a bucket's new key from this command"
        }
        Some("repair") if status.writable => "only to wait: the work goes on by itself",
        Some("repair") => "to finish what is left to do, unless a mount for writing is at it",
        Some("replace") if status.state == VolumeState::Healthy => {
            "while its failing disk can still be read"
        }
        Some("replace") => "if the node is gone for good; one that returns is taken in by itself",
        Some("remove") => "if the node is gone for good; one that returns is used again",
        Some("export") => "to save what is left, if the nodes are gone for good",
        Some("umount") if status.needs_fast_nodes => {
            "and mount it with --accept-loss, if the fast nodes are gone for good"
        }
        Some("mount") => {
            "if the fast nodes are gone for good. It gives up all that is later than the last flush"
        }
        Some("umount") => "and mount it again once the later writer has ended",
        Some("job") if command.starts_with("gfrfs job cancel") => {
            "to keep the old node, if its replacement is gone for good"
        }
        Some("attach") if command.contains("FORKED_NODE") => {
            "and export it, to save what only those nodes hold. Only then empty them, to have them rebuilt"
        }
        Some("attach") if status.needs_fast_nodes => {
            "with the fast nodes too. If those are gone for good, `gfrfs mount --accept-loss` goes on from the last flush"
        }
        Some("job") => "to let the paused job go on",
        Some("attach") => {
            "if the nodes have moved or changed: name all of them, as this machine finds them"
        }
        _ => "to check again, and name the damaged files",
    };
    format!("\n\nnext: {}\n      {purpose}", plain(command))
}

pub fn text(status: &Status) -> String {
    let coloured = std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let mounted = status.mountpoint.as_ref().zip(status.pid);
    let mounted = mounted.map(|(at, pid)| format!("at {} (pid {pid})", escape_text(at)));
    let mut rows = vec![("volume", escape_text(&status.volume)), ("state", headline(status))];
    rows.extend(status.problems.iter().map(|problem| ("problem", problem.clone())));
    rows.extend(damaged(status).map(|files| ("damaged", files)));
    rows.extend(jobs(status).iter().map(|job| match job.kind {
        JobKind::Repair => ("rebuild", rebuild(status, job)),
        kind => (kind.name(), job_progress(job)),
    }));
    rows.extend(moves(status).map(|moves| ("moving", moves)));
    rows.extend(layouts(status).map(|layouts| ("layout", layouts)));
    rows.extend(points(status).map(|points| ("point", points)));
    // A daemon of an earlier release does not tell these.
    if !status.points.is_empty() && !status.policy.as_ref().is_some_and(|it| it.is_single()) {
        let lines = next_rebuild(status).into_iter().chain([healing(status)]);
        rows.push(("on a loss", lines.collect::<Vec<_>>().join("\n")));
    }
    rows.extend(flushed(status).map(|flushed| ("flushed", flushed)));
    rows.extend(bulk_nodes(status).map(|state| ("bulk nodes", state)));
    rows.extend(status.replicas.iter().map(|it| ("replica", replica(it))));
    let receiving = |path: &String| {
        format!("{}; `gfrfs receive --discard` frees what it holds", escape_text(path))
    };
    rows.extend(status.receiving.iter().map(|path| ("unfinished", receiving(path))));
    rows.extend(status.encrypted.then(|| ("encrypted", "yes".into())));
    rows.push(("mounted", mounted.unwrap_or("no".into())));
    rows.extend(
        status
            .pid
            .and(status.version.clone())
            .map(|version| ("daemon", format!("release {version}"))),
    );
    // Only the nodes know these.
    if status.nodes.iter().any(|node| node.state != NodeState::Offline) {
        rows.push(("space", space(status)));
        rows.extend(used_by(status).map(|parts| ("used by", parts)));
        rows.extend(
            status.compression_ratio.map(|ratio| ("compression", format!("{ratio:.2} to 1"))),
        );
        rows.push(("last scrub", status.last_scrub.as_ref().map_or("never".into(), scrub)));
    }
    rows.extend(status.last_repair.as_ref().map(|repair| ("last repair", rebuilt(repair))));
    rows.extend(status.warnings.iter().map(|warning| ("warning", warning.clone())));
    let row = |(label, value): (&str, String)| {
        let style = match (label, status.state) {
            _ if !coloured => Style::new(),
            ("state", VolumeState::Healthy) => AnsiColor::Green.on_default().bold(),
            ("state", VolumeState::Unreadable) => AnsiColor::Red.on_default().bold(),
            ("state", _) => AnsiColor::Yellow.on_default().bold(),
            ("problem", _) => AnsiColor::Red.on_default(),
            _ => Style::new(),
        };
        let lines: Vec<String> = value.split('\n').map(plain).collect();
        format!("{label:>11}  {style}{}{style:#}\n", lines.join(&format!("\n{:13}", "")))
    };
    let next = status.next.as_ref().map(|next| advice(status, next)).unwrap_or_default();
    format!("{}\n{}{next}", rows.into_iter().map(row).collect::<String>(), nodes(status))
}

/// Prints one volume's status, and returns its exit status.
fn show(args: &Args, path: &Path) -> Result<u8> {
    let mut status = args.opening.client(path)?.status()?;
    status.warnings.extend(older_daemon(&status));
    if args.json { print_json(&status) } else { print(text(&status)) }?;
    Ok(match status.state {
        VolumeState::Healthy => 0,
        VolumeState::Degraded | VolumeState::Rebuilding => 3,
        VolumeState::Unreadable => 4,
    })
}

pub fn run(args: Args) -> Result<ExitCode> {
    if let Some(path) = &args.volume {
        return show(&args, path).map(ExitCode::from);
    }
    let volumes: BTreeSet<PathBuf> = mounts::all()?.into_iter().map(|mount| mount.source).collect();
    ensure!(!volumes.is_empty(), "no volume is mounted; give a volume's directory");
    let mut worst = 0;
    for (index, path) in volumes.iter().enumerate() {
        if index > 0 && !args.json {
            print("")?;
        }
        let shown = show(&args, path).inspect_err(|error| log::error!("{}", explain(error)));
        worst = worst.max(shown.unwrap_or(1));
    }
    Ok(ExitCode::from(worst))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_daemon_of_an_earlier_release_gets_a_warning() {
        let warns = |pid, version: Option<&str>| {
            older_daemon(&Status { pid, version: version.map(Into::into), ..Status::default() })
                .is_some()
        };
        assert!(warns(Some(1), None) && warns(Some(1), Some("0.2.10")));
        assert!(
            !warns(Some(1), Some(env!("CARGO_PKG_VERSION"))) && !warns(Some(1), Some("100.0.0"))
        );
        assert!(!warns(None, None));
    }
}
