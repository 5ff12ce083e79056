//! Keeping each node's reserve at its size.

use crate::store::catalog::Catalog;
use crate::store::cluster::{Cluster, Target};
use crate::store::io::Wanted;

/// Works out what the target is to hold back, and says whether it has to be told.
fn needs_change(cluster: &Cluster, catalog: &Catalog, target: &Target) -> bool {
    let members = cluster.members();
    let Some(member) = members.current(target).filter(|it| it.is_writable()) else { return false };
    let Some((disk, _)) = member.disk() else { return false };
    // Nodes on one filesystem get even parts of what it has for them.
    let room = disk.free.saturating_add(members.reserved_on(disk));
    let share = room / members.sharing(disk).count().max(1) as u64;
    let (least, full) = catalog.reserve_bounds(&members, member.tier());
    let missing = catalog.node_bytes(|state| {
        usize::from(state.is_stored() && state.missing_on(&members).contains(target.index))
    });
    // A rebuild that can end may take the room for cleaning. One that cannot must leave it.
    let can_end = least + missing <= share;
    let floor = if can_end { least } else { least.midpoint(full) };
    let wanted = Wanted { bytes: full.min(share), floor, full };
    target.link.reserve().want(wanted, disk.reserved, cluster.io().now())
        && !catalog.damage().vanishing(&members).contains(target.index)
}

/// Has the `targets` that need it take back, grow or shrink their reserves. Says whether there were any.
pub fn restore_reserves(cluster: &Cluster, catalog: &Catalog, targets: &[Target]) -> bool {
    let mut calls = cluster.io().calls();
    for target in targets.iter().filter(|target| needs_change(cluster, catalog, target)) {
        let link = target.link.clone();
        let now = cluster.io().now();
        link.note_change();
        calls.start(target.clone(), &target.link, move |node, progress| {
            link.reserve().restore((node, progress), now)
        });
    }
    !calls.is_empty() && !cluster.finish_writes(calls).is_empty()
}
