//! Emptying a disk that is failing, if the setting `drain_failing` is on.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;

use super::change::change;
use super::worker::{Next, Worker};
use crate::format::NodeNumber;
use crate::fs::{Fs, Result};
use crate::node::{Drive, smart_interval};
use crate::store::{Change, Health, NodeState};

/// Finding out whether the others have room may take a walk of all metadata, and wakes every disk.
const RETRY: Duration = Duration::from_secs(6 * 3600);
/// The time that a second reading of SMART gets to arrive. One reading alone removes no node.
const READING: Duration = Duration::from_secs(5);

/// The nodes whose disks are failing, and when to try to remove them.
#[derive(Default)]
pub struct Drain(Mutex<(Vec<NodeNumber>, Duration)>);

/// Why the pool would be worse off without the nodes that are `going`.
fn objection(health: &Health, going: &[NodeNumber]) -> Option<&'static str> {
    let survive = health.pool.policy.survive;
    let staying = health.nodes.iter().filter(|it| it.tier.is_bulk() && !going.contains(&it.number));
    let mut domains = BTreeMap::new();
    for domain in staying.clone().filter_map(|node| node.domain.as_ref()) {
        *domains.entry(domain).or_insert(0) += 1;
    }
    let most_lost = domains.into_values().fold(survive, usize::max);
    if going.len() > survive {
        Some("more are failing than the pool survives, which may have one cause, such as a cable")
    } else {
        (staying.count() <= 2 * most_lost)
            .then_some("a loss among the rest could then leave no majority")
    }
}

/// An error says why it has not begun.
fn drain(fs: &Fs, health: &Health, going: &[NodeNumber]) -> std::result::Result<(), String> {
    objection(health, going).map_or(Ok(()), Err)?;
    let removal = Change { remove: going.into(), ..Change::default() };
    let then = change(fs, &removal, true).map_err(|error| error.to_string())?;
    if then.stored > then.size_then - then.size_then / 10 {
        return Err("the pool would be nearly full".into());
    }
    let cluster = fs.store().cluster();
    cluster.note_drain(going, true);
    let begun = change(fs, &removal, false).inspect_err(|_| cluster.note_drain(going, false));
    begun.map(drop).map_err(|error| error.to_string())
}

impl Worker for Drain {
    fn name(&self) -> &'static str {
        "drain"
    }

    fn step(&self, fs: &Fs) -> Result<Next> {
        let (store, (known, due)) = (fs.store(), &mut *self.0.lock());
        let (now, members) = (store.runtime().now(), store.cluster().members());
        let mut going = members.failing();
        going.retain(|&number| !members.among(members.numbered(number)).any(|it| it.was_drained()));
        drop(members);
        if *known != going {
            (*known, *due) = (going.clone(), now + smart_interval() + READING);
        }
        let is_due = store.options().drain_failing && !going.is_empty() && now >= *due;
        if !is_due || store.changes().is_under_way() {
            return Ok(Next::Idle);
        }
        // While another node is away, these may hold what is needed.
        let health = store.health(false);
        let (failing, others): (Vec<_>, Vec<_>) =
            health.nodes.iter().partition(|it| going.contains(&it.number));
        if others.iter().any(|node| node.state != NodeState::Online && !node.spared) {
            return Ok(Next::Idle);
        }
        *due = now + RETRY;
        let result = drain(fs, &health, &going);
        for node in failing {
            let (number, disk) =
                (node.number, node.drive.as_ref().map(Drive::name).unwrap_or_default());
            match &result {
                Ok(()) => {
                    log::warn!("node {number} is being removed, since its disk is failing: {disk}")
                }
                Err(why) => log::warn!(
                    "the disk of node {number}, {disk}, is failing, and is not drained: {why}"
                ),
            }
        }
        Ok(Next::Idle)
    }

    fn interval(&self) -> Duration {
        Duration::from_secs(1)
    }
}
