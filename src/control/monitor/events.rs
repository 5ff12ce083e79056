//! Which changes in a volume's status are events for the `on_change` program. Pure.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::job_ends::{JobEnd, JobEnds, Outcome};
use crate::control::api::{
    JobKind, NodeState, NodeStatus, Replica, SpaceLevel, Status, VolumeState,
};

const HOUR: Duration = Duration::from_secs(3600);

/// Lets a recurring event through ever more rarely, down to once an hour.
#[derive(Default)]
pub struct RateLimiter {
    passed: u32,
    last: Duration,
}

impl RateLimiter {
    /// This many events pass with no wait.
    const BURST: u32 = 3;

    /// Says whether an event may pass `now`, and if so counts it.
    pub fn passes(&mut self, now: Duration) -> bool {
        if now >= self.last + 24 * HOUR {
            self.passed = 0;
        }
        let excess = self.passed.checked_sub(RateLimiter::BURST);
        let wait = excess.map(|excess| Duration::from_secs(15 << (2 * excess.min(4))).min(HOUR));
        let passes = wait.is_none_or(|wait| now >= self.last + wait);
        if passes {
            *self = RateLimiter { passed: self.passed.saturating_add(1), last: now };
        }
        passes
    }
}

/// All the events that one status has brought.
pub struct Notification {
    /// The most important first. There is at least one.
    pub events: Vec<&'static str>,
    pub previous_state: Option<VolumeState>,
    /// The nodes that have changed, failed or had bad blocks.
    pub nodes: Vec<NodeStatus>,
    /// Those with ailing disks that have left the volume, as they last were.
    pub released: Vec<NodeStatus>,
    pub new_bad_blocks: u64,
    pub space: SpaceLevel,
    pub jobs: Vec<JobEnd>,
}

/// What the program has been told so far.
#[derive(Default)]
pub struct ChangeDetector {
    before: Option<Arc<Status>>,
    /// How many bad blocks have been reported, by the location of their node.
    bad_blocks: BTreeMap<String, (u64, RateLimiter)>,
    space: SpaceLevel,
    recoveries: RateLimiter,
    /// `None` for a reader, which runs no job.
    jobs: Option<JobEnds>,
    repairs: RateLimiter,
}

pub fn damaged_files(status: &Status) -> u64 {
    status.last_scrub.as_ref().map_or(0, |scrub| scrub.damaged_files)
}

fn earlier<'a>(before: &'a Status, node: &NodeStatus) -> Option<&'a NodeStatus> {
    before.nodes.iter().find(|old| old.number == node.number && old.location == node.location)
}

impl ChangeDetector {
    pub fn new(writer: bool) -> ChangeDetector {
        ChangeDetector { jobs: writer.then(JobEnds::default), ..ChangeDetector::default() }
    }

    /// The nodes whose new bad blocks are to be told now, and how many those are.
    fn new_bad_blocks(
        &mut self,
        now: &Status,
        at: Duration,
        last: bool,
    ) -> (BTreeSet<String>, u64) {
        let mut nodes = BTreeSet::new();
        let mut blocks = 0u64;
        for node in &now.nodes {
            let (told, limiter) = self.bad_blocks.entry(node.location.clone()).or_default();
            // Whoever clears the count wants to hear of the next bad block at once.
            if node.bad_blocks < *told {
                (*told, *limiter) = (node.bad_blocks, RateLimiter::default());
            }
            if node.bad_blocks > *told && (limiter.passes(at) || last) {
                blocks = blocks.saturating_add(node.bad_blocks - *told);
                *told = node.bad_blocks;
                nodes.insert(node.location.clone());
            }
        }
        (nodes, blocks)
    }

    /// Says whether the level has changed. Only a recovery is ever rate-limited.
    fn follow_space(&mut self, now: &Status, at: Duration) -> bool {
        let level = now.space_level.max(self.space.with_hysteresis(now.free_bytes, now.size_bytes));
        let is_event = level > self.space || level < self.space && self.recoveries.passes(at);
        if is_event {
            self.space = level;
        }
        is_event
    }

