//! What `status` says in words: what is wrong, what is worth knowing, and the command to run next.

use indicatif::HumanBytes;

use super::errors::hint_for_flush;
use crate::control::api::{Job, NodeStatus, Replica, shell_word};
use crate::format::{JobKind, NodeNumber};
use crate::fs::Held;
use crate::node::Verdict;
use crate::store::NodeState::{Offline, Rebuilding};
use crate::store::{Health, NodeHealth, Space};

/// Warns of a node that has had bad blocks since its count was last cleared.
pub fn bad_blocks(node: &NodeStatus, volume: &str) -> String {
    let NodeStatus { number, location, bad_blocks, .. } = node;
    let volume = shell_word(volume);
    format!(
        "node {number} ({location:?}) has had {bad_blocks} bad or missing block{}, so its disk may be failing. \
         If it is, run `gfrfs replace {volume} {number} NEW_NODE`; if it is sound, `gfrfs clear {volume} {number}` ends this warning",
        if *bad_blocks == 1 { "" } else { "s" }
    )
}

/// Warns of a disk that tells of trouble.
pub fn ailing_disk(node: &NodeStatus, volume: &str) -> String {
    let (NodeStatus { number, location, .. }, volume) = (node, shell_word(volume));
    let findings = node.disk.as_ref().map(|disk| disk.findings.join(", ")).unwrap_or_default();
    let replace = format!("`gfrfs replace {volume} {number} NEW_NODE`");
    let is_failing = node.disk_health() == Verdict::Failing;
    let what = if is_failing { "is failing" } else { "may be wearing out" };
    let step = match is_failing {
        _ if node.leaving => {
            "Its data is moving off; pull it only once `gfrfs status` no longer lists it".into()
        }
        true => format!("Run {replace}"),
        false => format!("If that gets worse, run {replace}"),
    };
    let disk = node.disk_name().unwrap_or_default();
    format!("the disk of node {number} ({location:?}), {disk}, {what}: {findings}. {step}")
}

/// Tells that the volume has let go of such a disk.
pub fn released_disk(node: &NodeStatus) -> String {
    let findings = node.disk.as_ref().map(|disk| disk.findings.join(", ")).unwrap_or_default();
    let (number, disk) = (node.number, node.disk_name().unwrap_or_default());
    format!("the former node {number} has left the volume. Its disk, {disk}, had {findings}")
}

/// What to run on a volume that has no other trouble.
pub fn replace_failing(nodes: &[NodeStatus], volume: &str) -> Option<String> {
    let is_failing = |it: &&NodeStatus| {
        it.has_ailing_disk() && !it.leaving && it.disk_health() == Verdict::Failing
    };
    let node = nodes.iter().find(is_failing)?;
    Some(format!("gfrfs replace {} {} NEW_NODE", shell_word(volume), node.number))
}

/// Warns of a replica whose last run has failed, or is long ago.
pub fn replica(replica: &Replica, volume: &str) -> Option<String> {
    let Replica { target, into, dataset, .. } = replica;
    let what = match &replica.failure {
        Some(why) => format!("could not be brought up to date: {why}"),
        None => replica.stale.then(|| "is stale".into())?,
    };
    let [volume, target_word, into, dataset_word] = [volume, target, into, dataset].map(shell_word);
    Some(format!(
        "the replica of {dataset:?} on {target:?} {what}. If you no longer want it, run `gfrfs replicate {volume} \
         {target_word} --dataset {dataset_word} --into {into} --forget`"
    ))
}

/// Warns of a flush that has been held up.
pub fn held_flush(held: Held) -> String {
    format!("the last flush could not finish: {held}. {}", hint_for_flush(held))
}

/// Warns of a node that stays `times` slower than its peers.
pub fn slow_node(number: NodeNumber, location: &str, times: u32, volume: &str) -> String {
    format!(
        "node {number} ({location:?}) stays about {times} times slower than its peers, and holds the volume up. \
         Its disk may be failing, or busy with other work; `gfrfs iostat {} 5` compares them",
        shell_word(volume)
    )
}

