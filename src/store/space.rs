//! How much room the nodes have, as of the last probes and less what has been written since.

use crate::store::catalog::{Catalog, Pin};
use crate::store::cluster::{Cluster, Member};
use crate::store::placement::{Cleanable, Space, StripeSet};

pub struct FreeSpace<'a> {
    cluster: &'a Cluster,
    catalog: &'a Catalog,
}

impl<'a> FreeSpace<'a> {
    pub fn new(cluster: &'a Cluster, catalog: &'a Catalog) -> FreeSpace<'a> {
        FreeSpace { cluster, catalog }
    }

    pub fn now(&self) -> Space {
        self.after_checkpoint(0)
    }

    /// Once a checkpoint has added so many bytes of pages.
    pub fn after_checkpoint(&self, pages: u64) -> Space {
        let members = self.cluster.members();
        let capacity = self.catalog.summary(&members).capacity(&members).with_more_metadata(pages);
        capacity.space(members.pool())
    }

    /// Adds what rewriting `segment` would do, of which so many bytes are `live`.
    pub fn add_cleanable(&self, cleanable: &mut Cleanable, segment: &Pin, live: u64) {
        let numbers =
            self.cluster.members().sets().of(segment.info()).map(StripeSet::final_numbers);
        for number in numbers.unwrap_or_default() {
            *cleanable.freed.entry(number).or_default() += segment.node_len();
        }
        cleanable.rewritten += live;
    }

    /// What can be written once `cleanable` is cleaned. With nodes away, it is more exact than [`FreeSpace::now`].
    pub fn free_after(&self, cleanable: &Cleanable) -> u64 {
        let members = self.cluster.members();
        self.catalog.summary(&members).capacity(&members).free_after(members.pool(), cleanable)
    }

    /// Rises whenever a node turns out to have less room than it was thought to.
    pub fn shortages(&self) -> u64 {
        let members = self.cluster.members();
        members.iter().filter_map(|(_, member)| Some(member.link()?.reserve().shortages())).sum()
    }

    /// Whether some node's reserve has been used, and is not whole again.
    pub fn is_short_of_reserve(&self) -> bool {
        let members = self.cluster.members();
        members
            .among(members.writable())
            .filter_map(Member::link)
            .any(|link| link.reserve().is_short())
    }
}