    /// Compares the status `now` with the one before. `at` is the time since the mount. The `last` status
    /// is not rate-limited.
    pub fn observe(&mut self, now: &Arc<Status>, at: Duration, last: bool) -> Option<Notification> {
        // A disk that is spinning up is no event, so the state and `can_lose` that it causes are ignored.
        let is_spinning_up = now.is_only_slow() && damaged_files(now) == 0;
        let is_first = self.before.is_none();
        if is_spinning_up && is_first {
            return None;
        }
        let before = if is_spinning_up { None } else { self.before.replace(now.clone()) };
        let before = before.as_deref();
        let (with_bad_blocks, new_bad_blocks) = self.new_bad_blocks(now, at, last);
        let space = !is_spinning_up && self.follow_space(now, at);
        let watched = self.jobs.as_mut().filter(|_| !is_spinning_up);
        let mut jobs = watched.map_or(Vec::new(), |jobs| jobs.observe(now, at, last));
        // A disk that keeps failing is repaired again and again.
        jobs.retain(|end| {
            (end.kind, end.outcome) != (JobKind::Repair, Outcome::Finished)
                || self.repairs.passes(at)
        });

        let old = |node| earlier(before?, node);
        // A node can fail and be whole again between two statuses.
        let has_failed = |node| old(node).is_some_and(|old| old.failures < node.failures);
        let has_changed = |node: &NodeStatus, was: Option<&NodeStatus>| {
            !is_spinning_up && was.map_or(NodeState::Online, |old| old.state) != node.state
        };
        let has_worse_disk = |node: &NodeStatus| {
            let was = before.and_then(|it| earlier(it, node)).filter(|old| old.has_ailing_disk());
            !is_spinning_up
                && node.has_ailing_disk()
                && was.is_none_or(|old| old.disk_health() < node.disk_health())
        };
        let differs =
            |differs: fn(&Status, &Status) -> bool| before.is_some_and(|it| differs(it, now));
        let has_fallen_behind = |replica: &Replica| {
            replica.needs_attention() && before.is_none_or(|it| !it.replicas.contains(replica))
        };
        let has_left = |old: &&NodeStatus| {
            // It may only have moved to another path.
            let is_there = |node: &NodeStatus| {
                node.number == old.number
                    && (node.location == old.location || node.disk_name() == old.disk_name())
            };
            old.has_ailing_disk() && !now.nodes.iter().any(is_there)
        };
        let released =
            Vec::from_iter(before.iter().flat_map(|it| &it.nodes).filter(has_left).cloned());
        let is_unhealthy = now.state != VolumeState::Healthy || damaged_files(now) > 0;
        let events = [
            (is_first && (is_unhealthy || space || new_bad_blocks > 0), "start"),
            (differs(|a, b| a.last_scrub != b.last_scrub) && damaged_files(now) > 0, "damage"),
            (differs(|a, b| a.state != b.state), "state"),
            (differs(|a, b| a.can_lose != b.can_lose), "can_lose"),
            (now.nodes.iter().any(has_failed), "node"),
            (now.nodes.iter().any(has_worse_disk) || !released.is_empty(), "disk"),
            (space, "space"),
            (new_bad_blocks > 0, "mended"),
            (!jobs.is_empty(), "job"),
            (!is_spinning_up && now.replicas.iter().any(has_fallen_behind), "replica"),
        ];
        let events = Vec::from_iter(events.into_iter().filter(|it| it.0).map(|(_, name)| name));
        let nodes = now.nodes.iter().filter(|&node| {
            has_failed(node)
                || has_worse_disk(node)
                || has_changed(node, old(node))
                || with_bad_blocks.contains(&node.location)
        });
        let previous = before.or(self.before.as_deref().filter(|_| is_spinning_up));
        (!events.is_empty()).then(|| Notification {
            events,
            previous_state: previous.map(|it| it.state),
            nodes: nodes.cloned().chain(released.clone()).collect(),
            released,
            new_bad_blocks,
            space: self.space,
            jobs,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_that_keeps_recurring_passes_ever_more_rarely() {
        let mut limiter = RateLimiter::default();
        let passed = (0..10_000).filter(|&at| limiter.passes(Duration::from_secs(at)));
        assert_eq!(Vec::from_iter(passed), [0, 1, 2, 17, 77, 317, 1277, 4877, 8477]);
        assert!((0..3).all(|at| limiter.passes(30 * HOUR + Duration::from_secs(at))));
    }
}