pub fn warnings(health: &Health, space: Space, volume: &str) -> Vec<String> {
    let mut warnings = Vec::new();
    if !health.unverified.is_empty() {
        let nodes: Vec<String> = health.unverified.iter().map(NodeNumber::to_string).collect();
        warnings.push(format!(
            "can_lose is unverified: it goes by the journal until the files of node {} are checked",
            nodes.join(", ")
        ));
    }
    let unchecked = health.last_scrub.iter().flat_map(|scrub| &scrub.unchecked_nodes);
    warnings.extend(unchecked.map(|node| format!("the last scrub could not check node {node}")));
    for node in
        health.nodes.iter().filter(|node| node.shares_disk_with.iter().min() > Some(&node.number))
    {
        let mut numbers = node.shares_disk_with.clone();
        numbers.sort_unstable();
        let others: Vec<String> = numbers.iter().map(NodeNumber::to_string).collect();
        warnings.push(format!(
            "nodes {}, {} share a filesystem or a disk, so they fail together",
            node.number,
            others.join(", ")
        ));
    }
    let voters = || health.nodes.iter().filter(|node| !node.leaving && node.tier.is_bulk());
    let (nodes, present) = (voters().count(), voters().filter(|it| it.state != Offline).count());
    let can_lose = health.fast.map_or(health.can_lose, |fast| fast.can_lose_bulk);
    if 2 * health.pool.policy.survive >= nodes {
        let lost = nodes.div_ceil(2);
        warnings.push(format!("with {lost} or more nodes lost, the data survives but mounting for writing needs -o degraded"));
    } else if can_lose > 0 && 2 * present.saturating_sub(can_lose) <= nodes {
        let lost = present.saturating_sub(nodes / 2);
        warnings.push(format!(
            "with {lost} more lost, the data survives but writing stops, since absent nodes count toward a majority until they are removed"
        ));
    }
    if let Some(name) = &health.pool.majority_domain {
        warnings.push(format!(
            "losing the domain {name:?} leaves no majority: the data survives, but mounting for writing needs -o degraded"
        ));
    }
    if let Some(gain) = reshape_gain(health, space) {
        let gain = HumanBytes(gain);
        let volume = shell_word(volume);
        let survive = health.pool.policy.survive;
        warnings.push(format!(
            "a reshape would make room for {gain} more: `gfrfs reshape {volume} --survive {survive}` recodes everything"
        ));
    }
    warnings
}

/// The room for files that recoding everything would add, if that is worth mentioning.
pub fn reshape_gain(health: &Health, space: Space) -> Option<u64> {
    let pool = &health.pool;
    let is_settled = health.reshape.is_none()
        && pool.transfers.is_empty()
        && space.headroom > 0
        && offline(health).next().is_none();
    // An operator who has fixed one layout across equal nodes has chosen that capacity.
    let bulk = health.nodes.iter().filter(|node| node.tier.is_bulk()).count();
    let is_chosen = pool.policy.layout.as_ref().is_some_and(|layout| layout.n() == bulk)
        && pool.unused <= space.total / 50;
    let gain = pool.recoded_size?.saturating_sub(space.total);
    (is_settled && !is_chosen && gain > space.total / 50).then_some(gain)
}

fn offline(health: &Health) -> impl Iterator<Item = &NodeHealth> {
    health.nodes.iter().filter(|node| node.state == Offline)
}

/// Whether it is out of use because its credentials are missing or refused.
pub fn is_denied(node: &NodeHealth) -> bool {
    node.problem.as_ref().is_some_and(|problem| problem.is_denial())
}

fn offline_reason(node: &NodeHealth) -> String {
    format!(
        "node {} is {}: {}{}",
        node.number,
        if node.slow { "slow, and offline for now" } else { "offline" },
        node.problem.as_ref().map_or("it is being let in".into(), ToString::to_string),
        if node.spared { ". The other nodes hold all that it did" } else { "" }
    )
}

/// `writer` says whether one is running, and `writable` whether it has its quorum. With
/// `is_repairing`, this writer or another is rebuilding the nodes that are behind.
pub fn problems(
    health: &Health,
    space: Space,
    writer: bool,
    writable: bool,
    is_repairing: bool,
) -> Vec<String> {
    let mut problems: Vec<String> = offline(health).map(offline_reason).collect();
    let behind = health.nodes.iter().filter(|node| node.state == Rebuilding && !is_repairing);
    problems.extend(behind.map(|node| format!("node {} is out of date or damaged", node.number)));
    let full = health.nodes.iter().filter(|node| node.state == Rebuilding && node.is_full);
    problems.extend(full.map(|node| {
        format!(
            "the disk of node {} is full, so it lacks {}: delete files there or in the volume, and it is rebuilt",
            node.number,
            HumanBytes(node.missing_bytes)
        )
    }));
    let vanishing = health.nodes.iter().filter(|node| node.is_vanishing && writer);
    problems.extend(vanishing.map(|node| {
        format!("files of node {} are missing, and are rebuilt once no more go", node.number)
    }));
    problems.extend(health.pool.stranded.iter().map(|node| {
        let place =
            if health.can_lose_domains.is_some() { ", in a domain that has few" } else { "" };
        format!(
            "the other nodes cannot take all the data of node {node}: the pool needs a disk{place}"
        )
    }));
    let damaged = damaged_files(health);
    let others = [
        (
            health.needs_fast_nodes(),
            "what was written since the last flush is only on the fast nodes, and too few of them are usable; bring one back".into(),
        ),
        (
            health.journal_rotten,
            "the journal is damaged on every node at hand, and hides later commits; bring offline nodes back".into(),
        ),
        (
            health.undecodable > 0,
            format!(
                "{} segments cannot be decoded; {}",
                health.undecodable,
                if offline(health).next().is_some() { "bring offline nodes back" } else { "their files on the nodes are gone" }
            ),
        ),
        (
            health.lost > 0 && health.undecodable == 0,
            format!("{} segments have blocks that cannot be recovered", health.lost),
        ),
        (
            damaged > 0,
            format!("the last scrub found {damaged} damaged file{}", if damaged == 1 { "" } else { "s" }),
        ),
        (health.reshape.is_some() && space.free == 0, "recoding may need more room: delete files, or add a disk".into()),
        (
            health.reshape.is_some() && !health.writes_are_whole,
            "recoding waits while it would leave data less protected: bring offline nodes back, or replace them".into(),
        ),
        (writer && !writable, "too few nodes are online to write: writers wait, then get EROFS".into()),
        (
            !health.has_majority && health.undecodable == 0,
            "there is no majority, so mounting for writing needs -o degraded".into(),
        ),
    ];
    problems.extend(others.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| text));
    problems
}

