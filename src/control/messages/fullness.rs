//! How full a volume is, what has taken its room, and what gives it back. Pure.

use std::cmp::Reverse;

use indicatif::HumanBytes;

use crate::control::api::{SpaceLevel, shell_word};
use crate::fs::Shares;
use crate::node::Verdict;
use crate::scheme::{Layout, Point};
use crate::store::NodeState::Offline;
use crate::store::{Health, NodeHealth, Space};

/// One thing that has taken the room.
struct Cause {
    name: &'static str,
    /// What it is, and what to do.
    text: String,
}

/// What the volume's own data is made of, and whose volume it is.
#[derive(Clone, Copy)]
pub struct DataUsage<'a> {
    pub volume: &'a str,
    pub shares: Shares,
    pub has_snapshots: bool,
    /// Whether this process writes, and so counts what cleaning would free as free.
    pub writer: bool,
    /// Where this machine finds a node.
    pub location: &'a dyn Fn(&NodeHealth) -> String,
}

#[derive(Default)]
pub struct Fullness {
    pub level: SpaceLevel,
    /// The most important first.
    pub causes: Vec<String>,
    pub warning: Option<String>,
}

/// The bytes on a node's part of its disk that are not the volume's.
fn other_files(node: &NodeHealth) -> Option<u64> {
    let disk = node.disk?;
    let taken = disk.total.saturating_sub(disk.free);
    // A filesystem's own needs, and the node's journals, are among them.
    let own = (node.stored_bytes + node.missing_bytes).saturating_add(node.reserved_bytes);
    Some(taken.saturating_sub(own)).filter(|&others| others > disk.total / 4)
}

fn is_failing(node: &NodeHealth) -> bool {
    node.tier.is_bulk() && node.drive.as_ref().is_some_and(|it| it.health == Verdict::Failing)
}

/// What is wrong with the disk that sets the limit, if anything is.
fn disk_cause(health: &Health, space: Space, node: &NodeHealth, usage: DataUsage) -> Option<Cause> {
    let volume = shell_word(usage.volume);
    let number = node.number;
    let place = format!("node {number} ({:?})", (usage.location)(node));
    let replace = format!("`gfrfs replace {volume} {number} NEW_NODE`");
    let staying = || health.nodes.iter().filter(|it| !it.leaving && it.state != Offline);
    let own = node.disk.map_or(0, |disk| disk.free);
    let has_more = |other: &NodeHealth| {
        other.disk.is_some_and(|disk| disk.free.saturating_sub(own) > disk.total / 10)
    };
    let is_tighter = staying().any(has_more);
    let (name, text) = if node.state == Offline {
        let text = format!("{place} is away, and must have room for all that it misses");
        is_tighter.then_some(("absent_node", text))?
    } else if node.stops_short {
        let text = format!("the disk of {place} refuses writes although it reports free space");
        ("quota", format!("{text}: raise its quota, or delete files"))
    } else if node.lacks_inodes {
        ("inodes", format!("the disk of {place} has run out of inodes: delete small files there"))
    } else if let Some(others) = other_files(node) {
        let others = HumanBytes(others);
        ("other_files", format!("other files take {others} on the disk of {place}: move them away"))
    } else if let Some(NodeHealth { number, .. }) =
        staying().find(|it| is_failing(it) && has_more(it))
    {
        let text = format!("the disk of node {number} is failing, so its room is not used");
        ("failing_disk", format!("{text}: `gfrfs replace {volume} {number} NEW_NODE`"))
    } else if !is_tighter {
        return None;
    } else if space.headroom == 0 && health.nodes.len() > health.pool.layout.n() {
        let text = format!("{place} has no room for the metadata, which every node holds");
        ("metadata", format!("{text}: replace it or remove it"))
    } else if health.pool.transfers.is_empty() && health.reshape.is_none() {
        let text = format!("the disks are unequal, and {place} fills up while others have room");
        ("unequal_disks", format!("{text}: put a larger one in its place with {replace}"))
    } else {
        return None;
    };
    Some(Cause { name, text })
}

