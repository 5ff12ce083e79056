//! What the page draws. Each field is picked by name, so nothing that is added to a status later
//! is served by accident.

use serde_json::{Value, json};

use crate::control::api::{NodeStatus, Replica, Status};
use crate::scheme::{Layout, Point};

/// The positions in each family of each group. Minimum storage has neither, so it is one ring.
fn rings(layout: &Layout) -> Vec<Vec<Vec<usize>>> {
    if layout.point() == Point::Msr {
        return vec![vec![(0..layout.n()).collect()]];
    }
    let families = layout.each_group().map(|group| {
        let positions: Vec<usize> = group.positions().collect();
        positions.chunks(group.family_size()).map(<[usize]>::to_vec).collect()
    });
    families.collect()
}

/// A dashed edge runs from the node that computes its packet to the one that stores it.
/// At minimum storage no packet is shared, and an edge says only that one node helps the other.
fn edges(layout: &Layout) -> Vec<(usize, usize, &'static str)> {
    let helpers: Vec<Vec<usize>> = (0..layout.n()).map(|node| layout.helpers(node)).collect();
    let pairs = (0..layout.n()).flat_map(|node| helpers[node].iter().map(move |&by| (by, node)));
    let edge = |(helper, node): (usize, usize)| {
        let mutual = helpers[helper].contains(&node);
        let kind = match layout.point() {
            Point::Msr => "helps",
            Point::Mbr if mutual => "solid",
            Point::Mbr => "dashed",
        };
        (!mutual || helper < node).then_some((helper, node, kind))
    };
    pairs.filter_map(edge).collect()
}

fn node(node: &NodeStatus) -> Value {
    json!({
        "number": node.number,
        "location": node.location,
        "disk": node.disk_name(),
        "disk_health": node.disk_health(),
        "tier": node.tier,
        "state": node.state,
        "leaving": node.leaving,
        "spared": node.spared,
        "domain": node.domain,
        "size_bytes": node.size_bytes,
        "free_bytes": node.free_bytes,
        "helpers": node.helpers,
        "stored_bytes": node.stored_bytes,
        "missing_bytes": node.missing_bytes,
        "failures": node.failures,
        "bad_blocks": node.bad_blocks,
    })
}

fn replica(replica: &Replica) -> Value {
    let Replica { target, dataset, time, stale, .. } = replica;
    json!({"target": target, "dataset": dataset, "time": time, "stale": stale, "failed": replica.failure.is_some()})
}

pub fn of(status: &Status) -> Value {
    let layout = status.layout.as_ref().and_then(|layout| layout.to_layout().ok());
    json!({
        "volume": status.volume,
        "state": status.state,
        "can_lose": status.can_lose,
        "can_lose_domains": status.can_lose_domains,
        "can_lose_bulk": status.can_lose_bulk,
        "can_lose_fast": status.can_lose_fast,
        "unflushed_bytes": status.unflushed_bytes,
        "flushed": status.flushed,
        "bulk_resting": status.bulk_resting,
        "replicas": status.replicas.iter().map(replica).collect::<Value>(),
        "snapshots": status.snapshots,
        "newest_snapshot": status.newest_snapshot,
        "layouts": status.layouts,
        "rebalance": status.rebalance,
        "jobs": status.jobs,
        "can_lose_verified": status.can_lose_verified,
        "moves": status.moves,
        "writable": status.writable,
        "layout": status.layout,
        "rings": layout.as_ref().map(rings).unwrap_or_default(),
        "edges": layout.as_ref().map(edges).unwrap_or_default(),
        "nodes": status.nodes.iter().map(node).collect::<Value>(),
        "used_bytes": status.used_bytes,
        "free_bytes": status.free_bytes,
        "rebuild": status.rebuild,
        "sent": status.rebuild_bytes_sent,
        "reshape": status.reshape,
        "last_repair": status.last_repair,
        "last_scrub": status.last_scrub,
        "next": status.next,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scheme::Scheme;

    #[test]
    fn there_is_an_edge_for_each_coded_packet() {
        for (n, k, d, solid, dashed, groups) in
            [(6, 4, 4, 12, 0, 1), (7, 4, 4, 13, 2, 1), (9, 6, 2, 8, 2, 2), (12, 9, 3, 18, 0, 2)]
        {
            let layout = Layout::new(n, k, d, Scheme::FamilyPlus, None, Point::Mbr).unwrap();
            let count = |kind| edges(&layout).iter().filter(|edge| edge.2 == kind).count();
            assert_eq!((count("solid"), count("dashed")), (solid, dashed), "{layout}");
            assert_eq!(rings(&layout).len(), groups);
            assert_eq!(rings(&layout).concat().concat(), Vec::from_iter(0..n));
        }
    }
}
