//! The pool as a whole, for `status`: its policy, its layouts, what is moving, and what it could hold.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::catalog::{Catalog, Summary};
use super::cluster::Members;
use super::placement::{FuturePool, NodeRoom, Pool, StripeSet};
use crate::format::NodeNumber;
use crate::pool::Policy;
use crate::scheme::{Layout, Point};

/// All that goes from one node to another, in bytes on a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Transfer {
    pub from: NodeNumber,
    pub to: NodeNumber,
    pub done: u64,
    pub total: u64,
}

#[derive(Debug, Clone)]
pub struct Overview {
    /// The policy that the volume has, or is changing to.
    pub policy: Policy,
    /// The layout that holds most, and the nodes of its largest set.
    pub layout: Layout,
    pub numbers: Vec<NodeNumber>,
    /// Each layout in use, with its bytes of files, most first.
    pub layouts: Vec<(Layout, u64)>,
    pub transfers: Vec<Transfer>,
    /// The nodes that are written off, and have data that no other can take.
    pub stranded: BTreeSet<NodeNumber>,
    /// Whether it can heal with no new disk while it has room: now, and once all data is cold.
    pub can_heal: bool,
    pub can_heal_when_full: bool,
    /// A domain whose loss would leave no majority.
    pub majority_domain: Option<String>,
    /// The bytes on the nodes that no set can use.
    pub unused: u64,
    /// The bytes of files that would fit if all were recoded, with widths of gfrfs's choice. `None`
    /// if that would gain nothing, or be refused.
    pub recoded_size: Option<u64>,
    pub size_at_msr: Option<u64>,
}

fn bulk_sets<'a>(members: &'a Members, summary: &Summary) -> impl Iterator<Item = &'a StripeSet> {
    summary.sets_in_use(members).filter(|set| !set.is_fast())
}

fn layouts(members: &Members, summary: &Summary) -> Vec<(Layout, u64)> {
    let mut layouts: Vec<(Layout, u64)> = Vec::new();
    for set in bulk_sets(members, summary) {
        let bytes = summary.contents(set.id()).data_bytes;
        match layouts.iter_mut().find(|(layout, _)| layout == set.layout()) {
            Some((_, sum)) => *sum += bytes,
            None => layouts.push((set.layout().clone(), bytes)),
        }
    }
    layouts.sort_by_key(|&(_, bytes)| Reverse(bytes));
    layouts.truncate(layouts.partition_point(|&(_, bytes)| bytes > 0).max(1));
    layouts
}

/// The largest set of the layout that holds most, of those that stay.
fn main_set<'a>(
    members: &'a Members,
    summary: &Summary,
    layouts: &[(Layout, u64)],
) -> &'a StripeSet {
    let rank = |set: &&StripeSet| {
        let place = layouts.iter().position(|(layout, _)| layout == set.layout());
        (
            set.is_outdated(),
            place.unwrap_or(usize::MAX),
            Reverse(summary.contents(set.id()).data_bytes),
        )
    };
    bulk_sets(members, summary).min_by_key(rank).unwrap_or(members.sets().filling())
}

fn transfers(members: &Members, summary: &Summary, catalog: &Catalog) -> Vec<Transfer> {
    let mut transfers = BTreeMap::new();
    for set in members.sets().iter() {
        for one in set.moves() {
            let from = set.numbers()[one.position];
            let to = one.to;
            let sum =
                transfers.entry((from, to)).or_insert(Transfer { from, to, done: 0, total: 0 });
            let move_targets = members.numbered(to);
            sum.total += summary.contents(set.id()).node_bytes;
            sum.done += catalog.node_bytes(|state| {
                let is_in_set = state.set == set.id() && state.is_stored();
                usize::from(is_in_set && state.intact().overlaps(move_targets))
            });
        }
    }
    transfers.into_values().collect()
}

fn stranded(members: &Members, summary: &Summary) -> BTreeSet<NodeNumber> {
    let balance = summary.balance(members);
    if !balance.needs_evacuation() {
        return BTreeSet::new();
    }
    let left = balance.in_pieces().evacuate(true).stranded.into_iter().map(|(_, number)| number);
    left.filter(|&number| members.last_pool().contains(number)).collect()
}

/// The size after a `reshape` to the present promise and point, by the test that this would have to
/// pass. That takes a while, so it is left out where there is nothing to gain.
fn recoded_size(members: &Members, summary: &Summary, rooms: &[NodeRoom]) -> Option<u64> {
    let now = members.pool();
    let then =
        if now.rules().is_auto() { now.clone() } else { now.unfixed(now.point()).ok()?.into() };
    let each = |bytes: fn(&NodeRoom) -> u64| rooms.iter().map(bytes).collect::<Vec<_>>();
    let best = then.holds(&each(|room| room.usable));
    let hot = summary.capacity(members).hot;
    let cold = summary.data - summary.unflushed - hot;
    let size = cold + now.holds(&each(|room| room.free.saturating_add(room.hot)));
    if members.is_changing() || best <= size + size / 100 {
        return None;
    }
    let loads = summary.loads(members);
    Some(FuturePool::of(then, rooms).recode(loads, summary.data).ok()?.size_then)
}

pub fn overview(members: &Members, summary: &Summary, catalog: &Catalog) -> Overview {
    let pool = members.pool();
    let last = members.last_pool();
    let rooms = summary.capacity(members).rooms(pool);
    let each = |bytes: fn(&NodeRoom) -> u64| rooms.iter().map(bytes).collect::<Vec<_>>();
    let holds = |other: Pool| other.holds(&each(|room| room.usable));
    let sizes = each(|room| room.size);
    let layouts = layouts(members, summary);
    let main = main_set(members, summary, &layouts);
    Overview {
        policy: last.rules().clone(),
        layout: main.layout().clone(),
        numbers: main.numbers().to_vec(),
        layouts,
        transfers: transfers(members, summary, catalog),
        stranded: stranded(members, summary),
        can_heal: pool.can_heal(&sizes, pool.is_hot(members.sets().filling()))
            && bulk_sets(members, summary).all(|set| pool.can_heal_set(set, &sizes)),
        can_heal_when_full: pool.can_heal(&sizes, false),
        majority_domain: last.domain_holding_majority().map(Into::into),
        unused: pool.leaves_unused(&sizes),
        recoded_size: recoded_size(members, summary, &rooms),
        size_at_msr: pool.unfixed(Point::Msr).ok().map(holds),
    }
}