/// Names the nodes that can be read, and that a writer would have to do without.
pub fn read_only(health: &Health) -> Vec<String> {
    let explain = |node: &NodeHealth| {
        format!(
            "node {} is read-only, and cannot take new data: check its disk and make it writable, or replace it",
            node.number
        )
    };
    health.nodes.iter().filter(|node| node.is_read_only).map(explain).collect()
}

/// Says why the nodes with these `numbers`, which a writer elsewhere has taken in, are offline here.
pub fn unlisted_members(health: &Health, numbers: &[NodeNumber]) -> Vec<String> {
    let new =
        offline(health).filter(|node| node.location.is_none() && numbers.contains(&node.number));
    let explain = |NodeHealth { number, last_location, .. }: &NodeHealth| {
        format!(
            "node {number} has joined since this volume.json was written; its writer has it at {last_location:?}"
        )
    };
    new.map(explain).collect()
}

fn damaged_files(health: &Health) -> u64 {
    health.last_scrub.as_ref().map_or(0, |scrub| scrub.damaged_files)
}

/// The one command that helps most. `changing` says whether a change of nodes or a move is under way,
/// and `beside_a_writer` whether this is a reader that sees one at work.
pub fn next(
    health: &Health,
    volume: &str,
    writer: bool,
    changing: bool,
    beside_a_writer: bool,
) -> Option<String> {
    let volume = shell_word(volume);
    let offline = || offline(health);
    let degraded = if health.has_majority || writer { "" } else { " --degraded" };
    let behind = changing
        || health.nodes.iter().any(|node| {
            node.state == Rebuilding && !node.is_full && !node.is_read_only
                || node.returns_by_itself
        });
    let is_healing = |node: &NodeHealth| {
        health.pool.transfers.iter().any(|transfer| transfer.from == node.number)
            && !health.pool.stranded.contains(&node.number)
    };
    let gone = offline().filter(|node| {
        !node.leaving && !node.returns_by_itself && !node.slow && !node.is_full && !is_healing(node)
    });
    if offline().any(is_denied) {
        // Without --degraded, since these nodes are there.
        Some(format!("gfrfs repair {volume}"))
    } else if writer
        && offline().any(|node| node.problem.as_ref().is_some_and(|it| it.is_fencing()))
    {
        Some(format!("gfrfs umount {volume}"))
    } else if offline().any(|node| node.problem.as_ref().is_some_and(|it| it.is_fork())) {
        Some("gfrfs attach OTHER_VOLUME FORKED_NODE...".into())
    } else if offline().any(|node| node.slow) && offline().all(|node| node.slow || node.leaving) {
        None
    } else if health.needs_fast_nodes() && writer {
        Some(format!("gfrfs umount {volume}"))
    } else if health.needs_fast_nodes()
        && offline().any(|node| !node.tier.is_bulk() && node.location.is_none())
    {
        Some(format!("gfrfs attach {volume} NODE..."))
    } else if health.needs_fast_nodes() && health.has_majority {
        Some(format!("gfrfs mount --accept-loss {volume} MOUNTPOINT"))
    } else if health.undecodable > 0 && offline().next().is_some() || health.journal_rotten {
        Some(format!("gfrfs export {volume} DEST"))
    } else if let Some(NodeHealth { number, spared, .. }) = gone.min_by_key(|node| node.spared) {
        let is_whole = |old: &NodeHealth| old.number == *number && old.state != Offline;
        Some(if health.nodes.iter().any(|old| old.leaving && is_whole(old)) {
            format!("gfrfs job cancel{degraded} {volume} repair")
        } else if *spared {
            format!("gfrfs remove{degraded} {volume} {number}")
        } else {
            format!("gfrfs replace{degraded} {volume} {number} NEW_NODE")
        })
    } else if let Some(job) = health.jobs.iter().find(|it| it.paused && it.kind != JobKind::Scrub) {
        Some(format!("gfrfs job resume {volume} {}", Job::from(*job).kind.name()))
    } else if health.lost > 0 || health.undecodable > 0 || damaged_files(health) > 0 {
        Some(format!("gfrfs scrub {volume}"))
    } else {
        (behind && !beside_a_writer).then(|| format!("gfrfs repair{degraded} {volume}"))
    }
}