/// Says why one disk takes no more while the others do, unless it is only smaller.
fn full_disk_warning(
    health: &Health,
    space: Space,
    node: &NodeHealth,
    usage: DataUsage,
) -> Option<String> {
    let disk = node.disk.filter(|_| node.state != Offline)?;
    let cause = disk_cause(health, space, node, usage)?;
    (disk.free < (1 << 20).min(disk.total / 50)
        && !["unequal_disks", "failing_disk"].contains(&cause.name))
    .then(|| format!("node {} takes no new data; {}", node.number, cause.text))
}

/// What keeps data at `mbr` from being recoded, if that would make room.
fn recoding_hint(health: &Health, space: Space, usage: DataUsage) -> Option<String> {
    let gain = health.pool.size_at_msr?.saturating_sub(space.total);
    let is_at_mbr = |(layout, bytes): &(Layout, u64)| layout.point() == Point::Mbr && *bytes > 0;
    let has_data_at_mbr = health.pool.layouts.iter().any(is_at_mbr);
    if gain < space.total / 20 || health.reshape.is_some() || !has_data_at_mbr {
        return None;
    }
    let away = health.nodes.iter().find(|it| it.state == Offline && !it.leaving && !it.spared);
    match (away, health.pool.policy.is_auto()) {
        (Some(NodeHealth { number, .. }), true) => {
            Some(format!("recoding makes more room once node {number} is back or replaced"))
        }
        (None, false) => Some(format!(
            "`gfrfs reshape {} --point auto` makes room, at the price of rebuilds that read more",
            shell_word(usage.volume)
        )),
        _ => None,
    }
}

/// The parts of the volume's own data that are worth naming, the largest first.
fn data_causes(usage: DataUsage, total: u64) -> Vec<Cause> {
    let volume = shell_word(usage.volume);
    let Shares { files, snapshots, reclaimable } = usage.shares;
    let too = if usage.has_snapshots { " and the snapshots that have them" } else { "" };
    let mut parts = [
        (files, "files", "files take", format!(": delete some{too}, or `gfrfs add` a disk")),
        (
            snapshots,
            "snapshots",
            "snapshots alone hold",
            format!(": see `gfrfs snapshot list {volume}`, and delete some"),
        ),
        (reclaimable, "deleted_data", "deleted data that is not cleaned yet takes", String::new()),
    ];
    parts.sort_by_key(|&(bytes, ..)| Reverse(bytes));
    let large = parts.into_iter().filter(|&(bytes, ..)| bytes > total / 10);
    let cause = |(bytes, name, subject, hint)| Cause {
        name,
        text: format!("{subject} {}{hint}", HumanBytes(bytes)),
    };
    large.map(cause).collect()
}

impl Fullness {
    pub fn of(health: &Health, space: Space, usage: DataUsage) -> Fullness {
        let is_fullest = |node: &&NodeHealth| Some(node.number) == space.fullest && !node.leaving;
        let Some(node) = health.nodes.iter().find(is_fullest) else { return Fullness::default() };
        let can_be_cleaned = !usage.writer && space.headroom > 0;
        let cleanable = if can_be_cleaned { usage.shares.reclaimable } else { 0 };
        let free = space.free.saturating_add(cleanable);
        let level = SpaceLevel::of(free, space.total);
        let how = match level {
            SpaceLevel::Ok => {
                let warning = full_disk_warning(health, space, node, usage);
                return Fullness { warning, ..Fullness::default() };
            }
            SpaceLevel::Low => format!("nearly full, with {} free", HumanBytes(free)),
            SpaceLevel::Full => "full, so writes fail".into(),
        };
        let mut causes = data_causes(usage, space.total);
        if let Some(cause) = disk_cause(health, space, node, usage) {
            // Deleting snapshots is the cheapest remedy, if they hold most.
            let is_second = causes.first().is_some_and(|first| first.name == "snapshots");
            causes.insert(is_second.into(), cause);
        }
        if causes.is_empty() {
            let text = "its metadata and its reserve leave no room on disks of this size".into();
            causes.push(Cause { name: "metadata", text });
        }
        let hint = recoding_hint(health, space, usage);
        let texts = Vec::from_iter(causes.iter().map(|cause| &*cause.text).chain(hint.as_deref()));
        Fullness {
            level,
            warning: Some(format!("the volume is {how}; {}", texts.join("; "))),
            causes: causes.iter().map(|cause| cause.name.into()).collect(),
        }
    }
}
