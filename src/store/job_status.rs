//! The jobs that are under way, put together from the parts that do them.

use std::time::Duration;

use super::catalog::Summary;
use super::cluster::{Members, Step};
use super::pacing::Pacer;
use super::repair::Repairer;
use crate::format::{JobKind, JobsRecord};

/// In bytes on the nodes; a reshape or a flush, in bytes of data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Job {
    pub kind: JobKind,
    pub paused: bool,
    pub done: u64,
    pub total: u64,
    pub time_left: Option<Duration>,
}

/// In a change of layout, the data that is recoded, and all.
pub fn recoding(members: &Members, summary: &Summary) -> Option<(u64, u64)> {
    let total = summary.data;
    let outdated: Vec<_> = members.sets().iter().filter(|set| set.is_outdated()).collect();
    let left: u64 = outdated.iter().map(|set| summary.contents(set.id()).data_bytes).sum();
    let recodes = members.membership().recodes();
    let done =
        if recodes && members.membership().step() == Step::Joining { 0 } else { total - left };
    (recodes || !outdated.is_empty()).then_some((done, total))
}

pub fn jobs(
    (members, summary): (&Members, &Summary),
    record: &JobsRecord,
    repair: &Repairer,
    pacer: &Pacer,
) -> Vec<Job> {
    let copying = |kind| {
        let done = record.copied.get(&kind).copied().unwrap_or(0);
        // With no writer, a node that is behind makes no job until one has begun.
        let has_begun = done > 0 || record.paused.contains(&kind) || summary.is_moving(members);
        if !members.is_writing() && !has_begun {
            return None;
        }
        // What it has copied is among what the checks have yet to find.
        repair
            .left(kind, members)
            .map(|(left, unknown)| (done, done.max(unknown).saturating_add(left)))
    };
    let flushed = record.copied.get(&JobKind::Flush).filter(|_| !members.fast().is_empty());
    let amounts = [
        (JobKind::Repair, copying(JobKind::Repair)),
        (JobKind::Rebalance, copying(JobKind::Rebalance)),
        (JobKind::Reshape, recoding(members, summary)),
        (JobKind::Scrub, record.scrub.as_ref().map(|scrub| (scrub.done, scrub.total))),
        (JobKind::Flush, flushed.map(|&done| (done, done.saturating_add(summary.unflushed)))),
    ];
    let job = |(kind, amounts): (JobKind, Option<(u64, u64)>)| {
        let (done, total) = amounts?;
        let rate = members.options().job_rate.filter(|_| members.is_writing());
        let time_left = pacer.time_left(kind, total.saturating_sub(done), rate);
        Some(Job { kind, paused: record.paused.contains(&kind), done, total, time_left })
    };
    amounts.into_iter().filter_map(job).collect()
}
