//! Making all that was written survive as many losses as the volume promises, on the bulk nodes.

use std::time::Duration;

use super::flush::flush;
use crate::fs::{Error, Fs, Held, Result};
use crate::store::{NodeState, Store};

/// Says whether it does. It waits for nodes as long as a write would.
pub fn secure(fs: &Fs) -> Result<bool> {
    let store = fs.store();
    fs.admission().lock().seal();
    fs.sync()?;
    if store.has_fast_nodes() {
        let flushes = || match flush(fs, &mut |_, _| true) {
            Err(Error::FlushHeld(Held::Unprotected)) => Ok(false),
            flushed => flushed.map(|()| true),
        };
        // Disks that have slept may be left out at first.
        if !(flushes()? || await_bulk_nodes(store) && flushes()?) {
            return Ok(false);
        }
    }
    Ok(await_bulk_nodes(store))
}

/// Says whether every bulk node that is needed is online and lacks nothing.
pub fn await_bulk_nodes(store: &Store) -> bool {
    let until = store.runtime().now() + store.settings().patience;
    loop {
        let nodes = store.health(true).nodes;
        let mut needed = nodes.iter().filter(|node| node.tier.is_bulk() && !node.spared);
        let is_whole = needed.all(|node| node.state == NodeState::Online);
        if is_whole || store.runtime().now() >= until {
            return is_whole;
        }
        store.runtime().sleep(Duration::from_millis(200));
    }
}
