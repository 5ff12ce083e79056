//! Changing the key slots, durably.

use crate::crypto::SlotKey;
use crate::format::NodeNumber;
use crate::fs::{Fs, Result};
use crate::store;

/// Commits what `change` does to the slots, or else takes it back.
fn commit<T>(fs: &Fs, change: impl FnOnce() -> store::Result<T>) -> Result<T> {
    let before = fs.store().slots().get()?;
    let changed = change()?;
    let stored = fs.committer().patiently(|| fs.committer().checkpoint());
    stored.inspect_err(|_| fs.store().slots().restore(before))?;
    fs.update_rollback_anchor();
    Ok(changed)
}

/// Returns the new slot's number.
pub fn add_key(fs: &Fs, key: &SlotKey) -> Result<u32> {
    commit(fs, || fs.store().slots().add(key))
}

/// Deletes every journal that has the slot. Returns the nodes that may still keep one.
pub fn remove_key(fs: &Fs, number: u32) -> Result<Vec<NodeNumber>> {
    fs.store().prober().probe_all();
    commit(fs, || fs.store().slots().remove(number))?;
    Ok(fs.store().slots().erase_old_copies())
}
