//! What the scan shows about an import before it begins, apart from the pool's room.

use std::collections::HashMap;

use indicatif::HumanBytes;
use serde_bytes::ByteBuf;

use super::copy::Job;
use super::scan::{Entry, Found};
use crate::control::api::escape_name;
use crate::control::messages::count;

/// The dataset that `entries` would take farthest past its quota, and by how much.
pub fn over_quota(
    job: &Job,
    entries: &[Entry],
    quotas: Vec<(ByteBuf, u64)>,
) -> Option<(Vec<u8>, u64)> {
    let excess = |(dataset, room): (ByteBuf, u64)| {
        let is_inside = |entry: &&Entry| {
            let path = job.path(&entry.names[0].1);
            dataset.is_empty()
                || path.strip_prefix(&dataset[..]).is_some_and(|it| it.starts_with(b"/"))
        };
        let inside = entries.iter().filter(is_inside);
        let bytes: u64 = inside.map(|entry| entry.new_bytes().next_multiple_of(512)).sum();
        (bytes > room).then(|| (dataset.into_vec(), bytes - room))
    };
    quotas.into_iter().filter_map(excess).max_by_key(|(_, bytes)| *bytes)
}

/// Warns of what will not arrive quite as it is, or will free no room.
pub fn warn(job: &Job, found: &Found) {
    let shared: u64 = found.entries.iter().filter(|it| it.is_shared).map(|it| it.allocated).sum();
    if shared > 0 {
        log::warn!(
            "snapshots or copies on the source disks share {} of these files, so the move does not count on that room",
            HumanBytes(shared)
        );
    }
    let linked = found.entries.iter().filter(|it| it.has_other_names()).count();
    if linked > 0 {
        log::warn!(
            "the hard links that lead to {} from outside the import do not come along",
            count(linked, "file")
        );
    }
    let mut first = HashMap::new();
    for ((source, path), _, facts) in found.directories.iter().filter(|it| !it.0.1.is_empty()) {
        let access = (facts.mode, facts.uid, facts.gid, &facts.xattrs);
        if *first.entry(path).or_insert(access) != access {
            let path = escape_name(&job.sources[*source].show(path));
            log::warn!(
                "the directory \"{path}\" gets the owner, mode and attributes that an earlier source has for it"
            );
        }
    }
}
