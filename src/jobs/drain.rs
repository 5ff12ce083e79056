//! Emptying a disk that is failing, if the setting `drain_failing` is on.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;

use super::change::change;
use super::worker::{Next, Worker};
use crate::format::NodeNumber;
use crate::fs::{Fs, Result};
use crate::store::{Change, NodeState};

/// Finding out whether the others have room may take a walk of all metadata, and wakes every disk.
const RETRY: Duration = Duration::from_secs(6 * 3600);

/// When each node was last tried. One whose removal has begun is not tried again, so that it can be cancelled.
#[derive(Default)]
pub struct Drain(Mutex<BTreeMap<NodeNumber, Duration>>);

impl Worker for Drain {
    fn name(&self) -> &'static str {
        "drain"
    }

    fn step(&self, fs: &Fs) -> Result<Next> {
        let (store, due) = (fs.store(), &mut *self.0.lock());
        if !store.options().drain_failing || store.changes().is_under_way() {
            return Ok(Next::Idle);
        }
        let (now, failing) = (store.runtime().now(), store.cluster().members().failing());
        let Some(&number) = failing.iter().find(|it| due.get(it).is_none_or(|&at| at <= now))
        else {
            return Ok(Next::Idle);
        };
        // While another node is away, this one may hold what is needed.
        let nodes = store.health(false).nodes;
        if nodes
            .iter()
            .any(|node| node.number != number && node.state != NodeState::Online && !node.spared)
        {
            return Ok(Next::Idle);
        }
        let result = change(fs, &Change { remove: vec![number], ..Change::default() }, false);
        due.insert(number, if result.is_ok() { Duration::MAX } else { now + RETRY });
        match result {
            Ok(_) => log::warn!("node {number} is being removed, since its disk is failing"),
            Err(error) => log::warn!(
                "the disk of node {number} is failing, and it cannot be drained: {error}"
            ),
        }
        Ok(Next::Idle)
    }

    fn interval(&self) -> Duration {
        Duration::from_secs(1)
    }
}
