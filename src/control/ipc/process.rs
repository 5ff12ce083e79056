//! What `/proc` says of other processes.

use std::fs;
use std::path::Path;

/// A field of the process's `stat`, counted from the one after its name.
fn stat_field(pid: u32, index: usize) -> Option<String> {
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    Some(String::from_utf8_lossy(&stat).rsplit_once(") ")?.1.split(' ').nth(index)?.into())
}

/// Whether the process is there, and its first thread has begun to exit. It can stay so for ever,
/// with every descriptor open, if one of its threads is stuck on a disk.
pub fn is_dying(pid: u32) -> bool {
    const EXITING: u32 = 4;
    let flags = stat_field(pid, 6);
    flags.and_then(|flags| flags.parse::<u32>().ok()).is_some_and(|flags| flags & EXITING != 0)
}

/// Whether a process of this program, in this mount namespace, is dying and has threads left.
pub fn has_dying_instance() -> bool {
    let identity = |dir: &Path| {
        Some((dir.join("exe").read_link().ok()?, dir.join("ns/mnt").read_link().ok()?))
    };
    let Some(own) = identity(Path::new("/proc/self")) else { return false };
    // Only the threads that are left still show what they run.
    let is_instance = |pid| {
        let mut threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
        threads.any(|thread| identity(&thread.path()).as_ref() == Some(&own))
    };
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let mut pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.any(|pid| is_dying(pid) && is_instance(pid))
}

/// Whether all of it has ended. Its entry stays until a parent reaps it.
pub fn has_ended(pid: u32) -> bool {
    stat_field(pid, 0).is_none_or(|state| state.starts_with(['Z', 'X']))
        && !fs::read_dir(format!("/proc/{pid}/task")).is_ok_and(|threads| threads.count() > 1)
}
