//! How a writer's jobs end, worked out from one status after another. Pure.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::control::api::{JobKind, JobState, LastScrub, NodeState, Status};
use crate::format::NodeNumber;
use crate::pool::Policy;

/// Moves come in rounds, so a rebalance has ended only once it has not been listed for this long.
const BETWEEN_ROUNDS: Duration = Duration::from_secs(3);
/// A job has stalled after this long with no progress. The first applies while the volume has a problem.
const STALL_WITH_A_CAUSE: Duration = Duration::from_secs(30);
const STALL: Duration = Duration::from_secs(900);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Finished,
    Failed,
    Cancelled,
    /// It has not ended, and goes on when it can.
    Stalled,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Finished => "finished",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
            Self::Stalled => "stalled",
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct JobEnd {
    pub kind: JobKind,
    pub outcome: Outcome,
}

/// The policy and the nodes that a volume has, or is changing to.
#[derive(Clone, PartialEq)]
struct Membership {
    policy: Option<Policy>,
    numbers: Vec<NodeNumber>,
    locations: Vec<String>,
}

impl Membership {
    fn of(status: &Status) -> Membership {
        let nodes = status.nodes.iter().filter(|node| !node.leaving);
        let (numbers, locations) = nodes.map(|node| (node.number, node.location.clone())).unzip();
        Membership { policy: status.policy.clone(), numbers, locations }
    }

    /// The job that a change to `next` begins. It may be over before any status lists it.
    fn job(&self, next: &Membership) -> Option<JobKind> {
        let changes = [
            (self.policy != next.policy, JobKind::Reshape),
            (self.numbers != next.numbers, JobKind::Rebalance),
            (self.locations != next.locations, JobKind::Repair),
        ];
        changes.into_iter().find_map(|(differs, kind)| differs.then_some(kind))
    }
}

struct Running {
    kind: JobKind,
    /// What the volume was like before, if the job carries out a change.
    origin: Option<Membership>,
    /// The nodes that it fills.
    targets: BTreeSet<NodeNumber>,
    done: u64,
    listed_at: Duration,
    progressed_at: Duration,
    has_stalled: bool,
}

impl Running {
    fn follow(&mut self, now: &Status, at: Duration) {
        if matches!(self.kind, JobKind::Repair | JobKind::Rebalance) {
            self.targets.extend(now.moves.iter().map(|one| one.to));
        }
        if self.kind == JobKind::Repair {
            let behind = now.nodes.iter().filter(|node| node.state == NodeState::Rebuilding);
            let replaced = now.nodes.iter().filter(|node| node.leaving && self.origin.is_some());
            self.targets.extend(behind.chain(replaced).map(|node| node.number));
        }
        let Some(job) = now.jobs.iter().find(|job| job.kind == self.kind) else { return };
        self.listed_at = at;
        if job.done_bytes != self.done || job.state == JobState::Paused {
            (self.done, self.progressed_at, self.has_stalled) = (job.done_bytes, at, false);
        }
    }

    fn outcome(&self, now: &Status, at: Duration, last: bool) -> Option<Outcome> {
        let any_target = |state| {
            let mut nodes = now.nodes.iter().filter(|node| !node.leaving && !node.spared);
            nodes.any(|node| self.targets.contains(&node.number) && node.state == state)
        };
        let has_leavers = self.origin.is_some() && now.nodes.iter().any(|node| node.leaving);
        let goes_on = match self.kind {
            _ if now.jobs.iter().any(|job| job.kind == self.kind) => true,
            JobKind::Repair if any_target(NodeState::Offline) => false,
            JobKind::Repair => has_leavers || any_target(NodeState::Rebuilding),
            JobKind::Rebalance => now.changing || !last && at < self.listed_at + BETWEEN_ROUNDS,
            JobKind::Reshape => has_leavers,
            JobKind::Scrub | JobKind::Flush => false,
        };
        let limit = if now.problems.is_empty() { STALL } else { STALL_WITH_A_CAUSE };
        let is_cancelled =
            self.origin.as_ref().is_some_and(|origin| *origin == Membership::of(now))
                || self.kind == JobKind::Rebalance && now.rebalance_cancelled;
        match () {
            () if goes_on => {
                (!self.has_stalled && at >= self.progressed_at + limit).then_some(Outcome::Stalled)
            }
            () if is_cancelled => Some(Outcome::Cancelled),
            () if any_target(NodeState::Offline) => Some(Outcome::Failed),
            () => Some(Outcome::Finished),
        }
    }
}

#[derive(Default)]
pub struct JobEnds {
    before: Option<(Membership, Option<LastScrub>)>,
    running: Vec<Running>,
}

impl JobEnds {
    fn begin(&mut self, kind: JobKind, origin: Option<Membership>, at: Duration) {
        match self.running.iter_mut().find(|job| job.kind == kind) {
            Some(job) => job.origin = job.origin.take().or(origin),
            None => self.running.push(Running {
                kind,
                origin,
                targets: BTreeSet::new(),
                done: 0,
                listed_at: at,
                progressed_at: at,
                has_stalled: false,
            }),
        }
    }

    /// The jobs that have ended by the status `now`. `at` is the time since the mount. No status follows the `last`.
    pub fn observe(&mut self, now: &Status, at: Duration, last: bool) -> Vec<JobEnd> {
        let mut ends = Vec::new();
        let membership = Membership::of(now);
        if let Some((was, scrub)) =
            self.before.replace((membership.clone(), now.last_scrub.clone()))
        {
            if let Some(kind) = was.job(&membership) {
                self.begin(kind, Some(was), at);
            }
            if let Some(new) = now.last_scrub.as_ref().filter(|_| now.last_scrub != scrub) {
                let is_clean = new.damaged_files == 0 && new.unchecked_nodes.is_empty();
                let outcome = if is_clean { Outcome::Finished } else { Outcome::Failed };
                ends.push(JobEnd { kind: JobKind::Scrub, outcome });
            }
        }
        // Flushes are routine. One that is held up shows among the alarms.
        let jobs = now.jobs.iter().filter(|job| job.kind != JobKind::Flush);
        jobs.for_each(|job| self.begin(job.kind, None, at));
        self.running.retain_mut(|job| {
            job.follow(now, at);
            let Some(outcome) = job.outcome(now, at, last) else { return true };
            job.has_stalled = outcome == Outcome::Stalled;
            // The record of a scrub says how it has ended.
            if job.has_stalled || job.kind != JobKind::Scrub {
                ends.push(JobEnd { kind: job.kind, outcome });
            }
            job.has_stalled
        });
        ends
    }
}
