//! Changing the options and the key slots. A change that cannot be committed is taken back.

use crate::crypto::SlotKey;
use crate::format::{NodeNumber, Options};
use crate::fs::{Error, Fs, Result};
use crate::store::{self, Cause};

/// Commits a change that has been made in memory. Left there, a later checkpoint would commit it.
/// The failed one may have reached some nodes, so after a crash the change can still be there.
fn checkpoint_or_undo(fs: &Fs, undo: impl FnOnce()) -> Result<()> {
    let committer = fs.committer();
    fs.store().wakes().note(Cause::Setting);
    let committed = committer.patiently(|| committer.checkpoint_on_all(Cause::Setting, None));
    committed.inspect_err(|_| undo()).map_err(Error::in_doubt)
}

pub fn set_options(fs: &Fs, options: Options) -> Result<()> {
    let before = fs.store().options();
    fs.store().cluster().set_options(options);
    // The open segment has the settings that it began with.
    fs.admission().lock().seal();
    checkpoint_or_undo(fs, || fs.store().cluster().set_options(before))
}

fn change_slots<T>(fs: &Fs, change: impl FnOnce() -> store::Result<T>) -> Result<T> {
    let before = fs.store().slots().get()?;
    let changed = change()?;
    checkpoint_or_undo(fs, || fs.store().slots().restore(before))?;
    fs.update_rollback_anchor();
    Ok(changed)
}

/// Returns the new slot's number.
pub fn add_key(fs: &Fs, key: &SlotKey) -> Result<u32> {
    change_slots(fs, || fs.store().slots().add(key))
}

/// Deletes every journal that has the slot. Returns the nodes that may still keep one.
pub fn remove_key(fs: &Fs, number: u32) -> Result<Vec<NodeNumber>> {
    fs.store().wakes().note(Cause::Setting);
    fs.store().prober().probe_all();
    change_slots(fs, || fs.store().slots().remove(number))?;
    Ok(fs.store().slots().erase_old_copies())
}
