//! What an open finds on a node, and the writer's id that follows from that.

use std::time::SystemTime;

use crate::node::{Probe, WriterId};
use crate::store::catalog::Listing;
use crate::store::journal::Journals;
use crate::store::setup::Setup;

/// What may be a node of this volume.
pub struct FoundNode {
    pub probe: Probe,
    pub journals: Journals,
    /// Its packs, and if it has no identity, some of its segments.
    pub listing: Listing,
    /// Whether it is a bucket whose last writer has not said that it is gone.
    pub contested: bool,
}

/// A writer that comes after all that the nodes know of. `epoch` is that of the chosen history.
pub fn next_writer<'a>(
    setup: &Setup,
    epoch: u64,
    nodes: impl Iterator<Item = &'a FoundNode>,
) -> WriterId {
    let seen = nodes.flat_map(|found| {
        found.probe.fence.into_iter().chain(found.journals.listed.iter().map(|(id, _)| id.writer))
    });
    // Believing a node that claims the last epoch of all would leave none for later writers.
    let plausible =
        seen.map(|writer| writer.epoch).filter(|seen| seen.saturating_sub(epoch) >> 40 == 0);
    let above = plausible.fold(epoch, u64::max).saturating_add(1);
    // Safety rests on `above` alone. The clock only keeps an absent node, fenced by a mount that
    // then failed, from refusing us when it returns.
    let clock =
        setup.runtime.wall_clock().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    WriterId { epoch: above.max(clock.as_secs()), nonce: setup.runtime.random() }
}
