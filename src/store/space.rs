//! How much room the nodes have, as of the last probes and less what has been written since.

use std::collections::BTreeMap;

use crate::format::NodeNumber;
use crate::store::catalog::{Catalog, Pin};
use crate::store::cluster::{Cluster, Member};
use crate::store::placement::{Cleanable, FastSpace, NodeRoom, Space, StripeSet};

/// The nodes whose hot data is to be recoded.
pub struct Shortage {
    pub numbers: Vec<NodeNumber>,
    /// The bytes of files that are worth recoding before the next look.
    pub bytes: u64,
}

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

    /// How much more can be written once other files have `freed` room and so many bytes of `pages` have come. Also what each
    /// bulk node has free now, and what it lacks of its reserve.
    pub fn once_freed(
        &self,
        freed: &BTreeMap<NodeNumber, u64>,
        pages: u64,
    ) -> (i128, BTreeMap<NodeNumber, (u64, u64)>) {
        let members = self.cluster.members();
        let (pool, capacity) = (members.pool(), self.catalog.summary(&members).capacity(&members));
        let rooms = capacity.rooms(pool).into_iter().map(|room| (room.free, room.lacking));
        let nodes = pool.numbers().iter().copied().zip(rooms).collect();
        let now = capacity.once_freed(pool, &BTreeMap::new());
        let then = capacity.with_more_metadata(pages).once_freed(pool, freed);
        (i128::from(then) - i128::from(now), nodes)
    }

    /// The stored bytes of file data that only fast nodes hold, be they leaving or not.
    pub fn unflushed(&self) -> u64 {
        self.catalog.summary(&self.cluster.members()).unflushed
    }

    /// `None` without fast nodes.
    pub fn fast(&self) -> Option<FastSpace> {
        let members = self.cluster.members();
        let pool = members.pool().fast()?;
        Some(self.catalog.summary(&members).capacity(&members).fast_space(pool))
    }

    /// Adds what rewriting `segment` would do, of which so many bytes are `live`.
    pub fn add_cleanable(&self, cleanable: &mut Cleanable, segment: &Pin, live: u64) {
        let members = self.cluster.members();
        let set = members.sets().of(segment.info());
        let is_hot = set.is_some_and(|set| members.pool().is_hot(set));
        for number in set.map(StripeSet::final_numbers).unwrap_or_default() {
            *cleanable.freed.entry(number).or_default() += segment.node_len();
            if is_hot {
                *cleanable.hot_freed.entry(number).or_default() += segment.node_len();
            }
        }
        cleanable.hot += if is_hot { segment.info().stored_len() } else { 0 };
        cleanable.rewritten += live;
    }

    /// What can be written once `cleanable` is cleaned, and with `recodes`, hot data is recoded. With nodes
    /// away, it is more exact than [`FreeSpace::now`].
    pub fn free_after(&self, cleanable: &Cleanable, recodes: bool) -> u64 {
        let members = self.cluster.members();
        let capacity = self.catalog.summary(&members).capacity(&members);
        capacity.free_after(members.pool(), cleanable, recodes)
    }

    /// The nodes with hot data that are short of room, or have less than `least` bytes free. There are
    /// none while a node is away, until it is written off.
    pub fn shortage(&self, least: u64) -> Option<Shortage> {
        let members = self.cluster.members();
        let pool = Some(members.pool()).filter(|pool| pool.has_hot_data())?;
        let rooms = self.catalog.summary(&members).capacity(&members).rooms(pool);
        if rooms.iter().any(NodeRoom::delays_recoding) {
            return None;
        }
        let nodes = pool.numbers().iter().zip(&rooms);
        let short = nodes.filter(|(_, room)| room.in_use && room.fill().is_short(least));
        let bytes = short.clone().map(|(_, room)| room.usable / 16).max()?;
        Some(Shortage { numbers: short.map(|(&number, _)| number).collect(), bytes })
    }

    /// Rises whenever a node turns out to have less room than it was thought to.
    pub fn shortages(&self) -> u64 {
        let members = self.cluster.members();
        members.iter().filter_map(|(_, member)| Some(member.link()?.reserve().shortages())).sum()
    }

    /// Whether some bulk node's reserve has been used, and is not whole again.
    pub fn is_short_of_reserve(&self) -> bool {
        let members = self.cluster.members();
        members
            .among(members.writable() - members.fast())
            .filter_map(Member::link)
            .any(|link| link.reserve().is_short())
    }
}
